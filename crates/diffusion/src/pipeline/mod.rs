//! A whole FLUX.1 folder: text encoders, transformer, autoencoder and schedule.

mod clip;
mod shift;
mod t5;
mod tiling;
mod tokenizer;
pub(crate) mod vae;

use std::path::Path;

use candle_core::{DType, Device, Tensor};
use serde::Deserialize;

use self::clip::Clip;
use self::shift::Shift;
use self::t5::T5;
use self::vae::{Vae, VaeFiles};
use crate::error::{Error, Result, require};
use crate::files::config;
use crate::files::folder::Folder;
use crate::models::flux::Flux;
use crate::transformer::prompt::Prompt;
use crate::transformer::runner::Runner;
use crate::transformer::stages::{Geometry, Transformer};

/// The folder that diffusers' `FluxPipeline.save_pretrained` writes.
///
/// Opening checks every component against its config and the others, and reads no weights. Each is loaded when it
/// is asked for, so the text encoders are gone before the transformer comes.
///
/// ```no_run
/// use candle_core::Device;
/// use dit_kernels_diffusion::{Autoencoder, FluxPipeline, Runner, Sampler, Schedule, Seed, Solver};
///
/// let pipeline = FluxPipeline::open("FLUX.1-dev", &Device::Cpu)?;
/// let prompt = pipeline.encode(&["a lighthouse at dusk"], 512)?.remove(0);
/// let model = pipeline.transformer()?;
/// let noise = Seed(1).start(&[1, 16, 128, 128], &Device::Cpu)?;
/// let sampler = Sampler::new(Solver::Euler, Schedule::uniform(28)?.shifted(pipeline.shift([64, 64]))?);
/// let latents = sampler.run(&mut Runner::new(&model, prompt), &noise)?.sample;
/// drop(model);
/// let image = pipeline.autoencoder()?.tiled(1024)?.decode(&latents)?;
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
pub struct FluxPipeline {
    folder: Folder,
    device: Device,
    /// The transformer, with placeholders for its weights.
    outline: Flux,
    clip: Clip,
    t5: T5,
    vae: VaeFiles,
    shift: Shift,
    unused_tensors: Vec<String>,
}

#[derive(Deserialize)]
struct Index {
    #[serde(rename = "_class_name")]
    class: String,
}

impl FluxPipeline {
    /// The most tokens of T5 that a prompt may have, and the usual number.
    pub const PROMPT_TOKENS: usize = 512;

    /// Checks a folder.
    pub fn open(folder: impl AsRef<Path>, device: &Device) -> Result<Self> {
        let folder = Folder::open(folder.as_ref())?;
        config::read(&folder, "model_index.json", |Index { class }| {
            let is_flux_1 = class.starts_with("Flux") && !class.starts_with("Flux2");
            require(is_flux_1, "the architecture", class, "FluxPipeline")
        })?;
        let outline = Flux::outline(&folder.path("transformer"))?;
        let clip = Clip::open(&folder.child("text_encoder")?, &folder.child("tokenizer")?, device)?;
        let t5 = T5::open(&folder.child("text_encoder_2")?, &folder.child("tokenizer_2")?, device)?;
        let vae = VaeFiles::open(&folder.child("vae")?, device)?;
        for (component, found, expected) in [
            ("text_encoder_2", t5.width(), outline.prompt_widths[0]),
            ("text_encoder", clip.width(), outline.prompt_widths[1]),
            ("vae", vae.latent_channels(), outline.geometry().channels),
        ] {
            if found != expected {
                let reason = format_args!("it gives {found} channels, but the transformer takes {expected}");
                return Err(Error::file(&folder.path(component), reason));
            }
        }
        let shift = Shift::read(&folder.child("scheduler")?)?;
        let unused_tensors = [clip.unused_tensors()?, t5.unused_tensors()?].concat();
        Ok(Self { folder, device: device.clone(), outline, clip, t5, vae, shift, unused_tensors })
    }

    /// The tensors in the text encoders' files that belong to none of their modules, each after its path. Any other
    /// unknown tensor in the folder is an error.
    pub fn unused_tensors(&self) -> &[String] {
        &self.unused_tensors
    }

    /// The transformer's sizes.
    pub fn geometry(&self) -> &Geometry {
        self.outline.geometry()
    }

    /// The pixels along each side of one latent.
    pub fn pixels_per_latent(&self) -> usize {
        self.vae.pixels_per_latent()
    }

    /// As [`Flux::embedded_guidance`].
    pub fn embedded_guidance(&self) -> Option<f64> {
        self.outline.embedded_guidance()
    }

    /// As [`Flux::set_embedded_guidance`], for the transformers that are loaded from now on.
    pub fn set_embedded_guidance(&mut self, scale: f64) -> Result<()> {
        self.outline.set_embedded_guidance(scale)
    }

    /// The scheduler's [shift](crate::Schedule::shifted) for an image of these rows and columns of tokens.
    pub fn shift(&self, [rows, columns]: [usize; 2]) -> f64 {
        self.shift.at(rows as f64 * columns as f64)
    }

    /// A runner without weights, for a dry run. It cannot predict, but [`Sampler::check_with`](crate::Sampler::check_with) can try
    /// settings on it before anything is loaded.
    #[doc(alias = "dry_run")]
    pub fn rehearsal(&self) -> Result<Runner<'_>> {
        Ok(Runner::new(&self.outline, Prompt::new(Tensor::zeros((1, 1, 1), DType::F32, &Device::Cpu)?)?))
    }

    /// The tokens that T5 needs for all of `text`.
    pub fn count_tokens(&self, text: &str) -> Result<usize> {
        self.t5.count_tokens(text)
    }

    /// The tokens that CLIP needs for all of `text`, and the most that it reads. The pooled summary misses the rest.
    pub fn count_clip_tokens(&self, text: &str) -> Result<[usize; 2]> {
        self.clip.count_tokens(text)
    }

    /// Loads the text encoders, and makes a prompt of each text, cut or padded to `tokens`.
    pub fn encode(&self, texts: &[&str], tokens: usize) -> Result<Vec<Prompt>> {
        let most = Self::PROMPT_TOKENS;
        require(
            (1..=most).contains(&tokens),
            "the number of prompt tokens",
            tokens,
            format_args!("1 to {most}"),
        )?;
        let summaries = self.clip.encode(texts)?;
        let features = self.t5.encode(texts, tokens)?;
        features
            .into_iter()
            .zip(summaries)
            .map(|(tokens, pooled)| Prompt::new(tokens)?.with_pooled(pooled))
            .collect()
    }

    /// Loads the transformer.
    pub fn transformer(&self) -> Result<Flux> {
        let mut model = Flux::open(self.folder.path("transformer"), &self.device)?;
        self.embedded_guidance().map_or(Ok(()), |scale| model.set_embedded_guidance(scale))?;
        Ok(model)
    }

    /// Loads the autoencoder.
    pub fn autoencoder(&self) -> Result<Vae> {
        self.vae.load()
    }
}
