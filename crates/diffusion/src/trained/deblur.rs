//! A bridge from blurred pictures to sharp ones.
//!
//! It is trained with Eq. 10 of the bridge sampler's paper, unweighted; see `solvers/stochastic_start.rs`.

use candle_core::{Device, Tensor};

use super::kind::Kind;
use super::params::Params;
use super::part::Part;
use super::small::{FnDenoiser, Labels, Size, SmallDit, batch_of};
use crate::bridge::Bridge;
use crate::denoiser::Denoiser;
use crate::error::Result;
use crate::latent::Conditioned;
use crate::process::{Convention, Prediction, Process};

/// Blurring keeps the mean of each square of this side.
const FACTOR: usize = 4;
const SIDE: usize = Deblurrer::SIDE;

/// A Brownian bridge that sharpens 16×16 shapes, for [`Solver::BridgeDenoised`](crate::Solver::BridgeDenoised).
///
/// ```
/// use dit_kernels_diffusion::trained::{Deblurrer, Kind, Part};
/// use dit_kernels_diffusion::training::Pictures;
/// use dit_kernels_diffusion::{Sampler, Schedule, Seed, Solver};
///
/// let model = Deblurrer::new(&Part::built_in(Kind::Bridge)?)?;
/// let blurred = Deblurrer::blur(&Pictures::shapes(16)?.sample(Seed(1), 2)?.0)?;
/// let outcome = Sampler::new(Solver::BridgeDenoised, Schedule::uniform(5)?).run(&mut model.denoiser(&blurred)?, &blurred)?;
/// assert_eq!(outcome.evaluations, 8.0);
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
pub struct Deblurrer(SmallDit);

impl Deblurrer {
    /// The side of its pictures.
    pub const SIDE: usize = 16;
    /// The process that it is trained on.
    pub const BRIDGE: Bridge = Bridge::Brownian { volatility: 0.5 };

    /// Loads a part of the kind [`Kind::Bridge`].
    pub fn new(part: &Part) -> Result<Self> {
        Self::load(&part.params(&[Kind::Bridge], None)?)
    }

    pub(crate) fn load(params: &Params) -> Result<Self> {
        SmallDit::load(params, Size { channels: [2, 1], ..Size::plain(FACTOR) }).map(Self)
    }

    /// The blur that it undoes: means of 4×4 squares, enlarged again bilinearly.
    pub fn blur(pictures: &Tensor) -> Result<Tensor> {
        let pictures = batch_of("the shape of the pictures", pictures, &[1, SIDE, SIDE])?;
        let weight = |entry: usize| {
            let place = ((entry / SIDE) as f32 + 0.5) / FACTOR as f32 - 0.5;
            let distance = place.clamp(0.0, (SIDE / FACTOR - 1) as f32) - (entry % SIDE / FACTOR) as f32;
            (1.0 - distance.abs()).max(0.0) / FACTOR as f32
        };
        let along_axis =
            Tensor::from_iter((0..SIDE * SIDE).map(weight), &Device::Cpu)?.reshape((SIDE, SIDE))?;
        Ok(along_axis.broadcast_matmul(&pictures)?.broadcast_matmul(&along_axis.t()?)?)
    }

    /// The model for these `blurred` pictures, which are also the start of the run.
    pub fn denoiser(&self, blurred: &Tensor) -> Result<impl Denoiser + use<'_>> {
        let blurred = batch_of("the shape of the blurred pictures", blurred, &[1, SIDE, SIDE])?;
        let labels = Labels::of_shapes(&vec![0; blurred.dim(0)?])?;
        let convention = Convention { process: Process::Bridge(Self::BRIDGE), prediction: Prediction::Clean };
        let model = FnDenoiser::new(convention, move |joined, query| {
            labels.of_rows(joined, &[2, SIDE, SIDE], query)?;
            self.sharpen(joined, query.times)
        });
        Ok(Conditioned::new(model, blurred))
    }

    /// The clean estimate, from the state and the blurred picture as two channels.
    pub(crate) fn sharpen(&self, joined: &Tensor, times: &[f64]) -> Result<Tensor> {
        let change = self.0.forward(std::slice::from_ref(joined), &vec![0; times.len()], times)?;
        Ok((change.to_dtype(joined.dtype())? + joined.narrow(1, 0, 1)?)?)
    }
}
