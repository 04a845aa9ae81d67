//! q, k and v as the Triton kernels take them: `Sequence` of csrc/routing/triton/_sequence.py, a parameter per field.

use super::job::Job;
use crate::cuda::kernel::{Argument, Kernel};
use crate::cuda::params::item_tensor::ItemTensor;
use crate::cuda::params::key_mask::KeyMask;
use crate::cuda::params::token_order::TokenOrder;
use crate::error::Result;

const FIELDS: usize = 14;
const MOST_ARGUMENTS: usize = 2 * FIELDS + 10;

/// A tensor read in slot order.
pub struct Sequence {
    tensor: ItemTensor,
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
        let (call, shape) = (job.call, job.spec.shape());
        let [q, k, v] = call.segments.qkv(call)?;
        let of_keys = |tensor| Self {
            tensor,
            order: keys,
            lengths: job.tables.key_lengths(call),
            mask: KeyMask::of(call),
            heads: shape.kv_heads as u32,
            tokens: shape.keys as u32,
            octets: shape.head_dim as u32 / 8,
        };
        let of_queries = Self {
            order: queries,
            lengths: call.segments.query_lengths,
            mask: KeyMask::default(),
            heads: shape.heads as u32,
            tokens: shape.queries as u32,
            ..of_keys(q)
        };
        Ok([of_queries, of_keys(k), of_keys(v)])
    }

    fn fields(&self) -> [&dyn Argument; FIELDS] {
        let Self { tensor, order, lengths, mask, heads, tokens, octets } = self;
        let ItemTensor { data, offsets, batch_stride, head_stride, token_stride } = tensor;
        let TokenOrder { tokens: table, batch_stride: table_batch, head_stride: table_head } = order;
        [
            data,
            offsets,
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
