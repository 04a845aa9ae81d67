//! FLUX.1's transformer, as diffusers' `FluxTransformer2DModel` stores it.

mod blocks;
mod config;

use std::path::Path;

use candle_core::{Device, Tensor};

use self::blocks::{DoubleBlock, SingleBlock, Sizes, split_text};
use self::config::Config;
use super::layers::{Embedder, Linear, Norm, from_patches, to_patches};
use crate::error::{Error, Result, require, require_finite};
use crate::files::config::of_class;
use crate::files::folder::Folder;
use crate::files::weights::{DIFFUSERS_STEM, Weights};
use crate::noise::Seed;
use crate::process::{Convention, Direction};
use crate::transformer::prompt::Prompt;
use crate::transformer::rotary::Rotary;
use crate::transformer::stages::{Attend, Context, Geometry, Transformer};

const PATCH: usize = 2;
const NATIVE_GRID: [usize; 2] = [64, 64];
const ROPE_BASE: f64 = 10_000.0;
/// Times and guidance scales are multiplied by this before they are embedded.
const TIME_SCALE: f64 = 1000.0;
const DEFAULT_GUIDANCE: f64 = 3.5;

/// FLUX.1: double blocks and then single blocks, with joint attention among text and image tokens.
///
/// It is a flow from noise at time 1 to data at time 0. Its prompts need a pooled summary, and have no padding mask.
///
/// ```
/// use candle_core::{DType, Device, Tensor};
/// use dit_kernels_diffusion::{Flux, Prompt, Runner, Sampler, Schedule, Seed, Solver};
///
/// let config = r#"{"num_layers": 1, "num_single_layers": 1, "num_attention_heads": 1}"#;
/// let model = Flux::random(config, Seed(0), &Device::Cpu)?;
/// let prompt = Prompt::new(Tensor::ones((1, 8, 4096), DType::F32, &Device::Cpu)?)?
///     .with_pooled(Tensor::ones((1, 768), DType::F32, &Device::Cpu)?)?;
/// let noise = Seed(1).start(&[1, 16, 16, 16], &Device::Cpu)?;
/// Sampler::new(Solver::Euler, Schedule::uniform(2)?).run(&mut Runner::new(&model, prompt), &noise)?;
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
pub struct Flux {
    geometry: Geometry,
    /// The width of a prompt's tokens, and that of its pooled summary.
    pub(crate) prompt_widths: [usize; 2],
    time_embedder: Embedder,
    /// A distilled model's embedder of the guidance scale, and that scale.
    guidance_embedder: Option<(Embedder, f64)>,
    pooled_embedder: Embedder,
    text_embedder: Linear,
    patch_embedder: Linear,
    double_blocks: Vec<DoubleBlock>,
    single_blocks: Vec<SingleBlock>,
    head_norm: Norm,
    head_modulation: Linear,
    head_output: Linear,
}

impl Flux {
    /// Loads the folder that `save_pretrained` writes, whose weights may be sharded or compressed.
    pub fn open(folder: impl AsRef<Path>, device: &Device) -> Result<Self> {
        let folder = folder.as_ref();
        Self::check(folder)?;
        let (config, weights) = Self::files(folder, device)?;
        Self::load(&config, &weights)
    }

    /// Checks from the headers alone that the folder holds every weight, in its shape, and no others.
    pub fn check(folder: impl AsRef<Path>) -> Result<()> {
        Self::outline(folder.as_ref()).map(drop)
    }

    /// A model with random weights, for tests and benchmarks. `config` is the text of a `config.json`.
    pub fn random(config: &str, seed: Seed, device: &Device) -> Result<Self> {
        let config: Config = serde_json::from_str(config)
            .map_err(|error| Error::invalid("the config", format_args!("faulty ({error})"), "FLUX's JSON"))?;
        config.validate()?;
        Self::load(&config, &Weights::random(seed, device))
    }

    /// The guidance scale that a distilled model such as FLUX.1-dev takes as an input: at first 3.5.
    pub fn embedded_guidance(&self) -> Option<f64> {
        self.guidance_embedder.as_ref().map(|&(_, scale)| scale)
    }

    /// Sets [`Self::embedded_guidance`], if the model has that input.
    pub fn set_embedded_guidance(&mut self, scale: f64) -> Result<()> {
        require_finite("the embedded guidance scale", scale)?;
        let missing =
            || Error::incompatible("this model takes no embedded guidance: its guidance_embeds is false");
        self.guidance_embedder.as_mut().ok_or_else(missing)?.1 = scale;
        Ok(())
    }

    /// The checked model, with placeholders for its weights.
    pub(crate) fn outline(folder: &Path) -> Result<Self> {
        let (config, weights) = Self::files(folder, &Device::Cpu)?;
        let weights = weights.dry_run();
        let outline = Self::load(&config, &weights)?;
        weights.require_all_used().map(|()| outline)
    }

