//! AccCtr: guidance by a condition's loss, with an extractor that is trained so that one step is enough.
//!
//! Paper: "AccCtr: Accelerating Training-Free Control for Text-to-Image Diffusion Models", Algorithm 1, with the loss
//! of Eq. 13. Training and sampling both scale a correction by the share of noise.

#[cfg(test)]
mod tests;

use candle_core::{Device, Tensor, Var};

use super::kind::Kind;
use super::params::{Dense, Params, Start};
use super::part::Part;
use crate::autodiff::silu;
use crate::denoiser::{Calls, Denoiser};
use crate::error::{Error, Result, require, require_nonzero, require_positive};
use crate::guidance::branches::Branches;
use crate::guidance::{Guidance, Guided};
use crate::models::class_model::ClassModel;
use crate::noise::{NoiseSource, Purpose, Seed};
use crate::process::Process;
use crate::rows::{add_scaled, require_finite_state};
use crate::sampler::Outcome;
use crate::schedule::Schedule;
use crate::solvers::Solver;
use crate::solvers::exponential::ddim_mean;
use crate::solvers::field::Rows;

const CHANNELS: usize = 16;

/// A differentiable map from clean estimates to conditions.
pub(crate) type Extract<'a> = &'a dyn Fn(&Tensor) -> Result<Tensor>;

/// Three smooth convolutions from a picture of one channel to its [`edges`](super::edges).
pub struct Extractor([Dense; 3]);

impl Extractor {
    /// Loads a part of one of AccCtr's kinds that belongs to `model`.
    pub fn new(part: &Part, model: &ClassModel) -> Result<Self> {
        Self::load(&part.params(&[Kind::AccCtr, Kind::AccCtrPlain, Kind::AccCtrStep], Some(model))?)
    }

    pub(crate) fn load(params: &Params) -> Result<Self> {
        let layer = |name, sides| params.at("extractor").dense(name, sides, Start::Random);
        Ok(Self([layer(0, [9, CHANNELS])?, layer(1, [9 * CHANNELS, CHANNELS])?, layer(2, [CHANNELS, 1])?]))
    }

    /// Candle's gradient of a convolution is slow, so the 3×3 neighbours are gathered for a linear layer.
    pub(crate) fn extract(&self, pictures: &Tensor) -> Result<Tensor> {
        let (batch, channels, height, width) = pictures.dims4()?;
        require(channels == 1, "the number of channels", channels, "1 for this extractor")?;
        let beside = |place: usize, offset: usize, length: usize| (place + offset).clamp(1, length) - 1;
        let neighbours = (0..height * width * 9).map(|entry| {
            let pixel = entry / 9;
            let tap = entry % 9;
            (beside(pixel / width, tap / 3, height) * width + beside(pixel % width, tap % 3, width)) as u32
        });
        let neighbours = Tensor::from_iter(neighbours, &Device::Cpu)?;
        let convolve = |x: Tensor, layer: &Dense| {
            let gathered = x.index_select(&neighbours, 1)?.reshape((batch, height * width, ()))?;
            Ok::<_, Error>(silu(&layer.forward(&gathered)?)?)
        };
        let features =
            self.0[..2].iter().try_fold(pictures.reshape((batch, height * width, 1))?, convolve)?;
        Ok(self.0[2].forward(&features)?.reshape(pictures.shape())?)
    }
}

/// Each row's squared distance from its condition.
pub(crate) fn energy(extract: Extract<'_>, clean: &Tensor, condition: &Tensor) -> Result<Tensor> {
    let extracted = extract(clean)?;
    let found = condition.dims();
    let expected = extracted.dims();
    require(
        found == expected,
        "the condition's shape",
        format_args!("{found:?}"),
        format_args!("{expected:?}"),
    )?;
    Ok((extracted - condition)?.sqr()?.flatten_from(1)?.sum(1)?)
}

/// The gradient of [`energy`] by `clean`.
pub(crate) fn energy_gradient(extract: Extract<'_>, clean: &Tensor, condition: &Tensor) -> Result<Tensor> {
    let clean = Var::from_tensor(&clean.detach())?;
    let gradient = energy(extract, &clean, condition)?.backward()?.remove(&clean);
    Ok(gradient.ok_or_else(|| Error::incompatible("the extractor does not depend on its input"))?.detach())
}

/// The share of noise in the variance of a state, which bounds the step of a correction.
pub(crate) fn noise_share(process: &Process, level: f64) -> f64 {
    (level / level.hypot(process.signal(level))).powi(2)
}

/// Where a clean estimate is noised to and denoised from, before it is corrected.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Reprojection {
    /// Nowhere, which saves an evaluation for each correction.
    Off,
    /// The level that the run has reached.
    Current,
    /// This level.
    Level(f64),
}

