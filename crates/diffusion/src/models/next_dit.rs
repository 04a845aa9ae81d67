//! Lumina's Next-DiT, as diffusers' `LuminaNextDiT2DModel` stores it.
//!
//! Paper: Zhuo et al., "Lumina-Next: Making Lumina-T2X Stronger and Faster with Next-DiT", Section 2.1.

use std::path::Path;

use candle_core::{Device, Tensor};
use serde::Deserialize;

use super::layers::{Embedder, Linear, Norm, from_patches, split_heads, to_patches};
use crate::autodiff::silu;
use crate::error::{Result, require};
use crate::files::config::{self, require_size};
use crate::files::folder::Folder;
use crate::files::weights::{DIFFUSERS_STEM, Weights};
use crate::process::{Convention, Direction};
use crate::transformer::prompt::Prompt;
use crate::transformer::rotary::Rotary;
use crate::transformer::stages::{Attend, Context, Geometry, Projection, Transformer};

/// The base of the rotary frequencies in the published models.
pub(crate) const ROPE_BASE: f64 = 10_000.0;
const LAYER_NORM_EPSILON: f32 = 1e-5;

#[derive(Debug, Deserialize)]
#[serde(default)]
struct Config {
    sample_size: usize,
    patch_size: usize,
    in_channels: usize,
    hidden_size: usize,
    num_layers: usize,
    num_attention_heads: usize,
    num_kv_heads: Option<usize>,
    multiple_of: usize,
    ffn_dim_multiplier: Option<f64>,
    norm_eps: f32,
    learn_sigma: bool,
    qk_norm: bool,
    cross_attention_dim: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            sample_size: 128,
            patch_size: 2,
            in_channels: 4,
            hidden_size: 2304,
            num_layers: 32,
            num_attention_heads: 32,
            num_kv_heads: None,
            multiple_of: 256,
            ffn_dim_multiplier: None,
            norm_eps: 1e-5,
            learn_sigma: true,
            qk_norm: true,
            cross_attention_dim: 2048,
        }
    }
}

impl Config {
    fn validate(&self) -> Result<()> {
        require_size("sample_size", self.sample_size)?;
        require_size("patch_size", self.patch_size)?;
        require_size("in_channels", self.in_channels)?;
        require_size("hidden_size", self.hidden_size)?;
        require_size("num_layers", self.num_layers)?;
        require_size("num_attention_heads", self.num_attention_heads)?;
        require_size("multiple_of", self.multiple_of)?;
        require_size("cross_attention_dim", self.cross_attention_dim)?;
        let heads = self.num_attention_heads;
        let kv_heads = self.kv_heads();
        let width = self.hidden_size;
        require(
            heads.is_multiple_of(kv_heads),
            "num_kv_heads",
            kv_heads,
            format_args!("a divisor of {heads}"),
        )?;
        let expected = format_args!("a multiple of 8 for each of the {heads} heads");
        require(width.is_multiple_of(8 * heads), "hidden_size", width, expected)?;
        let whole_patches = self.sample_size.is_multiple_of(self.patch_size);
        require(whole_patches, "sample_size", self.sample_size, "a multiple of patch_size")?;
        require_size("the width that ffn_dim_multiplier gives", self.unrounded_feed_forward_width())
    }

    fn head_dim(&self) -> usize {
        self.hidden_size / self.num_attention_heads
    }

    fn kv_heads(&self) -> usize {
        self.num_kv_heads.unwrap_or(self.num_attention_heads)
    }

    fn modulation_width(&self) -> usize {
        self.hidden_size.min(1024)
    }

    fn unrounded_feed_forward_width(&self) -> usize {
        (self.ffn_dim_multiplier.unwrap_or(1.0) * (8 * self.hidden_size / 3) as f64) as usize
    }
}

