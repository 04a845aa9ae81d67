//! The tensors of one component, in one safetensors file or several, compressed or not.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use candle_core::{DType, Device, Tensor};
use dit_kernels_candle::CompressedTensor;
use dit_kernels_weights::Checkpoint;
use safetensors::SafeTensors;

use super::folder::Folder;
use super::matrix::{Matrix, Stored};
use super::scale::Granularity;
use super::usage::Usage;
use crate::error::{Error, Result};
use crate::noise::{Purpose, Seed};

/// What the weight files of diffusers and of transformers are called.
pub(crate) const DIFFUSERS_STEM: &str = "diffusion_pytorch_model";
pub(crate) const TRANSFORMERS_STEM: &str = "model";

/// The tensors under one prefix of their names.
#[derive(Clone)]
pub(crate) struct Weights {
    source: Arc<Source>,
    path: PathBuf,
    prefix: String,
    device: Device,
    usage: Usage,
    dry_run: bool,
}

enum Source {
    BuiltIn(SafeTensors<'static>),
    Files(Box<Checkpoint>),
    Random(Seed),
}

impl Weights {
    /// Opens `<stem>.safetensors`, or else the shards of the folder. Only headers are read.
    pub fn open(folder: &Folder, stem: &str, device: &Device) -> Result<Self> {
        let single = format!("{stem}.safetensors");
        let path = folder.path(if folder.has(&single) { &single } else { "" });
        let source = if let Some(bytes) = folder.built_in_bytes(&single) {
            Source::BuiltIn(SafeTensors::deserialize(bytes).map_err(|error| Error::file(&path, error))?)
        } else {
            Source::Files(Box::new(Checkpoint::open(&path)?))
        };
        Ok(Self::new(source, path, device))
    }

    /// Every tensor that is asked for, at a size that keeps activations near 1.
    pub fn random(seed: Seed, device: &Device) -> Self {
        Self::new(Source::Random(seed), PathBuf::new(), device)
    }

    fn new(source: Source, path: PathBuf, device: &Device) -> Self {
        Self {
            source: Arc::new(source),
            path,
            prefix: String::new(),
            device: device.clone(),
            usage: Usage::default(),
            dry_run: false,
        }
    }

    /// Weights that check each name, type and shape, and give placeholders instead of reading.
    pub fn dry_run(&self) -> Self {
        Self { dry_run: true, ..self.clone() }
    }

    /// Once the model is built, refuses any tensor that it did not ask for: it would run, but be another model.
    pub fn require_all_used(&self) -> Result<()> {
        self.unused().next().map_or(Ok(()), |name| Err(self.has_no_place(name)))
    }

    /// Once the model is built, lists the tensors that it did not ask for, for a loader that lets other models
    /// share its files. One within a module of this model is refused. `known` starts the names that need no mention.
    pub fn foreign_tensors(&self, known: &[&str]) -> Result<Vec<String>> {
        let unknown = self.unused().filter(|name| !known.iter().any(|start| name.starts_with(start)));
        let describe = |name| {
            if self.usage.shares_module(name) {
                return Err(self.has_no_place(name));
            }
            Ok(format!("{}: {name}", self.path.display()))
        };
        unknown.map(describe).collect()
    }

    fn unused(&self) -> impl Iterator<Item = &str> {
        let files = if let Source::Files(files) = &*self.source { Some(files) } else { None };
        let tensors =
            files.into_iter().flat_map(|files| files.tensors()).filter(|info| !info.is_quantisation_note());
        tensors.map(|info| info.name.as_str()).filter(|name| self.usage.is_unused(name))
    }

    fn has_no_place(&self, full_name: &str) -> Error {
        let reason =
            format_args!("the weight {full_name} has no place in the model that config.json describes");
        Error::file(&self.path, reason)
    }

    pub fn has(&self, name: &str) -> bool {
        self.describe(name).is_some()
    }

    /// The tensors of the submodule `name`.
    pub fn at(&self, name: impl Display) -> Self {
        Self { prefix: format!("{}{name}.", self.prefix), ..self.clone() }
    }

    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The type that models compute in: candle multiplies no bf16 on the CPU, and the GPU kernels take no f32.
    pub fn dtype(&self) -> DType {
        if self.device.is_cpu() { DType::F32 } else { DType::BF16 }
    }

    pub fn shape(&self, name: &str) -> Result<Vec<usize>> {
        self.describe(name).map(|(_, shape)| shape).ok_or_else(|| self.fault(name, "is missing"))
    }

    /// Visits the uncompressed bytes of every tensor, in the order of their names.
    pub fn each_stored(&self, mut visit: impl FnMut(&[u8])) -> Result<()> {
        match &*self.source {
            Source::BuiltIn(file) => {
                BTreeMap::from_iter(file.iter()).values().for_each(|view| visit(view.data()))
            }
            Source::Files(files) => {
                for name in BTreeSet::from_iter(files.tensors().map(|info| &info.name)) {
                    visit(&files.read(name)?);
                }
            }
            Source::Random(seed) => visit(&seed.0.to_le_bytes()),
        }
        Ok(())
    }

