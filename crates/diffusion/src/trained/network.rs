//! The small transformer that the methods train: as a whole model, or as one block beside a frozen one.

use std::f64::consts::PI;

use candle_core::{Device, Tensor};

use super::attention::{causal, rotate, rotation};
use super::params::{Dense, Params, Start};
use crate::autodiff::{modulate, normalise, silu};
use crate::error::Result;
use crate::models::layers::split_heads;
use crate::transformer::layer_attention::join_heads;
use crate::transformer::rotary::{Rotary, Rotation};

pub(super) const WIDTH: usize = 64;
const HEAD_DIM: usize = 16;
const ROPE_BASE: f64 = 30.0;
pub(super) const TIME_FEATURES: usize = 32;
/// Frames further back than this, and grids finer than 2 to this power, share their features.
const DISTINCT: usize = 4;
const PLACE_FEATURES: usize = 12 + 2 * DISTINCT;

/// Cosines and sines of each time in 0..1.
pub(super) fn time_features(times: &[f64]) -> Result<Tensor> {
    let angles = times
        .iter()
        .flat_map(|time| (0..TIME_FEATURES / 2).map(move |index| time * 1.25f64.powi(index as i32)));
    let features = angles.flat_map(|angle| [angle.cos() as f32, angle.sin() as f32]);
    Ok(Tensor::from_iter(features, &Device::Cpu)?.reshape(((), TIME_FEATURES))?)
}

pub(super) fn one_hot(index: usize, count: usize) -> impl Iterator<Item = f32> {
    (0..count).map(move |place| f32::from(place == index))
}

/// Where the tokens of a sequence are: square frames, oldest first, that all cover the same picture.
pub(super) struct Frames {
    lengths: Vec<usize>,
    features: Tensor,
    rotation: Rotation,
}

impl Frames {
    /// Rotary positions are counted on the last frame's grid.
    pub fn new(sides: &[usize]) -> Result<Self> {
        let mut features = Vec::new();
        let mut positions = Vec::new();
        for (frame, &side) in sides.iter().enumerate() {
            for token in 0..side * side {
                let centre = [token / side, token % side].map(|place| (place as f64 + 0.5) / side as f64);
                positions.push(centre.map(|place| place * sides[sides.len() - 1] as f64));
                let angles =
                    centre.into_iter().flat_map(|place| [1.0, 2.0, 4.0].map(|waves| PI * waves * place));
                features.extend(angles.flat_map(|angle| [angle.cos() as f32, angle.sin() as f32]));
                for index in [sides.len() - 1 - frame, side.ilog2() as usize] {
                    features.extend(one_hot(index.min(DISTINCT - 1), DISTINCT));
                }
            }
        }
        Ok(Self {
            lengths: sides.iter().map(|side| side * side).collect(),
            features: Tensor::from_vec(features, (1, positions.len(), PLACE_FEATURES), &Device::Cpu)?,
            rotation: rotation(&Rotary::alternating(ROPE_BASE, HEAD_DIM), &positions)?,
        })
    }
}

/// The scale and shift that follow a norm.
struct Modulation([Tensor; 2]);

impl Modulation {
    fn norm(&self, x: &Tensor) -> Result<Tensor> {
        Ok(modulate(&normalise(x, false, 1e-6)?, &self.0[0], &self.0[1])?)
    }
}

struct Block {
    qkv: [Dense; 3],
    output: Dense,
    up: Dense,
    down: Dense,
}

impl Block {
    fn load(params: &Params) -> Result<Self> {
        let projection = |name| params.dense(name, [WIDTH, WIDTH], Start::Random);
        Ok(Self {
            qkv: [projection("query")?, projection("key")?, projection("value")?],
            output: params.dense("output", [WIDTH, WIDTH], Start::ZERO)?,
            up: params.dense("up", [WIDTH, 2 * WIDTH], Start::Random)?,
            down: params.dense("down", [2 * WIDTH, WIDTH], Start::ZERO)?,
        })
    }