/// The projections of one attention layer.
struct Projections {
    query: Linear,
    key: Linear,
    value: Linear,
    /// The norms of queries and keys, across all heads.
    norms: Option<[Norm; 2]>,
    head_dim: usize,
}

impl Projections {
    fn load(weights: &Weights, config: &Config, source_width: usize) -> Result<Self> {
        let width = config.hidden_size;
        let kv_width = config.kv_heads() * config.head_dim();
        let norm = |name, width| Norm::layer(&weights.at(name), width, LAYER_NORM_EPSILON);
        Ok(Self {
            query: Linear::without_bias(&weights.at("to_q"), width, width)?,
            key: Linear::without_bias(&weights.at("to_k"), source_width, kv_width)?,
            value: Linear::without_bias(&weights.at("to_v"), source_width, kv_width)?,
            norms: if config.qk_norm {
                Some([norm("norm_q", width)?, norm("norm_k", kv_width)?])
            } else {
                None
            },
            head_dim: config.head_dim(),
        })
    }

    /// Queries, keys or values in heads, as an `adapter` amends them.
    fn project(&self, projection: Projection, x: &Tensor, adapter: Option<&dyn Attend>) -> Result<Tensor> {
        let mut output = [&self.query, &self.key, &self.value][projection as usize].forward(x)?;
        if let Some(adapter) = adapter {
            output = adapter.adapt(projection, x, output)?;
        }
        if let Some(norm) = self.norms.as_ref().and_then(|norms| norms.get(projection as usize)) {
            output = norm.forward(&output)?;
        }
        split_heads(&output, self.head_dim)
    }

    fn forward(&self, hidden: &Tensor, source: &Tensor, adapter: Option<&dyn Attend>) -> Result<[Tensor; 3]> {
        let project = |projection, x| self.project(projection, x, adapter);
        Ok([
            project(Projection::Query, hidden)?,
            project(Projection::Key, source)?,
            project(Projection::Value, source)?,
        ])
    }
}

struct Block {
    modulation: Linear,
    /// The norms before and after attention, then before and after the feed-forward layer.
    norms: [Norm; 4],
    caption_norm: Norm,
    image_attention: Projections,
    caption_attention: Projections,
    /// The weight of caption attention in each channel.
    caption_gate: Tensor,
    attention_output: Linear,
    gate: Linear,
    up: Linear,
    down: Linear,
}

impl Block {
    fn load(weights: &Weights, config: &Config) -> Result<Self> {
        let width = config.hidden_size;
        let heads = config.num_attention_heads;
        let inner = config.unrounded_feed_forward_width().next_multiple_of(config.multiple_of);
        let norm = |name| Norm::rms(&weights.at(name), width, config.norm_eps);
        let linear = |name, inputs, outputs| Linear::without_bias(&weights.at(name), inputs, outputs);
        let head_gates = weights.tensor("gate", &[heads])?.tanh()?.unsqueeze(1)?;
        Ok(Self {
            modulation: Linear::load(&weights.at("norm1.linear"), config.modulation_width(), 4 * width)?,
            norms: [norm("norm1.norm")?, norm("norm2")?, norm("ffn_norm1")?, norm("ffn_norm2")?],
            caption_norm: Norm::rms(
                &weights.at("norm1_context"),
                config.cross_attention_dim,
                config.norm_eps,
            )?,
            image_attention: Projections::load(&weights.at("attn1"), config, width)?,
            caption_attention: Projections::load(&weights.at("attn2"), config, config.cross_attention_dim)?,
            caption_gate: head_gates.broadcast_as((heads, config.head_dim()))?.flatten_all()?,
            attention_output: linear("attn2.to_out.0", width, width)?,
            gate: linear("feed_forward.linear_1", width, inner)?,
            up: linear("feed_forward.linear_3", width, inner)?,
            down: linear("feed_forward.linear_2", inner, width)?,
        })
    }

