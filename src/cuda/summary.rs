//! Launching the kernel that sums up a routing.

use std::mem::offset_of;

use super::device::Cuda;
use super::kernel::Kernel;
use super::params::summary::SummaryParams;
use crate::error::Result;
use crate::methods::auto::Verdict;
use crate::summary::Summing;

/// Planning calls this too, so that a call inside a graph capture has nothing left to load.
pub fn summary_kernel(device: &Cuda) -> Result<Kernel> {
    device.kernel("summarise", "summarise")
}

/// # Safety
/// As for [`Backend::summarise`](crate::backend::Backend::summarise).
pub unsafe fn summarise(device: &Cuda, summing: &Summing) -> Result<()> {
    let &Summing { spec, routing, ref items, share, counts_mask, counts_rows, place } = summing;
    let (shape, out_stride) = (spec.shape(), place.out.layout.strides()[0]);
    let words = if counts_mask { shape.heads * spec.mask_shape()[2] * spec.mask_words() } else { 0 };
    let error_stride = size_of::<Verdict>() / size_of::<f32>();
    // The first item's place in a buffer with so many 32-bit words for each, if the buffer is used.
    let at = |is_used: bool, address: u64, each: usize| {
        if is_used { address + (4 * items.start * each) as u64 } else { 0 }
    };
    let errors = routing.verdicts + offset_of!(Verdict, estimated_error) as u64;
    let params = SummaryParams {
        mask: at(counts_mask, routing.mask, words),
        words: words as u64,
        // Segments have no planned key lengths, so they are one run.
        lengths: at(counts_mask && spec.is_packed(), routing.lengths, 0),
        row_counts: at(counts_rows, routing.row_counts, shape.heads),
        errors: at(spec.method().auto_budget().is_some(), errors, error_stride),
        out: at(true, place.out.address, out_stride),
        out_stride: out_stride as u64,
        error_stride: error_stride as u32,
        heads: shape.heads as u32,
        queries: shape.queries as u32,
        block: spec.block() as u32,
        share,
        fixed_error: place.fixed_error,
        weight: place.weight,
        adds: place.adds.into(),
    };
    // SAFETY: the routing has these items, the summary was checked to, and each block writes only its own item's row.
    unsafe { device.launch(&summary_kernel(device)?, [items.len(), 1, 1], &[&params]) }
}
