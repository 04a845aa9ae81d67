//! Choosing rows: the caller's lists, and the drift-and-age policy.

use std::mem::offset_of;

use super::job::Job;
use crate::backend::RowStep;
use crate::call::Rows;
use crate::cuda::device::Cuda;
use crate::cuda::kernel::Kernel;
use crate::cuda::params::require_half;
use crate::cuda::params::rows::{RowPolicyParams, StoreRowsParams};
use crate::cuda::params::tensor::Tensor;
use crate::element::DType;
use crate::error::Result;
use crate::faults::Record;
use crate::layout::{Layout, RawView};
use crate::spec::Spec;

/// The rows that one block of `rank_rows` and `refresh_rows` takes.
const ROWS_PER_BLOCK: usize = 32;

pub struct RowWriter(Kernel);

impl RowWriter {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        // Loaded now, so that a picker's first step can be captured in a graph.
        policy_kernels(device, spec.dtype)?;
        device.kernel("store_rows", "store_rows").map(Self)
    }

    /// # Safety
    /// As for [`Backend::route`](crate::backend::Backend::route).
    pub unsafe fn store(&self, job: &Job, rows: Rows) -> Result<()> {
        let (Rows::List(given) | Rows::Flags(given), shape) = (rows, job.spec.shape());
        let params = StoreRowsParams {
            given: Tensor::of("the rows", &given)?,
            entries: given.layout.shape()[3] as u32,
            entry_bytes: given.dtype.size() as u32,
            heads: shape.heads as u32,
            queries: shape.queries as u32,
            flags: job.routing.row_flags,
            list: job.routing.row_list,
            counts: job.routing.row_counts,
            fault: job.routing.faults + offset_of!(Record, row) as u64,
        };
        // SAFETY: the view was checked to broadcast over these heads, the routing has row buffers for them, and
        // the kernel checks every index before it uses it.
        unsafe { job.device.launch(&self.0, [shape.batch * shape.heads, 1, 1], &[&params]) }
    }
}

fn policy_kernels(device: &Cuda, dtype: DType) -> Result<[Kernel; 3]> {
    require_half(dtype)?;
    let kernel =
        |name| device.kernel(if dtype == DType::F16 { "row_policy_f16" } else { "row_policy_bf16" }, name);
    Ok([kernel("rank_rows")?, kernel("choose_rows")?, kernel("refresh_rows")?])
}

/// # Safety
/// As for [`Backend::pick_rows`](crate::backend::Backend::pick_rows).
pub unsafe fn pick_rows(device: &Cuda, step: &RowStep) -> Result<()> {
    let kernels = policy_kernels(device, step.q.dtype)?;
    let shape @ [batch, heads, queries, head_dim] = step.q.layout.shape();
    let rows = batch * step.lists * queries;
    if rows == 0 {
        return Ok(());
    }
    let last_queries = RawView::new(step.last_queries, step.q.dtype, Layout::bhsd(shape), None)?;
    let given_scores = step.given_scores.map(|scores| Tensor::of("the row scores", &scores)).transpose()?;
    let params = RowPolicyParams {
        q: Tensor::of_vectors("q", &step.q)?,
        last_queries: Tensor::of_vectors("the last queries", &last_queries)?,
        given_scores: given_scores.unwrap_or_default(),
        pinned: step.pinned,
        ages: step.ages,
        ranks: step.scratch,
        flags: step.flags,
        rows: rows as u64,
        lists: step.lists as u32,
        heads_per_list: (heads / step.lists) as u32,
        queries: queries as u32,
        head_dim: head_dim as u32,
        budget: step.budget as u32,
        max_age: step.max_age,
        first: step.first.into(),
        age_weight: step.age_weight,
    };
    let by_row = rows.div_ceil(ROWS_PER_BLOCK);
    for (kernel, blocks) in kernels.iter().zip([by_row, batch * step.lists, by_row]) {
        // SAFETY: the buffers have the sizes that `RowStep` states, and q's alignment was checked above.
        unsafe { device.launch(kernel, [blocks, 1, 1], &[&params])? };
    }
    Ok(())
}
