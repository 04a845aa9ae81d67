//! TokenCache: a predictor chooses the tokens that each block recomputes, and a LoRA repairs the result.
//!
//! Paper: Lou et al., "Token Caching for Diffusion Transformer Acceleration", Eq. 6 (a cached step), Eq. 8 (the
//! predictor, which here also sees the cache), Eq. 12 (the choice of tokens) and Eq. 13 (that of the full steps).

pub(crate) mod memory;
mod selection;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use candle_core::{Device, Tensor};

pub use self::memory::Keys;
use self::memory::Memory;
use self::selection::{Chosen, choose, full_steps};
use super::experts::{Experts, Mix};
use super::frozen::{Evaluation, SideBlock, TIME_BINS, at_time, labels_for, sample_shape};
use super::kind::Kind;
use super::params::{Params, Start};
use super::part::Part;
use super::small::Labels;
use crate::denoiser::{Branch, Denoiser, Query, Run};
use crate::error::{Error, Result, require, require_finite, require_fraction};
use crate::models::class_model::ClassModel;
use crate::noise::{Purpose, Seed};
use crate::process::Convention;
use crate::transformer::stages::Transformer;

const REPAIR_RANK: usize = 16;

/// Where the scores of tokens come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum TokenChoice {
    /// The predictor.
    Learned,
    /// Chance, for comparison.
    Random,
    /// The true change of each update, for comparison: it costs a whole pass.
    Oracle,
}

/// The settings of a run with [`TokenCache`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Caching {
    /// The share of the cacheable pairs of block and token that a cached step reuses.
    pub reuse: f64,
    /// How many steps compute everything. The first always does.
    pub full_steps: usize,
    /// Above 0, full steps crowd where the predictor's mean score is high; below 0, where it is low.
    pub beta: f64,
    /// What recomputed tokens attend to.
    pub keys: Keys,
    /// Which tokens are recomputed.
    pub choice: TokenChoice,
    /// Whether the last block has its LoRA in cached steps.
    pub repair: bool,
}

impl Default for Caching {
    /// Nine tenths reused, between six evenly spaced full steps.
    fn default() -> Self {
        Self {
            reuse: 0.9,
            full_steps: 6,
            beta: 0.0,
            keys: Keys::Stored,
            choice: TokenChoice::Learned,
            repair: true,
        }
    }
}

/// A frozen model with its predictor and repair. All blocks but the last are cacheable.
///
/// It follows Lou et al., "Token Caching for Diffusion Transformer Acceleration".
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::trained::{Caching, Kind, Part, TokenCache};
/// use dit_kernels_diffusion::{ClassModel, Sampler, Schedule, Seed, Solver};
///
/// let model = ClassModel::demo(&Device::Cpu)?;
/// let cache = TokenCache::new(&Part::built_in(Kind::TokenCache)?, &model)?;
/// let mut denoiser = cache.denoiser(&[7], Caching::default())?;
/// let noise = Seed(1).start(&[1, 1, 28, 28], &Device::Cpu)?;
/// Sampler::new(Solver::Euler, Schedule::uniform(20)?).run(&mut denoiser, &noise)?;
/// assert!(denoiser.share_of_work() < 0.7);
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
pub struct TokenCache<'a> {
    model: &'a ClassModel,
    pub(crate) cacheable: usize,
    predictor: SideBlock,
    /// False for a part from release 0.1, whose predictor is given only the state.
    sees_cache: bool,
    repair: Experts,
    /// The predictor's mean score over time.
    mean_scores: Vec<f32>,
}

impl<'a> TokenCache<'a> {
    /// Loads a part of the kind [`Kind::TokenCache`] that belongs to `model`.
    pub fn new(part: &Part, model: &'a ClassModel) -> Result<Self> {
        Self::load(&part.params(&[Kind::TokenCache], Some(model))?, model)
    }

    pub(crate) fn load(params: &Params, model: &'a ClassModel) -> Result<Self> {
        let blocks = model.transformer().geometry().blocks;
        let width = model.transformer().widths().hidden;
        require(blocks > 1, "the number of blocks", blocks, "at least 2 for TokenCache")?;
        let sees_cache = params
            .tensors()
            .get("predictor.input.weight")
            .is_none_or(|input| input.dims().get(1) != Some(&width));
        let inputs =
            width + if sees_cache { Memory::feature_width(model.transformer(), blocks - 1) } else { 0 };
        Ok(Self {
            model,
            cacheable: blocks - 1,
            predictor: SideBlock::load(&params.at("predictor"), model, [inputs, blocks - 1], Start::Random)?,
            sees_cache,
            repair: Experts::load(&params.at("repair"), model, blocks - 1..blocks, &[1], REPAIR_RANK)?,
            mean_scores: params.get("mean_scores", &[TIME_BINS], Start::ZERO)?.to_vec1()?,
        })
    }

