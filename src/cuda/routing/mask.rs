//! The block mask's geometry, and storing a mask that needs no scores.

use super::job::Job;
use crate::cuda::device::Cuda;
use crate::cuda::kernel::Kernel;
use crate::cuda::params::select::{BlockSpan, MaskTarget, StoreMaskParams};
use crate::cuda::params::tensor::Tensor;
use crate::error::Result;
use crate::memory::{Buffer, zeroed_vec};
use crate::spec::{Blocks, Spec};

const ROWS_PER_BLOCK: usize = 4;

pub struct MaskWriter {
    kernel: Kernel,
    /// A [`BlockSpan`] for each batch item.
    key_spans: Buffer<u32, Cuda>,
}

fn span(blocks: Blocks) -> [u32; 3] {
    [blocks.count, blocks.scored.start, blocks.scored.end].map(|block| block as u32)
}

impl MaskWriter {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let mut spans: Vec<[u32; 3]> = zeroed_vec(spec.shape().batch)?;
        spans.iter_mut().enumerate().for_each(|(batch, entry)| *entry = span(spec.key_blocks(batch)));
        let key_spans = Buffer::from_slice(device, spans.as_flattened())?;
        Ok(Self { kernel: device.kernel("select", "store_mask")?, key_spans })
    }

    pub fn target(&self, job: &Job) -> MaskTarget {
        let [count, first_scored, end_scored] = span(job.spec.query_blocks());
        MaskTarget {
            bits: job.routing.mask,
            keys: if job.spec.is_packed() { job.call.segments.key_spans } else { self.key_spans.address() },
            query_lengths: job.call.segments.query_lengths,
            queries: BlockSpan { count, first_scored, end_scored },
            heads: job.spec.shape().heads as u32,
            words: job.spec.mask_words() as u32,
            block: job.spec.block() as u32,
        }
    }

    /// Stores the caller's mask or, without one, keeps every block.
    ///
    /// # Safety
    /// As for [`Backend::route`](crate::backend::Backend::route).
    pub unsafe fn store(&self, job: &Job) -> Result<()> {
        let [batch, heads, query_blocks, _] = job.spec.mask_shape();
        let rows = batch * heads * query_blocks;
        let given = job.call.mask.map(|mask| Tensor::of("the block mask", &mask)).transpose()?;
        let params =
            StoreMaskParams { mask: self.target(job), given: given.unwrap_or_default(), rows: rows as u64 };
        // SAFETY: the routing has these rows, and the caller's mask was checked to broadcast to them.
        unsafe { job.device.launch(&self.kernel, [rows.div_ceil(ROWS_PER_BLOCK), 1, 1], &[&params]) }
    }
}