    /// A tensor that must have `shape`, ready to compute with.
    pub fn tensor(&self, name: &str, shape: &[usize]) -> Result<Tensor> {
        self.matrix(name, shape)?.values()
    }

    pub fn matrix(&self, name: &str, shape: &[usize]) -> Result<Matrix> {
        let stored = self.stored(name, shape)?;
        let scale = self.scale(name, shape)?.filter(|_| !self.dry_run);
        Ok(Matrix { stored, scale, dtype: self.dtype() })
    }

    /// The scale stored beside the weight `name` of this `shape`, if there is one.
    fn scale(&self, name: &str, shape: &[usize]) -> Result<Option<(Tensor, Granularity)>> {
        let Source::Files(files) = &*self.source else { return Ok(None) };
        let Some(info) = files.scale(&self.full_name(name))? else { return Ok(None) };
        let scale = &info.name[self.prefix.len()..];
        let found = self.shape(scale)?;
        let granularity = Granularity::of(&found, shape).ok_or_else(|| {
            self.fault(
                scale,
                format_args!("has shape {found:?}, expected {} of {shape:?}", Granularity::EXPECTED),
            )
        })?;
        Ok(Some((self.tensor(scale, &found)?, granularity)))
    }

    fn stored(&self, name: &str, shape: &[usize]) -> Result<Stored> {
        if matches!(*self.source, Source::Random(_)) {
            return self.read(name, DType::F32, shape);
        }
        let (type_name, found) = self.describe(name).ok_or_else(|| self.fault(name, "is missing"))?;
        // The authors of ECF8 and DFloat11 publish their matrices flat.
        let flat = shape.len() == 2 && found == [shape[0] * shape[1]];
        if found != shape && !flat {
            return Err(self.fault(name, format_args!("has shape {found:?}, expected {shape:?}")));
        }
        let dtype = match type_name.as_str() {
            "F32" => DType::F32,
            "F16" => DType::F16,
            "BF16" => DType::BF16,
            "F8_E4M3" => DType::F8E4M3,
            _ => {
                return Err(self
                    .fault(name, format_args!("has type {type_name}, expected F32, F16, BF16 or F8_E4M3")));
            }
        };
        self.usage.note(self.full_name(name));
        if self.dry_run {
            return Ok(Stored::Plain(Tensor::zeros((), self.dtype(), &self.device)?.broadcast_as(shape)?));
        }
        self.read(name, dtype, shape)
    }

    fn read(&self, name: &str, dtype: DType, shape: &[usize]) -> Result<Stored> {
        let full_name = self.full_name(name);
        let device = &self.device;
        let plain = |bytes: &[u8]| {
            let tensor = Tensor::from_raw_buffer(bytes, dtype, shape, device)?;
            // candle cannot widen FP8 on a GPU, but a compressed tensor can.
            let compress = dtype == DType::F8E4M3 && !device.is_cpu();
            Ok(if compress {
                Stored::Compressed(CompressedTensor::encode(&tensor)?)
            } else {
                Stored::Plain(tensor)
            })
        };
        match &*self.source {
            Source::BuiltIn(file) => {
                plain(file.tensor(&full_name).map_err(|error| self.fault(name, error))?.data())
            }
            Source::Files(files) => match files.read_compressed(&full_name)? {
                Some(tensor) => Ok(Stored::Compressed(CompressedTensor::new(tensor, shape, device)?)),
                None => plain(&files.read(&full_name)?),
            },
            Source::Random(seed) => {
                let key =
                    full_name.bytes().fold(0usize, |key, byte| key.wrapping_mul(131) ^ usize::from(byte));
                let values = seed.normal(Purpose::RandomModel, key, &[1, shape.iter().product()], device)?;
                let (deviation, mean) = match shape {
                    [_, inputs] => ((*inputs as f64).powf(-0.5), 0.0),
                    _ => (0.1, f64::from(name == "weight")),
                };
                Ok(Stored::Plain(values.affine(deviation, mean)?.reshape(shape)?.to_dtype(self.dtype())?))
            }
        }
    }

    /// The name of a tensor's type, and its shape.
    fn describe(&self, name: &str) -> Option<(String, Vec<usize>)> {
        let name = self.full_name(name);
        match &*self.source {
            Source::BuiltIn(file) => {
                file.tensor(&name).ok().map(|view| (view.dtype().to_string(), view.shape().to_vec()))
            }
            Source::Files(files) => files.info(&name).ok().map(|info| (info.type_name(), info.shape.clone())),
            Source::Random(_) => None,
        }
    }

    fn full_name(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    fn fault(&self, name: &str, reason: impl Display) -> Error {
        Error::file(&self.path, format_args!("the weight {} {reason}", self.full_name(name)))
    }
}
