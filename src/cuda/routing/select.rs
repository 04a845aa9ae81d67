//! Selecting blocks by score.
//!
//! Scores for all heads at once could take gigabytes. They are made and used in waves of strips, where a strip is
//! 64 query means of one head against all of its key blocks.

use super::job::{Job, unfilled};
use super::pool::Means;
use super::sequence::{Sequence, launch};
use crate::cuda::device::Cuda;
use crate::cuda::kernel::{Argument, Kernel};
use crate::cuda::params::pack::Pooled;
use crate::cuda::params::select::{MaskTarget, Strips, TopKParams, TopPParams};
use crate::error::Result;
use crate::memory::Buffer;
use crate::methods::method::{Budget, Score, Selection};
use crate::methods::prism::Prism;
use crate::spec::Spec;

/// The query means and the key means that one program of csrc/routing/triton/score.py takes.
const STRIP: usize = 64;
const COLUMNS: usize = 128;
/// Small enough for the L2 cache of an A100, and large enough that a wave fills the GPU several times over.
const WAVE_BYTES: usize = 32 << 20;

pub struct Selector {
    weigh_covariance: Option<Kernel>,
    score: Kernel,
    /// Top-k or top-p.
    choose: Kernel,
    calibration: Option<Calibration>,
}

struct Calibration {
    kernel: Kernel,
    /// `[2, head_dim]`: 1 for the channels of each band.
    bands: Buffer<u32, Cuda>,
}

pub struct Scores {
    pub means: Means,
    /// `[batch, heads, 2]`: Prism's factor on each band's dot products.
    factors: Buffer<f32, Cuda>,
    wave: Buffer<f32, Cuda>,
}

/// How a plan's scores divide into strips and waves.
struct Waves {
    bands: usize,
    /// The floats in a row of a strip.
    pitch: usize,
    strips_per_head: usize,
    strips: usize,
    strips_per_wave: usize,
}

impl Calibration {
    fn new(device: &Cuda, prism: &Prism, head_dim: usize) -> Result<Self> {
        let membership =
            |band: &[usize]| (0..head_dim).map(|channel| band.contains(&channel).into()).collect();
        let bands: [Vec<u32>; 2] = [prism.bands.high(), prism.bands.low()].map(membership);
        Ok(Self {
            kernel: device.kernel("calibrate", "calibrate")?,
            bands: Buffer::from_slice(device, &bands.concat())?,
        })
    }
}

impl Selector {
    /// `None` if the method has no scores.
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Option<Self>> {
        let (score, choose, calibration) = match &spec.method().selection {
            Selection::TopK(..) => (format!("score_{}", spec.block() / spec.pooled_run()), "top_k", None),
            Selection::Prism(prism) => (
                "score_1_banded".into(),
                "top_p",
                Some(Calibration::new(device, prism, spec.shape().head_dim)?),
            ),
            _ => return Ok(None),
        };
        let (score, choose) = (device.kernel(&score, "score")?, device.kernel("select", choose)?);
        let weigh_covariance = matches!(spec.method().selection, Selection::TopK(Score::Covariance, _))
            .then(|| {
                device
                    .kernel(&format!("weigh_covariance_{}_{}", spec.dtype, spec.block()), "weigh_covariance")
            })
            .transpose()?;
        Ok(Some(Self { weigh_covariance, score, choose, calibration }))
    }

    fn waves(&self, spec: &Spec) -> Waves {
        let (shape, pitch) = (spec.shape(), spec.mask_shape()[3].next_multiple_of(4));
        let bands = if self.calibration.is_some() { 2 } else { 1 };
        let strips_per_head = shape.queries.div_ceil(spec.pooled_run()).div_ceil(STRIP);
        let strips = if pitch == 0 { 0 } else { shape.batch * shape.heads * strips_per_head };
        let strip_bytes = bands * STRIP * pitch * size_of::<f32>();
        let strips_per_wave = (WAVE_BYTES / strip_bytes.max(1)).min(strips).max(1);
        Waves { bands, pitch, strips_per_head, strips, strips_per_wave }
    }

