//! A small variational autoencoder with a flow on its latents, plain or as FuseBatch's autoencoder variant.
//!
//! Paper: Dao et al., "Flow Matching in Latent Space", Algorithms 3 and 4. The fused variant is Eqs. 7–8 of
//! FuseBatch's paper.

use candle_core::Tensor;

use super::fusion::Fusion;
use super::kind::Kind;
use super::network::WIDTH;
use super::params::{Dense, Params, Start};
use super::part::Part;
use super::small::{FnDenoiser, Labels, NO_SHAPE, Size, SmallDit, batch_of};
use crate::autodiff::silu;
use crate::denoiser::Denoiser;
use crate::error::{Result, require_positive};
use crate::latent::{Autoencoder, Posterior};
use crate::models::layers::{from_patches, to_patches};
use crate::process::{Convention, Direction};

/// Each square of this side is coded alone, in `CHANNELS` numbers for each picture.
const PATCH: usize = 4;
const CHANNELS: usize = 4;
const GRID: usize = LatentModel::SIDE / PATCH;

/// An [`Autoencoder`] of 16×16 shapes and its flow model. In the fused variant one latent holds two pictures.
///
/// It follows Dao et al., "Flow Matching in Latent Space".
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::trained::{Kind, LatentModel, Part};
/// use dit_kernels_diffusion::{Autoencoder, Sampler, Schedule, Seed, Solver};
///
/// let model = LatentModel::new(&Part::built_in(Kind::FuseBatchLatent)?)?;
/// let noise = Seed(1).start(&model.latent_shape(1), &Device::Cpu)?;
/// let latents = Sampler::new(Solver::Heun, Schedule::uniform(8)?).run(&mut model.denoiser(&[0, 3])?, &noise)?.sample;
/// assert_eq!(model.decode(&latents)?.dims(), [2, 1, 16, 16]);
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
pub struct LatentModel {
    fusion: Fusion,
    encoder: Dense,
    mean: Dense,
    log_deviation: Dense,
    decoder: [Dense; 2],
    output: Dense,
    scale: f64,
    pub(crate) flow: SmallDit,
}

impl LatentModel {
    /// The side of its pictures.
    pub const SIDE: usize = 16;

    /// Loads a part of the kind [`Kind::Latent`] or [`Kind::FuseBatchLatent`].
    pub fn new(part: &Part) -> Result<Self> {
        Self::load(&part.params(&[Kind::Latent, Kind::FuseBatchLatent], None)?, part.kind())
    }

    pub(crate) fn load(params: &Params, kind: Kind) -> Result<Self> {
        let slots = if kind == Kind::FuseBatchLatent { 2 } else { 1 };
        let coder = params.at("autoencoder");
        let channels = slots * CHANNELS;
        let layer = |name, sides| coder.dense(name, sides, Start::Random);
        let scale = f64::from(params.get("scale", &[1], Start::Constant(1.0))?.get(0)?.to_scalar::<f32>()?);
        require_positive("the latent scale", scale)?;
        Ok(Self {
            fusion: Fusion::load(&coder, slots, [PATCH * PATCH, WIDTH])?,
            encoder: layer("encoder", [WIDTH, WIDTH])?,
            mean: layer("mean", [WIDTH, channels])?,
            log_deviation: coder.dense("log_deviation", [WIDTH, channels], Start::ZERO)?,
            decoder: [layer("decoder.0", [channels, WIDTH])?, layer("decoder.1", [WIDTH, WIDTH])?],
            output: layer("output", [WIDTH, PATCH * PATCH])?,
            scale,
            flow: SmallDit::load(
                &params.at("flow"),
                Size { channels: [channels; 2], labels: slots, ..Size::plain(1) },
            )?,
        })
    }

    /// The pictures in one latent.
    pub fn factor(&self) -> usize {
        self.flow.size.labels
    }

    /// The shape of a batch of `count` latents.
    pub fn latent_shape(&self, count: usize) -> [usize; 4] {
        [count, self.factor() * CHANNELS, GRID, GRID]
    }

    /// The flow, with a label for each picture.
    pub fn denoiser(&self, labels: &[usize]) -> Result<impl Denoiser + use<'_>> {
        let labels = Labels::new(labels, self.factor(), NO_SHAPE)?;
        Ok(FnDenoiser::new(Convention::flow(Direction::NoiseAtOne), move |x, query| {
            self.flow.forward(
                std::slice::from_ref(x),
                &labels.of_rows(x, &self.latent_shape(1)[1..], query)?,
                query.times,
            )
        }))
    }
}

impl Autoencoder for LatentModel {
    fn posterior(&self, images: &Tensor) -> Result<Posterior> {
        let images = batch_of("the shape of the pictures", images, &[1, Self::SIDE, Self::SIDE])?;
        let fused = silu(&self.fusion.fuse(&to_patches(&images, PATCH)?)?)?;
        let features = silu(&self.encoder.forward(&fused)?)?;
        let on_grid = |layer: &Dense| from_patches(&layer.forward(&features)?, [GRID; 2], 1);
        Ok(Posterior { mean: on_grid(&self.mean)?, deviation: (on_grid(&self.log_deviation)? - 2.0)?.exp()? })
    }

    fn reconstruct(&self, unscaled: &Tensor) -> Result<Tensor> {
        let codes =
            to_patches(&batch_of("the shape of the latents", unscaled, &self.latent_shape(1)[1..])?, 1)?;
        let features = self.decoder[1].forward(&silu(&self.decoder[0].forward(&codes)?)?)?;
        from_patches(&self.output.forward(&silu(&self.fusion.unfuse(&features)?)?)?, [GRID; 2], PATCH)
    }

    fn scale(&self) -> f64 {
        self.scale
    }
}
