//! One evaluation of a transformer, stage by stage, and the policies that decide which stages run.

use std::ops::Range;

use candle_core::Tensor;

use super::attention::{SelfAttention, Site};
use super::layer_attention::{LayerAttention, LayerMemory};
use super::placement::Placement;
use super::prompt::Prompt;
use super::rotary::{RopeScaling, Stretch};
use super::stages::{Context, Geometry, Transformer};
use crate::denoiser::Run;
use crate::error::{Result, require, require_nonzero};
use crate::noise::Seed;

/// A rule for what a transformer computes at each step, and what it takes from earlier ones.
pub trait Policy {
    /// An empty cache for one guidance branch of `run`, or the reason why the policy cannot serve it.
    fn start(&self, run: &Run<'_>, geometry: &Geometry) -> Result<Box<dyn Cache>>;

    /// Whether it runs this block on [several steps at once](Pass::repeated_at), which limits its attention.
    fn batches_steps_in(&self, _block: usize) -> bool {
        false
    }
}

/// What a [`Policy`] keeps for one branch. It only ever sees one run, one prompt and one shape.
pub trait Cache {
    /// The model's prediction for `x`, from the stages of `pass` and what earlier calls left.
    fn forward(&mut self, pass: &mut Pass<'_>, x: &Tensor) -> Result<Tensor>;
}

/// A transformer with the choices that hold for a whole run.
pub(crate) struct Setup<'a> {
    pub model: &'a dyn Transformer,
    pub attention: Box<dyn Fn(Site) -> SelfAttention + 'a>,
    pub scaling: RopeScaling,
    pub jitter: Option<Seed>,
}

/// The stages of a transformer, bound to the prompts, times and attention of one call.
pub struct Pass<'a> {
    setup: &'a Setup<'a>,
    context: Context,
    placement: Placement,
    /// What each block's attention keeps between steps.
    layers: &'a mut [LayerMemory],
    step: usize,
}

impl<'a> Pass<'a> {
    pub(crate) fn new(
        setup: &'a Setup<'a>,
        layers: &'a mut [LayerMemory],
        prompt: Prompt,
        times: &[f64],
        grid: [usize; 2],
        step: usize,
    ) -> Result<Self> {
        let geometry = setup.model.geometry();
        let process = setup.model.convention().process;
        let stretch = Stretch { scaling: setup.scaling, native: geometry.native_grid, grid };
        let progress: Vec<f64> = times.iter().map(|&time| process.progress(time)).collect();
        let placement = Placement::new(&geometry.rotary, stretch, &progress)?;
        Ok(Self { setup, context: setup.model.context(prompt, times, grid)?, placement, layers, step })
    }

    /// A pass on this batch once for each of `times`, one copy after another.
    pub fn repeated_at(&mut self, times: &[f64]) -> Result<Pass<'_>> {
        require_nonzero("the number of times", times.len())?;
        let rows = self.context.prompt.lengths.len();
        let prompt = self.context.prompt.select(&Vec::from_iter(0..rows).repeat(times.len()))?;
        let times: Vec<f64> = times.iter().flat_map(|&time| std::iter::repeat_n(time, rows)).collect();
        Pass::new(self.setup, self.layers, prompt, &times, self.context.grid, self.step)
    }

    /// The step of the schedule.
    pub fn step(&self) -> usize {
        self.step
    }

    /// The range of all blocks.
    pub fn all_blocks(&self) -> Range<usize> {
        0..self.setup.model.geometry().blocks
    }

    /// Turns latents into hidden tokens.
    pub fn embed(&self, x: &Tensor) -> Result<Tensor> {
        self.setup.model.embed(x, &self.context)
    }

    /// Applies a range of blocks.
    pub fn blocks(&mut self, mut range: Range<usize>, hidden: Tensor) -> Result<Tensor> {
        range.try_fold(hidden, |hidden, layer| self.block(layer, &hidden))
    }

    /// Applies one block, and returns its output and its increment, which is the output less the input.
    pub fn block_with_increment(&mut self, layer: usize, hidden: &Tensor) -> Result<(Tensor, Tensor)> {
        let output = self.block(layer, hidden)?;
        let increment = (&output - hidden)?;
        Ok((output, increment))
    }

    /// Turns hidden tokens into the prediction.
    pub fn head(&self, hidden: &Tensor) -> Result<Tensor> {
        self.setup.model.head(hidden, &self.context)
    }

    /// Every stage in turn.
    pub fn whole(&mut self, x: &Tensor) -> Result<Tensor> {
        let hidden = self.blocks(self.all_blocks(), self.embed(x)?)?;
        self.head(&hidden)
    }

    fn block(&mut self, layer: usize, hidden: &Tensor) -> Result<Tensor> {
        let blocks = self.all_blocks();
        require(blocks.contains(&layer), "the block", layer, format_args!("one of {blocks:?}"))?;
        let site = Site { layer, step: self.step };
        let memory = &mut self.layers[layer];
        let choice = (self.setup.attention)(site);
        let mut attention = LayerAttention::new(site, choice, self.setup.jitter, &mut self.placement, memory);
        self.setup.model.block(layer, hidden, &self.context, &mut attention)
    }
}
