//! The flags that make a sampler.

use anyhow::{Result, ensure};
use dit_kernels_diffusion::{Calibration, Guidance, Sampler, Schedule, Seed, Solver, TortoiseHare};

use crate::subject::Subject;
use crate::warn_idle;

/// Tortoise and Hare is calibrated on this many samples, from noise that the run does not use.
const CALIBRATION_SAMPLES: usize = 10;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum SolverName {
    Euler,
    Midpoint,
    Heun,
    /// Adaptive Dormand–Prince 5(4)
    Dopri,
    Ddim,
    Ddpm,
    /// DPM-Solver++ 2M
    Dpm,
    /// Speculative Euler steps, checked in batches
    Flowcast,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum ScheduleName {
    /// Even steps; with --shift, Lumina's rational grid
    Uniform,
    /// Lumina's grid with short steps at both ends
    Sigmoid,
    Karras,
}

#[derive(clap::Args)]
pub struct SolvingArgs {
    /// How to get from one noise level to the next
    #[arg(long, value_enum, default_value_t = SolverName::Euler)]
    solver: SolverName,
    /// The number of steps [default: 20; 28 for FLUX.1-dev and 4 for schnell; for dopri, which divides them as it needs, 1]
    #[arg(long)]
    steps: Option<usize>,
    /// The spacing of the noise levels
    #[arg(long, value_enum, default_value_t = ScheduleName::Uniform)]
    schedule: ScheduleName,
    /// Above 1, moves the steps towards noise [default: 1; for FLUX on even steps, its scheduler's]
    #[arg(long)]
    shift: Option<f64>,
    /// The scale of classifier-free guidance; 1 is none [default: 2; 1 for FLUX]
    #[arg(long)]
    guidance: Option<f64>,
    /// For dopri: the error allowed in a step [default: 0.001]
    #[arg(long)]
    tolerance: Option<f64>,
    /// For ddim: the share of fresh noise [default: 0]
    #[arg(long)]
    eta: Option<f64>,
    /// For flowcast: the mean squared change of velocity that is accepted [default: 0.01]
    #[arg(long)]
    threshold: Option<f64>,
    /// For flowcast: the most steps drafted in a round [default: 4]
    #[arg(long)]
    drafts: Option<usize>,
    /// Tortoise and Hare Guidance, calibrated now; a larger RHO leaps further
    #[arg(long, value_name = "RHO", num_args = 0..=1, default_missing_value = "1.1", group = "tortoise")]
    thg: Option<f64>,
    /// Tortoise and Hare Guidance on the coarse steps of an earlier calibration
    #[arg(long, value_name = "STEPS", value_delimiter = ',', group = "tortoise")]
    thg_steps: Option<Vec<usize>>,
    /// Drop guidance from this step on
    #[arg(long, value_name = "STEP", requires = "tortoise")]
    thg_cutoff: Option<usize>,
    /// The factor on a held guidance difference for each step of its age [default: 1]
    #[arg(long, value_name = "FACTOR", requires = "tortoise")]
    thg_boost: Option<f64>,
}

#[derive(clap::Args)]
pub struct BaselineArgs {
    /// Also run with no acceleration from the same noise, and report error and speed-up
    #[arg(long)]
    compare: bool,
    /// The baseline's solver [default: the run's; euler for flowcast]
    #[arg(long, value_enum, value_name = "SOLVER", requires = "compare", hide_possible_values = true)]
    baseline_solver: Option<SolverName>,
    /// The baseline's number of steps [default: the run's]
    #[arg(long, value_name = "STEPS", requires = "compare")]
    baseline_steps: Option<usize>,
}

impl SolvingArgs {
    /// The sampler, after calibration if that is asked for.
    pub fn sampler(&self, subject: &Subject) -> Result<Sampler> {
        let sampler = self.uncalibrated(subject)?;
        let Some(rho) = self.thg.filter(|_| self.scale(subject) != 1.0) else { return Ok(sampler) };
        let guidance = self.calibrate(rho, sampler.schedule(), subject)?;
        Ok(self.with_leaps(sampler, guidance))
    }

    pub fn uncalibrated(&self, subject: &Subject) -> Result<Sampler> {
        for (flag, given, solver, name) in [
            ("--tolerance", self.tolerance.is_some(), SolverName::Dopri, "dopri"),
            ("--eta", self.eta.is_some(), SolverName::Ddim, "ddim"),
            ("--threshold", self.threshold.is_some(), SolverName::Flowcast, "flowcast"),
            ("--drafts", self.drafts.is_some(), SolverName::Flowcast, "flowcast"),
        ] {
            ensure!(!given || self.solver == solver, "{flag} needs --solver {name}");
        }
        let sampler = self.plain(self.solver, self.steps, subject)?;
        if !self.has_tortoise() {
            return Ok(sampler);
        }
        if let Some(rho) = self.thg {
            ensure!(rho > 0.0, "--thg is {rho}, expected a number above 0");
        }
        let coarse = self.thg_steps.clone().unwrap_or(vec![0]);
        let guidance = TortoiseHare::new(sampler.schedule(), self.scale(subject), coarse)?;
        Ok(self.with_leaps(sampler, guidance))
    }

    pub fn warn_of_idle_flags(&self, subject: &Subject, steps: usize) {
        if self.has_tortoise() && self.scale(subject) == 1.0 {
            let flag = if self.thg.is_some() { "--thg" } else { "--thg-steps" };
            warn_idle(flag, "at --guidance 1 there is no unconditional branch to save");
        }
        if self.thg_cutoff.is_some_and(|step| step >= steps) {
            warn_idle("--thg-cutoff", format_args!("the run has only {steps} steps, counted from 0"));
        }
    }

    pub fn has_tortoise(&self) -> bool {
        self.thg.is_some() || self.thg_steps.is_some()
    }

    fn with_leaps(&self, sampler: Sampler, guidance: TortoiseHare) -> Sampler {
        let guidance = guidance.with_cutoff(self.thg_cutoff.unwrap_or(usize::MAX));
        sampler.guidance(Guidance::TortoiseHare(guidance.with_boost(self.thg_boost.unwrap_or(1.0))))
    }

    fn calibrate(&self, rho: f64, schedule: &Schedule, subject: &Subject) -> Result<TortoiseHare> {
        eprintln!("calibrating Tortoise and Hare Guidance");
        let noise = subject.noise_from(Seed(!subject.seed.0), CALIBRATION_SAMPLES)?;
        let guidance = Calibration::measure(&mut subject.runner()?, &noise, schedule, self.scale(subject))?
            .guidance(rho)?;
        let steps: Vec<String> = guidance.coarse_steps().iter().map(usize::to_string).collect();
        eprintln!("to skip that next time: --thg-steps {}", steps.join(","));
        Ok(guidance)
    }

    pub fn scale(&self, subject: &Subject) -> f64 {
        self.guidance.unwrap_or(subject.defaults.guidance)
    }

    /// A sampler with plain classifier-free guidance.
    fn plain(&self, name: SolverName, steps: Option<usize>, subject: &Subject) -> Result<Sampler> {
        let steps = steps.unwrap_or(if name == SolverName::Dopri { 1 } else { subject.defaults.steps });
        let schedule = match self.schedule {
            ScheduleName::Uniform => Schedule::uniform(steps)?,
            ScheduleName::Sigmoid => Schedule::sigmoid(steps)?,
            ScheduleName::Karras => Schedule::karras(steps, 0.002, 80.0, 7.0)?.for_flow()?,
        };
        let schedule =
            match self.shift.or(subject.defaults.shift.filter(|_| self.schedule == ScheduleName::Uniform)) {
                Some(shift) => schedule.shifted(shift)?,
                None => schedule,
            };
        let sampler =
            Sampler::new(self.solver(name), schedule).guidance(Guidance::ClassifierFree(self.scale(subject)));
        sampler.check_with(&mut subject.runner()?)?;
        Ok(sampler.noise(subject.seed))
    }

    fn solver(&self, name: SolverName) -> Solver {
        match name {
            SolverName::Euler => Solver::Euler,
            SolverName::Midpoint => Solver::Midpoint,
            SolverName::Heun => Solver::Heun,
            SolverName::Dopri => Solver::DormandPrince { tolerance: self.tolerance.unwrap_or(1e-3) },
            SolverName::Ddim => Solver::Ddim { eta: self.eta.unwrap_or(0.0) },
            SolverName::Ddpm => Solver::Ddpm,
            SolverName::Dpm => Solver::DpmSolver2M,
            SolverName::Flowcast => Solver::FlowCast {
                threshold: self.threshold.unwrap_or(0.01),
                window: self.drafts.or(Some(4)),
            },
        }
    }
}

impl BaselineArgs {
    /// The sampler of the baseline, if one is wanted.
    pub fn sampler(&self, run: &SolvingArgs, subject: &Subject) -> Result<Option<Sampler>> {
        let unaccelerated = if run.solver == SolverName::Flowcast { SolverName::Euler } else { run.solver };
        let solver = self.baseline_solver.unwrap_or(unaccelerated);
        let steps = self.baseline_steps.or(run.steps);
        self.compare.then(|| run.plain(solver, steps, subject)).transpose()
    }
}
