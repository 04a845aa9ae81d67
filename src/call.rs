//! The tensors and arguments of one call, and their checks against a plan.

use std::marker::PhantomData;

use crate::element::{DType, RowIndex};
use crate::error::{Error, Result, checked_size};
use crate::key_bias::Biases;
use crate::layout::RawView;
use crate::methods::method::{Budget, Selection};
use crate::methods::windows::WindowPattern;
use crate::spec::{Pattern, Spec};
use crate::view::{View, ViewMut};

/// What one call reads: q, k, v, and whatever else its method needs.
///
/// The mask, the rows, the budget and the jitter are read when routing, and kept in the
/// [`Routing`](crate::Routing). Giving one to a method that has no use for it is an error.
pub struct Inputs<'a, T, D> {
    pub(crate) call: Call,
    borrow: PhantomData<View<'a, T, D>>,
}

/// What one call writes. A [`ViewMut`] converts into it.
pub struct Outputs<'a, T, D> {
    pub(crate) raw: RawOutputs,
    borrow: PhantomData<ViewMut<'a, T, D>>,
}

/// [`Inputs`] without their types.
#[derive(Debug, Clone, Copy)]
pub struct Call {
    pub(crate) q: RawView,
    pub(crate) k: RawView,
    pub(crate) v: RawView,
    pub(crate) mask: Option<RawView>,
    /// u8 `[batch or 1, 1, 1, keys]`.
    pub(crate) key_mask: Option<RawView>,
    /// Floats, shaped like the key mask.
    pub(crate) key_bias: Option<RawView>,
    /// What a device has made of that bias. Only its own kernels see this set.
    pub(crate) biases: Option<Biases>,
    /// i32 `[1, 1, 1, segments + 1]` for queries, then keys, not yet checked.
    pub(crate) limits: Option<[RawView; 2]>,
    /// The most queries and keys of a segment, in place of the plan's.
    pub(crate) longest: Option<[usize; 2]>,
    /// What a GPU has made of the limits.
    #[cfg(feature = "cuda")]
    pub(crate) segments: crate::cuda::SegmentTables,
    pub(crate) rows: Option<Rows>,
    pub(crate) budget: Option<Budget>,
    pub(crate) jitter: Option<[usize; 2]>,
    /// Queries, then keys.
    pub(crate) patch_text: Option<[RawView; 2]>,
    /// Whether these very inputs are routed and then attended to with one scratch, so that what was packed holds.
    pub(crate) just_routed: bool,
    /// Whether `auto` starts from the blocks that the routing holds, and measures them on these inputs.
    pub(crate) checks_routing: bool,
}

/// The rows to recompute. The batch and head axes broadcast.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Rows {
    /// i32 or i64 indices along the last axis, not yet checked for range or repeats.
    List(RawView),
    /// One byte per query along the last axis.
    Flags(RawView),
}

/// [`Outputs`] without their types.
#[derive(Debug, Clone, Copy)]
pub struct RawOutputs {
    pub(crate) o: RawView,
    pub(crate) lse: Option<RawView>,
    /// f32 `[batch, 1, 1, 2]`.
    pub(crate) summary: Option<RawView>,
}

impl<'a, T, D> Inputs<'a, T, D> {
    /// Queries, keys and values.
    pub fn new(q: View<'a, T, D>, k: View<'a, T, D>, v: View<'a, T, D>) -> Self {
        let (q, k, v) = (q.raw, k.raw, v.raw);
        let call = Call {
            q,
            k,
            v,
            mask: None,
            key_mask: None,
            key_bias: None,
            biases: None,
            limits: None,
            longest: None,
            #[cfg(feature = "cuda")]
            segments: Default::default(),
            rows: None,
            budget: None,
            jitter: None,
            patch_text: None,
            just_routed: false,
            checks_routing: false,
        };
        Self { call, borrow: PhantomData }
    }

    /// For [`Selection::Mask`]: `[batch or 1, heads or 1, query blocks, key blocks]`, where non-zero keeps a pair.
    ///
    /// The blocks are those of the method's order. Blocks that hold text are kept whatever the mask says.
    pub fn mask(mut self, mask: View<'a, u8, D>) -> Self {
        self.call.mask = Some(mask.raw);
        self
    }

    /// For any method: `[batch or 1, 1, 1, keys]`, where 0 marks a key as padding.
    ///
    /// Such a key and its value have no effect on the result, whatever they hold. Every call reads the mask on the
    /// device, attending too, so a new one needs no new plan. Tokens keep their places in blocks, grids and text.
    pub fn key_mask(mut self, mask: View<'a, u8, D>) -> Self {
        self.call.key_mask = Some(mask.raw);
        self
    }

