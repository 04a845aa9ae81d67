//! What a model was trained on, and how that maps to the one form that solvers see.
//!
//! A solver's state is `y = signal(s) · data + s · noise` at the noise level `s`, and its slope is `dy/ds`. The signal
//! is `1 − s` for a flow and 1 for a diffusion. In both, `data = y − s · slope`.

use std::f64::consts::FRAC_PI_2;
use std::sync::Arc;

use crate::bridge::Bridge;
use crate::error::{Error, Result, require};

/// Which end of a flow's time is noise.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// Time runs from noise at 0 to data at 1, as in Lumina.
    NoiseAtZero,
    /// Time runs from data at 0 to noise at 1, as in FLUX.
    NoiseAtOne,
}

/// How data is mixed with noise, and what the model's time means.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Process {
    /// The straight path `(1 − s) · data + s · noise`.
    Flow(Direction),
    /// Variance-preserving diffusion. Time is the index of a training step, and the level is σ/α.
    Ddpm(Betas),
    /// `data + s · noise`, with the level as the time.
    VarianceExploding,
    /// From a given sample at time 1 to a clean one at time 0, with the level as the time.
    Bridge(Bridge),
}

/// What a model's output is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Prediction {
    /// The derivative of the state by the model's time; for [`Process::Ddpm`], `α · noise − σ · data`.
    Velocity,
    /// The noise in the state.
    #[doc(alias = "epsilon")]
    Noise,
    /// The clean sample.
    #[doc(alias = "x0", alias = "denoised")]
    Clean,
}

/// A model's declaration of its time and output.
#[derive(Debug, Clone, PartialEq)]
pub struct Convention {
    /// The process that it was trained on.
    pub process: Process,
    /// What it predicts.
    pub prediction: Prediction,
}

/// The training schedule of a DDPM.
#[derive(Debug, Clone, PartialEq)]
pub struct Betas {
    /// σ/α at each training step, rising.
    levels: Arc<[f64]>,
}

impl Betas {
    /// From the variance added at each training step.
    pub fn new(betas: impl IntoIterator<Item = f64>) -> Result<Self> {
        let mut levels = Vec::new();
        let mut alpha_squared = 1.0;
        for beta in betas {
            require(beta > 0.0 && beta < 1.0, "a beta", beta, "a number between 0 and 1")?;
            alpha_squared *= 1.0 - beta;
            levels.push((1.0 / alpha_squared - 1.0).sqrt());
        }
        require(levels.len() >= 2, "the number of betas", levels.len(), "at least 2")?;
        Ok(Self { levels: levels.into() })
    }

    /// Evenly spaced betas, as in the original DDPM.
    pub fn linear(first: f64, last: f64, steps: usize) -> Result<Self> {
        Self::new(evenly_spaced(first, last, steps))
    }

    /// Betas with evenly spaced square roots, as in Stable Diffusion.
    pub fn scaled_linear(first: f64, last: f64, steps: usize) -> Result<Self> {
        Self::new(evenly_spaced(first.sqrt(), last.sqrt(), steps).map(|root| root * root))
    }

    /// The cosine schedule, with betas capped at 0.999.
    pub fn cosine(steps: usize) -> Result<Self> {
        let alpha_squared =
            |step: usize| ((step as f64 / steps as f64 + 0.008) / 1.008 * FRAC_PI_2).cos().powi(2);
        Self::new((0..steps).map(|step| (1.0 - alpha_squared(step + 1) / alpha_squared(step)).min(0.999)))
    }

    /// The noise level σ/α of each training step.
    pub fn levels(&self) -> &[f64] {
        &self.levels
    }

    /// The training step at `level`, interpolated in its logarithm and held within the trained range.
    fn time(&self, level: f64) -> f64 {
        let above = self.levels.partition_point(|&trained| trained <= level).clamp(1, self.levels.len() - 1);
        let low = self.levels[above - 1];
        let high = self.levels[above];
        (above - 1) as f64 + ((level / low).ln() / (high / low).ln()).clamp(0.0, 1.0)
    }
}

/// `count` values from `first` to `last`; only `first` if `count` is 1.
pub(crate) fn evenly_spaced(first: f64, last: f64, count: usize) -> impl Iterator<Item = f64> {
    (0..count).map(move |index| first + (last - first) * index as f64 / (count - 1).max(1) as f64)
}

