//! CLIP's summary of a prompt.

use candle_core::{IndexOp, Tensor};
use candle_transformers::models::clip::text_model::{Activation, ClipTextConfig, ClipTextTransformer};
use serde::Deserialize;

use super::tokenizer::Tokenizer;
use crate::error::{Result, require};
use crate::files::config::{self, require_size};
use crate::files::folder::Folder;
use crate::files::weights::{TRANSFORMERS_STEM, Weights};

const MARKS: [&str; 2] = ["<|startoftext|>", "<|endoftext|>"];
/// A config with this end token dates from when the summary was taken at the highest token.
const LEGACY_END: u32 = 2;
/// What a whole CLIP holds beside its text encoder.
const REST_OF_CLIP: [&str; 4] = ["vision_model.", "visual_projection.", "text_projection.", "logit_scale"];

#[derive(Deserialize)]
struct Config {
    model_type: String,
    vocab_size: usize,
    hidden_size: usize,
    intermediate_size: usize,
    num_hidden_layers: usize,
    num_attention_heads: usize,
    max_position_embeddings: usize,
    hidden_act: String,
    layer_norm_eps: f64,
    eos_token_id: u32,
}

impl Config {
    fn validate(&self) -> Result<()> {
        require_size("vocab_size", self.vocab_size)?;
        require_size("hidden_size", self.hidden_size)?;
        require_size("intermediate_size", self.intermediate_size)?;
        let heads = self.num_attention_heads;
        let positions = self.max_position_embeddings;
        require(
            self.hidden_size.is_multiple_of(heads),
            "num_attention_heads",
            heads,
            "a divisor of hidden_size",
        )?;
        require(
            (2..1 << 20).contains(&positions),
            "max_position_embeddings",
            positions,
            "room for a prompt",
        )?;
        require(
            self.model_type == "clip_text_model",
            "the architecture",
            &self.model_type,
            "clip_text_model",
        )?;
        require(self.hidden_act == "quick_gelu", "hidden_act", &self.hidden_act, "quick_gelu, as in FLUX.1")?;
        require(self.layer_norm_eps == 1e-5, "layer_norm_eps", self.layer_norm_eps, "1e-5, as in FLUX.1")
    }
}

pub(super) struct Clip {
    config: Config,
    weights: Weights,
    tokenizer: Tokenizer,
    marks: [u32; 2],
}

impl Clip {
    pub fn open(model: &Folder, tokenizer: &Folder, device: &candle_core::Device) -> Result<Self> {
        let config = config::read(model, "config.json", Config::validate)?;
        let mut weights = Weights::open(model, TRANSFORMERS_STEM, device)?;
        if !weights.has("embeddings.token_embedding.weight") {
            weights = weights.at("text_model");
        }
        let tokenizer = Tokenizer::open_clip(tokenizer, config.vocab_size, MARKS)?;
        let clip =
            Self { marks: [tokenizer.id(MARKS[0])?, tokenizer.id(MARKS[1])?], config, weights, tokenizer };
        clip.load(&clip.weights.dry_run())?;
        Ok(clip)
    }

    pub fn width(&self) -> usize {
        self.config.hidden_size
    }

    pub fn unused_tensors(&self) -> Result<Vec<String>> {
        self.weights.foreign_tensors(&REST_OF_CLIP)
    }

    /// The tokens of all of `text`, and the most that CLIP reads. Both count the marks of its start and end.
    pub fn count_tokens(&self, text: &str) -> Result<[usize; 2]> {
        Ok([self.tokenizer.ids(text)?.len() + MARKS.len(), self.config.max_position_embeddings])
    }

    fn load(&self, weights: &Weights) -> Result<ClipTextTransformer> {
        let config = ClipTextConfig {
            vocab_size: self.config.vocab_size,
            embed_dim: self.config.hidden_size,
            activation: Activation::QuickGelu,
            intermediate_size: self.config.intermediate_size,
            max_position_embeddings: self.config.max_position_embeddings,
            pad_with: None,
            num_hidden_layers: self.config.num_hidden_layers,
            num_attention_heads: self.config.num_attention_heads,
            projection_dim: self.config.hidden_size,
        };
        Ok(ClipTextTransformer::new(weights.builder(), &config)?)
    }

    /// `[1, width]` for each text. Attention is causal, so padding could not reach the summary, and none is added.
    pub fn encode(&self, texts: &[&str]) -> Result<Vec<Tensor>> {
        let model = self.load(&self.weights)?;
        let summary = |text: &&str| {
            let words = self.tokenizer.ids(text)?.into_iter().take(self.config.max_position_embeddings - 2);
            let ids: Vec<u32> = [self.marks[0]].into_iter().chain(words).chain([self.marks[1]]).collect();
            let end = match self.config.eos_token_id {
                LEGACY_END => ids.iter().copied().fold(0, u32::max),
                end => end,
            };
            let place = ids.iter().position(|&id| id == end).unwrap_or(0);
            let ids = Tensor::new(ids, self.weights.device())?.unsqueeze(0)?;
            Ok(model.forward_with_mask(&ids, usize::MAX)?.i((.., place))?)
        };
        texts.iter().map(summary).collect()
    }
}
