//! Tortoise and Hare Guidance: the guidance difference is refreshed on a coarser grid than the conditional branch.
//!
//! The paper integrates two states. First-order steps are linear, so one state and a held difference give the same sum.
//!
//! Paper: "Tortoise and Hare Guidance: Accelerating Diffusion Model Inference with Multirate Integration", Algorithm
//! 1 (sampling), Algorithm 2 (the coarse steps) and Algorithm 3 (the local errors).

use candle_core::Tensor;

use super::branches::Branches;
use crate::denoiser::{Branch, Calls, Denoiser};
use crate::error::{Error, Result, require, require_finite, require_positive};
use crate::rows::{add_scaled, mean_squares, require_finite_state};
use crate::schedule::{Schedule, check_step_list};
use crate::solvers::Solver;
use crate::solvers::field::Rows;

/// The coarse steps for one model, schedule and guidance scale. [`Calibration`] finds them.
///
/// It follows "Tortoise and Hare Guidance: Accelerating Diffusion Model Inference with Multirate Integration".
#[derive(Debug, Clone, PartialEq)]
#[doc(alias = "THG")]
pub struct TortoiseHare {
    schedule: Schedule,
    scale: f64,
    coarse: Vec<usize>,
    cutoff: usize,
    boost: f64,
}

/// The difference between the branches, and the coarse step that it was taken at.
pub(crate) type Held = Option<(usize, Tensor)>;

impl TortoiseHare {
    /// Guidance at `scale` that evaluates the unconditional branch on the `coarse` steps, which rise from 0.
    pub fn new(schedule: &Schedule, scale: f64, coarse: Vec<usize>) -> Result<Self> {
        require_finite("the guidance scale", scale)?;
        let steps = schedule.steps();
        check_step_list("the list of coarse steps", &coarse, steps)?;
        Ok(Self { schedule: schedule.clone(), scale, coarse, cutoff: steps, boost: 1.0 })
    }

    /// Drops guidance from the first coarse step at or after `step`.
    pub fn with_cutoff(self, step: usize) -> Self {
        Self { cutoff: step, ..self }
    }

    /// Multiplies a held difference by `boost` for each step of its age. Other than 1, this strengthens guidance.
    pub fn with_boost(self, boost: f64) -> Self {
        Self { boost, ..self }
    }

    /// The steps at which the difference is refreshed, or dropped after the cut-off.
    pub fn coarse_steps(&self) -> &[usize] {
        &self.coarse
    }

    pub(crate) fn check(&self, solver: Solver, schedule: &Schedule) -> Result<()> {
        require_positive("the boost", self.boost)?;
        if *schedule != self.schedule {
            return Err(Error::incompatible(
                "the coarse steps of Tortoise and Hare belong to another schedule",
            ));
        }
        solver.require_first_order("Tortoise and Hare Guidance")
    }

    pub(crate) fn slope(
        &self,
        model: &mut Branches<'_>,
        y: &Tensor,
        rows: &Rows,
        held: &mut Held,
    ) -> Result<Tensor> {
        let conditional = model.slope(y, rows, Branch::Conditional)?;
        if self.coarse.binary_search(&rows.step).is_ok() {
            *held = None;
            if rows.step < self.cutoff && self.scale != 1.0 {
                *held = Some((rows.step, (&conditional - model.slope(y, rows, Branch::Unconditional)?)?));
            }
        }
        match held {
            Some((since, difference)) => {
                add_scaled(&conditional, (self.scale - 1.0) * self.gain(*since, rows.step), difference)
            }
            None => Ok(conditional),
        }
    }

    /// The factor on a difference held since the step `since`, such that every span from there has its boost.
    fn gain(&self, since: usize, step: usize) -> f64 {
        let levels = self.schedule.levels();
        let span = |end: usize| (levels[end] - levels[since]) * self.boost.powi((end - since) as i32 - 1);
        (span(step + 1) - span(step)) / (levels[step + 1] - levels[step])
    }
}

/// The local errors of the two parts of a guided step, measured along an ordinary guided run.
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::{Calibration, ClassModel, Guidance, Sampler, Schedule, Seed, Solver};
///
/// let model = ClassModel::demo(&Device::Cpu)?;
/// let schedule = Schedule::uniform(6)?;
/// let mut runner = model.runner(&[7])?;
/// let noise = Seed(1).start(&[1, 1, 28, 28], &Device::Cpu)?;
/// let guidance = Calibration::measure(&mut runner, &noise, &schedule, 2.0)?.guidance(3.0)?;
/// let coarse_steps = guidance.coarse_steps().len();
/// assert!(coarse_steps < 6);
/// let sampler = Sampler::new(Solver::Euler, schedule).guidance(Guidance::TortoiseHare(guidance));
/// assert_eq!(sampler.run(&mut runner, &noise)?.evaluations, (6 + coarse_steps) as f64);
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Calibration {
    schedule: Schedule,
    scale: f64,
    errors: Vec<[f64; 2]>,
}

impl Calibration {
    /// Takes each step from `start` whole and in two halves, at four evaluations a step.
    pub fn measure(
        model: &mut dyn Denoiser,
        start: &Tensor,
        schedule: &Schedule,
        scale: f64,
    ) -> Result<Self> {
        require_finite("the guidance scale", scale)?;
        Solver::Euler.check(&model.convention().process)?;
        let mut model = Branches::begin(model, start, schedule, Calls::WithinSteps)?;
        let mut y = model.start.clone();
        let mut errors = Vec::new();
        for (step, from, to) in schedule.walk() {
            let half = (to - from) / 2.0;
            let (conditional, difference) = model.slope_and_difference(&y, &Rows::all(&y, from, step)?)?;
            let guided = add_scaled(&conditional, scale - 1.0, &difference)?;
            let middle = add_scaled(&y, half, &guided)?;
            let later = model.slope_and_difference(&middle, &Rows::all(&y, from + half, step)?)?;
            require_finite_state(&later.1, step)?;
            let tortoise = mean_norm(&((later.0 - conditional)? * half)?)?;
            let hare = mean_norm(&((later.1 - difference)? * (half * (scale - 1.0)))?)?;
            errors.push([tortoise, hare]);
            y = add_scaled(&y, to - from, &guided)?;
        }
        Ok(Self { schedule: schedule.clone(), scale, errors })
    }

    /// For each step, the root-mean-square error of the conditional part and that of the guidance part.
    pub fn errors(&self) -> &[[f64; 2]] {
        &self.errors
    }

    /// Guidance that leaps as far as keeps its error within `rho` times that of the conditional part.
    pub fn guidance(&self, rho: f64) -> Result<TortoiseHare> {
        require(rho > 0.0, "rho", rho, "a number above 0")?;
        let mut coarse = Vec::new();
        let mut step = 0;
        while let Some(&[tortoise, hare]) = self.errors.get(step) {
            coarse.push(step);
            let leap = if hare == 0.0 { usize::MAX } else { (rho * tortoise / hare) as usize };
            step = step.saturating_add(leap.max(1));
        }
        TortoiseHare::new(&self.schedule, self.scale, coarse)
    }
}

fn mean_norm(x: &Tensor) -> Result<f64> {
    let squares = mean_squares(x)?;
    Ok(squares.iter().map(|square| square.sqrt()).sum::<f64>() / squares.len() as f64)
}
