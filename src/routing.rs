//! The outcome of ordering and selection, kept on the device.

use std::sync::Arc;

use crate::backend::{PlanIdentity, RawRouting};
use crate::device::Device;
use crate::error::{Error, Result, checked_size};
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
}

impl<D: Device> Routing<D> {
    pub(crate) fn new(device: &D, spec: Arc<Spec>) -> Result<Self> {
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
            verdicts: Buffer::zeros(device, len(method.auto_budget().is_some(), 1, &[])?)?,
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
        Ok(snapshot.into_segments(&self.lengths.to_vec()?, D::ROUTES_SEGMENTS_APART))
    }

    pub(crate) fn require_filled(&self) -> Result<()> {
        if self.filled {
            return Ok(());
        }
        Err(Error::incompatible(
            "the routing is empty: no call to `route` has filled it, or the last one failed",
        ))
    }

    pub(crate) fn raw(&self) -> RawRouting {
        RawRouting {
            mask: self.mask.address(),
            cuts: self.cuts.address(),
            verdicts: self.verdicts.address(),
            query_order: self.query_order.address(),
            key_order: self.key_order.address(),
            row_flags: self.row_flags.address(),
            row_list: self.row_list.address(),
            row_counts: self.row_counts.address(),
            lengths: self.lengths.address(),
            windows: self.windows,
        }
    }

    pub(crate) fn size_in_bytes(&self) -> usize {
        let words =
            [&self.mask, &self.cuts, &self.query_order, &self.key_order, &self.row_list, &self.row_counts];
        words.iter().map(|buffer| buffer.size_in_bytes()).sum::<usize>() + self.row_flags.size_in_bytes()
    }
}