    pub fn scores(&self, device: &Cuda, spec: &Spec) -> Result<Scores> {
        let (shape, waves) = (spec.shape(), self.waves(spec));
        let factors = if self.calibration.is_some() { waves.bands } else { 0 };
        Ok(Scores {
            means: Means::new(device, spec)?,
            factors: unfilled(device, &[shape.batch, shape.heads, factors])?,
            wave: unfilled(device, &[waves.strips_per_wave, waves.bands, STRIP, waves.pitch])?,
        })
    }

    /// # Safety
    /// As for [`Backend::route`](crate::backend::Backend::route), and the means have been pooled.
    pub unsafe fn select(&self, job: &Job, mask: MaskTarget, scores: &mut Scores) -> Result<()> {
        let (spec, shape, waves, run) =
            (job.spec, job.spec.shape(), self.waves(job.spec), job.spec.pooled_run());
        let [q, k, v] = &Sequence::of(job)?;
        let Pooled { queries, keys, bias, .. } = scores.means.params(spec);
        if let Some(kernel) = &self.weigh_covariance {
            let grid = [shape.batch * shape.kv_heads * shape.keys.div_ceil(run), 1, 1];
            // SAFETY: the views were checked against the plan, and each program adds to its own block's bias.
            unsafe { launch(job, kernel, grid, &[k, v], &[&bias])? };
        }

        let (factors, wave) = (scores.factors.address(), scores.wave.address());
        let bands = self.calibration.as_ref().map_or(0, |calibration| calibration.bands.address());
        if let (Some(calibration), Selection::Prism(prism)) = (&self.calibration, &spec.method().selection) {
            let grid = [shape.batch * shape.heads, waves.bands, 1];
            let others: [&dyn Argument; _] =
                [&queries, &keys, &bands, &factors, &(run as u32), &spec.scale, &u32::from(prism.calibrate)];
            // SAFETY: it reads the means just pooled, and writes one factor for each head and band.
            unsafe { launch(job, &calibration.kernel, grid, &[q, k], &others)? };
        }

        for first in (0..waves.strips).step_by(waves.strips_per_wave) {
            let count = waves.strips_per_wave.min(waves.strips - first);
            let strips = Strips {
                scores: wave,
                first: first as u32,
                per_head: waves.strips_per_head as u32,
                strip_rows: STRIP as u32,
                pitch: waves.pitch as u32,
                query_runs: shape.queries.div_ceil(run) as u32,
                runs_per_block: (spec.block() / run) as u32,
            };
            let grid = [count * shape.keys.div_ceil(run).div_ceil(COLUMNS), waves.bands, 1];
            let others: [&dyn Argument; _] =
                [&queries, &keys, &bias, &bands, &factors, &wave, &strips.first, &(run as u32), &spec.scale];
            // SAFETY: `wave` holds `count` strips, and the stream orders each wave after the last one's selection.
            unsafe {
                launch(job, &self.score, grid, &[q, k], &others)?;
                self.choose(job, mask, strips, count)?;
            }
        }
        Ok(())
    }

    /// # Safety
    /// `mask` is the job's, and `count` strips have been scored.
    unsafe fn choose(&self, job: &Job, mask: MaskTarget, strips: Strips, count: usize) -> Result<()> {
        let blocks_per_strip = STRIP / strips.runs_per_block as usize;
        let grid = [count, blocks_per_strip.min(mask.queries.count as usize), 1];
        // SAFETY: the caller's duties; `new` chose the kernel by the same selection as the parameters are.
        let launch = |params: &dyn Argument| unsafe { job.device.launch(&self.choose, grid, &[params]) };
        match &job.spec.method().selection {
            Selection::TopK(score, planned) => {
                let (density, blocks) = match job.call.budget.unwrap_or(*planned) {
                    Budget::Density(density) => (density, 0),
                    Budget::Error(_) => (1.0, 0),
                    Budget::Blocks(blocks) => (0.0, u32::try_from(blocks).unwrap_or(u32::MAX)),
                };
                let by_mass = matches!(score, Score::Hierarchical { .. } | Score::TailError).into();
                launch(&TopKParams { mask, strips, density, blocks, by_mass })
            }
            Selection::Prism(prism) => {
                let (force_diagonal, force_first) = (prism.force_diagonal.into(), prism.force_first.into());
                launch(&TopPParams { mask, strips, top_p: prism.top_p, force_diagonal, force_first })
            }
            _ => Ok(()),
        }
    }
}
