//! Launching the kernels by which `auto` ranks pairs of blocks, measures its error, and chooses.
//!
//! The host decides only whether sparsity could pay for the shape. All that depends on the inputs stays on the device.

use super::job::{Job, unfilled};
use super::pack::width;
use super::pool::Means;
use super::quantised::TILE_SLOTS;
use super::tail::{Centroids, TailStatistics};
use crate::cuda::device::Cuda;
use crate::cuda::kernel::Kernel;
use crate::cuda::params::auto::*;
use crate::cuda::params::pack::{PackParams, Probes};
use crate::cuda::params::verdict;
use crate::error::{Error, Result};
use crate::memory::Buffer;
use crate::methods::auto::samples::{SAMPLES, Sampling, ZONE_STARTS};
use crate::methods::auto::{GPU, Verdict, rounding_error};
use crate::methods::method::{Budget, Precision};
use crate::spec::Spec;

const _: () = assert!(size_of::<verdict::Verdict>() == size_of::<Verdict>());

// The kernels have centroids of leaves and of blocks, and no loop for single rows.
const _: () =
    assert!(GPU.levels == 2 && GPU.exact_edge_rows == 0 && AUTO_END_TOKENS as usize == ZONE_STARTS[4]);

const RUNGS: usize = GPU.ladder.rungs();
const RANKS: usize = AUTO_RANKS as usize;
const PROBE_ROWS: usize = AUTO_PROBE_ROWS as usize;
const PARTIAL_BYTES: usize = AUTO_PARTIAL_BYTES as usize;

/// As in csrc/routing/pack/parts.cuh.
const BYTE_RECORDS_PER_PART: usize = 2;

/// Routing reads q and k twice and takes ten launches. With fewer queries or keys, dense attention is done sooner.
const LEAST_QUERIES: usize = 1024;
const LEAST_KEYS: usize = 2048;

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
    closing_errors: Buffer<u16, Cuda>,
    partials: Buffer<u8, Cuda>,
    tails: Buffer<u8, Cuda>,
    lowest_ranks: Buffer<u32, Cuda>,
    kept_ages: Buffer<u32, Cuda>,
    end_slots: Buffer<u32, Cuda>,
    errors: Buffer<f32, Cuda>,
}

fn budget_of(job: &Job) -> Option<Budget> {
    job.call.budget.or(job.spec.method().auto_budget())
}

/// Whether a call is `auto`'s under an error budget.
pub(super) fn has_guards(job: &Job) -> bool {
    job.spec.method().auto_budget().is_some() && matches!(budget_of(job), Some(Budget::Error(_)))
}

/// Whether a call is `auto`'s, and goes straight to dense attention at full precision. `budget` replaces the planned one.
pub fn is_plainly_dense(spec: &Spec, budget: Option<Budget>) -> bool {
    is_dense_at(spec, budget, [spec.shape().queries, spec.shape().keys])
}

impl Job<'_> {
    /// Likewise for this call, whose segments may be shorter than the plan allows.
    pub fn is_plainly_dense(&self) -> bool {
        is_dense_at(self.spec, self.call.budget, self.call.bounds(self.spec).map(|bounds| bounds.longest))
    }
}

fn is_dense_at(spec: &Spec, budget: Option<Budget>, [queries, keys]: [usize; 2]) -> bool {
    let Some(planned) = spec.method().auto_budget() else { return false };
    let may_be_full = spec.method().precision != Precision::Int8;
    let cannot_gain = match budget.unwrap_or(planned) {
        Budget::Error(error) => {
            queries < LEAST_QUERIES || keys < LEAST_KEYS || error <= rounding_error(spec.dtype)
        }
        budget => budget == Budget::Density(1.0),
    };
    queries == 0 || keys == 0 || (may_be_full && cannot_gain)
}

/// How the work of one head divides. The batch has no say, so that it cannot change an item's result.
struct Division {
    strips: usize,
    probes: usize,
    /// A probe's records from the packing pass, and of one rung's tail.
    records: usize,
    tail_tiles: usize,
}

impl Division {
    /// That of a call. Given a density, no promise rests on the estimate, so the probes are rounded down.
    fn of(job: &Job) -> Self {
        Self::new(job.device, job.spec, has_guards(job))
    }

    fn new(device: &Cuda, spec: &Spec, rounds_up: bool) -> Self {
        let ([_, heads, _, key_blocks], queries) = (spec.mask_shape(), spec.shape().queries);
        let each = SAMPLES.div_ceil(heads);
        let groups = if rounds_up { each.div_ceil(PROBE_ROWS) } else { each / PROBE_ROWS };
        let groups = groups.min(queries.div_ceil(PROBE_ROWS)).max(1);
        let in_bytes =
            if spec.may_use_int8(device) { BYTE_RECORDS_PER_PART * TailStatistics::parts(spec) } else { 0 };
        let tail_tiles = Centroids::of(spec).count.div_ceil(TILE_SLOTS);
        Self {
            strips: queries.div_ceil(AUTO_STRIP_SLOTS as usize),
            probes: groups * PROBE_ROWS,
            records: key_blocks + in_bytes,
            tail_tiles,
        }
    }
}

