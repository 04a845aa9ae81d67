//! TraCache: between full steps, a polynomial forecast stands in for the blocks.
//!
//! Paper: "TraCache: Trajectory-Aware Feature Prediction for Training-Free Diffusion Transformer Acceleration",
//! Section 3.3. The paper forecasts the output of a block; by default this forecasts its increment.

use candle_core::Tensor;

use super::history::{DegreeRule, History, widened};
use crate::denoiser::Run;
use crate::error::{Error, Result, require_nonzero};
use crate::transformer::pass::{Cache, Pass, Policy};
use crate::transformer::stages::Geometry;

/// Runs the blocks on every few steps, and in between adds a forecast of their increments to a fresh embedding.
///
/// It follows "TraCache: Trajectory-Aware Feature Prediction for Training-Free Diffusion Transformer Acceleration".
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::{ClassModel, Sampler, Schedule, Seed, Solver, TraCache};
///
/// let model = ClassModel::demo(&Device::Cpu)?;
/// let mut runner = model.runner(&[7])?.policy(TraCache::new(3, 1));
/// let noise = Seed(1).start(&[1, 1, 28, 28], &Device::Cpu)?;
/// Sampler::new(Solver::Euler, Schedule::uniform(10)?).run(&mut runner, &noise)?;
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct TraCache {
    /// The distance between full steps. 1 is no caching.
    pub interval: usize,
    /// The highest degree of a forecast. 0 is plain reuse, and 1 is the best that we have measured. Above 1, unless
    /// the rule is [`DegreeRule::Highest`], every block keeps `max_degree + 1` hidden states in f32.
    pub max_degree: usize,
    /// How the degree is chosen.
    pub rule: DegreeRule,
    /// Extra full steps at the start.
    pub warm_up: usize,
    /// Forecasts the last block's output, as the paper is written. A skipped step is then blind to its latents.
    pub output_only: bool,
}

impl TraCache {
    /// With the paper's choice of degree and no warm-up.
    pub fn new(interval: usize, max_degree: usize) -> Self {
        Self { interval, max_degree, rule: DegreeRule::Deviation, warm_up: 0, output_only: false }
    }

    fn latest_full_step(&self, step: usize) -> usize {
        step - step.saturating_sub(self.warm_up) % self.interval
    }
}

impl Policy for TraCache {
    fn start(&self, run: &Run<'_>, geometry: &Geometry) -> Result<Box<dyn Cache>> {
        require_nonzero("TraCache's interval", self.interval)?;
        run.calls.require_once_per_step("TraCache")?;
        if run.times.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(Error::incompatible("TraCache needs a different time of the model at every step"));
        }
        // With no degree to choose, the forecasts of the increments add up to the forecast of their sum.
        let by_block = !self.output_only && self.rule != DegreeRule::Highest && self.max_degree > 1;
        let histories =
            vec![History::new(self.max_degree, self.rule); if by_block { geometry.blocks } else { 1 }];
        Ok(Box::new(Forecasts { settings: *self, times: run.times.to_vec(), histories, computed_for: None }))
    }
}

struct Forecasts {
    settings: TraCache,
    times: Vec<f64>,
    /// A history for each block, or one for the sum of all their increments.
    histories: Vec<History>,
    /// The full step that the blocks last ran for. If guidance skips this branch on that step, they run at its
    /// next call.
    computed_for: Option<usize>,
}

impl Forecasts {
    fn compute(&mut self, pass: &mut Pass<'_>, x: &Tensor, time: f64) -> Result<Tensor> {
        let span = pass.all_blocks().len() / self.histories.len();
        let mut hidden = pass.embed(x)?;
        for (index, history) in self.histories.iter_mut().enumerate() {
            let output = pass.blocks(index * span..(index + 1) * span, hidden.clone())?;
            if self.settings.output_only {
                history.push(time, &output)?;
            } else {
                history.push(time, &(widened(&output)? - widened(&hidden)?)?)?;
            }
            hidden = output;
        }
        Ok(hidden)
    }

    fn forecast(&self, pass: &Pass<'_>, x: &Tensor, time: f64) -> Result<Tensor> {
        let embedded = pass.embed(x)?;
        let hidden = if self.settings.output_only {
            self.histories[0].at(time)?
        } else {
            let add = |sum: Tensor, history: &History| Ok::<_, Error>((sum + history.at(time)?)?);
            self.histories.iter().try_fold(widened(&embedded)?, add)?
        };
        Ok(hidden.to_dtype(embedded.dtype())?)
    }
}

impl Cache for Forecasts {
    fn forward(&mut self, pass: &mut Pass<'_>, x: &Tensor) -> Result<Tensor> {
        let time = self.times[pass.step()];
        let due = Some(self.settings.latest_full_step(pass.step()));
        let hidden = if due == self.computed_for {
            self.forecast(pass, x, time)?
        } else {
            self.compute(pass, x, time)?
        };
        self.computed_for = due;
        pass.head(&hidden)
    }
}
