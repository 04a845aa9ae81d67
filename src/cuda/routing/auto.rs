//! Launching the kernels by which `auto` ranks pairs of blocks, measures its error, and chooses.
//!
//! The host decides only whether sparsity could pay for the shape. All that depends on the inputs stays on the device.

use super::job::{Job, zeros};
use super::pack::width;
use super::pool::Means;
use crate::cuda::device::Cuda;
use crate::cuda::kernel::Kernel;
use crate::cuda::params::auto::AutoParams;
use crate::cuda::params::pack::PackParams;
use crate::cuda::params::verdict;
use crate::error::{Error, Result};
use crate::memory::Buffer;
use crate::methods::auto::{Verdict, rounding_error};
use crate::methods::method::{Budget, Precision};
use crate::spec::Spec;

const _: () = assert!(size_of::<verdict::Verdict>() == size_of::<Verdict>());

/// As in csrc/routing/auto/ladder.cuh.
const RANKS: usize = 2048;
const STRIP_BLOCKS: usize = 16;
const RUNGS: usize = 8;
const RECORDS: usize = RUNGS + 4;
const RECORD_EXTRAS: usize = 4;
/// The probes and the channels that one block takes.
const PROBE_ROWS: usize = 16;
const PROBE_WIDTH: usize = 128;

/// Routing reads q and k twice and takes ten launches. With fewer queries or keys, dense attention is done sooner.
const LEAST_QUERIES: usize = 1024;
const LEAST_KEYS: usize = 2048;

/// Sampled queries for each batch item, which put the error within about 6%.
const PROBES: usize = 256;
/// Enough blocks of probes to occupy a GPU, and the most key blocks that one of them should visit.
const BUSY_BLOCKS: usize = 128;
const MOST_BLOCKS_PER_PART: usize = 48;

pub struct Chooser {
    rank: Kernel,
    probe: Kernel,
    measure: Kernel,
    choose: Kernel,
    keep_every_block: Kernel,
}

/// What they work in, as [`AutoParams`] lists it.
pub struct ChooserScratch {
    pub means: Means,
    pub histograms: Buffer<u32, Cuda>,
    strip_histograms: Buffer<u32, Cuda>,
    ranks: Buffer<u16, Cuda>,
    records: Buffer<f32, Cuda>,
    errors: Buffer<[f32; 1 + 2 * RUNGS], Cuda>,
}

/// Whether a call is `auto`'s, and goes straight to dense attention at full precision.
pub fn is_plainly_dense(Job { spec, call, .. }: &Job) -> bool {
    let Some(planned) = spec.method().auto_budget() else { return false };
    let (shape, may_be_full) = (spec.shape(), spec.method().precision != Precision::Int8);
    let cannot_gain = match call.budget.unwrap_or(planned) {
        Budget::Error(error) => {
            shape.queries < LEAST_QUERIES || shape.keys < LEAST_KEYS || error <= rounding_error(spec.dtype)
        }
        budget => budget == Budget::Density(1.0),
    };
    shape.queries == 0 || shape.keys == 0 || (may_be_full && cannot_gain)
}

/// How the work of one head divides. The batch has no say, so that it cannot change an item's result.
struct Division {
    strips: usize,
    probes: usize,
    parts: usize,
}

impl Division {
    fn of(spec: &Spec) -> Self {
        let [_, heads, query_blocks, key_blocks] = spec.mask_shape();
        let groups = PROBES.div_ceil(heads).min(spec.shape().queries).div_ceil(PROBE_ROWS).max(1);
        let busy = BUSY_BLOCKS.div_ceil(heads * groups).min(key_blocks / 4);
        Self {
            strips: query_blocks.div_ceil(STRIP_BLOCKS),
            probes: groups * PROBE_ROWS,
            parts: busy.max(key_blocks.div_ceil(MOST_BLOCKS_PER_PART)),
        }
    }
}

