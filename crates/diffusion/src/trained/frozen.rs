//! One evaluation of a frozen class model, stage by stage, through which gradients can pass.

use std::ops::Range;

use candle_core::Tensor;

use super::attention::{dense, rotate, rotation};
use super::experts::Adapters;
use super::network::{Body, Frames, TIME_FEATURES, WIDTH, time_features};
use super::params::{Dense, Params, Start};
use super::small::Labels;
use crate::error::{Result, require};
use crate::models::class_model::ClassModel;
use crate::models::next_dit::NextDit;
use crate::transformer::layer_attention::join_heads;
use crate::transformer::rotary::{Rotation, positions};
use crate::transformer::stages::{Attend, Context, Projection, Transformer};

/// The channels, height and width that the model was trained on.
pub(crate) fn sample_shape(model: &ClassModel) -> [usize; 3] {
    let geometry = model.transformer().geometry();
    let [height, width] = geometry.native_grid.map(|tokens| tokens * geometry.patch);
    [geometry.channels, height, width]
}

pub(super) fn labels_for(model: &ClassModel, labels: &[usize]) -> Result<Labels> {
    Labels::new(labels, 1, model.classes().len())
}

pub(crate) struct Evaluation<'a> {
    pub(super) model: &'a NextDit,
    pub(super) context: Context,
    pub(super) rotation: Rotation,
    pub(super) times: Vec<f64>,
}

impl<'a> Evaluation<'a> {
    /// Binds `model` to a label and a time for each row. The label after the classes is that of no class.
    pub fn new(model: &'a ClassModel, labels: &[usize], times: &[f64]) -> Result<Self> {
        let prompt = model.prompt(labels)?;
        let model = model.transformer();
        require(
            prompt.tokens.device().is_cpu(),
            "the model's device",
            "a GPU",
            "the CPU for a trained method",
        )?;
        let grid = model.geometry().native_grid;
        Ok(Self {
            model,
            context: model.context(prompt, times, grid)?,
            rotation: rotation(&model.geometry().rotary, &positions(0, grid))?,
            times: times.to_vec(),
        })
    }

    pub fn depth(&self) -> usize {
        self.model.geometry().blocks
    }

    pub fn embed(&self, x: &Tensor) -> Result<Tensor> {
        self.model.embed(x, &self.context)
    }

    pub fn blocks(
        &self,
        mut range: Range<usize>,
        hidden: Tensor,
        adapters: Option<&Adapters<'_>>,
    ) -> Result<Tensor> {
        range.try_fold(hidden, |hidden, block| {
            self.model.block(
                block,
                &hidden,
                &self.context,
                &mut DenseAttention { rotation: &self.rotation, adapters, block },
            )
        })
    }

    /// The last block's output.
    pub fn features(&self, x: &Tensor, adapters: Option<&Adapters<'_>>) -> Result<Tensor> {
        self.blocks(0..self.depth(), self.embed(x)?, adapters)
    }

    pub fn head(&self, hidden: &Tensor) -> Result<Tensor> {
        self.model.head(hidden, &self.context)
    }

    pub fn whole(&self, x: &Tensor, adapters: Option<&Adapters<'_>>) -> Result<Tensor> {
        self.head(&self.features(x, adapters)?)
    }
}

/// Dense attention, and any LoRA, for one block.
struct DenseAttention<'a> {
    rotation: &'a Rotation,
    adapters: Option<&'a Adapters<'a>>,
    block: usize,
}

impl Attend for DenseAttention<'_> {
    fn among_tokens(&mut self, q: &Tensor, k: &Tensor, v: &Tensor) -> Result<Tensor> {
        join_heads(dense([&rotate(self.rotation, q)?, &rotate(self.rotation, k)?, &v.transpose(1, 2)?])?)
    }

    fn to_caption(&mut self, q: &Tensor, k: &Tensor, v: &Tensor, _: &[usize]) -> Result<Tensor> {
        to_class_caption(self.rotation, [q, k, v])
    }

    fn adapt(&self, projection: Projection, input: &Tensor, output: Tensor) -> Result<Tensor> {
        match self.adapters {
            Some(adapters) => adapters.apply(self.block, projection, input, output),
            None => Ok(output),
        }
    }
}

/// Cross-attention to a class's caption, which has no padding.
pub(super) fn to_class_caption(rotation: &Rotation, [q, k, v]: [&Tensor; 3]) -> Result<Tensor> {
    join_heads(dense([&rotate(rotation, q)?, &k.transpose(1, 2)?, &v.transpose(1, 2)?])?)
}

/// One trained block beside the frozen model, which shares its embedding of the time and the class.
pub(super) struct SideBlock {
    input: Dense,
    body: Body,
    output: Dense,
}

impl SideBlock {
    pub fn load(
        params: &Params,
        model: &ClassModel,
        [inputs, outputs]: [usize; 2],
        last: Start,
    ) -> Result<Self> {
        Ok(Self {
            input: params.dense("input", [inputs, WIDTH], Start::Random)?,
            body: Body::load(params, 1, TIME_FEATURES + model.transformer().widths().modulation)?,
            output: params.dense("output", [WIDTH, outputs], last)?,
        })
    }

    pub fn forward(&self, tokens: &Tensor, evaluation: &Evaluation<'_>) -> Result<Tensor> {
        let condition =
            Tensor::cat(&[&time_features(&evaluation.times)?, &evaluation.context.modulation], 1)?;
        let frames = Frames::new(&[evaluation.context.grid[0]])?;
        self.output.forward(&self.body.forward(&self.input.forward(tokens)?, &condition, &frames)?)
    }
}

/// The bins of the curves over time that parts record.
pub(crate) const TIME_BINS: usize = 16;

/// The value of a curve of [`TIME_BINS`] at a time in 0..1.
pub(super) fn at_time(curve: &[f32], time: f64) -> f64 {
    curve[((time * curve.len() as f64) as usize).min(curve.len() - 1)].into()
}
