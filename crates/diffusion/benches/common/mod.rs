//! Runs of one model from one batch of noise, each with its work, its error and its best simple rival.
//!
//! Work is counted, and time is that of the process on its cores, so other programs disturb neither much.

mod counted;
mod table;

use std::cell::RefCell;
use std::collections::HashMap;

use anyhow::{Context, Result};
use candle_core::Tensor;
use cpu_time::ProcessTime;
use dit_kernels_diffusion::{Guidance, Prompt, Runner, Sampler, Schedule, Solver, Transformer};

use self::counted::Counted;
pub use self::table::Table;

/// The reference is the midpoint method on this many steps.
const REFERENCE_STEPS: usize = 32;
/// The plain solvers among which the rival is found, with their calls of the model in a step.
const RIVALS: [(&str, Solver, usize); 3] = [
    ("Euler", Solver::Euler, 1),
    ("DPM-Solver++", Solver::DpmSolver2M, 1),
    ("midpoint", Solver::Midpoint, 2),
];

/// A flow model, and what it is asked to draw.
pub struct Task<'a> {
    pub model: &'a dyn Transformer,
    /// The conditional prompt, and the unconditional one.
    pub prompts: [Prompt; 2],
    pub guidance: f64,
    pub first_level: f64,
    pub noise: Tensor,
}

#[derive(Clone)]
pub struct Trial {
    pub sample: Tensor,
    /// The blocks run on one sample, over those of the model. Each guidance branch counts.
    pub passes: f64,
    pub rounds: usize,
    pub seconds: f64,
}

impl Trial {
    /// The root-mean-square difference of a picture from the other's, averaged over the samples.
    pub fn distance(&self, other: &Self) -> Result<f32> {
        let squares = (&self.sample - &other.sample)?.flatten_from(1)?.sqr()?;
        Ok(squares.mean(1)?.sqrt()?.mean(0)?.to_scalar()?)
    }
}

pub struct Arena<'a> {
    pub task: Task<'a>,
    model: Counted<'a>,
    /// By the solver and its steps.
    plain_runs: RefCell<HashMap<String, Trial>>,
}

impl<'a> Arena<'a> {
    pub fn new(task: Task<'a>) -> Self {
        Self { model: Counted::new(task.model), task, plain_runs: RefCell::default() }
    }

    pub fn runner(&self) -> Runner<'_> {
        let [conditional, unconditional] = self.task.prompts.clone();
        Runner::new(&self.model, conditional).unconditional(unconditional)
    }

    /// On even steps, under the task's guidance.
    pub fn sampler(&self, solver: Solver, steps: usize) -> Result<Sampler> {
        let levels =
            Schedule::uniform(steps)?.levels().iter().map(|level| level * self.task.first_level).collect();
        Ok(Sampler::new(solver, Schedule::new(levels)?)
            .guidance(Guidance::ClassifierFree(self.task.guidance)))
    }

    /// `runner` must stem from [`Self::runner`], which counts its work.
    pub fn run(&self, sampler: &Sampler, mut runner: Runner<'_>) -> Result<Trial> {
        let passes_before = self.model.passes();
        let started = ProcessTime::now();
        let outcome = sampler.run(&mut runner, &self.task.noise)?;
        Ok(Trial {
            seconds: started.elapsed().as_secs_f64(),
            passes: (self.model.passes() - passes_before) / self.task.noise.dim(0)? as f64,
            rounds: outcome.rounds,
            sample: outcome.sample,
        })
    }

    /// A run without any acceleration, which is made only once.
    pub fn plain(&self, solver: Solver, steps: usize) -> Result<Trial> {
        let key = format!("{solver:?} {steps}");
        if let Some(trial) = self.plain_runs.borrow().get(&key) {
            return Ok(trial.clone());
        }
        let trial = self.run(&self.sampler(solver, steps)?, self.runner())?;
        self.plain_runs.borrow_mut().insert(key, trial.clone());
        Ok(trial)
    }

    /// The distance from the solution of the ODE.
    pub fn error(&self, trial: &Trial) -> Result<f32> {
        trial.distance(&self.plain(Solver::Midpoint, REFERENCE_STEPS)?)
    }

    /// Two cells: the plain solver that errs least within these `passes`, and its error.
    pub fn rival(&self, passes: f64) -> Result<String> {
        let branches = if self.task.guidance == 1.0 { 1.0 } else { 2.0 };
        let mut results = Vec::new();
        for (name, solver, calls) in RIVALS {
            let steps = (passes / branches).round() as usize / calls;
            results.push((name, steps, self.error(&self.plain(solver, steps)?)?));
        }
        let (name, steps, error) =
            results.into_iter().min_by(|a, b| a.2.total_cmp(&b.2)).context("no rival")?;
        Ok(format!("{name}, {steps} steps | {error:.4}"))
    }

    /// A table of named runs, each beside its rival at equal passes.
    pub fn table(&self, trials: &[(String, Trial)]) -> Result<Table> {
        let mut table =
            Table::new(&["Method", "Passes", "Rounds", "Seconds", "Error", "Best rival", "Its error"]);
        for (name, trial) in trials {
            let Trial { passes, rounds, seconds, .. } = *trial;
            let error = self.error(trial)?;
            let rival = self.rival(passes)?;
            table.line(&format!("| {name} | {passes:.0} | {rounds} | {seconds:.1} | {error:.4} | {rival} |"));
        }
        Ok(table)
    }
}