impl ChooserScratch {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let ([batch, heads, ..], Division { strips, probes, parts }) =
            (spec.mask_shape(), Division::of(spec));
        Ok(Self {
            means: Means::new(device, spec)?,
            histograms: zeros(device, &[batch, RANKS])?,
            strip_histograms: zeros(device, &[batch, heads, strips, RANKS])?,
            ranks: zeros(device, &spec.mask_shape())?,
            records: zeros(
                device,
                &[batch, heads, probes, parts, RECORDS, spec.shape().head_dim + RECORD_EXTRAS],
            )?,
            errors: zeros(device, &[batch, heads, probes])?,
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        let counts = self.histograms.size_in_bytes() + self.strip_histograms.size_in_bytes();
        let probes = self.records.size_in_bytes() + self.errors.size_in_bytes();
        self.means.size_in_bytes() + self.ranks.size_in_bytes() + counts + probes
    }
}

impl Chooser {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let [_, heads, query_blocks, key_blocks] = spec.mask_shape();
        if u32::try_from(heads.saturating_mul(query_blocks).saturating_mul(key_blocks)).is_err() {
            return Err(Error::Overflow(format!(
                "{heads} heads of {query_blocks} × {key_blocks} blocks to rank"
            )));
        }
        Ok(Self {
            rank: device.kernel(&format!("rank_blocks_{}", width(spec)), "rank_blocks")?,
            probe: device.kernel(&format!("probe_{}_{}", spec.dtype, width(spec)), "probe")?,
            measure: device.kernel("choose", "measure_errors")?,
            choose: device.kernel("choose", "choose_blocks")?,
            keep_every_block: device.kernel("choose", "keep_every_block")?,
        })
    }

    /// Writes the mask, the cuts and the verdicts.
    ///
    /// # Safety
    /// The job's plan sized `scratch`, whose histograms have been cleared. The pass with `pack` has pooled into it, and
    /// has packed for attention.
    pub unsafe fn choose(&self, job: &Job, pack: PackParams, scratch: &mut ChooserScratch) -> Result<()> {
        let (spec, Division { strips, probes, parts }) = (job.spec, Division::of(job.spec));
        let (density, max_error) = match job.call.budget.or(spec.method().auto_budget()) {
            Some(Budget::Density(density)) => (density, 0.0),
            Some(Budget::Error(error)) => {
                (0.0, (error.powi(2) - rounding_error(spec.dtype).powi(2)).max(0.0).sqrt())
            }
            _ => (1.0, 0.0),
        };
        let params = AutoParams {
            ranks: scratch.ranks.address(),
            histograms: scratch.histograms.address(),
            strip_histograms: scratch.strip_histograms.address(),
            records: scratch.records.address(),
            errors: scratch.errors.address(),
            probes: probes as u32,
            parts: parts as u32,
            density,
            max_error: max_error as f32,
            ..routing_params(job, pack)
        };
        let heads = spec.shape().batch * spec.shape().heads;
        let kinds = width(spec).div_ceil(PROBE_WIDTH) + usize::from(spec.may_use_int8());
        let launches = [
            (&self.rank, [heads * strips, 1, 1]),
            (&self.probe, [heads * probes / PROBE_ROWS * parts, kinds, 1]),
            (&self.measure, [heads * probes, 1, 1]),
            (&self.choose, [heads * strips, 1, 1]),
        ];
        // SAFETY: the caller vouches for the memory. Each kernel reads what those before it wrote, and each block writes
        // only its own strip's or probes' part, or adds atomically.
        launches
            .into_iter()
            .try_for_each(|(kernel, grid)| unsafe { job.device.launch(kernel, grid, &[&params]) })
    }

    /// Writes the routing of dense attention at full precision. Unless `keep_order`, an order by content moves nothing.
    ///
    /// # Safety
    /// As for [`Backend::route`](crate::backend::Backend::route).
    pub unsafe fn keep_every_block(&self, job: &Job, keep_order: bool) -> Result<()> {
        let mut params = routing_params(job, PackParams { layer: job.layer()?, ..PackParams::default() });
        if !keep_order {
            (params.query_order, params.key_order) = (job.routing.query_order, job.routing.key_order);
        }
        let (shape, strips) = (job.spec.shape(), Division::of(job.spec).strips.max(1));
        // SAFETY: the routing was made for this spec, and each block writes only its own share of a head.
        unsafe {
            job.device.launch(&self.keep_every_block, [shape.batch * shape.heads, strips, 1], &[&params])
        }
    }
}

fn routing_params(Job { spec, routing, .. }: &Job, pack: PackParams) -> AutoParams {
    AutoParams {
        pack,
        mask: routing.mask,
        cuts: routing.cuts,
        verdicts: routing.verdicts,
        mask_words: spec.mask_words() as u32,
        cut_words: spec.cut_words() as u32,
        allows_full: (spec.method().precision != Precision::Int8).into(),
        allows_int8: spec.may_use_int8().into(),
        ..AutoParams::default()
    }
}
