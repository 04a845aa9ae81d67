//! A class-conditional Next-DiT on pixels, such as the one that is built in.

use std::path::Path;

use candle_core::{Device, Tensor};
use serde::Deserialize;

use super::next_dit::{NextDit, ROPE_BASE};
use crate::error::{Error, Result, require};
use crate::files::config;
use crate::files::folder::Folder;
use crate::files::weights::Weights;
use crate::rows::select_rows;
use crate::transformer::prompt::Prompt;
use crate::transformer::runner::Runner;
use crate::transformer::stages::Transformer;

macro_rules! demo_files {
    ($($name:literal),*) => { &[$(($name, include_bytes!(concat!("../../demo/", $name)))),*] };
}

static DEMO: &[(&str, &[u8])] = demo_files![
    "classes.json",
    "captions.safetensors",
    "transformer/config.json",
    "transformer/diffusion_pytorch_model.safetensors"
];

#[derive(Deserialize)]
struct Classes {
    names: Vec<String>,
    rope_base: Option<f64>,
}

/// A Next-DiT with a learned caption for each class, and one more for no class.
pub struct ClassModel {
    transformer: NextDit,
    names: Vec<String>,
    captions: Tensor,
    folder: Folder,
    unused_tensors: Vec<String>,
}

impl ClassModel {
    /// The built-in model of 28×28 Fashion-MNIST pictures.
    pub fn demo(device: &Device) -> Result<Self> {
        Self::load(&Folder::built_in(DEMO), device)
    }

    /// Loads a folder with `transformer/`, `classes.json` and `captions.safetensors`, as the training recipe writes.
    pub fn open(folder: impl AsRef<Path>, device: &Device) -> Result<Self> {
        Self::load(&Folder::open(folder.as_ref())?, device)
    }

    fn load(folder: &Folder, device: &Device) -> Result<Self> {
        let Classes { names, rope_base } = config::read(folder, "classes.json", |classes: &Classes| {
            require(!classes.names.is_empty(), "names", "empty", "at least one class")?;
            let base = classes.rope_base.unwrap_or(ROPE_BASE);
            require(base > 1.0, "rope_base", base, "more than 1")
        })?;
        let transformer =
            NextDit::load(&folder.child("transformer")?, rope_base.unwrap_or(ROPE_BASE), device)?;
        let weights = Weights::open(folder, "captions", device)?;
        let tokens = weights.shape("captions")?.get(1).copied().unwrap_or(1);
        let captions = weights.tensor("captions", &[names.len() + 1, tokens, transformer.caption_width()])?;
        let unused_tensors = [transformer.unused_tensors(), &weights.foreign_tensors(&[])?].concat();
        Ok(Self { transformer, names, captions, folder: folder.clone(), unused_tensors })
    }

    /// As [`NextDit::unused_tensors`], for the whole folder.
    pub fn unused_tensors(&self) -> &[String] {
        &self.unused_tensors
    }

    /// The transformer.
    pub fn transformer(&self) -> &NextDit {
        &self.transformer
    }

    /// The names of the classes, by label.
    pub fn classes(&self) -> &[String] {
        &self.names
    }

    /// A denoiser that draws one sample for each of `labels`, ready for guidance.
    pub fn runner(&self, labels: &[usize]) -> Result<Runner<'_>> {
        let classes = self.names.len();
        if let Some(label) = labels.iter().find(|&&label| label >= classes) {
            return Err(Error::invalid("a label", label, format_args!("less than {classes}")));
        }
        Ok(Runner::new(&self.transformer, self.prompt(labels)?).unconditional(self.prompt(&[classes])?))
    }

    /// The captions of `labels`. The label after the classes is that of no class.
    pub(crate) fn prompt(&self, labels: &[usize]) -> Result<Prompt> {
        Prompt::new(select_rows(&self.captions, labels)?)
    }

    /// A checksum of the geometry and the weights, by which a trained part knows its model. Sharding and compression
    /// do not change it.
    pub(crate) fn fingerprint(&self) -> Result<String> {
        let mut crc = flate2::Crc::new();
        let geometry = self.transformer.geometry();
        for size in
            [geometry.native_grid[0] as f64, geometry.rotary.head_dim() as f64, geometry.rotary.base()]
        {
            crc.update(&size.to_le_bytes());
        }
        for (folder, stem) in
            [(&self.folder, "captions"), (&self.folder.child("transformer")?, "diffusion_pytorch_model")]
        {
            Weights::open(folder, stem, &Device::Cpu)?.each_stored(|bytes| crc.update(bytes))?;
        }
        Ok(format!("next-dit-{:08x}", crc.sum()))
    }
}
