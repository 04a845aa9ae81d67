//! FREE: a drafter guesses several stochastic steps, and the target checks them in one batch.
//!
//! Paper: Wen et al., "FREE: Uncertainty-Aware Autoregression for Parallel Diffusion Transformers", Algorithm 1, and
//! Section 3.4 for the relaxation. A round starts after the last settled step; the paper starts at it, which biases
//! the samples.

mod coupling;
pub(crate) mod drafter;
#[cfg(test)]
mod tests;

use candle_core::{DType, Tensor};
use rand::Rng;
use rand_distr::StandardNormal;

use self::coupling::Proposal;
use crate::denoiser::{Calls, Denoiser};
use crate::error::{Error, Result, require, require_fraction};
use crate::guidance::branches::Branches;
use crate::guidance::{Guidance, Guided};
use crate::noise::{Purpose, Seed};
use crate::rows::{add_scaled, require_finite_state};
use crate::schedule::Schedule;
use crate::solvers::Solver;
use crate::solvers::exponential::ddim_mean;
use crate::solvers::field::Rows;

/// Speculative sampling of [`Solver::Ddpm`]'s chain. Its samples have that chain's law however poor the drafter is.
///
/// It needs fewer calls of the target one after another, and more arithmetic. Samples are drawn one at a time.
///
/// It follows Wen et al., "FREE: Uncertainty-Aware Autoregression for Parallel Diffusion Transformers".
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::trained::{Drafter, Free, Kind, Part};
/// use dit_kernels_diffusion::{ClassModel, Schedule, Seed};
///
/// let model = ClassModel::demo(&Device::Cpu)?;
/// let drafter = Drafter::new(&Part::built_in(Kind::Free)?, &model)?;
/// let (mut target, mut guesser) = drafter.denoisers(&[7])?;
/// let noise = Seed(1).start(&[1, 1, 28, 28], &Device::Cpu)?;
/// let run = Free::new(Schedule::uniform(40)?, Seed(1)).run(&mut target, &mut guesser, &noise)?;
/// assert!(run.rounds < 34.0, "the plain chain needs 40");
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Free {
    /// The noise levels.
    pub schedule: Schedule,
    /// The most steps drafted in a round.
    pub drafts: usize,
    /// The scale of classifier-free guidance, for both models.
    pub guidance: f64,
    /// For each step, a factor from 0 to 1 on the log-likelihood ratio. Below 1 more drafts are kept, and the law is
    /// no longer the target's. [`Drafter::relaxation`](super::Drafter::relaxation) gives one.
    pub relaxation: Option<Vec<f64>>,
    /// Decides the noise of the steps.
    pub seed: Seed,
}

/// The result of a speculative run. Counts are means over the samples.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Speculation {
    /// The state at the schedule's last level.
    pub sample: Tensor,
    /// Evaluations of the target, each guidance branch counted.
    pub evaluations: f64,
    /// Evaluations of the drafter, each guidance branch counted.
    pub drafter_evaluations: f64,
    /// The batches of the target that had to be computed one after another.
    pub rounds: f64,
    /// The share of the drafts put to the test that were kept.
    pub acceptance: f64,
}

impl Free {
    /// Exact, without guidance, and with four drafts a round.
    pub fn new(schedule: Schedule, seed: Seed) -> Self {
        Self { schedule, drafts: 4, guidance: 1.0, relaxation: None, seed }
    }

    /// Samples from `start`. Each round calls `target` on one row, then `drafter` step by step, then `target` again.
    pub fn run(
        &self,
        target: &mut dyn Denoiser,
        drafter: &mut dyn Denoiser,
        start: &Tensor,
    ) -> Result<Speculation> {
        self.run_with(target, drafter, start, |settled| settled)
    }

    /// `advance` says how many of the steps that a round has settled are taken. Only all of them is exact.
    fn run_with(
        &self,
        target: &mut dyn Denoiser,
        drafter: &mut dyn Denoiser,
        start: &Tensor,
        advance: fn(usize) -> usize,
    ) -> Result<Speculation> {
        let guidance = Guidance::ClassifierFree(self.guidance);
        let steps = self.schedule.steps();
        self.check(target, drafter, &guidance)?;
        let target =
            Guided::new(Branches::begin(target, start, &self.schedule, Calls::AcrossSteps)?, &guidance);
        let drafter =
            Guided::new(Branches::begin(drafter, start, &self.schedule, Calls::AcrossSteps)?, &guidance);
        let mut chain = Chain { free: self, target, drafter, sample: 0, rounds: 0, tested: 0, kept: 0 };
        let mut samples = Vec::new();
        for sample in 0..start.dim(0)? {
            chain.sample = sample;
            let mut y = chain.target.model.start.narrow(0, sample, 1)?;
            let mut step = 0;
            while step < steps {
                let mut settled = chain.round(&y, step)?;
                let taken = advance(settled.len());
                y = settled.swap_remove(taken - 1);
                step += taken;
            }
            samples.push(y);
        }
        let scale = chain.target.model.convention.process.input_scale(self.schedule.levels()[steps]);
        let per_sample = |count: usize| count as f64 / samples.len() as f64;
        Ok(Speculation {
            sample: (Tensor::cat(&samples, 0)? * scale)?,
            evaluations: per_sample(chain.target.model.evaluated_rows),
            drafter_evaluations: per_sample(chain.drafter.model.evaluated_rows),
            rounds: per_sample(chain.rounds),
            acceptance: chain.kept as f64 / chain.tested.max(1) as f64,
        })
    }