/// Ancestral sampling in which the clean estimate is moved towards a condition. The model needs no gradient.
///
/// It follows "AccCtr: Accelerating Training-Free Control for Text-to-Image Diffusion Models".
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::trained::{AccCtr, Extractor, Kind, Part, edges};
/// use dit_kernels_diffusion::training::Pictures;
/// use dit_kernels_diffusion::{ClassModel, Schedule, Seed};
///
/// let model = ClassModel::demo(&Device::Cpu)?;
/// let extractor = Extractor::new(&Part::built_in(Kind::AccCtr)?, &model)?;
/// let condition = edges(&Pictures::shapes(28)?.sample(Seed(0), 1)?.0)?;
/// let noise = Seed(1).start(&[1, 1, 28, 28], &Device::Cpu)?;
/// let outcome = AccCtr::new(Schedule::uniform(5)?, Seed(1)).run(&mut model.runner(&[8])?, &extractor, &condition, &noise)?;
/// assert_eq!(outcome.evaluations, 9.0);
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct AccCtr {
    /// The noise levels.
    pub schedule: Schedule,
    /// Corrections follow each run of this many steps.
    pub every: usize,
    /// How many follow it.
    pub corrections: usize,
    /// The length of a correction, over the share of noise. Extractors are trained for 1.
    pub rate: f64,
    /// What precedes a correction.
    pub reprojection: Reprojection,
    /// The scale of classifier-free guidance. At 0 only the unconditional branch is used.
    pub guidance: f64,
    /// Decides the noise of steps and reprojections.
    pub seed: Seed,
}

impl AccCtr {
    /// One correction after each step, reprojected at the current level, on the unconditional branch.
    pub fn new(schedule: Schedule, seed: Seed) -> Self {
        Self {
            schedule,
            every: 1,
            corrections: 1,
            rate: 1.0,
            reprojection: Reprojection::Current,
            guidance: 0.0,
            seed,
        }
    }

    /// Samples from `start`, with one row of `condition` for each sample.
    pub fn run(
        &self,
        model: &mut dyn Denoiser,
        extractor: &Extractor,
        condition: &Tensor,
        start: &Tensor,
    ) -> Result<Outcome> {
        self.run_with(model, &|clean| extractor.extract(clean), condition, start)
    }

    fn run_with(
        &self,
        model: &mut dyn Denoiser,
        extract: Extract<'_>,
        condition: &Tensor,
        start: &Tensor,
    ) -> Result<Outcome> {
        let guidance = Guidance::ClassifierFree(self.guidance);
        let process = model.convention().process;
        self.check(model, &guidance)?;
        let mut guided =
            Guided::new(Branches::begin(model, start, &self.schedule, Calls::WithinSteps)?, &guidance);
        let mut y = guided.model.start.clone();
        let mut rounds = 0;
        let mut estimate = |y: &Tensor, level: f64, step: usize| {
            if level == 0.0 {
                return Ok(y.clone());
            }
            rounds += 1;
            add_scaled(y, -level, &guided.slope(y, &Rows::all(y, level, step)?)?)
        };
        let mut clean = estimate(&y, self.schedule.levels()[0], 0)?;
        for (step, from, to) in self.schedule.walk() {
            let (mean, deviation) = ddim_mean(&process, &y, &clean, [from, to], 1.0)?;
            y = add_scaled(&mean, deviation, &self.seed.step_noise(step, &y)?)?;
            let next = (step + 1).min(self.schedule.steps() - 1);
            clean = estimate(&y, to, next)?;
            let level = if let Reprojection::Level(level) = self.reprojection { level } else { to };
            let due = level > 0.0 && (step + 1).is_multiple_of(self.every);
            for correction in 0..if due { self.corrections } else { 0 } {
                if self.reprojection != Reprojection::Off {
                    let key = correction * self.schedule.steps() + step;
                    let noise = self
                        .seed
                        .normal(Purpose::Reprojection, key, y.dims(), y.device())?
                        .to_dtype(y.dtype())?;
                    clean = estimate(
                        &add_scaled(&(clean * process.signal(level))?, level, &noise)?,
                        level,
                        next,
                    )?;
                }
                let gradient = energy_gradient(extract, &clean, condition)?;
                clean = add_scaled(&clean, -self.rate * noise_share(&process, level), &gradient)?;
            }
            require_finite_state(&clean, step)?;
        }
        let evaluations = guided.model.evaluated_rows as f64 / start.dim(0)? as f64;
        Ok(Outcome { sample: clean, evaluations, rounds, anchors: Vec::new() })
    }

    fn check(&self, model: &dyn Denoiser, guidance: &Guidance) -> Result<()> {
        Solver::Ddpm.check(&model.convention().process)?;
        guidance.check(Solver::Ddpm, &self.schedule)?;
        require_nonzero("the steps between corrections", self.every)?;
        require(
            self.rate >= 0.0 && self.rate.is_finite(),
            "the rate",
            self.rate,
            "a finite number, at least 0",
        )?;
        let (Reprojection::Level(level), first) = (self.reprojection, self.schedule.levels()[0]) else {
            return Ok(());
        };
        require_positive("the level of reprojection", level)?;
        require(
            level <= first,
            "the level of reprojection",
            level,
            format_args!("at most the schedule's first, {first}"),
        )
    }
}