    fn files(folder: &Path, device: &Device) -> Result<(Config, Weights)> {
        let folder = Folder::open(folder)?;
        let config = of_class(&folder, "config.json", "FluxTransformer2DModel", Config::validate)?;
        Ok((config, Weights::open(&folder, DIFFUSERS_STEM, device)?))
    }

    fn load(config: &Config, weights: &Weights) -> Result<Self> {
        let head_dim = config.attention_head_dim;
        let width = config.num_attention_heads * head_dim;
        let sizes = Sizes { width, head_dim };
        let embedders = weights.at("time_text_embed");
        let double = |index| DoubleBlock::load(&weights.at("transformer_blocks").at(index), sizes);
        let single = |index| SingleBlock::load(&weights.at("single_transformer_blocks").at(index), sizes);
        let guidance = || Embedder::of_time(&embedders.at("guidance_embedder"), width);
        Ok(Self {
            geometry: Geometry {
                blocks: config.num_layers + config.num_single_layers,
                channels: config.in_channels / (PATCH * PATCH),
                patch: PATCH,
                native_grid: NATIVE_GRID,
                rotary: Rotary::consecutive(ROPE_BASE, config.axes_dims_rope),
            },
            prompt_widths: [config.joint_attention_dim, config.pooled_projection_dim],
            time_embedder: Embedder::of_time(&embedders.at("timestep_embedder"), width)?,
            guidance_embedder: config.guidance_embeds.then(guidance).transpose()?.zip(Some(DEFAULT_GUIDANCE)),
            pooled_embedder: Embedder::load(
                &embedders.at("text_embedder"),
                config.pooled_projection_dim,
                width,
            )?,
            text_embedder: Linear::load(&weights.at("context_embedder"), config.joint_attention_dim, width)?,
            patch_embedder: Linear::load(&weights.at("x_embedder"), config.in_channels, width)?,
            double_blocks: (0..config.num_layers).map(double).collect::<Result<_>>()?,
            single_blocks: (0..config.num_single_layers).map(single).collect::<Result<_>>()?,
            head_norm: Norm::plain(weights, width)?,
            head_modulation: Linear::load(&weights.at("norm_out.linear"), width, 2 * width)?,
            head_output: Linear::load(&weights.at("proj_out"), width, config.in_channels)?,
        })
    }
}

impl Transformer for Flux {
    fn convention(&self) -> Convention {
        Convention::flow(Direction::NoiseAtOne)
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn context(&self, prompt: Prompt, times: &[f64], grid: [usize; 2]) -> Result<Context> {
        let pooled = prompt
            .pooled()
            .ok_or_else(|| Error::incompatible("FLUX needs a prompt with a pooled summary"))?;
        let widths = [prompt.tokens.dim(2)?, pooled.dim(1)?];
        let expected = self.prompt_widths;
        let name = "the width of the prompt and of its summary";
        require(widths == expected, name, format_args!("{widths:?}"), format_args!("{expected:?}"))?;
        if prompt.lengths.iter().any(|&length| length < prompt.tokens.dims()[1]) {
            return Err(Error::incompatible(
                "FLUX attends to every token of a prompt, so none can be marked as padding",
            ));
        }
        let time = self.time_embedder.times(times.iter().map(|time| time * TIME_SCALE), pooled.device())?;
        let mut sum = (time + self.pooled_embedder.forward(pooled)?)?;
        if let Some((embedder, scale)) = &self.guidance_embedder {
            sum = sum.broadcast_add(&embedder.times([scale * TIME_SCALE], pooled.device())?)?;
        }
        Ok(Context { modulation: sum.silu()?, prompt, grid })
    }

    fn embed(&self, x: &Tensor, context: &Context) -> Result<Tensor> {
        let text = self.text_embedder.forward(&context.prompt.tokens)?;
        Ok(Tensor::cat(&[text, self.patch_embedder.forward(&to_patches(x, PATCH)?)?], 1)?)
    }

    fn block(
        &self,
        index: usize,
        hidden: &Tensor,
        context: &Context,
        attention: &mut dyn Attend,
    ) -> Result<Tensor> {
        match index.checked_sub(self.double_blocks.len()) {
            None => self.double_blocks[index].forward(hidden, context, attention),
            Some(index) => self.single_blocks[index].forward(hidden, context, attention),
        }
    }

    fn head(&self, hidden: &Tensor, context: &Context) -> Result<Tensor> {
        let [_, image] = split_text(hidden, context)?;
        let [scale, shift] = self.head_modulation.parts(&context.modulation)?;
        let tokens = self.head_output.forward(&self.head_norm.modulated(&image, &scale, &shift)?)?;
        from_patches(&tokens, context.grid, PATCH)
    }
}
