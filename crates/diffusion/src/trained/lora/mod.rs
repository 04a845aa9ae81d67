//! TimeStep Master: a LoRA expert for each interval of noise, at several scales, with a router over the coarser ones.
//!
//! Paper: "TimeStep Master: Asymmetrical Mixture of Timestep LoRA Experts for Versatile and Efficient Diffusion
//! Models in Vision", Eqs. 5–6 (the router) and Eq. 7 (the active expert).

#[cfg(test)]
mod tests;

use candle_core::Tensor;

use super::experts::{Experts, Mix};
use super::frozen::{Evaluation, labels_for, sample_shape};
use super::kind::Kind;
use super::params::Params;
use super::part::Part;
use super::small::FnDenoiser;
use crate::denoiser::Denoiser;
use crate::error::Result;
use crate::models::class_model::ClassModel;
use crate::transformer::stages::Transformer;

const RANK: usize = 4;

/// The number of experts at each scale, from the finest, which is the core.
pub(crate) fn scales(kind: Kind) -> &'static [usize] {
    if kind == Kind::TimestepLora { &[4, 1] } else { &[1] }
}

/// A frozen model with LoRA experts on its self-attention. The built-in ones draw [`outlines`](super::outlines).
///
/// It follows "TimeStep Master: Asymmetrical Mixture of Timestep LoRA Experts for Versatile and Efficient Diffusion
/// Models in Vision".
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::trained::{Kind, Part, TimestepLora};
/// use dit_kernels_diffusion::{ClassModel, Sampler, Schedule, Seed, Solver};
///
/// let model = ClassModel::demo(&Device::Cpu)?;
/// let lora = TimestepLora::new(&Part::built_in(Kind::TimestepLora)?, &model)?;
/// let noise = Seed(1).start(&[1, 1, 28, 28], &Device::Cpu)?;
/// Sampler::new(Solver::Euler, Schedule::uniform(4)?).run(&mut lora.denoiser(&[7])?, &noise)?;
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
pub struct TimestepLora<'a> {
    model: &'a ClassModel,
    experts: Experts,
    pub(crate) mix: Mix,
}

impl<'a> TimestepLora<'a> {
    /// Loads a part of the kind [`Kind::TimestepLora`] or [`Kind::PlainLora`] that belongs to `model`.
    pub fn new(part: &Part, model: &'a ClassModel) -> Result<Self> {
        Self::load(&part.params(&[Kind::TimestepLora, Kind::PlainLora], Some(model))?, part.kind(), model)
    }

    pub(crate) fn load(params: &Params, kind: Kind, model: &'a ClassModel) -> Result<Self> {
        let rank = RANK * scales(Kind::TimestepLora)[0] / scales(kind)[0];
        let blocks = 0..model.transformer().geometry().blocks;
        Ok(Self {
            model,
            experts: Experts::load(params, model, blocks, scales(kind), rank)?,
            mix: Mix::Routed,
        })
    }

    /// Uses the core experts alone.
    pub fn without_router(self) -> Self {
        Self { mix: Mix::Scale(0), ..self }
    }

    /// The adapted model, with a label for each sample.
    pub fn denoiser(&self, labels: &[usize]) -> Result<impl Denoiser + use<'_, 'a>> {
        let labels = labels_for(self.model, labels)?;
        Ok(FnDenoiser::new(self.model.transformer().convention(), move |x, query| {
            self.predict(x, &labels.of_rows(x, &sample_shape(self.model), query)?, query.times)
        }))
    }

    pub(crate) fn predict(&self, x: &Tensor, labels: &[usize], times: &[f64]) -> Result<Tensor> {
        Evaluation::new(self.model, labels, times)?.whole(x, Some(&self.experts.at(times, self.mix)))
    }
}