    fn forward(
        &self,
        hidden: Tensor,
        modulations: &[Modulation],
        frames: &Frames,
        attend: impl FnOnce([&Tensor; 3]) -> Result<Tensor>,
    ) -> Result<(Tensor, [Tensor; 2])> {
        let x = modulations[0].norm(&hidden)?;
        let heads = |index: usize| split_heads(&self.qkv[index].forward(&x)?, HEAD_DIM);
        let q = rotate(&frames.rotation, &heads(0)?)?;
        let k = rotate(&frames.rotation, &heads(1)?)?;
        let attended = self.output.forward(&join_heads(attend([&q, &k, &heads(2)?.transpose(1, 2)?])?)?)?;
        let hidden = (hidden + &attended)?;
        let fed = self.down.forward(&silu(&self.up.forward(&modulations[1].norm(&hidden)?)?)?)?;
        Ok(((hidden + &fed)?, [attended, fed]))
    }
}

/// What a [`Body`] computes.
pub(crate) struct Activations {
    /// The last hidden state, normalised.
    pub features: Tensor,
    /// What attention and the feed-forward layer add in each block.
    pub branches: Vec<[Tensor; 2]>,
}

/// Blocks between a stem and a head. They share one modulation, as in PixArt.
pub(super) struct Body {
    place: Dense,
    condition: Dense,
    /// The scale and shift before attention, before the feed-forward layer, and at the end.
    modulations: Vec<[Dense; 2]>,
    blocks: Vec<Block>,
}

impl Body {
    pub fn load(params: &Params, blocks: usize, condition_width: usize) -> Result<Self> {
        let modulation = |index| {
            let layer =
                |name| params.at(format_args!("modulation.{index}")).dense(name, [WIDTH, WIDTH], Start::ZERO);
            Ok([layer("scale")?, layer("shift")?])
        };
        Ok(Self {
            place: params.dense("place", [PLACE_FEATURES, WIDTH], Start::Random)?,
            condition: params.dense("condition", [condition_width, WIDTH], Start::Random)?,
            modulations: (0..3).map(modulation).collect::<Result<_>>()?,
            blocks: (0..blocks)
                .map(|index| Block::load(&params.at("blocks").at(index)))
                .collect::<Result<_>>()?,
        })
    }

    /// From `[batch, tokens, WIDTH]` and a `[batch, width]` condition to normalised features. A frame attends to
    /// itself and to those before it.
    pub fn forward(&self, tokens: &Tensor, condition: &Tensor, frames: &Frames) -> Result<Tensor> {
        Ok(self.forward_with(tokens, condition, frames, |_, qkv| causal(qkv, &frames.lengths))?.features)
    }

    /// [`Self::forward`] with any attention, which is given the index of the block and its queries, keys and values.
    pub fn forward_with(
        &self,
        tokens: &Tensor,
        condition: &Tensor,
        frames: &Frames,
        attend: impl Fn(usize, [&Tensor; 3]) -> Result<Tensor>,
    ) -> Result<Activations> {
        let condition = silu(&self.condition.forward(condition)?)?;
        let modulation = |[scale, shift]: &[Dense; 2]| {
            Ok(Modulation([scale.forward(&condition)?, shift.forward(&condition)?]))
        };
        let modulations = self.modulations.iter().map(modulation).collect::<Result<Vec<_>>>()?;
        let mut hidden =
            (tokens + self.place.forward(&frames.features.repeat((tokens.dim(0)?, 1, 1))?)?)?;
        let mut branches = Vec::new();
        for (index, block) in self.blocks.iter().enumerate() {
            let (output, added) = block.forward(hidden, &modulations, frames, |qkv| attend(index, qkv))?;
            hidden = output;
            branches.push(added);
        }
        Ok(Activations { features: modulations[2].norm(&hidden)?, branches })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::noise::Seed;
    use crate::trained::testing::{gap, normal};

    #[test]
    fn a_later_frame_leaves_earlier_outputs_unchanged() -> Result<()> {
        let params = Params::fresh(Seed(0));
        Body::load(&params, 2, TIME_FEATURES)?;
        let body = Body::load(&params.shaken(), 2, TIME_FEATURES)?;
        let frames = Frames::new(&[2, 4, 4])?;
        let run = |first: u64, last: u64| {
            let tokens = Tensor::cat(&[normal(first, &[1, 20, WIDTH]), normal(last, &[1, 16, WIDTH])], 1)?;
            body.forward(&tokens, &time_features(&[0.3])?, &frames)
        };
        let output = run(1, 2)?;
        assert_eq!(gap(&output.narrow(1, 0, 20)?, &run(1, 3)?.narrow(1, 0, 20)?), 0.0);
        assert!(gap(&output.narrow(1, 20, 16)?, &run(3, 2)?.narrow(1, 20, 16)?) > 0.01);
        Ok(())
    }
}
