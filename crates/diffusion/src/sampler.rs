//! A run: a solver, a schedule and guidance, applied to a model.

use std::sync::Arc;

use candle_core::Tensor;

use crate::denoiser::{Calls, Denoiser};
use crate::error::{Error, Result, require_finite, require_fraction};
use crate::guidance::branches::{Branches, begin_run};
use crate::guidance::{Guidance, Guided};
use crate::noise::{NoiseSource, Seed};
use crate::process::Process;
use crate::rows::{add_scaled, require_finite_state};
use crate::schedule::Schedule;
use crate::solvers::Solver;
use crate::solvers::adaptive::dormand_prince;
use crate::solvers::exponential::{ddim, dpm_solver_2m};
use crate::solvers::field::{Field, Rows};
use crate::solvers::flowcast::flowcast;
use crate::solvers::runge_kutta::{euler, heun, midpoint};
use crate::solvers::stochastic_start::{check_grid, stochastic_start};

/// The settings of a run.
#[derive(Clone)]
pub struct Sampler {
    solver: Solver,
    schedule: Schedule,
    guidance: Guidance,
    noise: Arc<dyn NoiseSource + Send + Sync>,
    /// The strength of prior noise injection, and its share of the steps.
    injection: Option<(f64, f64)>,
}

/// The result of a run.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Outcome {
    /// The state at the schedule's last level.
    pub sample: Tensor,
    /// Evaluations of the model per sample, each guidance branch counted.
    #[doc(alias = "NFE")]
    pub evaluations: f64,
    /// The batches of evaluations that had to be computed one after another.
    pub rounds: usize,
    /// For FlowCast, the steps at which each sample took a new velocity. Otherwise empty.
    pub anchors: Vec<Vec<usize>>,
}

/// What an observer is told during a run.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The model is about to be called, with this share of the schedule done.
    Progress(f64),
    /// A step has reached this state. FlowCast, whose samples move apart, reports only the last.
    Stepped(&'a Tensor),
}

impl Sampler {
    /// A run without guidance. Stochastic solvers draw from `Seed(0)`.
    pub fn new(solver: Solver, schedule: Schedule) -> Self {
        Self { solver, schedule, guidance: Guidance::NONE, noise: Arc::new(Seed(0)), injection: None }
    }

    /// Sets the guidance.
    pub fn guidance(self, guidance: Guidance) -> Self {
        Self { guidance, ..self }
    }

    /// Sets where stochastic solvers get their noise.
    pub fn noise(self, source: impl NoiseSource + Send + Sync + 'static) -> Self {
        Self { noise: Arc::new(source), ..self }
    }

    /// Adds `strength` times the start to each state in the last `share` of the steps, but not to the result.
    ///
    /// This is a bias, meant to restore texture under [`EncoderPropagation`](crate::EncoderPropagation). Section 3.3
    /// of its paper has 0.003 and 0.5, for 50 steps.
    pub fn prior_injection(self, strength: f64, share: f64) -> Self {
        Self { injection: Some((strength, share)), ..self }
    }

    /// The schedule.
    pub fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    /// Checks the settings against each other and against a model's process, as every run does first.
    pub fn check(&self, process: &Process) -> Result<()> {
        self.solver.check(process)?;
        self.guidance.check(self.solver, &self.schedule)?;
        if let Some((strength, share)) = self.injection {
            require_finite("the strength of prior noise injection", strength)?;
            require_fraction("the share of steps with prior noise injection", share)?;
            if matches!(self.solver, Solver::DormandPrince { .. } | Solver::FlowCast { .. })
                || self.solver.is_for_bridges()
            {
                let solver = self.solver.name();
                return Err(Error::incompatible(format_args!(
                    "prior noise injection needs a start from noise and the schedule's own steps, unlike {solver}"
                )));
            }
        }
        if self.solver.is_for_bridges() { check_grid(&self.schedule) } else { Ok(()) }
    }

    /// As [`Self::check`], and lets the model refuse the run too, without evaluating it.
    pub fn check_with(&self, model: &mut dyn Denoiser) -> Result<()> {
        self.check(&model.convention().process)?;
        begin_run(model, &self.schedule, self.calls())
    }

    fn calls(&self) -> Calls {
        if matches!(self.guidance, Guidance::Elastic(_)) { Calls::OnViews } else { self.solver.calls() }
    }

    /// The strength of prior noise injection after `step`, if there is any.
    fn injection_after(&self, step: usize) -> Option<f64> {
        let steps = self.schedule.steps();
        let (strength, share) = self.injection?;
        let left = steps - 1 - step;
        (left > 0 && (left as f64) < share * steps as f64).then_some(strength)
    }

