//! TokenCache's predictor learns how stale each stored update is. Its LoRA then learns to repair what is left.
//!
//! The paper trains soft gates through the frozen model (Eq. 9), and shows that the best gate grows with the squared
//! change of the update (Eq. 11). Here the predictor is fitted to that change directly, which needs no gradient of
//! the frozen model, on caches whose tokens have mixed ages, as they do in sampling.

use candle_core::Tensor;
use candle_nn::ops::sigmoid;

use super::{Base, Recipe, Stage, curve, joined, mean_square_error};
use crate::error::Result;
use crate::noise::Seed;
use crate::rows::add_scaled;
use crate::trained::frozen::Evaluation;
use crate::trained::params::{Params, Tensors};
use crate::trained::token_cache::memory::Memory;
use crate::trained::{Caching, TokenCache, TokenChoice};
use crate::training::draws::{Draws, Pool};

const BATCH: usize = 3;
/// The step of the runs that it is trained for, and the most such steps that a cache has aged.
const STEP: f64 = 0.05;
const OLDEST: usize = 3;
/// The least and the greatest share of reused tokens that it is trained for.
const REUSE: [f64; 2] = [0.5, 0.95];
/// The mean squared change of an update at which its gate is one half.
const HALF_OPEN: f64 = 0.005;

#[derive(Clone, Copy, PartialEq)]
enum Learner {
    Predictor,
    Repair,
}

/// What a learner is given some steps after a full one, and what it should make of that.
#[derive(Clone)]
struct Example {
    label: usize,
    time: f64,
    input: Tensor,
    target: Tensor,
}

impl Example {
    /// `place` runs from 0 for the earliest such step of a run to 1 for the latest.
    fn new(
        base: Base<'_>,
        cache: &TokenCache<'_>,
        learner: Learner,
        place: f64,
        draws: &mut Draws,
    ) -> Result<Self> {
        let age = 1 + draws.below(OLDEST);
        let mut time = place * (1.0 - (age + 1) as f64 * STEP);
        let (_, mut x, label) = base.noised(time, draws)?;
        let at = |time: f64| Evaluation::new(base.model, &[label], &[time]);
        // The predictor's examples are kept while it learns, so they must not depend on it.
        let choice = if learner == Learner::Predictor { TokenChoice::Random } else { TokenChoice::Learned };
        let caching = Caching { reuse: draws.between(REUSE[0], REUSE[1]), choice, ..Caching::default() };
        let (mut memory, mut hidden) = Memory::fill(&at(time)?, &x, cache.cacheable)?;
        for step in 1..=age {
            x = add_scaled(&x, STEP, &cache.finish(&at(time)?, hidden, false)?)?;
            time += STEP;
            let now = at(time)?;
            if learner == Learner::Predictor && step == age {
                let target = (memory.staleness(&now, &x)? - HALF_OPEN.ln())?;
                return Ok(Self { label, time, input: cache.inputs(&now, &x, &memory)?, target });
            }
            let chosen = cache.choose(&now, &x, &memory, caching, draws.below(1 << 30))?;
            hidden = memory.refresh(&now, &x, &chosen, caching.keys)?;
        }
        Ok(Self { label, time, input: hidden, target: at(time)?.whole(&x, None)? })
    }
}

/// What `learner` makes of a batch.
fn answer(base: Base<'_>, cache: &TokenCache<'_>, learner: Learner, batch: &[Example]) -> Result<Tensor> {
    let (labels, times): (Vec<_>, Vec<_>) = batch.iter().map(|row| (row.label, row.time)).unzip();
    let evaluation = Evaluation::new(base.model, &labels, &times)?;
    let input = joined(batch, |row| &row.input)?;
    match learner {
        Learner::Predictor => cache.logits(&evaluation, &input),
        Learner::Repair => cache.finish(&evaluation, input, true),
    }
}

pub(super) struct Gating<'a> {
    base: Base<'a>,
    /// The examples of each stage.
    pools: Vec<Pool<Example>>,
}

impl<'a> Gating<'a> {
    pub fn new(base: Base<'a>, seed: Seed, stages: &[Stage]) -> Self {
        Self { base, pools: stages.iter().map(|stage| Pool::new(seed, stage.steps)).collect() }
    }
}

impl Recipe for Gating<'_> {
    fn loss(&mut self, stage: usize, params: &Params, draws: &mut Draws) -> Result<Tensor> {
        let base = self.base;
        let learner = [Learner::Predictor, Learner::Repair][stage];
        let cache = TokenCache::load(params, base.model)?;
        let example = |draws: &mut Draws| Example::new(base, &cache, learner, draws.between(0.0, 1.0), draws);
        let batch = self.pools[stage].batch(BATCH, draws, example)?;
        mean_square_error(&answer(base, &cache, learner, &batch)?, &joined(&batch, |row| &row.target)?)
    }

    fn measure(&mut self, stage: usize, params: &Params, draws: &mut Draws) -> Result<Tensors> {
        if stage > 0 {
            return Ok(Tensors::new());
        }
        let cache = TokenCache::load(params, self.base.model)?;
        curve("mean_scores", |place| {
            let batch = (0..BATCH).map(|_| Example::new(self.base, &cache, Learner::Predictor, place, draws));
            let logits = answer(self.base, &cache, Learner::Predictor, &batch.collect::<Result<Vec<_>>>()?)?;
            Ok(sigmoid(&logits)?.mean_all()?)
        })
    }
}
