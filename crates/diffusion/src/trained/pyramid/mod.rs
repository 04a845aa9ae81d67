//! Pyramidal flow matching: a chain of short flows at doubling sizes, joined by renoising.
//!
//! Paper: "Pyramidal Flow Matching for Efficient Video Generative Modeling", Algorithm 1, with the ends of Eqs. 9–10,
//! the jump of Eq. 15 and the history of Eqs. 16–17.

pub(super) mod model;
#[cfg(test)]
mod tests;

use candle_core::{Device, Tensor};

use crate::denoiser::Denoiser;
use crate::error::{Error, Result, require};
use crate::guidance::Guidance;
use crate::noise::{Purpose, Seed};
use crate::process::{Convention, Direction};
use crate::rows::add_scaled;
use crate::sampler::{Outcome, Sampler};
use crate::schedule::Schedule;
use crate::solvers::Solver;

/// What is added when the state is enlarged.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum JumpNoise {
    /// Noise that sums to zero in each 2×2 block, which makes the jump exact.
    #[default]
    Corrective,
    /// Independent noise of the same variance, for comparison.
    White,
    /// Nothing, for comparison.
    None,
}

/// How a pyramidal flow is sampled.
///
/// It follows "Pyramidal Flow Matching for Efficient Video Generative Modeling".
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct PyramidSampler {
    /// The steps in each stage.
    pub steps: usize,
    /// The solver of each stage: Euler's, the midpoint method or Heun's.
    pub solver: Solver,
    /// The scale of classifier-free guidance.
    pub guidance: f64,
    /// The noise of the jumps.
    pub jump: JumpNoise,
    /// Decides all noise.
    pub seed: Seed,
}

impl PyramidSampler {
    /// With Euler steps, no guidance and exact jumps.
    pub fn new(steps: usize, seed: Seed) -> Self {
        Self { steps, solver: Solver::Euler, guidance: 1.0, jump: JumpNoise::Corrective, seed }
    }
}

/// The stages, counted from the coarsest. Their windows of time end evenly between noise, at 0, and data, at 1.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stages(pub usize);

impl Stages {
    fn window(self, stage: usize) -> [f64; 2] {
        let [before, end] = [stage, stage + 1].map(|ended| ended as f64 / self.0 as f64);
        [before / (2.0 - before), end]
    }

    /// How many times full-size sides are halved in `stage`.
    pub fn level(self, stage: usize) -> usize {
        self.0 - 1 - stage
    }

    /// The two ends of the straight path that `stage` learns. `noise` has the stage's size.
    pub fn ends(self, stage: usize, data: &Tensor, noise: &Tensor) -> Result<[Tensor; 2]> {
        let [start, end] = self.window(stage);
        let own = shrink(data, self.level(stage))?;
        let mut from = (noise * (1.0 - start))?;
        if stage > 0 {
            from = add_scaled(&from, start, &enlarge(&shrink(&own, 1)?)?)?;
        }
        Ok([from, add_scaled(&(noise * (1.0 - end))?, end, &own)?])
    }

    /// Earlier frames, oldest first, as `stage` sees them: the last at its own size, and each before at half again.
    pub fn compress(self, stage: usize, history: &[Tensor]) -> Result<Vec<Tensor>> {
        let level = |frame: usize| (self.level(stage) + history.len() - 1 - frame).min(self.0 - 1);
        history.iter().enumerate().map(|(frame, picture)| shrink(picture, level(frame))).collect()
    }

    /// Takes `x` from the end of the stage before `stage` to its start. `white` has the new size.
    fn jump(self, stage: usize, x: &Tensor, white: &Tensor, noise: JumpNoise) -> Result<Tensor> {
        let [start, _] = self.window(stage);
        let enlarged = (enlarge(x)? * ((1.0 + start) / 2.0))?;
        match noise {
            JumpNoise::Corrective => {
                add_scaled(&enlarged, 1.0 - start, &(white - enlarge(&shrink(white, 1)?)?)?)
            }
            JumpNoise::White => add_scaled(&enlarged, 0.75f64.sqrt() * (1.0 - start), white),
            JumpNoise::None => Ok(enlarged),
        }
    }

    /// Draws one frame of `shape`. `model` knows the stage by the state's size, and its time is that within the stage.
    fn sample(
        self,
        model: &mut dyn Denoiser,
        shape: [usize; 4],
        sampler: &PyramidSampler,
        frame: usize,
    ) -> Result<Outcome> {
        let [count, channels, height, width] = shape;
        let factor = 1 << self.level(0);
        let divisible = height.is_multiple_of(factor) && width.is_multiple_of(factor);
        require(
            divisible,
            "the shape",
            format_args!("{shape:?}"),
            format_args!("sides that are multiples of {factor}"),
        )?;
        if self.0 == 1 && sampler.jump != JumpNoise::Corrective {
            return Err(Error::incompatible("a flow of one stage has no jumps whose noise could be chosen"));
        }
        let fixed_steps = matches!(sampler.solver, Solver::Euler | Solver::Midpoint | Solver::Heun);
        require(fixed_steps, "a pyramid's solver", sampler.solver.name(), "Euler, midpoint or Heun")?;
        let within = Sampler::new(sampler.solver, Schedule::uniform(sampler.steps)?)
            .guidance(Guidance::ClassifierFree(sampler.guidance));
        let white = |stage: usize| {
            let shape = [count, channels, height >> self.level(stage), width >> self.level(stage)];
            sampler.seed.normal(Purpose::Start, frame * self.0 + stage, &shape, &Device::Cpu)
        };
        (1..self.0).try_fold(within.run(model, &white(0)?)?, |before, stage| {
            let start = self.jump(stage, &before.sample, &white(stage)?, sampler.jump)?;
            Ok(followed_by(&before, within.run(model, &start)?))
        })
    }
}

/// `later`, with the work of both counted.
fn followed_by(earlier: &Outcome, later: Outcome) -> Outcome {
    Outcome {
        evaluations: earlier.evaluations + later.evaluations,
        rounds: earlier.rounds + later.rounds,
        ..later
    }
}

/// Each stage is a flow of its own, from its start at time 0.
fn convention() -> Convention {
    Convention::flow(Direction::NoiseAtZero)
}

fn shrink(x: &Tensor, halvings: usize) -> Result<Tensor> {
    Ok(if halvings == 0 { x.clone() } else { x.avg_pool2d(1usize << halvings)? })
}

fn enlarge(x: &Tensor) -> Result<Tensor> {
    Ok(x.upsample_nearest2d(2 * x.dim(2)?, 2 * x.dim(3)?)?)
}
