//! LoRAs learn to draw outlines: each expert alone on its interval, and then the routers.
//!
//! These are the two stages of TimeStep Master's paper, with the loss of Eq. 4.

use candle_core::Tensor;

use super::{Base, Recipe, Stage, between, mean_square_error};
use crate::error::Result;
use crate::trained::experts::Mix;
use crate::trained::lora::scales;
use crate::trained::params::Params;
use crate::trained::{Kind, TimestepLora, outlines};
use crate::training::draws::Draws;

const BATCH: usize = 3;
/// The updates of each core expert, and of the rival.
const STEPS: usize = 720;
/// The updates of the context expert and of the routers, which add little. In revision 0, those of every stage.
const FEW_STEPS: usize = 120;
const RATE: f64 = 0.02;

/// The scale and the number of each expert.
fn experts(kind: Kind) -> impl Iterator<Item = (usize, usize)> {
    scales(kind).iter().enumerate().flat_map(|(scale, &count)| (0..count).map(move |expert| (scale, expert)))
}

pub(super) fn stages(kind: Kind, revision: u32) -> Vec<Stage> {
    let of_expert = |(scale, expert)| {
        let name = format!("expert {} of {}", expert + 1, scales(Kind::TimestepLora)[scale]);
        let steps = if scale == 0 && revision > 0 { STEPS } else { FEW_STEPS };
        Stage::new(&name, &format!("experts.{scale}.{expert}."), steps, RATE)
    };
    let router = Stage::new("routers", "router.", FEW_STEPS, RATE / 4.0);
    if kind == Kind::TimestepLora {
        experts(kind).map(of_expert).chain([router]).collect()
    } else {
        vec![Stage::new("LoRA", "experts.", STEPS, RATE / 2.0)]
    }
}

pub(super) struct Outlining<'a> {
    pub base: Base<'a>,
    pub kind: Kind,
}

impl Recipe for Outlining<'_> {
    fn loss(&mut self, stage: usize, params: &Params, draws: &mut Draws) -> Result<Tensor> {
        let mut lora = TimestepLora::load(params, self.kind, self.base.model)?;
        let mut levels = draws.stratified(BATCH);
        if let Some((scale, expert)) = experts(self.kind).nth(stage) {
            lora.mix = Mix::Scale(scale);
            levels
                .iter_mut()
                .for_each(|level| *level = (expert as f64 + *level) / scales(self.kind)[scale] as f64);
        }
        let (pictures, labels) = self.base.labelled(BATCH, draws)?;
        let data = outlines(&pictures)?;
        let noise = draws.normal_like(&pictures)?;
        let times: Vec<f64> = levels.iter().map(|level| 1.0 - level).collect();
        mean_square_error(&lora.predict(&between(&noise, &data, &times)?, &labels, &times)?, &(data - noise)?)
    }
}