    /// For any method: `[batch or 1, 1, 1, keys]` in f32, f16 or bf16, which is added to every logit of each key.
    ///
    /// A key whose bias is −∞, or at least 4,096 below the largest of its batch item, is padding, as under
    /// [`Self::key_mask`]. A bias that all keys share changes only the log-sum-exp, however large it is.
    pub fn key_bias<B>(mut self, bias: View<'a, B, D>) -> Self {
        self.call.key_bias = Some(bias.raw);
        self
    }

    /// For a [`packed`](crate::Attention::packed) plan: the limits of the segments among the queries and among the keys,
    /// each `[1, 1, 1, segments + 1]`. Segment `i` has the tokens from entry `i` up to entry `i + 1`.
    ///
    /// They are read on the device. Limits that fall, pass the last token or make a segment too long are an error, which
    /// on a GPU fills the output with NaN and comes from [`Workspace::check`](crate::Workspace::check).
    pub fn cu_seqlens(mut self, queries: View<'a, i32, D>, keys: View<'a, i32, D>) -> Self {
        self.call.limits = Some([queries.raw, keys.raw]);
        self
    }

    /// For a packed plan with more room than this call needs: the most queries and keys that a segment has.
    ///
    /// On a GPU, `auto` goes by these to decide whether routing can pay.
    pub fn max_seqlens(mut self, queries: usize, keys: usize) -> Self {
        self.call.longest = Some([queries, keys]);
        self
    }

    /// For [`Method::rows`](crate::Method::rows): `[batch or 1, heads or 1, 1, count]` distinct query indices.
    pub fn rows<I: RowIndex>(mut self, rows: View<'a, I, D>) -> Self {
        self.call.rows = Some(Rows::List(rows.raw));
        self
    }

    /// The rows as `[batch or 1, heads or 1, 1, queries]` flags, such as a [`RowPicker`](crate::RowPicker)'s.
    pub fn row_mask(mut self, flags: View<'a, u8, D>) -> Self {
        self.call.rows = Some(Rows::Flags(flags.raw));
        self
    }

    /// For [`Selection::TopK`] and [`Selection::Auto`]: a budget in place of the plan's, as a [`MaskSchedule`](crate::MaskSchedule) gives.
    pub fn budget(mut self, budget: Budget) -> Self {
        self.call.budget = Some(budget);
        self
    }

    /// For NPA: shifts the patches up and left by `[rows, columns]`, each at most a patch's side.
    pub fn jitter(mut self, offsets: [usize; 2]) -> Self {
        self.call.jitter = Some(offsets);
        self
    }

    /// For NPA with [`patch_text`](crate::Windows::patch_text): the text's queries and keys for every patch.
    ///
    /// Their token axis holds all text tokens for the first of [`Windows::origins`](crate::Windows::origins),
    /// then all for the second, and so on. They replace the text tokens of q and k; values come from v.
    pub fn patch_text(mut self, q: View<'a, T, D>, k: View<'a, T, D>) -> Self {
        self.call.patch_text = Some([q.raw, k.raw]);
        self
    }
}

impl<T, D> Clone for Inputs<'_, T, D> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, D> Copy for Inputs<'_, T, D> {}

impl<'a, T, D> Outputs<'a, T, D> {
    /// The output, shaped like q, and each query's natural log-sum-exp, `[batch, heads, queries, 1]`.
    ///
    /// A query with no keys gets an output of 0 and a log-sum-exp of −∞.
    pub fn with_lse(o: ViewMut<'a, T, D>, lse: ViewMut<'a, f32, D>) -> Self {
        Self { raw: RawOutputs { o: o.raw, lse: Some(lse.raw), summary: None }, borrow: PhantomData }
    }

    /// Also writes each batch item's density and then its estimated error, `[batch, 1, 1, 2]`, without waiting.
    ///
    /// They are a [`Snapshot`](crate::Snapshot)'s figures. The error is NaN for a method that estimates none.
    pub fn summary(mut self, summary: ViewMut<'a, f32, D>) -> Self {
        self.raw.summary = Some(summary.raw);
        self
    }
}

impl<'a, T, D> From<ViewMut<'a, T, D>> for Outputs<'a, T, D> {
    fn from(o: ViewMut<'a, T, D>) -> Self {
        Self { raw: RawOutputs { o: o.raw, lse: None, summary: None }, borrow: PhantomData }
    }
}

