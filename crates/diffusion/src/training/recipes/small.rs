//! The losses of the parts that are whole models.

use candle_core::{Device, Tensor};

use super::{Recipe, between, mean_square_error};
use crate::error::Result;
use crate::latent::{Autoencoder, Posterior};
use crate::rows::{add_scaled, scale_rows};
use crate::trained::params::{Params, Tensors};
use crate::trained::small::{NO_SHAPE, SmallDit};
use crate::trained::{Deblurrer, FusedModel, Kind, LatentModel, PyramidModel};
use crate::training::draws::Draws;
use crate::training::pictures::{Pictures, moving_dots};

/// Sequences in a batch of the models with 16 tokens.
const BATCH: usize = 32;
const KL_WEIGHT: f64 = 1e-4;
/// The share of a bridge's batch that is at time 1, where every run starts.
const AT_THE_GIVEN: f64 = 0.15;

/// Flow matching from data at time 0 to noise at 1, with one time for each group of `slots` rows.
fn flow_loss(
    network: &SmallDit,
    data: &Tensor,
    labels: &[usize],
    slots: usize,
    draws: &mut Draws,
) -> Result<Tensor> {
    let noise = draws.normal_like(data)?;
    let times: Vec<f64> =
        draws.stratified(BATCH).into_iter().flat_map(|time| std::iter::repeat_n(time, slots)).collect();
    mean_square_error(&network.forward(&[between(data, &noise, &times)?], labels, &times)?, &(noise - data)?)
}

/// Shapes for a batch of groups, whose labels are dropped together, as guidance drops them.
fn shapes(side: usize, groups: usize, slots: usize, draws: &mut Draws) -> Result<(Tensor, Vec<usize>)> {
    let (pictures, labels) = Pictures::shapes(side)?.draw(draws, groups * slots)?;
    Ok((pictures, draws.drop_labels(labels, slots, NO_SHAPE)))
}

pub(super) struct Fused(pub Kind);

impl Recipe for Fused {
    fn loss(&mut self, _: usize, params: &Params, draws: &mut Draws) -> Result<Tensor> {
        let model = FusedModel::load(params, self.0)?;
        let (pictures, labels) = shapes(FusedModel::SIDE, BATCH, model.factor(), draws)?;
        flow_loss(&model.0, &pictures, &labels, model.factor(), draws)
    }
}

pub(super) struct Latent(pub Kind);

impl Recipe for Latent {
    fn loss(&mut self, stage: usize, params: &Params, draws: &mut Draws) -> Result<Tensor> {
        let model = LatentModel::load(params, self.0)?;
        let (pictures, labels) = shapes(LatentModel::SIDE, BATCH, model.factor(), draws)?;
        let noise = draws.normal(&model.latent_shape(BATCH))?;
        if stage > 0 {
            return flow_loss(&model.flow, &model.encode(&pictures, Some(&noise))?, &labels, 1, draws);
        }
        let Posterior { mean, deviation } = model.posterior(&pictures)?;
        let divergence =
            ((mean.sqr()? + deviation.sqr()?)?.affine(0.5, -0.5)? - deviation.log()?)?.mean_all()?;
        let error = mean_square_error(&model.reconstruct(&(mean + (deviation * noise)?)?)?, &pictures)?;
        add_scaled(&error, KL_WEIGHT, &divergence)
    }

    fn measure(&mut self, stage: usize, params: &Params, draws: &mut Draws) -> Result<Tensors> {
        if stage > 0 {
            return Ok(Tensors::new());
        }
        let (pictures, _) = shapes(LatentModel::SIDE, 512, 1, draws)?;
        let latents = LatentModel::load(params, self.0)?.posterior(&pictures)?.mean;
        let scale = latents.sqr()?.mean_all()?.to_scalar::<f32>()?.sqrt().recip();
        Ok(Tensors::from([("scale".to_owned(), Tensor::new(&[scale], &Device::Cpu)?)]))
    }
}

pub(super) struct Pyramidal(pub Kind);

impl Pyramidal {
    /// Sequences of each stage in a batch.
    fn batch(&self) -> usize {
        match self.0 {
            Kind::PyramidFlat => 12,
            Kind::PyramidVideo => 6,
            _ => 8,
        }
    }

    /// The pictures to learn, with their labels and the frames before them.
    fn examples(&self, draws: &mut Draws) -> Result<(Tensor, Vec<usize>, Vec<Tensor>)> {
        if self.0 != Kind::PyramidVideo {
            let (pictures, labels) = shapes(PyramidModel::SIDE, self.batch(), 1, draws)?;
            return Ok((pictures, labels, Vec::new()));
        }
        let frames = moving_dots(draws, self.batch(), PyramidModel::FRAMES, PyramidModel::SIDE)?;
        let frame = draws.below(frames.len());
        Ok((frames[frame].clone(), vec![0; self.batch()], frames[..frame].to_vec()))
    }

    fn stage_loss(&self, model: &PyramidModel, stage: usize, draws: &mut Draws) -> Result<Tensor> {
        let (pictures, labels, history) = self.examples(draws)?;
        let batch = self.batch();
        let side = PyramidModel::SIDE >> model.stages.level(stage);
        let [start, end] = model.stages.ends(stage, &pictures, &draws.normal(&[batch, 1, side, side])?)?;
        let mut frames = model.stages.compress(stage, &history)?;
        // Noise on the history prepares the model for the flaws of its own frames.
        let strengths: Vec<f64> = (0..batch).map(|_| draws.between(0.0, 1.0 / 3.0)).collect();
        for frame in &mut frames {
            *frame = between(frame, &draws.normal_like(frame)?, &strengths)?;
        }
        let times = draws.stratified(batch);
        frames.push(between(&start, &end, &times)?);
        mean_square_error(&model.velocity(&frames, &labels, stage, &times)?, &(end - start)?)
    }
}

impl Recipe for Pyramidal {
    fn loss(&mut self, _: usize, params: &Params, draws: &mut Draws) -> Result<Tensor> {
        let model = PyramidModel::load(params, self.0)?;
        let losses = (0..model.stages.0).map(|stage| self.stage_loss(&model, stage, draws));
        Ok(Tensor::stack(&losses.collect::<Result<Vec<_>>>()?, 0)?.mean_all()?)
    }
}

pub(super) struct Deblurring;

impl Recipe for Deblurring {
    fn loss(&mut self, _: usize, params: &Params, draws: &mut Draws) -> Result<Tensor> {
        let (sharp, _) = shapes(Deblurrer::SIDE, BATCH, 1, draws)?;
        let blurred = Deblurrer::blur(&sharp)?;
        let times: Vec<f64> =
            draws.stratified(BATCH).iter().map(|share| (share / (1.0 - AT_THE_GIVEN)).min(1.0)).collect();
        let kernels = times.iter().map(|&time| Deblurrer::BRIDGE.kernel(time));
        let mean = (scale_rows(&blurred, kernels.clone().map(|kernel| kernel.given))?
            + scale_rows(&sharp, kernels.clone().map(|kernel| kernel.clean))?)?;
        let state = (mean + scale_rows(&draws.normal_like(&sharp)?, kernels.map(|kernel| kernel.noise))?)?;
        mean_square_error(
            &Deblurrer::load(params)?.sharpen(&Tensor::cat(&[state, blurred], 1)?, &times)?,
            &sharp,
        )
    }
}
