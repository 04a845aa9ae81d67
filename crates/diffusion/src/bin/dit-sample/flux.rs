//! A FLUX.1 folder and its prompts.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use candle_core::Device;
use dit_kernels_diffusion::{Autoencoder, Flux, FluxPipeline, Prompt, Runner, Vae};

use crate::subject::Defaults;
use crate::warn;

/// FLUX.1's native size, so that only larger pictures are tiled.
const VAE_TILE: usize = 1024;

#[derive(Clone, clap::Args)]
pub struct FluxArgs {
    /// For FLUX: what to draw
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    prompt: Option<String>,
    /// For FLUX under --guidance: what to steer away from [default: nothing]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    negative_prompt: Option<String>,
    /// For FLUX: the length that prompts are cut or padded to [default: 512]
    #[arg(long, value_name = "N")]
    prompt_tokens: Option<usize>,
    /// For FLUX.1-dev: the scale that the model takes as an input, diffusers' guidance_scale [default: 3.5]
    #[arg(long, value_name = "SCALE")]
    embedded_guidance: Option<f64>,
    /// For FLUX: decode a larger picture in tiles of this side; 0 decodes it whole [default: 1024]
    #[arg(long, value_name = "PIXELS")]
    vae_tile: Option<usize>,
}

impl FluxArgs {
    pub fn require_none(&self) -> Result<()> {
        for (flag, given) in [
            ("--prompt", self.prompt.is_some()),
            ("--negative-prompt", self.negative_prompt.is_some()),
            ("--prompt-tokens", self.prompt_tokens.is_some()),
            ("--embedded-guidance", self.embedded_guidance.is_some()),
            ("--vae-tile", self.vae_tile.is_some()),
        ] {
            ensure!(!given, "{flag} needs --model with a FLUX.1 folder; this model takes --class");
        }
        Ok(())
    }
}

pub struct FluxSubject {
    pub pipeline: FluxPipeline,
    args: FluxArgs,
    loaded: Option<Loaded>,
}

struct Loaded {
    /// The prompt, and under guidance the negative one.
    prompts: Vec<Prompt>,
    /// Absent while the autoencoder needs its memory.
    transformer: Option<Flux>,
    autoencoder: Vae,
}

impl FluxSubject {
    pub fn open(folder: &Path, args: &FluxArgs, device: &Device) -> Result<Self> {
        let mut pipeline = FluxPipeline::open(folder, device)?;
        args.embedded_guidance.map_or(Ok(()), |scale| pipeline.set_embedded_guidance(scale))?;
        Ok(Self { pipeline, args: args.clone(), loaded: None })
    }

    pub fn defaults(&self, grid: [usize; 2]) -> Defaults {
        let steps = if self.pipeline.embedded_guidance().is_some() { 28 } else { 4 };
        Defaults { count: 1, steps, guidance: 1.0, shift: Some(self.pipeline.shift(grid)) }
    }

    pub fn load(&mut self, guided: bool) -> Result<()> {
        let prompt = self.args.prompt.as_deref();
        let negative = self.args.negative_prompt.as_deref();
        ensure!(guided || negative.is_none(), "--negative-prompt needs a --guidance other than 1");
        let mut texts = vec![prompt.context("a FLUX model needs --prompt")?];
        texts.extend(guided.then(|| negative.unwrap_or("")));
        let tokens = self.args.prompt_tokens.unwrap_or(FluxPipeline::PROMPT_TOKENS);
        texts.iter().try_for_each(|text| self.warn_if_cut(text, tokens))?;
        let autoencoder = match self.args.vae_tile.unwrap_or(VAE_TILE) {
            0 => self.pipeline.autoencoder()?,
            pixels => self.pipeline.autoencoder()?.tiled(pixels).context("--vae-tile")?,
        };
        eprintln!("encoding the prompt");
        let prompts = self.pipeline.encode(&texts, tokens)?;
        self.loaded = Some(Loaded { prompts, transformer: None, autoencoder });
        self.load_transformer()
    }

    fn warn_if_cut(&self, text: &str, t5_tokens: usize) -> Result<()> {
        let needed = self.pipeline.count_tokens(text)?;
        if needed > t5_tokens {
            warn(format_args!("a prompt of {needed} tokens is cut to {t5_tokens} for T5"));
        }
        let [needed, most] = self.pipeline.count_clip_tokens(text)?;
        if needed > most {
            warn(format_args!("a prompt of {needed} tokens is cut to {most} for CLIP's pooled summary"));
        }
        Ok(())
    }

    pub fn load_transformer(&mut self) -> Result<()> {
        if let Some(loaded) = &mut self.loaded {
            eprintln!("loading the transformer");
            loaded.transformer = Some(self.pipeline.transformer()?);
        }
        Ok(())
    }

    pub fn free_transformer(&mut self) {
        if let Some(loaded) = &mut self.loaded {
            loaded.transformer = None;
        }
    }

    pub fn runner(&self) -> Result<Runner<'_>> {
        let Some(Loaded { prompts, transformer: Some(transformer), .. }) = &self.loaded else {
            return Ok(self.pipeline.rehearsal()?);
        };
        Ok(prompts[1..]
            .iter()
            .cloned()
            .fold(Runner::new(transformer, prompts[0].clone()), Runner::unconditional))
    }

    pub fn autoencoder(&self) -> Option<&dyn Autoencoder> {
        Some(&self.loaded.as_ref()?.autoencoder)
    }
}