impl RawOutputs {
    pub(crate) fn check(&self, spec: &Spec, call: &Call, device: u64) -> Result<()> {
        let [shape @ [batch, heads, queries, _], _] = call.shapes(spec);
        self.o.expect("the output", shape, spec.dtype, device)?;
        if let Some(summary) = self.summary {
            if spec.settings.runs.is_some() {
                return Err(Error::incompatible(
                    "block-causal attention by this method has no summary: its routing has the figures of each run",
                ));
            }
            summary.expect("the summary", [spec.shape().batch, 1, 1, 2], DType::F32, device)?;
        }
        self.lse.map_or(Ok(()), |lse| lse.expect("lse", [batch, heads, queries, 1], DType::F32, device))
    }
}

/// The argument, which must be given exactly when the method uses it.
fn needed<A>(argument: Option<A>, used: bool, name: &str) -> Result<Option<A>> {
    match (argument.is_some(), used) {
        (false, true) => {
            Err(Error::incompatible(format_args!("the planned method needs {name}, but got none")))
        }
        (true, false) => {
            Err(Error::incompatible(format_args!("got {name}, which the planned method does not use")))
        }
        _ => Ok(argument),
    }
}

impl Call {
    fn check_qkv(&self, spec: &Spec, device: u64) -> Result<()> {
        self.check_limits(spec, device)?;
        let [query_shape, key_shape @ [batch, _, keys, _]] = self.shapes(spec);
        self.q.expect("q", query_shape, spec.dtype, device)?;
        self.k.expect("k", key_shape, spec.dtype, device)?;
        self.v.expect("v", key_shape, spec.dtype, device)?;
        for (name, view) in [("the key mask", self.key_mask), ("the key bias", self.key_bias)] {
            let Some(view) = view else { continue };
            view.expect_broadcast(name, [batch, 1, 1, keys])?;
            view.expect_owner(name, device)?;
        }
        match self.key_bias.filter(|bias| !bias.dtype.is_float()) {
            Some(bias) => Err(Error::invalid("the type of the key bias", bias.dtype, "f32, f16 or bf16")),
            None => Ok(()),
        }
    }

    /// Checks what routing reads, and places NPA's patches.
    pub(crate) fn check_for_routing(&self, spec: &Spec, device: u64) -> Result<Option<WindowPattern>> {
        self.check_qkv(spec, device)?;
        let (shape, method) = (spec.shape(), spec.method());
        if let Some(mask) = needed(self.mask, method.selection == Selection::Mask, "a block mask")? {
            mask.expect_broadcast("the block mask", spec.mask_shape())?;
            mask.expect_owner("the block mask", device)?;
        }
        match needed(self.rows, method.chosen_rows, "a choice of rows")? {
            Some(Rows::List(list)) => {
                let count = list.layout.shape()[3];
                list.expect_broadcast("the row list", [shape.batch, shape.heads, 1, count])?;
                list.expect_owner("the row list", device)?;
                if !matches!(list.dtype, DType::I32 | DType::I64) {
                    return Err(Error::invalid("the type of the row list", list.dtype, "i32 or i64"));
                }
                if count > shape.queries {
                    let expected =
                        format_args!("at most the {} queries: rows may not be repeated", shape.queries);
                    return Err(Error::invalid("the length of the row list", count, expected));
                }
            }
            Some(Rows::Flags(flags)) => {
                flags.expect_broadcast("the row mask", [shape.batch, shape.heads, 1, shape.queries])?;
                flags.expect_owner("the row mask", device)?;
            }
            None => {}
        }
        if let Some(budget) = self.budget {
            needed(
                self.budget,
                matches!(method.selection, Selection::TopK(..) | Selection::Auto(_)),
                "a budget",
            )?;
            budget.validate_for(&method.selection)?;
        }
        match spec.pattern {
            Some(Pattern::Windows(windows)) => windows.jittered(self.jitter).map(Some),
            _ => needed(self.jitter, false, "jitter").map(|_| None),
        }
    }

    /// Checks what attending reads.
    pub(crate) fn check_for_attending(
        &self,
        spec: &Spec,
        windows: Option<WindowPattern>,
        device: u64,
    ) -> Result<()> {
        self.check_qkv(spec, device)?;
        let per_patch = windows.filter(|windows| windows.patch_text);
        let patch_text = needed(self.patch_text, per_patch.is_some(), "text queries and keys per patch")?;
        if let Some(([q, k], windows)) = patch_text.zip(per_patch) {
            let tokens = checked_size("the patch text", &[windows.patches(), spec.text().len()])?;
            let shape = spec.shape();
            let with_heads = |heads| [shape.batch, heads, tokens, shape.head_dim];
            q.expect("the patch text's q", with_heads(shape.heads), spec.dtype, device)?;
            k.expect("the patch text's k", with_heads(shape.kv_heads), spec.dtype, device)?;
        }
        Ok(())
    }
}