    fn check(&self, target: &dyn Denoiser, drafter: &dyn Denoiser, guidance: &Guidance) -> Result<()> {
        Solver::Ddpm.check(&target.convention().process)?;
        guidance.check(Solver::Ddpm, &self.schedule)?;
        if target.convention().process != drafter.convention().process {
            return Err(Error::incompatible("the drafter was trained on another process than the target"));
        }
        let (Some(factors), steps) = (&self.relaxation, self.schedule.steps()) else { return Ok(()) };
        require(
            factors.len() == steps,
            "the length of the relaxation",
            factors.len(),
            format_args!("the {steps} steps"),
        )?;
        factors.iter().try_for_each(|&factor| require_fraction("a factor of the relaxation", factor))
    }
}

/// A run in progress, at one sample.
struct Chain<'a> {
    free: &'a Free,
    target: Guided<'a>,
    drafter: Guided<'a>,
    sample: usize,
    rounds: usize,
    tested: usize,
    kept: usize,
}

/// The mean and the standard deviation of a step.
type Gaussian = (Tensor, f64);

/// The steps from `states`, which are one sample's at the steps from `first` on, in one call of `model`.
fn steps_from(
    model: &mut Guided<'_>,
    schedule: &Schedule,
    sample: usize,
    first: usize,
    states: &[Tensor],
) -> Result<Vec<Gaussian>> {
    let levels = &schedule.levels()[first..];
    let rows =
        Rows { levels: levels[..states.len()].to_vec(), samples: vec![sample; states.len()], step: first };
    let slopes = model.slope(&Tensor::cat(states, 0)?, &rows)?;
    let step = |(row, y): (usize, &Tensor)| {
        let clean = add_scaled(y, -levels[row], &slopes.narrow(0, row, 1)?)?;
        ddim_mean(&model.model.convention.process, y, &clean, [levels[row], levels[row + 1]], 1.0)
    };
    states.iter().enumerate().map(step).collect()
}

impl Chain<'_> {
    /// The states after `first` and each later step that the round settles.
    fn round(&mut self, y: &Tensor, first: usize) -> Result<Vec<Tensor>> {
        let schedule = &self.free.schedule;
        let sample = self.sample;
        let exact = steps_from(&mut self.target, schedule, sample, first, std::slice::from_ref(y))?.remove(0);
        let mut states = vec![self.draw(&exact, first)?];
        let mut guesses = Vec::new();
        require_finite_state(&states[0], first)?;
        self.rounds += 1;
        for step in (first + 1..schedule.steps()).take(self.free.drafts) {
            let guess =
                steps_from(&mut self.drafter, schedule, sample, step, &states[states.len() - 1..])?.remove(0);
            states.push(self.draw(&guess, step)?);
            guesses.push(guess.0);
        }
        if guesses.is_empty() {
            return Ok(states);
        }
        let checks = steps_from(&mut self.target, schedule, sample, first + 1, &states[..guesses.len()])?;
        self.rounds += 1;
        for (place, (check, guess)) in (1..).zip(checks.into_iter().zip(guesses)) {
            let repaired = self.verify(check, &guess, &states[place], first + place)?;
            require_finite_state(repaired.as_ref().unwrap_or(&states[place]), first + place)?;
            if let Some(repaired) = repaired {
                states.truncate(place);
                states.push(repaired);
                break;
            }
        }
        Ok(states)
    }

    /// Draws from a step, with the noise that the plain solver would use.
    fn draw(&self, (mean, deviation): &Gaussian, step: usize) -> Result<Tensor> {
        let normals =
            self.free.seed.stream(Purpose::Step, step, self.sample).sample_iter::<f32, _>(StandardNormal);
        let noise = Tensor::from_iter(normals.take(mean.elem_count()), mean.device())?;
        add_scaled(mean, *deviation, &noise.reshape(mean.shape())?.to_dtype(mean.dtype())?)
    }

    /// What replaces `draft`, if anything does.
    fn verify(
        &mut self,
        (mean, deviation): Gaussian,
        guess: &Tensor,
        draft: &Tensor,
        step: usize,
    ) -> Result<Option<Tensor>> {
        if deviation == 0.0 {
            return Ok(Some(mean));
        }
        let exactly = |x: &Tensor| x.flatten_all()?.to_dtype(DType::F64)?.to_vec1::<f64>();
        let proposal = Proposal {
            mean: &exactly(&mean)?,
            draft_mean: &exactly(guess)?,
            draft: &exactly(draft)?,
            deviation,
        };
        let strictness = self.free.relaxation.as_ref().map_or(1.0, |factors| factors[step]);
        self.tested += 1;
        if proposal.accepted(self.free.seed.stream(Purpose::Choice, step, self.sample).random(), strictness) {
            self.kept += 1;
            return Ok(None);
        }
        Ok(Some(Tensor::from_vec(proposal.reflected(), mean.shape(), mean.device())?.to_dtype(mean.dtype())?))
    }
}
