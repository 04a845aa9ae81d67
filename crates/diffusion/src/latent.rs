//! Flow matching in an autoencoder's latent space, and conditioning by extra channels.
//!
//! Paper: Dao et al., "Flow Matching in Latent Space", Eqs. 8–9 (the loss) and Section 4.2 (conditions).

use candle_core::{DType, Tensor};

use crate::denoiser::{Denoiser, Query, Run};
use crate::error::{Error, Result, require};
use crate::process::{Convention, Direction, Prediction, Process};
use crate::rows::{mean_squares, scale_rows, select_rows};

/// The distribution that an encoder gives an image, before scaling.
#[derive(Debug, Clone)]
pub struct Posterior {
    /// Its mean.
    pub mean: Tensor,
    /// Its standard deviation, element by element.
    pub deviation: Tensor,
}

/// A frozen autoencoder. Images and latents are `[batch, channels, height, width]`, and images lie in −1..1.
pub trait Autoencoder {
    /// Runs the encoder, without the shift and the scale.
    fn posterior(&self, images: &Tensor) -> Result<Posterior>;

    /// Runs the decoder on latents whose scale and shift have been undone.
    fn reconstruct(&self, unscaled: &Tensor) -> Result<Tensor>;

    /// The factor that brings the latents to about unit variance.
    fn scale(&self) -> f64;

    /// What is subtracted before scaling.
    fn shift(&self) -> f64 {
        0.0
    }

    /// The scaled latents of `images`: a draw, given standard normal `noise`, and otherwise the mean.
    fn encode(&self, images: &Tensor, noise: Option<&Tensor>) -> Result<Tensor> {
        let Posterior { mean, deviation } = self.posterior(images)?;
        let unscaled = match noise {
            Some(noise) => (mean + (deviation * noise)?)?,
            None => mean,
        };
        Ok(((unscaled - self.shift())? * self.scale())?)
    }

    /// The images of scaled `latents`.
    fn decode(&self, latents: &Tensor) -> Result<Tensor> {
        self.reconstruct(&((latents / self.scale())? + self.shift())?)
    }
}

/// The autoencoder of a model that works on pixels: it changes nothing.
#[derive(Debug, Clone, Copy)]
pub struct Pixels;

impl Autoencoder for Pixels {
    fn posterior(&self, images: &Tensor) -> Result<Posterior> {
        Ok(Posterior { mean: images.clone(), deviation: images.zeros_like()? })
    }

    fn reconstruct(&self, unscaled: &Tensor) -> Result<Tensor> {
        Ok(unscaled.clone())
    }

    fn scale(&self) -> f64 {
        1.0
    }
}

/// A model that was trained with a condition in extra input channels, after those of the state.
///
/// Both guidance branches get the condition. Output channels beyond the state's are dropped.
pub struct Conditioned<D> {
    model: D,
    channels: Tensor,
}

impl<D: Denoiser> Conditioned<D> {
    /// Conditions `model` on `channels` as they are, such as a layout's features: one row a sample, at the size of the latents.
    pub fn new(model: D, channels: Tensor) -> Self {
        Self { model, channels }
    }

    /// Conditions `model` on the latents of `images`.
    pub fn on_image(model: D, autoencoder: &dyn Autoencoder, images: &Tensor) -> Result<Self> {
        Ok(Self::new(model, autoencoder.encode(images, None)?))
    }

    /// For inpainting: conditions `model` on the latents of the masked `images`, then the mask at their size.
    ///
    /// `mask` is `[batch, 1, height, width]`, with 1 where the image is to be filled in and 0 where it is known.
    pub fn on_mask(model: D, autoencoder: &dyn Autoencoder, images: &Tensor, mask: &Tensor) -> Result<Self> {
        let (batch, _, height, width) = images.dims4()?;
        require_shape("the mask's shape", mask.dims(), &[batch, 1, height, width])?;
        let mask = mask.to_dtype(images.dtype())?;
        let latents = autoencoder.encode(&images.broadcast_mul(&(1.0 - &mask)?)?, None)?;
        let small = mask.interpolate2d(latents.dim(2)?, latents.dim(3)?)?.to_dtype(latents.dtype())?;
        Ok(Self::new(model, Tensor::cat(&[latents, small], 1)?))
    }
}

impl<D: Denoiser> Denoiser for Conditioned<D> {
    fn convention(&self) -> Convention {
        self.model.convention()
    }

    fn predict(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Tensor> {
        let (_, channels, height, width) = x.dims4()?;
        let (rows, extra, ..) = self.channels.dims4()?;
        let samples = query.samples.iter().map(|sample| sample + 1).fold(rows, usize::max);
        require_shape("the condition's shape", self.channels.dims(), &[samples, extra, height, width])?;
        let condition = select_rows(&self.channels, query.samples)?.to_dtype(x.dtype())?;
        Ok(self.model.predict(&Tensor::cat(&[x, &condition], 1)?, query)?.narrow(1, 0, channels)?)
    }

    fn begin(&mut self, run: &Run<'_>) -> Result<()> {
        self.model.begin(run)
    }
}

fn require_shape(name: &str, found: &[usize], expected: &[usize]) -> Result<()> {
    require(found == expected, name, format_args!("{found:?}"), format_args!("{expected:?}"))
}

/// A flow model's mean squared velocity error on each row of `data`, mixed with `noise` at that row's noise level.
pub fn flow_matching_loss(
    model: &mut dyn Denoiser,
    data: &Tensor,
    noise: &Tensor,
    levels: &[f64],
) -> Result<Vec<f64>> {
    let Convention { process: process @ Process::Flow(direction), prediction: Prediction::Velocity } =
        model.convention()
    else {
        return Err(Error::incompatible("the flow-matching loss needs a flow that predicts its velocity"));
    };
    require_shape("the noise's shape", noise.dims(), data.dims())?;
    require(levels.len() == data.dim(0)?, "the number of levels", levels.len(), "one for each row")?;
    let towards_noise = (noise - data)?;
    let x = (data + scale_rows(&towards_noise, levels.iter().copied())?)?;
    let times: Vec<f64> = levels.iter().map(|&level| process.time(level)).collect();
    let samples: Vec<usize> = (0..levels.len()).collect();
    let target = if direction == Direction::NoiseAtOne { towards_noise } else { towards_noise.neg()? };
    let velocity = model.predict(&x, &Query::new(&times, &samples))?;
    mean_squares(&(velocity.to_dtype(DType::F64)? - target.to_dtype(DType::F64)?)?)
}
