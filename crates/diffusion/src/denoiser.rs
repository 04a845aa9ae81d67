//! The one interface between samplers and models.

use candle_core::Tensor;

use crate::error::{Error, Result};
use crate::process::Convention;

/// One of the two evaluations that guidance combines.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Branch {
    /// The evaluation with the prompt.
    Conditional,
    /// The evaluation with the empty or negative prompt.
    Unconditional,
}

/// What one call of a model is asked. The slices have one entry for each row of the batch.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Query<'a> {
    /// The model's own time.
    pub times: &'a [f64],
    /// The sample whose conditioning the row takes. Several rows may belong to one sample.
    pub samples: &'a [usize],
    /// The guidance branch.
    pub branch: Branch,
    /// The step of the schedule that the call belongs to.
    pub step: usize,
}

impl<'a> Query<'a> {
    /// A query on the conditional branch, at step 0.
    pub fn new(times: &'a [f64], samples: &'a [usize]) -> Self {
        Self { times, samples, branch: Branch::Conditional, step: 0 }
    }

    /// Sets [`Self::branch`].
    pub fn with_branch(self, branch: Branch) -> Self {
        Self { branch, ..self }
    }

    /// Sets [`Self::step`].
    pub fn with_step(self, step: usize) -> Self {
        Self { step, ..self }
    }
}

/// How a run calls each branch, which decides what a model may carry from one call to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Calls {
    /// At most once a step, at the step's own time.
    OncePerStep,
    /// Several times a step, at times within it.
    WithinSteps,
    /// On rows from different steps at once.
    AcrossSteps,
    /// Several times a step, on different views of the canvas.
    OnViews,
}

impl Calls {
    /// Refuses any other pattern than [`Self::OncePerStep`] on behalf of `method`.
    pub(crate) fn require_once_per_step(self, method: &str) -> Result<()> {
        let found = match self {
            Self::OncePerStep => return Ok(()),
            Self::WithinSteps => {
                "this solver also calls it within steps; use Euler, DDIM, DDPM or DPM-Solver++"
            }
            Self::AcrossSteps => "FlowCast calls it on several steps at once",
            Self::OnViews => "ElasticDiffusion calls it on many views of the canvas",
        };
        Err(Error::incompatible(format_args!(
            "{method} needs the model to be called once a step, but {found}"
        )))
    }
}

/// What a model is told before a run.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Run<'a> {
    /// The model's time at the start of each step.
    pub times: &'a [f64],
    /// How it will be called.
    pub calls: Calls,
}

/// A model, as a sampler sees it.
///
/// ```
/// use candle_core::{Device, Tensor};
/// use dit_kernels_diffusion::*;
///
/// /// The model of data that is always 1.
/// struct Ones;
///
/// impl Denoiser for Ones {
///     fn convention(&self) -> Convention {
///         Convention { process: Process::Flow(Direction::NoiseAtOne), prediction: Prediction::Clean }
///     }
///
///     fn predict(&mut self, x: &Tensor, _: &Query<'_>) -> Result<Tensor> {
///         Ok(x.ones_like()?)
///     }
/// }
///
/// let noise = Seed(1).start(&[1, 4], &Device::Cpu)?;
/// let sample = Sampler::new(Solver::Euler, Schedule::uniform(3)?).run(&mut Ones, &noise)?.sample;
/// assert!((sample.mean_all()?.to_scalar::<f32>()? - 1.0).abs() < 1e-5);
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
pub trait Denoiser {
    /// What the model's time means, and what it predicts.
    fn convention(&self) -> Convention;

    /// Its prediction for the noisy batch `x`, with the shape and type of `x`.
    fn predict(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Tensor>;

    /// Starts a run. A model with caches empties them here, and refuses a run that they cannot serve.
    fn begin(&mut self, _run: &Run<'_>) -> Result<()> {
        Ok(())
    }
}