    fn forward(&self, hidden: &Tensor, context: &Context, attention: &mut dyn Attend) -> Result<Tensor> {
        let [attention_scale, attention_gate, mlp_scale, mlp_gate] =
            self.modulation.parts(&context.modulation)?;
        let [before_attention, after_attention, before_mlp, after_mlp] = &self.norms;

        let x = before_attention.scaled(hidden, &attention_scale)?;
        let [q, k, v] = self.image_attention.forward(&x, &x, Some(attention))?;
        let from_image = attention.among_tokens(&q, &k, &v)?;
        let [q, k, v] =
            self.caption_attention.forward(&x, &self.caption_norm.forward(&context.prompt.tokens)?, None)?;
        let from_caption = attention.to_caption(&q, &k, &v, &context.prompt.lengths)?;
        let joined = (from_image + from_caption.broadcast_mul(&self.caption_gate)?)?;
        let mixed = attention.adapt(Projection::Output, &joined, self.attention_output.forward(&joined)?)?;
        let hidden = (hidden + after_attention.forward(&mixed)?.broadcast_mul(&attention_gate.tanh()?)?)?;

        let x = before_mlp.scaled(&hidden, &mlp_scale)?;
        let fed = self.down.forward(&(silu(&self.gate.forward(&x)?)? * self.up.forward(&x)?)?)?;
        Ok((hidden + after_mlp.forward(&fed)?.broadcast_mul(&mlp_gate.tanh()?)?)?)
    }
}

/// The sizes that trained parts must fit.
#[derive(Clone, Copy)]
pub(crate) struct Widths {
    pub hidden: usize,
    /// The width of all key heads together.
    pub keys: usize,
    pub modulation: usize,
}

/// Next-DiT: sandwich norms, axial rotary positions, grouped key and value heads, and attention to a caption.
///
/// It is a flow from noise at time 0 to data at time 1.
///
/// It follows Zhuo et al., "Lumina-Next: Making Lumina-T2X Stronger and Faster with Next-DiT".
pub struct NextDit {
    geometry: Geometry,
    widths: Widths,
    caption_width: usize,
    patch_embedder: Linear,
    time_embedder: Embedder,
    caption_norm: Norm,
    caption_embedder: Linear,
    blocks: Vec<Block>,
    head_norm: Norm,
    head_scale: Linear,
    head_output: Linear,
    unused_tensors: Vec<String>,
}

impl NextDit {
    /// Loads the folder that `save_pretrained` writes, whose weights may be sharded or compressed.
    pub fn open(folder: impl AsRef<Path>, device: &Device) -> Result<Self> {
        Self::load(&Folder::open(folder.as_ref())?, ROPE_BASE, device)
    }

    pub(crate) fn load(folder: &Folder, rope_base: f64, device: &Device) -> Result<Self> {
        let config = config::of_class(folder, "config.json", "LuminaNextDiT2DModel", Config::validate)?;
        let weights = Weights::open(folder, DIFFUSERS_STEM, device)?;
        let width = config.hidden_size;
        let modulation_width = config.modulation_width();
        let patch = config.patch_size;
        let patch_width = patch * patch * config.in_channels;
        let caption_width = config.cross_attention_dim;
        let outputs = if config.learn_sigma { 2 * patch_width } else { patch_width };
        let embedders = weights.at("time_caption_embed");
        let block = |index| Block::load(&weights.at(format_args!("layers.{index}")), &config);
        Ok(Self {
            geometry: Geometry {
                blocks: config.num_layers,
                channels: config.in_channels,
                patch,
                native_grid: [config.sample_size / patch; 2],
                rotary: Rotary::alternating(rope_base, config.head_dim()),
            },
            widths: Widths {
                hidden: width,
                keys: config.kv_heads() * config.head_dim(),
                modulation: modulation_width,
            },
            caption_width,
            patch_embedder: Linear::load(&weights.at("patch_embedder.proj"), patch_width, width)?,
            time_embedder: Embedder::of_time(&embedders.at("timestep_embedder"), modulation_width)?,
            caption_norm: Norm::layer(
                &embedders.at("caption_embedder.0"),
                caption_width,
                LAYER_NORM_EPSILON,
            )?,
            caption_embedder: Linear::load(
                &embedders.at("caption_embedder.1"),
                caption_width,
                modulation_width,
            )?,
            blocks: (0..config.num_layers).map(block).collect::<Result<_>>()?,
            head_norm: Norm::plain(&weights, width)?,
            head_scale: Linear::load(&weights.at("norm_out.linear_1"), modulation_width, width)?,
            head_output: Linear::load(&weights.at("norm_out.linear_2"), width, outputs)?,
            // Last, when every weight has been asked for.
            unused_tensors: weights.foreign_tensors(&[])?,
        })
    }

