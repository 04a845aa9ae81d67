//! T5's features of a prompt.

use candle_core::{Device, Tensor};
use candle_nn::Activation;
use candle_transformers::models::t5::{Config, T5EncoderModel};
use serde_json::{Map, Value, json};

use super::tokenizer::Tokenizer;
use crate::error::{Error, Result, require};
use crate::files::config::{self, require_size};
use crate::files::folder::Folder;
use crate::files::weights::{TRANSFORMERS_STEM, Weights};

/// What a whole T5 holds beside its encoder, and the encoder's tied copy of `shared.weight`.
const REST_OF_T5: [&str; 3] = ["decoder.", "lm_head.", "encoder.embed_tokens."];

pub(super) struct T5 {
    config: Config,
    weights: Weights,
    tokenizer: Tokenizer,
    end: u32,
    padding: u32,
}

fn read_config(folder: &Folder) -> Result<Config> {
    let mut keys = config::read(folder, "config.json", |keys: &Map<String, Value>| {
        let kind = keys.get("model_type").unwrap_or(&Value::Null);
        require(kind == "t5", "the architecture", kind, "t5")
    })?;
    // candle insists on these, although an encoder never reads them.
    keys.extend(
        ["dropout_rate", "initializer_factor", "pad_token_id", "eos_token_id"]
            .map(|key| (key.into(), json!(0))),
    );
    keys.extend(["is_encoder_decoder", "is_decoder"].map(|key| (key.into(), json!(false))));
    let path = folder.path("config.json");
    let config = serde_json::from_value(keys.into()).map_err(|error| Error::file(&path, error))?;
    validate(&config).map(|()| config).map_err(|error| Error::file(&path, error))
}

fn validate(config: &Config) -> Result<()> {
    require_size("vocab_size", config.vocab_size)?;
    require_size("d_model", config.d_model)?;
    require_size("d_kv", config.d_kv)?;
    require_size("d_ff", config.d_ff)?;
    require_size("num_heads", config.num_heads)?;
    let buckets = config.relative_attention_num_buckets;
    let feed = &config.feed_forward_proj;
    let fit = (4..1 << 20).contains(&buckets) && buckets / 4 < config.relative_attention_max_distance;
    require(
        fit,
        "relative_attention_num_buckets",
        buckets,
        "at least 4, and less than four times the distance",
    )?;
    let known = feed.gated || feed.activation == Activation::Relu;
    require(
        known,
        "feed_forward_proj",
        format_args!("{:?}", feed.activation),
        "gated-gelu, gated-silu or relu",
    )
}

impl T5 {
    pub fn open(model: &Folder, tokenizer: &Folder, device: &Device) -> Result<Self> {
        let config = read_config(model)?;
        let weights = Weights::open(model, TRANSFORMERS_STEM, device)?;
        let tokenizer = Tokenizer::open(tokenizer, config.vocab_size)?;
        T5EncoderModel::load(weights.dry_run().builder(), &config)?;
        Ok(Self { end: tokenizer.id("</s>")?, padding: tokenizer.id("<pad>")?, config, weights, tokenizer })
    }

    pub fn width(&self) -> usize {
        self.config.d_model
    }

    pub fn unused_tensors(&self) -> Result<Vec<String>> {
        self.weights.foreign_tensors(&REST_OF_T5)
    }

    /// transformers splits at white space first. Older published tokenizers lack that step, and would make a token
    /// of a space at the end.
    fn ids(&self, text: &str) -> Result<Vec<u32>> {
        self.tokenizer.ids(&text.split_whitespace().collect::<Vec<_>>().join(" "))
    }

    pub fn count_tokens(&self, text: &str) -> Result<usize> {
        Ok(self.ids(text)?.len() + 1)
    }

    /// `[1, tokens, width]` for each text. As in FLUX's training, padding is not masked.
    pub fn encode(&self, texts: &[&str], tokens: usize) -> Result<Vec<Tensor>> {
        // This model widens each weight as it uses it, so they can stay as small as they were stored.
        let mut model = T5EncoderModel::load(self.weights.narrow_builder(), &self.config)?;
        let features = |text: &&str| {
            let mut ids = self.ids(text)?;
            ids.truncate(tokens - 1);
            ids.push(self.end);
            ids.resize(tokens, self.padding);
            let ids = Tensor::new(ids, self.weights.device())?.unsqueeze(0)?;
            Ok(model.forward_dt(&ids, Some(self.weights.dtype()))?)
        };
        texts.iter().map(features).collect()
    }
}