impl Process {
    /// The weight of the data in a solver's state.
    pub(crate) fn signal(&self, level: f64) -> f64 {
        if matches!(self, Self::Flow(_)) { 1.0 - level } else { 1.0 }
    }

    /// The factor that turns a solver's state into the model's input: k-diffusion's `c_in`.
    pub(crate) fn input_scale(&self, level: f64) -> f64 {
        if matches!(self, Self::Ddpm(_)) { level.hypot(1.0).recip() } else { 1.0 }
    }

    /// The model's time at a noise level.
    pub(crate) fn time(&self, level: f64) -> f64 {
        match self {
            Self::Flow(Direction::NoiseAtZero) => 1.0 - level,
            Self::Ddpm(betas) => betas.time(level),
            Self::Flow(Direction::NoiseAtOne) | Self::VarianceExploding | Self::Bridge(_) => level,
        }
    }

    /// How far the model's `time` is along the way from noise, at 0, to data, at 1.
    pub(crate) fn progress(&self, time: f64) -> f64 {
        match self {
            Self::Flow(Direction::NoiseAtZero) => time,
            Self::Flow(Direction::NoiseAtOne) | Self::Bridge(_) => 1.0 - time,
            Self::Ddpm(betas) => 1.0 - time / (betas.levels.len() - 1) as f64,
            Self::VarianceExploding => 1.0 / (1.0 + time),
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Flow(_) => "flow",
            Self::Ddpm(_) => "DDPM",
            Self::VarianceExploding => "variance-exploding diffusion",
            Self::Bridge(_) => "bridge",
        }
    }
}

impl Convention {
    /// A flow that predicts its velocity.
    pub fn flow(direction: Direction) -> Self {
        Self { process: Process::Flow(direction), prediction: Prediction::Velocity }
    }

    /// The weights of the solver's state and of the model's output in the slope. Not for bridges.
    pub(crate) fn slope_weights(&self, level: f64) -> [f64; 2] {
        match (self.prediction, &self.process) {
            (Prediction::Clean, _) => [1.0 / level, -1.0 / level],
            (Prediction::Noise, Process::Flow(_)) => [-1.0 / (1.0 - level), 1.0 / (1.0 - level)],
            (Prediction::Velocity, Process::Flow(Direction::NoiseAtZero)) => [0.0, -1.0],
            (Prediction::Velocity, Process::Ddpm(_)) => {
                let alpha = self.process.input_scale(level);
                [level * alpha * alpha, alpha]
            }
            (Prediction::Velocity | Prediction::Noise, _) => [0.0, 1.0],
        }
    }

    /// The lowest level at which an adaptive solver asks for a slope.
    pub(crate) fn lowest_level(&self) -> f64 {
        match (&self.process, self.prediction) {
            (Process::Ddpm(betas), _) => betas.levels[0],
            (_, Prediction::Clean) => 1e-3,
            _ => 0.0,
        }
    }

    /// Checks that the model can be evaluated from the level `first` down.
    pub(crate) fn check_first_level(&self, first: f64) -> Result<()> {
        let name = "the schedule's first noise level";
        match (&self.process, self.prediction) {
            (Process::Flow(_), Prediction::Noise) => require(
                first < 1.0,
                name,
                first,
                "less than 1: there a flow's predicted noise is just its input",
            ),
            (Process::Flow(_), _) => require(first <= 1.0, name, first, "at most 1 for a flow"),
            (Process::Ddpm(betas), _) => {
                let highest = betas.levels[betas.levels.len() - 1];
                require(
                    first <= highest * (1.0 + 1e-6),
                    name,
                    first,
                    format_args!("at most the trained {highest}"),
                )
            }
            (Process::VarianceExploding, _) => Ok(()),
            (Process::Bridge(bridge), Prediction::Clean) => {
                bridge.validate()?;
                require(first == 1.0, name, first, "1 for a bridge")
            }
            (Process::Bridge(_), other) => {
                Err(Error::invalid("a bridge's prediction", format_args!("{other:?}"), "the clean sample"))
            }
        }
    }
}
