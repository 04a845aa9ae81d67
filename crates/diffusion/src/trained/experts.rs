//! LoRA experts on a frozen model's self-attention, chosen by the interval of noise.

use std::ops::Range;

use candle_core::{Device, Tensor};

use super::params::{Dense, Params, Start};
use crate::error::Result;
use crate::models::class_model::ClassModel;
use crate::transformer::stages::Projection;

/// Noise levels are counted in this many steps, from 1.
const TRAINING_STEPS: usize = 1000;
/// A short run draws too few times to train a row of the router's table for every step.
const ROUTER_BINS: usize = 10;
const PROJECTIONS: [(Projection, &str); 4] = [
    (Projection::Query, "query"),
    (Projection::Key, "key"),
    (Projection::Value, "value"),
    (Projection::Output, "output"),
];

/// Which of `count` equal intervals holds a training step. Both the interval and its expert count from 0.
fn interval(step: usize, count: usize) -> usize {
    (step * count).div_ceil(TRAINING_STEPS) - 1
}

/// The experts of one linear layer.
struct Layer {
    /// The two LoRA factors of each scale, `[experts, rank, inputs]` and `[experts, outputs, rank]`.
    factors: Vec<[Tensor; 2]>,
    /// The gates of the coarser scales, from the mean token and from the time.
    router: Option<(Dense, Tensor)>,
}

/// The experts of the self-attention projections in a range of blocks.
pub(crate) struct Experts {
    blocks: Range<usize>,
    layers: Vec<Layer>,
}

/// Which experts act.
#[derive(Clone, Copy)]
pub(crate) enum Mix {
    /// The experts of one scale, at full weight.
    Scale(usize),
    /// The core at full weight, and the others as the router says.
    Routed,
}

impl Experts {
    pub(super) fn load(
        params: &Params,
        model: &ClassModel,
        blocks: Range<usize>,
        scales: &[usize],
        rank: usize,
    ) -> Result<Self> {
        let widths = model.transformer().widths();
        let mut layers = Vec::new();
        for (block, (projection, name)) in
            blocks.clone().flat_map(|block| PROJECTIONS.map(|entry| (block, entry)))
        {
            let name = format!("{block}.{name}");
            let inputs = widths.hidden;
            let outputs =
                if matches!(projection, Projection::Key | Projection::Value) { widths.keys } else { inputs };
            let stacked = |scale: usize, factor, shape: [usize; 2], start| {
                let of_expert = |expert| {
                    params.at(format_args!("experts.{scale}.{expert}.{name}")).get(factor, &shape, start)
                };
                Ok::<_, crate::Error>(Tensor::stack(
                    &(0..scales[scale]).map(of_expert).collect::<Result<Vec<_>>>()?,
                    0,
                )?)
            };
            let factors = |scale| {
                Ok([
                    stacked(scale, "down", [rank, inputs], Start::Random)?,
                    stacked(scale, "up", [outputs, rank], Start::ZERO)?,
                ])
            };
            let router = params.at("router").at(&name);
            let gates = scales.len() - 1;
            let router = match gates {
                0 => None,
                _ => Some((
                    router.dense("tokens", [inputs, gates], Start::ZERO)?,
                    router.get("times", &[ROUTER_BINS, gates], Start::ZERO)?,
                )),
            };
            layers.push(Layer { factors: (0..scales.len()).map(factors).collect::<Result<_>>()?, router });
        }
        Ok(Self { blocks, layers })
    }

    /// The adapters for rows at these times of the model, which has noise at time 0.
    pub fn at(&self, times: &[f64], mix: Mix) -> Adapters<'_> {
        let step =
            |time: &f64| (((1.0 - time) * TRAINING_STEPS as f64).round() as usize).clamp(1, TRAINING_STEPS);
        Adapters { experts: self, steps: times.iter().map(step).collect(), mix }
    }
}

/// Experts, with the training step of each row of a batch.
pub(crate) struct Adapters<'a> {
    experts: &'a Experts,
    steps: Vec<usize>,
    mix: Mix,
}

impl Adapters<'_> {
    pub(super) fn apply(
        &self,
        block: usize,
        projection: Projection,
        input: &Tensor,
        output: Tensor,
    ) -> Result<Tensor> {
        if !self.experts.blocks.contains(&block) {
            return Ok(output);
        }
        let layer = &self.experts.layers
            [(block - self.experts.blocks.start) * PROJECTIONS.len() + projection as usize];
        let correction = |scale: usize, gate: Option<Tensor>| {
            let [down, up] = &layer.factors[scale];
            let mut narrow = input.matmul(&self.by_interval(down)?.t()?)?;
            if let Some(gate) = gate {
                narrow = narrow.broadcast_mul(&gate)?;
            }
            Ok::<_, crate::Error>(narrow.matmul(&self.by_interval(up)?.t()?)?)
        };
        match (self.mix, &layer.router) {
            (Mix::Scale(scale), _) => Ok((output + correction(scale, None)?)?),
            (Mix::Routed, None) => Ok((output + correction(0, None)?)?),
            (Mix::Routed, Some((from_tokens, from_times))) => {
                let gates =
                    (from_tokens.forward(&input.mean(1)?)? + self.by_interval(from_times)?)?.unsqueeze(1)?;
                (1..layer.factors.len()).try_fold((output + correction(0, None)?)?, |sum, scale| {
                    Ok((sum + correction(scale, Some(gates.narrow(2, scale - 1, 1)?))?)?)
                })
            }
        }
    }

    /// For each row of the batch, the entry of `table` whose interval holds its step.
    fn by_interval(&self, table: &Tensor) -> Result<Tensor> {
        let count = table.dim(0)?;
        let rows = self.steps.iter().map(|&step| interval(step, count) as u32);
        Ok(table.contiguous()?.index_select(&Tensor::from_iter(rows, &Device::Cpu)?, 0)?)
    }
}

#[cfg(test)]
mod tests {
    use super::interval;

    #[test]
    fn each_step_selects_one_expert() {
        assert_eq!([1, 125, 126, 1000].map(|step| interval(step, 8)), [0, 0, 1, 7]);
        assert_eq!(interval(280, 25), 6);
    }
}
