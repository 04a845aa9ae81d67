//! What a device implements. Everything that arrives here has been checked against the plan.

use crate::call::{Call, RawOutputs};
use crate::error::Result;
use crate::layout::RawView;
use crate::memory::Memory;
use crate::methods::windows::WindowPattern;
use crate::spec::Spec;
use crate::summary::Summing;

/// The addresses of a routing's buffers on the device. A buffer that the method does not use is empty.
#[derive(Debug, Clone, Copy)]
pub struct RawRouting {
    /// u32 `[batch, heads, query blocks, mask words]`: bit `j % 32` of word `j / 32` keeps key block `j`.
    /// Blocks past an item's key length are 0.
    pub(crate) mask: u64,
    /// For `auto`, u32 `[batch, heads, query blocks, cut words]`: the open nodes, as
    /// [`Tree::bit`](crate::methods::auto::Tree::bit) numbers them. On the CPU an exact block is open too.
    /// A GPU does not look at its bit.
    pub(crate) cuts: u64,
    /// For `auto`, a [`Verdict`](crate::methods::auto::Verdict) for each batch item.
    pub(crate) verdicts: u64,
    /// u32 `[batch, heads, queries]`, slot to token, when the order depends on content.
    pub(crate) query_order: u64,
    /// u32 `[batch, kv_heads, keys]`, likewise. Only an item's first `key_length` slots are used.
    pub(crate) key_order: u64,
    /// u8 `[batch, heads, queries]`, by token: 1 for a chosen row.
    pub(crate) row_flags: u64,
    /// u32 `[batch, heads, queries]`: the chosen rows, ascending, at the start of each list.
    pub(crate) row_list: u64,
    /// u32 `[batch, heads]`: the length of each list.
    pub(crate) row_counts: u64,
    /// u32 `[2, batch]` for packed sequences: each segment's queries, and then its keys.
    pub(crate) lengths: u64,
    /// A [`Record`](crate::faults::Record), if the layer takes rows or limits. It belongs to the call, not to the routing.
    #[cfg_attr(not(feature = "cuda"), expect(dead_code, reason = "the CPU reports a fault at once"))]
    pub(crate) faults: u64,
    /// NPA's patches, with their jitter.
    pub(crate) windows: Option<WindowPattern>,
}

/// The age of a row that has never been computed.
pub(crate) const NEVER_COMPUTED: u32 = u32::MAX;

/// One step of the drift-and-age policy. `lists` is 1 or the number of heads.
#[derive(Debug, Clone, Copy)]
pub struct RowStep {
    pub(crate) q: RawView,
    /// f32 `[batch or 1, lists or 1, 1, queries]`: the caller's scores, in place of drift and weighted age.
    pub(crate) given_scores: Option<RawView>,
    pub(crate) lists: usize,
    pub(crate) budget: usize,
    pub(crate) max_age: u32,
    pub(crate) age_weight: f32,
    /// Whether to take every age as [`NEVER_COMPUTED`].
    pub(crate) first: bool,
    /// u8 `[queries]`.
    pub(crate) pinned: u64,
    /// q's type and shape, contiguous: each row's query at its last refresh. Updated.
    pub(crate) last_queries: u64,
    /// u32 `[batch, lists, queries]`. Updated.
    pub(crate) ages: u64,
    /// 8 bytes for each of `[batch, lists, queries]`, for the device's own use.
    pub(crate) scratch: u64,
    /// u8 `[batch, lists, queries]`: the result.
    pub(crate) flags: u64,
}

/// That of a device's memory, and the name of its kernels if it has a choice of them.
pub type PlanIdentity = (u64, &'static str);

/// The attention kernels of one device. Not nameable outside the crate.
///
/// For every `unsafe` method, the caller has checked the views against `spec` and this device, keeps all the
/// memory borrowed for the call, exclusively where it is written, and passes a `Prepared`, a `Scratch` and a
/// routing that were made for a matching `spec`. Any axis but the channels may be empty.
pub trait Backend: Memory {
    /// What planning leaves on the device: loaded kernels and fixed tables.
    type Prepared: Send + Sync;
    /// What one call at a time works in.
    type Scratch: Send;

    /// Whether a segment's share of a routing is laid out for its own lengths, and not for the most that it may have.
    const ROUTES_SEGMENTS_APART: bool = false;

    /// Equal for devices whose plans may share routings and workspaces.
    fn plan_identity(&self) -> PlanIdentity {
        (self.identity(), "")
    }

    /// The same device with other kernels, to plan on after a [refusal](crate::Error::is_refusal).
    fn fallback(&self) -> Option<Self> {
        None
    }

    /// Why a framework's own dense attention would be done sooner on this device, if it would.
    fn why_slower_than_stock(&self, _spec: &Spec) -> Option<String> {
        None
    }

    /// Refuses what the device cannot do.
    fn prepare(&self, spec: &Spec) -> Result<Self::Prepared>;

    /// Whether every call of `auto` under the planned budget is dense attention at full precision.
    fn is_plainly_dense(&self, _spec: &Spec) -> bool {
        false
    }

    /// The threads of the host that can share a call, each with scratch of its own.
    fn most_workers(&self) -> usize {
        1
    }

    /// This is [counted and then carved](crate::carving), so it must not touch its buffers. No call may depend on what an
    /// earlier one left in them. It also serves specs that differ only in their key lengths.
    fn scratch(&self, spec: &Spec, prepared: &Self::Prepared, threads: usize) -> Result<Self::Scratch>;

    /// Fills `routing`. With `keep_order`, an order by content is read from it and not recomputed.
    ///
    /// # Safety
    /// See the trait.
    unsafe fn route(
        &self,
        spec: &Spec,
        prepared: &Self::Prepared,
        call: &Call,
        routing: &RawRouting,
        keep_order: bool,
        scratch: &mut Self::Scratch,
    ) -> Result<()>;

    /// # Safety
    /// See the trait. `routing` has been filled.
    unsafe fn attend(
        &self,
        spec: &Spec,
        prepared: &Self::Prepared,
        call: &Call,
        routing: &RawRouting,
        outputs: &RawOutputs,
        scratch: &mut Self::Scratch,
    ) -> Result<()>;

    /// # Safety
    /// See the trait. The routing has been filled, and the summary has a row for each of its items.
    unsafe fn summarise(&self, summing: &Summing) -> Result<()>;

    /// Joins the partial result `other` into `into`. Each is an output, then its log-sum-exp.
    ///
    /// # Safety
    /// See the trait. The shapes and types agree.
    unsafe fn merge(&self, into: [RawView; 2], other: [RawView; 2]) -> Result<()>;

    /// # Safety
    /// See the trait. The buffers have the sizes that [`RowStep`] states.
    unsafe fn pick_rows(&self, step: &RowStep) -> Result<()>;
}
