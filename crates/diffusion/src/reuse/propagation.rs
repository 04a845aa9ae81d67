//! Encoder propagation: the early blocks run on key steps only.
//!
//! Paper: Li et al., "Faster Diffusion: Rethinking the Role of the Encoder for Diffusion Model Inference", Section
//! 3.3, with the split of Section 4.2.

use std::ops::Range;

use candle_core::Tensor;

use crate::denoiser::Run;
use crate::error::{Result, require};
use crate::schedule::check_step_list;
use crate::transformer::pass::{Cache, Pass, Policy};
use crate::transformer::stages::Geometry;

/// The paper's key steps out of 50, and its encoder's share of DiT-XL's blocks.
const PUBLISHED_KEYS: [usize; 9] = [0, 1, 2, 3, 5, 10, 15, 25, 35];
const PUBLISHED_SPLIT: f64 = 18.0 / 28.0;

/// Runs the first blocks, the encoder, on key steps. Every step runs the others on that result, at its own time.
///
/// The paper pairs it with [`Sampler::prior_injection`](crate::Sampler::prior_injection).
///
/// It follows Li et al., "Faster Diffusion: Rethinking the Role of the Encoder for Diffusion Model Inference".
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::{ClassModel, EncoderPropagation, Sampler, Schedule, Seed, Solver};
///
/// let model = ClassModel::demo(&Device::Cpu)?;
/// let mut runner = model.runner(&[7])?.policy(EncoderPropagation::new(3, vec![0, 1, 3]));
/// let noise = Seed(1).start(&[1, 1, 28, 28], &Device::Cpu)?;
/// Sampler::new(Solver::Euler, Schedule::uniform(6)?).run(&mut runner, &noise)?;
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct EncoderPropagation {
    /// The number of blocks in the encoder.
    pub split: usize,
    /// The key steps, rising from 0.
    pub keys: Vec<usize>,
    /// Decodes all steps up to the next key as one batch: the same work in fewer, larger calls.
    pub batched: bool,
}

impl EncoderPropagation {
    /// Decodes step by step.
    pub fn new(split: usize, keys: Vec<usize>) -> Self {
        Self { split, keys, batched: false }
    }

    /// The paper's split and front-loaded keys, scaled to a model and a run.
    pub fn published(blocks: usize, steps: usize) -> Self {
        let mut keys = PUBLISHED_KEYS.map(|key| key.saturating_mul(steps) / 50).to_vec();
        keys.dedup();
        Self::new((blocks as f64 * PUBLISHED_SPLIT).round() as usize, keys)
    }
}

impl Policy for EncoderPropagation {
    fn start(&self, run: &Run<'_>, geometry: &Geometry) -> Result<Box<dyn Cache>> {
        let expected = format_args!("at most the model's {}", geometry.blocks);
        require(self.split <= geometry.blocks, "the number of encoder blocks", self.split, expected)?;
        run.calls.require_once_per_step("encoder propagation")?;
        check_step_list("the list of key steps", &self.keys, run.times.len())?;
        Ok(Box::new(Propagated { settings: self.clone(), times: run.times.to_vec(), kept: None }))
    }

    fn batches_steps_in(&self, block: usize) -> bool {
        self.batched && block >= self.split
    }
}

struct Propagated {
    settings: EncoderPropagation,
    times: Vec<f64>,
    /// The steps up to the next key step, and the encoder's output or, if batched, the predictions for them.
    kept: Option<(Range<usize>, Tensor)>,
}

impl Propagated {
    fn refresh(&self, pass: &mut Pass<'_>, x: &Tensor) -> Result<(Range<usize>, Tensor)> {
        let next_key = self.settings.keys.iter().copied().find(|&key| key > pass.step());
        let steps = pass.step()..next_key.unwrap_or(self.times.len());
        let features = pass.blocks(0..self.settings.split, pass.embed(x)?)?;
        if !self.settings.batched {
            return Ok((steps, features));
        }
        let repeated = Tensor::cat(&vec![features; steps.len()], 0)?;
        Ok((steps.clone(), self.decode(&mut pass.repeated_at(&self.times[steps])?, repeated)?))
    }

    fn decode(&self, pass: &mut Pass<'_>, features: Tensor) -> Result<Tensor> {
        let hidden = pass.blocks(self.settings.split..pass.all_blocks().end, features)?;
        pass.head(&hidden)
    }
}

impl Cache for Propagated {
    fn forward(&mut self, pass: &mut Pass<'_>, x: &Tensor) -> Result<Tensor> {
        let valid = self.kept.take().filter(|(steps, _)| steps.contains(&pass.step()));
        let (steps, kept) = valid.map_or_else(|| self.refresh(pass, x), Ok)?;
        let prediction = if self.settings.batched {
            kept.narrow(0, (pass.step() - steps.start) * x.dim(0)?, x.dim(0)?)?
        } else {
            self.decode(pass, kept.clone())?
        };
        self.kept = Some((steps, kept));
        Ok(prediction)
    }
}
