//! Layers that the models share, named as diffusers names them.

use candle_core::Tensor;
use candle_nn::ops::{layer_norm, rms_norm};

use crate::autodiff;
use crate::error::Result;
use crate::files::matrix::Matrix;
use crate::files::weights::Weights;

/// The number of sines and cosines in the encoding of a time.
const TIME_FEATURES: usize = 256;

pub(crate) struct Linear {
    weight: Matrix,
    bias: Option<Tensor>,
}

impl Linear {
    pub fn load(weights: &Weights, inputs: usize, outputs: usize) -> Result<Self> {
        let layer = Self::without_bias(weights, inputs, outputs)?;
        Ok(Self { bias: Some(weights.tensor("bias", &[outputs])?), ..layer })
    }

    pub fn without_bias(weights: &Weights, inputs: usize, outputs: usize) -> Result<Self> {
        Ok(Self { weight: weights.matrix("weight", &[outputs, inputs])?, bias: None })
    }

    pub fn forward(&self, x: &Tensor) -> Result<Tensor> {
        let weight = self.weight.values()?;
        if x.track_op() {
            return Ok(autodiff::linear(x, &weight, self.bias.as_ref())?);
        }
        Ok(x.to_dtype(weight.dtype())?
            .contiguous()?
            .apply(&candle_nn::Linear::new(weight, self.bias.clone()))?)
    }

    /// The output for `[batch, inputs]`, as `N` parts of `[batch, 1, outputs / N]` that broadcast over tokens.
    pub fn parts<const N: usize>(&self, x: &Tensor) -> Result<[Tensor; N]> {
        let parts = self.forward(x)?.unsqueeze(1)?.chunk(N, 2)?;
        Ok(std::array::from_fn(|index| parts[index].clone()))
    }
}

/// A normalisation over the last axis: by the root mean square, or by mean and variance if it has a bias.
pub(crate) struct Norm {
    gain: Tensor,
    bias: Option<Tensor>,
    epsilon: f32,
}

impl Norm {
    pub fn rms(weights: &Weights, width: usize, epsilon: f32) -> Result<Self> {
        Ok(Self { gain: weights.tensor("weight", &[width])?, bias: None, epsilon })
    }

    pub fn layer(weights: &Weights, width: usize, epsilon: f32) -> Result<Self> {
        Ok(Self { bias: Some(weights.tensor("bias", &[width])?), ..Self::rms(weights, width, epsilon)? })
    }

    /// A layer norm with nothing learned.
    pub fn plain(weights: &Weights, width: usize) -> Result<Self> {
        let gain = Tensor::ones(width, weights.dtype(), weights.device())?;
        Ok(Self { bias: Some(gain.zeros_like()?), gain, epsilon: 1e-6 })
    }

    pub fn forward(&self, x: &Tensor) -> Result<Tensor> {
        if x.track_op() {
            let scaled =
                autodiff::normalise(x, self.bias.is_some(), self.epsilon)?.broadcast_mul(&self.gain)?;
            return Ok(self.bias.iter().try_fold(scaled, |scaled, bias| scaled.broadcast_add(bias))?);
        }
        Ok(match &self.bias {
            Some(bias) => layer_norm(&x.contiguous()?, &self.gain, bias, self.epsilon)?,
            None => rms_norm(&x.contiguous()?, &self.gain, self.epsilon)?,
        })
    }

    /// The normalised `x` times `1 + scale`.
    pub fn scaled(&self, x: &Tensor, scale: &Tensor) -> Result<Tensor> {
        Ok(self.forward(x)?.broadcast_mul(&(scale + 1.0)?)?)
    }

    /// The normalised `x` times `1 + scale`, plus `shift`: adaptive layer norm.
    pub fn modulated(&self, x: &Tensor, scale: &Tensor, shift: &Tensor) -> Result<Tensor> {
        Ok(self.scaled(x, scale)?.broadcast_add(shift)?)
    }
}

/// Two linear layers around a SiLU.
pub(crate) struct Embedder([Linear; 2]);

impl Embedder {
    pub fn load(weights: &Weights, inputs: usize, width: usize) -> Result<Self> {
        let first = Linear::load(&weights.at("linear_1"), inputs, width)?;
        Ok(Self([first, Linear::load(&weights.at("linear_2"), width, width)?]))
    }

    pub fn of_time(weights: &Weights, width: usize) -> Result<Self> {
        Self::load(weights, TIME_FEATURES, width)
    }

    pub fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.0[1].forward(&self.0[0].forward(x)?.silu()?)
    }

    /// Embeds the cosines and sines of each time.
    pub fn times(
        &self,
        times: impl IntoIterator<Item = f64>,
        device: &candle_core::Device,
    ) -> Result<Tensor> {
        let half = TIME_FEATURES / 2;
        let features = times.into_iter().flat_map(|time| {
            let angles = (0..half).map(move |index| time * 10_000f64.powf(-(index as f64) / half as f64));
            angles.clone().map(f64::cos).chain(angles.map(f64::sin)).map(|feature| feature as f32)
        });
        self.forward(&Tensor::from_iter(features, device)?.reshape(((), TIME_FEATURES))?)
    }
}

/// `[batch, tokens, heads · head_dim]` as `[batch, tokens, heads, head_dim]`.
pub(crate) fn split_heads(x: &Tensor, head_dim: usize) -> Result<Tensor> {
    Ok(x.reshape((x.dim(0)?, x.dim(1)?, (), head_dim))?)
}

/// `[batch, channels, height, width]` as tokens, each a square of side `patch`, channel by channel.
pub(crate) fn to_patches(x: &Tensor, patch: usize) -> Result<Tensor> {
    let (batch, channels, height, width) = x.dims4()?;
    let squares = x.reshape((batch, channels, height / patch, patch, width / patch, patch))?;
    Ok(squares.permute((0, 2, 4, 1, 3, 5))?.reshape((batch, (), channels * patch * patch))?)
}

/// The inverse of [`to_patches`].
pub(crate) fn from_patches(tokens: &Tensor, [rows, columns]: [usize; 2], patch: usize) -> Result<Tensor> {
    let batch = tokens.dim(0)?;
    let channels = tokens.dim(2)? / (patch * patch);
    let squares = tokens.reshape((batch, rows, columns, channels, patch, patch))?;
    Ok(squares.permute((0, 3, 1, 4, 2, 5))?.reshape((batch, channels, rows * patch, columns * patch))?)
}
