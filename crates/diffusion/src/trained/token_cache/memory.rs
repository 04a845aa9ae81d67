//! What TokenCache keeps of the cacheable blocks, and a pass that recomputes some of it.

use candle_core::{DType, Device, Tensor};
use dit_kernels::Method;
use dit_kernels_candle::{Call, describe};

use super::selection::Chosen;
use crate::error::Result;
use crate::models::layers::to_patches;
use crate::models::next_dit::NextDit;
use crate::rows::scale_rows;
use crate::trained::attention::dense;
use crate::trained::frozen::{Evaluation, to_class_caption};
use crate::transformer::layer_attention::join_heads;
use crate::transformer::rotary::Rotation;
use crate::transformer::stages::{Attend, Geometry, Transformer};

/// About how far pixels and time move between two full steps. Dividing by it brings the predictor's inputs near 1.
const USUAL_MOVE: f64 = 0.1;

/// What a recomputed token attends to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Keys {
    /// Every token, as it was when it was last computed.
    Stored,
    /// Every token as it is now, which costs two projections of all.
    Fresh,
    /// The recomputed tokens alone.
    Recomputed,
}

/// For each cacheable block, its last update of every token, and its rotated keys and its values.
#[derive(Clone)]
pub(crate) struct Memory {
    pub updates: Vec<Tensor>,
    keys_and_values: Vec<Vec<Tensor>>,
    /// For each block, the [`origin`] of every token when its update was computed.
    origins: Vec<Tensor>,
}

/// `[batch, tokens, pixels + 1]`: each token's patch of the state `x`, and the time.
fn origin(evaluation: &Evaluation<'_>, x: &Tensor) -> Result<Tensor> {
    let patches = to_patches(x, evaluation.model.geometry().patch)?.to_dtype(DType::F32)?;
    let times = scale_rows(&patches.narrow(2, 0, 1)?.ones_like()?, evaluation.times.iter().copied())?;
    Ok(Tensor::cat(&[patches, times], 2)?.contiguous()?)
}

impl Memory {
    /// Runs the first `blocks` in full, and returns their output too.
    pub fn fill(evaluation: &Evaluation<'_>, x: &Tensor, blocks: usize) -> Result<(Self, Tensor)> {
        let origins = vec![origin(evaluation, x)?; blocks];
        let mut memory = Self { updates: Vec::new(), keys_and_values: vec![Vec::new(); blocks], origins };
        let mut hidden = evaluation.embed(x)?;
        for (block, stored) in memory.keys_and_values.iter_mut().enumerate() {
            let mut attention = Storing { rotation: &evaluation.rotation, chosen: None, stored };
            let output = evaluation.model.block(block, &hidden, &evaluation.context, &mut attention)?;
            memory.updates.push((&output - &hidden)?);
            hidden = output;
        }
        Ok((memory, hidden))
    }

    /// The output of those blocks, where `chosen` tokens are recomputed and the others add their stored update.
    pub fn refresh(
        &mut self,
        evaluation: &Evaluation<'_>,
        x: &Tensor,
        chosen: &[Chosen],
        keys: Keys,
    ) -> Result<Tensor> {
        let Evaluation { model, context, .. } = evaluation;
        let now = origin(evaluation, x)?;
        let mut hidden = evaluation.embed(x)?;
        for (block, chosen) in chosen.iter().enumerate() {
            let reused = (&hidden + &self.updates[block])?;
            if chosen.count() == 0 {
                hidden = reused;
                continue;
            }
            let stored = &mut self.keys_and_values[block];
            if keys == Keys::Fresh {
                let [k, v] = model.keys_and_values(block, &hidden, context)?;
                *stored = vec![evaluation.rotation.apply(&k)?, v.transpose(1, 2)?];
            }
            let rotation = evaluation.rotation.select(&chosen.indices()?)?;
            let mut attention =
                Storing { rotation: &rotation, chosen: (keys != Keys::Recomputed).then_some(chosen), stored };
            let input = chosen.gather(&hidden)?;
            let output = model.block(block, &input, context, &mut attention)?;
            self.updates[block] = chosen.replace(&self.updates[block], &(&output - input)?)?;
            self.origins[block] = chosen.replace(&self.origins[block], &chosen.gather(&now)?)?;
            hidden = chosen.replace(&reused, &output)?;
        }
        Ok(hidden)
    }