    /// The model under the cache, with a label for each sample.
    pub fn denoiser(&self, labels: &[usize], caching: Caching) -> Result<CachedDenoiser<'_>> {
        require_fraction("the share reused", caching.reuse)?;
        require_finite("beta", caching.beta)?;
        let labels = labels_for(self.model, labels)?;
        Ok(CachedDenoiser {
            cache: self,
            labels,
            caching,
            full_steps: Vec::new(),
            branches: HashMap::new(),
            work: [0.0; 2],
        })
    }

    /// What the predictor is given of the state and the cache, `[batch, tokens, width]`.
    pub(crate) fn inputs(&self, evaluation: &Evaluation<'_>, x: &Tensor, memory: &Memory) -> Result<Tensor> {
        let embedded = evaluation.embed(x)?;
        Ok(if self.sees_cache {
            Tensor::cat(&[embedded, memory.features(evaluation, x)?], 2)?
        } else {
            embedded
        })
    }

    /// The predictor's scores before the sigmoid, `[batch, tokens, blocks]`.
    pub(crate) fn logits(&self, evaluation: &Evaluation<'_>, inputs: &Tensor) -> Result<Tensor> {
        self.predictor.forward(inputs, evaluation)
    }

    /// The tokens that a cached step recomputes in each block.
    pub(crate) fn choose(
        &self,
        evaluation: &Evaluation<'_>,
        x: &Tensor,
        memory: &Memory,
        caching: Caching,
        step: usize,
    ) -> Result<Vec<Chosen>> {
        let shape = [x.dim(0)?, self.cacheable, memory.updates[0].dim(1)?];
        let scores = match caching.choice {
            TokenChoice::Learned => {
                self.logits(evaluation, &self.inputs(evaluation, x, memory)?)?.transpose(1, 2)?
            }
            TokenChoice::Random => Seed(0).normal(Purpose::Choice, step, &shape, &Device::Cpu)?,
            TokenChoice::Oracle => memory.staleness(evaluation, x)?.transpose(1, 2)?,
        };
        choose(&scores, caching.reuse)
    }

    /// The prediction, from the output of the cacheable blocks.
    pub(crate) fn finish(&self, evaluation: &Evaluation<'_>, hidden: Tensor, repair: bool) -> Result<Tensor> {
        let adapters = repair.then(|| self.repair.at(&evaluation.times, Mix::Scale(0)));
        evaluation.head(&evaluation.blocks(self.cacheable..evaluation.depth(), hidden, adapters.as_ref())?)
    }
}

/// A model under [`TokenCache`], with a cache for each guidance branch. Every run starts with empty ones.
pub struct CachedDenoiser<'a> {
    cache: &'a TokenCache<'a>,
    labels: Labels,
    caching: Caching,
    full_steps: Vec<usize>,
    /// Each cache, with its samples and the full step that it stems from.
    branches: HashMap<Branch, (Memory, Vec<usize>, usize)>,
    /// The blocks that were run, and those that a run without the cache would have needed.
    work: [f64; 2],
}

impl CachedDenoiser<'_> {
    /// The tokens that went through a block in the last run, over those of a plain run. The predictor counts as a block.
    pub fn share_of_work(&self) -> f64 {
        self.work[0] / self.work[1].max(1.0)
    }
}

impl Denoiser for CachedDenoiser<'_> {
    fn convention(&self) -> Convention {
        self.cache.model.transformer().convention()
    }

    fn predict(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Tensor> {
        let cache = self.cache;
        let caching = self.caching;
        let labels = self.labels.of_rows(x, &sample_shape(cache.model), query)?;
        let evaluation = Evaluation::new(cache.model, &labels, query.times)?;
        let last_full = self.full_steps.iter().copied().rfind(|&step| step <= query.step);
        let last_full =
            last_full.ok_or_else(|| Error::incompatible("TokenCache needs a run to have begun"))?;
        let (output, blocks) = match self.branches.get_mut(&query.branch) {
            Some((memory, samples, since))
                if *since == last_full && query.step > last_full && samples == query.samples =>
            {
                let chosen = cache.choose(&evaluation, x, memory, caching, query.step)?;
                let recomputed =
                    chosen.iter().map(Chosen::count).sum::<usize>() as f64 / memory.updates[0].dim(1)? as f64;
                let choosing = match caching.choice {
                    TokenChoice::Learned => 1,
                    TokenChoice::Random => 0,
                    TokenChoice::Oracle => cache.cacheable,
                };
                let hidden = memory.refresh(&evaluation, x, &chosen, caching.keys)?;
                (cache.finish(&evaluation, hidden, caching.repair)?, recomputed + (choosing + 1) as f64)
            }
            _ => {
                let (memory, hidden) = Memory::fill(&evaluation, x, cache.cacheable)?;
                self.branches.insert(query.branch, (memory, query.samples.to_vec(), last_full));
                (cache.finish(&evaluation, hidden, false)?, evaluation.depth() as f64)
            }
        };
        self.work = [self.work[0] + blocks, self.work[1] + evaluation.depth() as f64];
        Ok(output.to_dtype(x.dtype())?)
    }

    fn begin(&mut self, run: &Run<'_>) -> Result<()> {
        run.calls.require_once_per_step("TokenCache")?;
        let count = self.caching.full_steps;
        let steps = run.times.len();
        require(
            (1..=steps).contains(&count),
            "the number of full steps",
            count,
            format_args!("1 to the run's {steps}"),
        )?;
        let scores: Vec<f64> = run.times.iter().map(|&time| at_time(&self.cache.mean_scores, time)).collect();
        self.full_steps = full_steps(&scores, count, self.caching.beta);
        self.work = [0.0; 2];
        self.branches.clear();
        Ok(())
    }
}
