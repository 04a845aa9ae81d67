//! q, k and v as the Triton kernels take them: `Sequence` of csrc/routing/triton/_sequence.py, a parameter per field.

use super::job::Job;
use crate::cuda::kernel::{Argument, Kernel};
use crate::cuda::params::key_mask::KeyMask;
use crate::cuda::params::tensor::Tensor;
use crate::cuda::params::token_order::TokenOrder;
use crate::error::Result;
use crate::layout::RawView;

const FIELDS: usize = 13;
const MOST_ARGUMENTS: usize = 2 * FIELDS + 10;

/// A tensor read in slot order.
pub struct Sequence {
    tensor: Tensor,
    order: TokenOrder,
    lengths: u64,
    mask: KeyMask,
    heads: u32,
    tokens: u32,
    octets: u32,
}

impl Sequence {
    /// The call's q, k and v.
    pub fn of(job: &Job) -> Result<[Self; 3]> {
        let [queries, keys] = job.tables.orders(job.spec, job.routing);
        let sequence = |name, view: &RawView, order, (lengths, mask)| {
            let [_, heads, tokens, dim] = view.layout.shape().map(|size| size as u32);
            Tensor::of_vectors(name, view).map(|tensor| Self {
                tensor,
                order,
                lengths,
                mask,
                heads,
                tokens,
                octets: dim / 8,
            })
        };
        let (call, padding) = (job.call, (job.tables.key_lengths(), KeyMask::of(job.call)));
        Ok([
            sequence("q", &call.q, queries, Default::default())?,
            sequence("k", &call.k, keys, padding)?,
            sequence("v", &call.v, keys, padding)?,
        ])
    }

    fn fields(&self) -> [&dyn Argument; FIELDS] {
        let Self { tensor, order, lengths, mask, heads, tokens, octets } = self;
        let Tensor { data, batch_stride, head_stride, token_stride } = tensor;
        let TokenOrder { tokens: table, batch_stride: table_batch, head_stride: table_head } = order;
        [
            data,
            batch_stride,
            head_stride,
            token_stride,
            table,
            table_batch,
            table_head,
            lengths,
            &mask.live,
            &mask.batch_stride,
            heads,
            tokens,
            octets,
        ]
    }
}

/// Launches a Triton kernel whose parameters are `sequences`, then `others`.
///
/// # Safety
/// As for [`Cuda::launch`](crate::Cuda::launch).
pub unsafe fn launch(
    job: &Job,
    kernel: &Kernel,
    grid: [usize; 3],
    sequences: &[&Sequence],
    others: &[&dyn Argument],
) -> Result<()> {
    let mut arguments: [&dyn Argument; MOST_ARGUMENTS] = [&(); MOST_ARGUMENTS];
    let all = sequences.iter().flat_map(|sequence| sequence.fields()).chain(others.iter().copied());
    arguments.iter_mut().zip(all).for_each(|(place, argument)| *place = argument);
    // SAFETY: the caller's duties are the same.
    unsafe { job.device.launch(kernel, grid, &arguments[..FIELDS * sequences.len() + others.len()]) }
}