    /// The width of [`Self::features`] for so many `blocks` of `model`.
    pub fn feature_width(model: &NextDit, blocks: usize) -> usize {
        let Geometry { channels, patch, .. } = *model.geometry();
        model.widths().hidden + blocks * (channels * patch * patch + 3)
    }

    /// What the predictor sees of the cache, `[batch, tokens, width]`: for each block, how the token's pixels and the
    /// time have moved since it was computed, how far that is, and the size of its update; then the mean update.
    pub fn features(&self, evaluation: &Evaluation<'_>, x: &Tensor) -> Result<Tensor> {
        let now = origin(evaluation, x)?;
        let mut features = Vec::new();
        for (then, update) in self.origins.iter().zip(&self.updates) {
            let moved = ((&now - then)? / USUAL_MOVE)?;
            features.extend([log_mean_square(&moved)?, moved, log_mean_square(update)?]);
        }
        let sum = self.updates[1..].iter().try_fold(self.updates[0].clone(), |sum, update| sum + update)?;
        features.push((sum / self.updates.len() as f64)?);
        Ok(Tensor::cat(&features, 2)?)
    }

    /// `[batch, tokens, blocks]`: the logarithm of the mean square by which each stored update is wrong for `x`.
    /// Finding out takes a whole pass through the blocks.
    pub fn staleness(&self, evaluation: &Evaluation<'_>, x: &Tensor) -> Result<Tensor> {
        let (now, _) = Self::fill(evaluation, x, self.updates.len())?;
        let errors =
            now.updates.iter().zip(&self.updates).map(|(now, stored)| log_mean_square(&(now - stored)?));
        Ok(Tensor::cat(&errors.collect::<Result<Vec<_>>>()?, 2)?)
    }
}

/// The logarithm of the mean square over the last axis, which is kept. The floor keeps an unchanged token finite.
fn log_mean_square(x: &Tensor) -> Result<Tensor> {
    Ok((x.sqr()?.mean_keepdim(2)? + 1e-6)?.log()?)
}

/// Attention that keeps its keys and values. With `chosen` tokens, it attends to those that it kept for the rest.
struct Storing<'a> {
    rotation: &'a Rotation,
    chosen: Option<&'a Chosen>,
    stored: &'a mut Vec<Tensor>,
}

impl Attend for Storing<'_> {
    fn among_tokens(&mut self, q: &Tensor, k: &Tensor, v: &Tensor) -> Result<Tensor> {
        let q = self.rotation.apply(q)?;
        let new = [self.rotation.apply(k)?, v.transpose(1, 2)?];
        let Some(chosen) = self.chosen else {
            *self.stored = new.to_vec();
            return join_heads(dense([&q, &new[0], &new[1]])?);
        };
        for (stored, new) in self.stored.iter_mut().zip(&new) {
            *stored = chosen.replace(stored, new)?;
        }
        let (batch, heads, _, head_dim) = q.dims4()?;
        let k = &self.stored[0];
        let v = &self.stored[1];
        let output = Tensor::zeros((batch, heads, k.dim(2)?, head_dim), DType::F32, &Device::Cpu)?;
        let q = chosen.replace(&output, &q)?;
        let rows = chosen.indices()?.unsqueeze(1)?;
        Call::new(&describe(&q, k)?.method(Method::rows()), &q, k, v).rows(&rows).run_into(&output, None)?;
        join_heads(chosen.gather(&output)?)
    }

    fn to_caption(&mut self, q: &Tensor, k: &Tensor, v: &Tensor, _: &[usize]) -> Result<Tensor> {
        to_class_caption(self.rotation, [q, k, v])
    }
}