    /// The tensors in its files that belong to none of its modules, each after its path. An unknown tensor within
    /// one of its modules is an error instead.
    pub fn unused_tensors(&self) -> &[String] {
        &self.unused_tensors
    }

    pub(crate) fn caption_width(&self) -> usize {
        self.caption_width
    }

    pub(crate) fn widths(&self) -> Widths {
        self.widths
    }

    /// The keys and values that a block would give its self-attention.
    pub(crate) fn keys_and_values(
        &self,
        index: usize,
        hidden: &Tensor,
        context: &Context,
    ) -> Result<[Tensor; 2]> {
        let block = &self.blocks[index];
        let [scale, _, _, _] = block.modulation.parts(&context.modulation)?;
        let x = block.norms[0].scaled(hidden, &scale)?;
        let project = |projection| block.image_attention.project(projection, &x, None);
        Ok([project(Projection::Key)?, project(Projection::Value)?])
    }
}

impl Transformer for NextDit {
    fn convention(&self) -> Convention {
        Convention::flow(Direction::NoiseAtZero)
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn context(&self, prompt: Prompt, times: &[f64], grid: [usize; 2]) -> Result<Context> {
        let width = prompt.tokens.dim(2)?;
        require(width == self.caption_width, "the prompt's width", width, self.caption_width)?;
        let time = self.time_embedder.times(times.iter().copied(), prompt.tokens.device())?;
        let prompt = Prompt { tokens: prompt.tokens.to_dtype(time.dtype())?, ..prompt };
        let mean = |(row, &length)| prompt.tokens.get(row)?.narrow(0, 0, length)?.mean(0);
        let means = prompt.lengths.iter().enumerate().map(mean).collect::<Result<Vec<_>, _>>()?;
        let caption =
            self.caption_embedder.forward(&self.caption_norm.forward(&Tensor::stack(&means, 0)?)?)?;
        Ok(Context { modulation: (time + caption)?.silu()?, prompt, grid })
    }

    fn embed(&self, x: &Tensor, _: &Context) -> Result<Tensor> {
        self.patch_embedder.forward(&to_patches(x, self.geometry.patch)?)
    }

    fn block(
        &self,
        index: usize,
        hidden: &Tensor,
        context: &Context,
        attention: &mut dyn Attend,
    ) -> Result<Tensor> {
        self.blocks[index].forward(hidden, context, attention)
    }

    fn head(&self, hidden: &Tensor, context: &Context) -> Result<Tensor> {
        let [scale] = self.head_scale.parts(&context.modulation)?;
        let tokens = self.head_output.forward(&self.head_norm.scaled(hidden, &scale)?)?;
        // Unlike the input, the output runs pixel by pixel. A learned variance follows the velocity, and is dropped.
        let Geometry { patch, channels, .. } = self.geometry;
        let by_pixel = tokens.reshape((tokens.dim(0)?, tokens.dim(1)?, patch * patch, ()))?;
        from_patches(&by_pixel.narrow(3, 0, channels)?.transpose(2, 3)?.flatten_from(2)?, context.grid, patch)
    }
}