    /// Samples from `start`, the batch of states at the first level.
    ///
    /// That is standard normal noise for a flow or a DDPM, noise times the first level for a variance-exploding
    /// model, and the given sample for a bridge.
    pub fn run(&self, model: &mut dyn Denoiser, start: &Tensor) -> Result<Outcome> {
        self.run_observed(model, start, &mut |_| {})
    }

    /// As [`Self::run`], with an observer.
    pub fn run_observed(
        &self,
        model: &mut dyn Denoiser,
        start: &Tensor,
        observer: &mut dyn FnMut(Event<'_>),
    ) -> Result<Outcome> {
        self.check(&model.convention().process)?;
        let model = Branches::begin(model, start, &self.schedule, self.calls())?;
        let mut walk =
            Walk { sampler: self, guided: Guided::new(model, &self.guidance), observer, rounds: 0 };
        let (y, anchors) = self.solve(&mut walk)?;
        let model = &walk.guided.model;
        let sample =
            (y * model.convention.process.input_scale(self.schedule.levels()[self.schedule.steps()]))?;
        let evaluations = model.evaluated_rows as f64 / start.dim(0)? as f64;
        Ok(Outcome { sample, evaluations, rounds: walk.rounds, anchors })
    }

    fn solve(&self, walk: &mut Walk<'_>) -> Result<(Tensor, Vec<Vec<usize>>)> {
        let y = walk.guided.model.start.clone();
        let convention = walk.guided.model.convention.clone();
        let schedule = &self.schedule;
        let process = &convention.process;
        let noise = &*self.noise;
        let end = match self.solver {
            Solver::Euler => euler(walk, y, schedule),
            Solver::Midpoint => midpoint(walk, y, schedule),
            Solver::Heun => heun(walk, y, schedule, 0..schedule.steps()),
            Solver::DormandPrince { tolerance } => {
                dormand_prince(walk, y, schedule, tolerance, convention.lowest_level())
            }
            Solver::Ddim { eta } => ddim(walk, y, schedule, process, eta, noise),
            Solver::Ddpm => ddim(walk, y, schedule, process, 1.0, noise),
            Solver::DpmSolver2M => dpm_solver_2m(walk, y, schedule, process),
            Solver::FlowCast { threshold, window } => {
                return flowcast(walk, y, schedule, threshold, window.unwrap_or(usize::MAX));
            }
            Solver::Bridge | Solver::BridgeDenoised => {
                let Process::Bridge(bridge) = *process else { unreachable!("`check` pairs the two") };
                stochastic_start(walk, &y, schedule, bridge, noise, self.solver == Solver::BridgeDenoised)
            }
        };
        Ok((end?, Vec::new()))
    }
}

/// A run in progress.
struct Walk<'a> {
    sampler: &'a Sampler,
    guided: Guided<'a>,
    observer: &'a mut dyn FnMut(Event<'_>),
    rounds: usize,
}

impl Field for Walk<'_> {
    fn slopes(&mut self, y: &Tensor, rows: &Rows) -> Result<Tensor> {
        let schedule = &self.sampler.schedule;
        let from = schedule.levels()[rows.step];
        let to = schedule.levels()[rows.step + 1];
        let within_step = ((from - rows.levels[0]) / (from - to)).clamp(0.0, 1.0);
        (self.observer)(Event::Progress((rows.step as f64 + within_step) / schedule.steps() as f64));
        self.rounds += 1;
        self.guided.slope(y, rows)
    }

    fn prediction(&mut self, y: &Tensor, level: f64, step: usize) -> Result<Tensor> {
        (self.observer)(Event::Progress(step as f64 / self.sampler.schedule.steps() as f64));
        self.rounds += 1;
        self.guided.prediction(y, &Rows::all(y, level, step)?)
    }

    fn settle(&mut self, mut y: Tensor, level: f64, step: usize) -> Result<Tensor> {
        let process = &self.guided.model.convention.process;
        let scale = process.input_scale(level);
        if let Some(pull) = self.guided.pull.take() {
            y = add_scaled(&y, scale.recip(), &pull)?;
        }
        if let Some(strength) = self.sampler.injection_after(step) {
            let first_scale = process.input_scale(self.sampler.schedule.levels()[0]);
            y = add_scaled(&y, strength * first_scale / scale, &self.guided.model.start)?;
        }
        require_finite_state(&y, step)?;
        (self.observer)(Event::Stepped(&(&y * scale)?));
        Ok(y)
    }
}