/// Beside the tails of some rungs comes the first-order term.
fn tail_records(rungs: usize, tail_tiles: usize) -> usize {
    1 + rungs * tail_tiles
}

impl ChooserScratch {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let ([batch, heads, query_blocks, key_blocks], Division { strips, probes, records, tail_tiles }) =
            (spec.mask_shape(), Division::new(device, spec, true));
        let slabs = spec.shape().head_dim.div_ceil(AUTO_SLAB as usize);
        let pairs = [batch, heads, query_blocks, key_blocks.next_multiple_of(AUTO_NODE_BLOCKS as usize)];
        Ok(Self {
            means: Means::new(device, spec)?,
            histograms: unfilled(device, &[batch, RANKS])?,
            strip_histograms: unfilled(device, &[batch, heads, strips, RANKS])?,
            ranks: unfilled(device, &pairs)?,
            closing_errors: unfilled(device, &pairs)?,
            partials: unfilled(device, &[batch, heads, probes, records, slabs, PARTIAL_BYTES])?,
            tails: unfilled(
                device,
                &[batch, heads, probes, tail_records(RUNGS - 1, tail_tiles), slabs, PARTIAL_BYTES],
            )?,
            lowest_ranks: unfilled(device, &[batch, RUNGS])?,
            kept_ages: unfilled(device, &[batch])?,
            end_slots: unfilled(device, &[batch, heads, 2, AUTO_END_TOKENS as usize])?,
            errors: unfilled(device, &[batch, AUTO_PROBE_TERMS as usize + 2 * RUNGS, heads, probes])?,
        })
    }

    /// For the packing pass.
    pub fn probes(&self, job: &Job) -> Probes {
        let Division { probes, records, .. } = Division::of(job);
        let shape = job.spec.shape();
        let even = Sampling::new(shape.heads, shape.queries, job.spec.query_blocks().body, probes);
        let sampling = if has_guards(job) { even.with_ends(GPU.exact_edge_rows) } else { even };
        Probes {
            partials: self.partials.address(),
            count: probes as u32,
            records: records as u32,
            even: sampling.even as u32,
            near_zones: sampling.near_zones.len() as u32,
        }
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
            probe: device.kernel(&format!("probe_{}", spec.dtype), "probe")?,
            measure: device.kernel("measure_errors", "measure_errors")?,
            choose: device.kernel("choose", "choose_blocks")?,
            keep_every_block: device.kernel("choose", "keep_every_block")?,
        })
    }

    /// Writes the mask, the cuts and the verdicts.
    ///
    /// # Safety
    /// The job's plan sized `scratch`, whose histograms have been cleared. The pass with `pack` has pooled and probed into
    /// it, and has packed for attention.
    pub unsafe fn choose(&self, job: &Job, pack: PackParams, scratch: &mut ChooserScratch) -> Result<()> {
        let (spec, Division { strips, probes, tail_tiles, .. }) = (job.spec, Division::of(job));
        let (density, max_error) = match budget_of(job) {
            Some(Budget::Density(density)) => (density, 0.0),
            Some(Budget::Error(error)) => (0.0, error),
            _ => (1.0, 0.0),
        };
        let params = AutoParams {
            ranks: scratch.ranks.address(),
            closing_errors: scratch.closing_errors.address(),
            histograms: scratch.histograms.address(),
            strip_histograms: scratch.strip_histograms.address(),
            lowest_ranks: scratch.lowest_ranks.address(),
            kept_ages: scratch.kept_ages.address(),
            end_slots: scratch.end_slots.address(),
            errors: scratch.errors.address(),
            tails: Probes {
                partials: scratch.tails.address(),
                records: tail_records(RUNGS - 1, tail_tiles) as u32,
                ..pack.probes
            },
            density,
            max_error: max_error as f32,
            rounding_error: rounding_error(spec.dtype) as f32,
            int8_cost: spec.int8_cost(job.device),
            checks_routing: job.call.checks_routing.into(),
            ..routing_params(job, pack)
        };
        let heads = spec.shape().batch * spec.shape().heads;
        let rungs = if density > 0.0 { 1 } else { RUNGS - 1 };
        let probe_blocks = tail_records(rungs, tail_tiles).div_ceil(AUTO_PROBE_WARPS as usize);
        let launches = [
            (&self.rank, [heads * strips, 1, 1]),
            (&self.probe, [heads * probes / PROBE_ROWS, probe_blocks, 1]),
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
        let (shape, strips) = (job.spec.shape(), Division::of(job).strips.max(1));
        // SAFETY: the routing was made for this spec, and each block writes only its own share of a head.
        unsafe {
            job.device.launch(&self.keep_every_block, [shape.batch * shape.heads, strips, 1], &[&params])
        }
    }
}

fn routing_params(Job { device, spec, routing, .. }: &Job, pack: PackParams) -> AutoParams {
    AutoParams {
        pack,
        mask: routing.mask,
        cuts: routing.cuts,
        verdicts: routing.verdicts,
        mask_words: spec.mask_words() as u32,
        cut_words: spec.cut_words() as u32,
        query_block_log2: spec.query_block(device).ilog2(),
        allows_full: (spec.method().precision != Precision::Int8).into(),
        allows_int8: spec.may_use_int8(device).into(),
        ..AutoParams::default()
    }
}
