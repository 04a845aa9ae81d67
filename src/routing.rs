//! The outcome of ordering and selection, kept on the device.

use std::sync::Arc;

use crate::backend::{PlanIdentity, RawRouting};
use crate::carving::{carve, count};
use crate::device::Device;
use crate::error::{Error, Result, checked_size};
use crate::groups::{Group, GroupSize};
use crate::memory::Buffer;
use crate::methods::auto::Verdict;
use crate::methods::windows::WindowPattern;
use crate::snapshot::Snapshot;
use crate::spec::Spec;

/// Which tokens share blocks, which pairs are exact, and which rows are computed.
///
/// [`Plan::route`](crate::Plan::route) fills it, and [`Plan::attend`](crate::Plan::attend) may use it any number
/// of times, which is how a mask is reused over denoising steps. It holds nothing else about q, k or v, except
/// the precision that `auto` chose for them and the error that it measured.
///
/// ```
/// use dit_kernels::{Attention, Cpu, Inputs, Layout, Method, Shape, View, ViewMut};
///
/// let shape = [1, 1, 512, 64];
/// let plan = Attention::new(Shape::new(shape)).method(Method::pisa(0.25)).plan(&Cpu::new())?;
/// let (mut routing, mut workspace) = (plan.routing()?, plan.workspace()?);
/// let (x, mut o) = (vec![0.5f32; 512 * 64], vec![0.0; 512 * 64]);
/// let x = View::new(&x, Layout::bhsd(shape))?;
///
/// plan.route(Inputs::new(x, x, x), &mut routing, &mut workspace)?;
/// for _step in 0..4 {
///     plan.attend(Inputs::new(x, x, x), &routing, ViewMut::new(&mut o, Layout::bhsd(shape))?, &mut workspace)?;
/// }
/// assert_eq!(routing.snapshot()?.density(), 0.25);
/// # Ok::<(), dit_kernels::Error>(())
/// ```
pub struct Routing<D: Device> {
    pub(crate) spec: Arc<Spec>,
    pub(crate) device: PlanIdentity,
    /// Each buffer holds one group after another.
    pub(crate) group_size: GroupSize,
    pub(crate) filled: bool,
    pub(crate) windows: Option<WindowPattern>,
    mask: Buffer<u32, D>,
    cuts: Buffer<u32, D>,
    verdicts: Buffer<Verdict, D>,
    query_order: Buffer<u32, D>,
    key_order: Buffer<u32, D>,
    row_flags: Buffer<u8, D>,
    row_list: Buffer<u32, D>,
    row_counts: Buffer<u32, D>,
    lengths: Buffer<u32, D>,
    /// What the buffers were carved from, unless that is a workspace's.
    _block: Option<D::Bytes>,
}

impl<D: Device> Routing<D> {
    /// One that holds its own memory, which is ready in the order of the device's stream.
    pub(crate) fn in_own_block(device: &D, spec: &Arc<Spec>, group_size: GroupSize) -> Result<Self> {
        let make = || Self::new(device, spec.clone(), group_size);
        if device.keeps_buffers_apart() {
            return make();
        }
        let (_, extent) = count(make)?;
        let block = device.allocate_block(extent.in_block(), extent.zeros)?;
        // SAFETY: the block was made and cleared for this extent, and the routing holds it.
        let routing = unsafe { carve(D::address(&block), extent, make) }?;
        Ok(Self { _block: Some(block), ..routing })
    }

    pub(crate) fn new(device: &D, spec: Arc<Spec>, group_size: GroupSize) -> Result<Self> {
        let (shape, method) = (spec.shape(), spec.method());
        let len = |used: bool, heads: usize, each: &[usize]| {
            let each = if used { checked_size("the routing", each)? } else { 0 };
            checked_size("the routing", &[shape.batch, heads, each])
        };
        let mask = len(method.selects_blocks(), shape.heads, &[spec.mask_shape()[2], spec.mask_words()])?;
        let rows = len(method.chosen_rows, shape.heads, &[shape.queries])?;
        Ok(Self {
            mask: Buffer::zeros(device, mask)?,
            cuts: Buffer::zeros(device, len(true, shape.heads, &[spec.mask_shape()[2], spec.cut_words()])?)?,
            verdicts: Buffer::zeros(
                device,
                len(method.auto_budget().is_some(), group_size.per_item(shape), &[])?,
            )?,
            query_order: Buffer::zeros(
                device,
                len(spec.orders_by_content(), shape.heads, &[shape.queries])?,
            )?,
            key_order: Buffer::zeros(device, len(spec.orders_by_content(), shape.kv_heads, &[shape.keys])?)?,
            row_flags: Buffer::zeros(device, rows)?,
            row_list: Buffer::zeros(device, rows)?,
            row_counts: Buffer::zeros(device, len(method.chosen_rows, shape.heads, &[])?)?,
            lengths: Buffer::zeros(device, len(spec.is_packed(), 2, &[])?)?,
            device: device.plan_identity(),
            _block: None,
            group_size,
            filled: false,
            windows: None,
            spec,
        })
    }

    /// A copy on the host, to inspect. On a GPU this waits for the stream.
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.require_filled()?;
        let snapshot = Snapshot {
            spec: self.spec.clone(),
            windows: self.windows,
            mask: self.mask.to_vec()?,
            cuts: self.cuts.to_vec()?,
            verdicts: self.verdicts.to_vec()?,
            query_order: self.query_order.to_vec()?,
            key_order: self.key_order.to_vec()?,
            row_flags: self.row_flags.to_vec()?,
            segments: Vec::new(),
        };
        let lengths = self.lengths.to_vec()?;
        snapshot
            .joining_groups(self.group_size, |group| group.into_segments(&lengths, D::ROUTES_SEGMENTS_APART))
    }

    pub(crate) fn require_filled(&self) -> Result<()> {
        if self.filled {
            return Ok(());
        }
        Err(Error::incompatible(
            "the routing is empty: no call to `route` has filled it, or the last one failed, or it is that of a workspace \
             whose max_workspace leaves no room for it",
        ))
    }

    /// The share of one of its groups. It has no place for faults yet.
    pub(crate) fn raw(&self, group: &Group) -> RawRouting {
        let (shape, Group { items, kv_heads, .. }) = (self.spec.shape(), group);
        // The key heads that come before the group's, out of so many. Likewise for the verdicts.
        let place =
            |first: usize, each: usize| (items.start * each + first * items.len(), shape.batch * each);
        let (before, all) = place(kv_heads.start, shape.kv_heads);
        let (verdict, verdicts) =
            place(kv_heads.start / self.group_size.kv_heads, self.group_size.per_item(shape));
        RawRouting {
            mask: self.mask.address_of_share(before, all),
            cuts: self.cuts.address_of_share(before, all),
            verdicts: self.verdicts.address_of_share(verdict, verdicts),
            query_order: self.query_order.address_of_share(before, all),
            key_order: self.key_order.address_of_share(before, all),
            row_flags: self.row_flags.address_of_share(before, all),
            row_list: self.row_list.address_of_share(before, all),
            row_counts: self.row_counts.address_of_share(before, all),
            lengths: self.lengths.address(),
            faults: 0,
            windows: self.windows,
        }
    }
}
