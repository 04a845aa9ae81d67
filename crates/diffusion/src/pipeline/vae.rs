//! diffusers' `AutoencoderKL`.

use candle_core::{DType, Device, Tensor};
use candle_nn::{Conv2d, Conv2dConfig, Module, conv2d};
use candle_transformers::models::z_image::vae::{Decoder, Encoder, VaeConfig};
use serde::Deserialize;

use super::tiling::{OVERLAP_DIVISOR, by_tiles};
use crate::error::{Result, require, require_positive};
use crate::files::config::{self, require_size};
use crate::files::folder::Folder;
use crate::files::weights::{DIFFUSERS_STEM, Weights};
use crate::latent::{Autoencoder, Posterior};

/// The range that diffusers holds the logarithm of the variance in.
const LOG_VARIANCE: [f64; 2] = [-30.0, 20.0];
const COLOURS: usize = 3;

#[derive(Deserialize)]
struct Config {
    latent_channels: usize,
    block_out_channels: Vec<usize>,
    layers_per_block: usize,
    norm_num_groups: usize,
    act_fn: String,
    scaling_factor: f64,
    shift_factor: Option<f64>,
    use_quant_conv: Option<bool>,
    use_post_quant_conv: Option<bool>,
}

impl Config {
    fn pixels_per_latent(&self) -> usize {
        1 << (self.block_out_channels.len() - 1)
    }

    fn validate(&self) -> Result<()> {
        let stages = self.block_out_channels.len();
        require((1..=7).contains(&stages), "the length of block_out_channels", stages, "1 to 7")?;
        self.block_out_channels.iter().try_for_each(|&width| require_size("block_out_channels", width))?;
        require_size("latent_channels", self.latent_channels)?;
        require_size("layers_per_block", self.layers_per_block)?;
        let groups = self.norm_num_groups;
        let divides = self.block_out_channels.iter().all(|width| width.is_multiple_of(groups));
        require(divides, "norm_num_groups", groups, "a divisor of block_out_channels")?;
        require(matches!(self.act_fn.as_str(), "silu" | "swish"), "act_fn", &self.act_fn, "silu")?;
        require_positive("scaling_factor", self.scaling_factor)
    }
}

/// A checked autoencoder that has not been loaded.
pub(super) struct VaeFiles {
    config: Config,
    weights: Weights,
}

impl VaeFiles {
    pub fn open(folder: &Folder, device: &Device) -> Result<Self> {
        let config = config::of_class(folder, "config.json", "AutoencoderKL", Config::validate)?;
        let weights = Weights::open(folder, DIFFUSERS_STEM, device)?;
        Vae::load(&config, &weights.dry_run())?;
        weights.require_all_used()?;
        Ok(Self { config, weights })
    }

    pub fn latent_channels(&self) -> usize {
        self.config.latent_channels
    }

    pub fn pixels_per_latent(&self) -> usize {
        self.config.pixels_per_latent()
    }

    pub fn load(&self) -> Result<Vae> {
        Vae::load(&self.config, &self.weights)
    }
}

/// The autoencoder of a [`FluxPipeline`](crate::FluxPipeline). It takes and gives f32.
pub struct Vae {
    encoder: Encoder,
    decoder: Decoder,
    after_encoder: Option<Conv2d>,
    before_decoder: Option<Conv2d>,
    scale: f64,
    shift: f64,
    dtype: DType,
    pixels_per_latent: usize,
    /// The side of a tile in pixels. Without tiling, one that no picture exceeds.
    tile: usize,
}

impl Vae {
    /// Encodes and decodes a picture that is larger than `pixels` on either side in overlapping tiles of that side,
    /// as diffusers' `enable_tiling` does. That bounds the memory, and changes the result a little.
    pub fn tiled(self, pixels: usize) -> Result<Self> {
        let unit = OVERLAP_DIVISOR * self.pixels_per_latent;
        let valid = pixels > 0 && pixels.is_multiple_of(unit);
        require(
            valid,
            "the side of the autoencoder's tiles",
            pixels,
            format_args!("a positive multiple of {unit}"),
        )?;
        Ok(Self { tile: pixels, ..self })
    }

    fn load(config: &Config, weights: &Weights) -> Result<Self> {
        let builder = weights.builder();
        let latent_channels = config.latent_channels;
        let sizes = VaeConfig {
            in_channels: COLOURS,
            out_channels: COLOURS,
            latent_channels,
            block_out_channels: config.block_out_channels.clone(),
            layers_per_block: config.layers_per_block,
            norm_num_groups: config.norm_num_groups,
            ..VaeConfig::default()
        };
        let mixer = |used: Option<bool>, name, width| {
            let load = || conv2d(width, width, 1, Conv2dConfig::default(), builder.pp(name));
            used.unwrap_or(true).then(load).transpose()
        };
        Ok(Self {
            encoder: Encoder::new(&sizes, builder.pp("encoder"))?,
            decoder: Decoder::new(&sizes, builder.pp("decoder"))?,
            after_encoder: mixer(config.use_quant_conv, "quant_conv", 2 * latent_channels)?,
            before_decoder: mixer(config.use_post_quant_conv, "post_quant_conv", latent_channels)?,
            scale: config.scaling_factor,
            shift: config.shift_factor.unwrap_or(0.0),
            dtype: weights.dtype(),
            pixels_per_latent: config.pixels_per_latent(),
            tile: usize::MAX,
        })
    }

    /// Applies `network` sample by sample and tile by tile, since one large picture already takes gigabytes.
    fn each(
        &self,
        batch: &Tensor,
        tile_sides: [usize; 2],
        network: impl Fn(&Tensor) -> candle_core::Result<Tensor>,
    ) -> Result<Tensor> {
        let on_tile = |tile: &Tensor| network(&tile.to_dtype(self.dtype)?)?.to_dtype(DType::F32);
        let one = |row| by_tiles(&batch.narrow(0, row, 1)?, tile_sides, on_tile);
        Ok(Tensor::cat(&(0..batch.dim(0)?).map(one).collect::<Result<Vec<_>, _>>()?, 0)?)
    }
}

impl Autoencoder for Vae {
    fn posterior(&self, images: &Tensor) -> Result<Posterior> {
        let tile_sides = [self.tile, self.tile / self.pixels_per_latent];
        let moments = self
            .each(images, tile_sides, |x| self.after_encoder.as_ref().forward(&self.encoder.forward(x)?))?;
        let halves = moments.chunk(2, 1)?;
        let deviation = (halves[1].clamp(LOG_VARIANCE[0], LOG_VARIANCE[1])? / 2.0)?.exp()?;
        Ok(Posterior { mean: halves[0].clone(), deviation })
    }

    fn reconstruct(&self, unscaled: &Tensor) -> Result<Tensor> {
        let tile_sides = [self.tile / self.pixels_per_latent, self.tile];
        self.each(unscaled, tile_sides, |x| self.decoder.forward(&self.before_decoder.as_ref().forward(x)?))
    }

    fn scale(&self) -> f64 {
        self.scale
    }

    fn shift(&self) -> f64 {
        self.shift
    }
}
