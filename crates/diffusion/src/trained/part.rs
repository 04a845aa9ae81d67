//! Trained weights as a file: safetensors, with a record of what they are and which model they belong to.

use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device};
use dit_kernels_weights::OutputFile;
use safetensors::SafeTensors;
use serde::{Deserialize, Serialize};

use super::kind::{Kind, names};
use super::params::{Params, Tensors};
use crate::error::{Error, Result};
use crate::models::class_model::ClassModel;
use crate::rows::is_finite;

const FORMAT_VERSION: u32 = 1;
const METADATA_KEY: &str = "dit-kernels-part";

/// What a file says of itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    version: u32,
    kind: String,
    /// The fingerprint of the frozen model, or none for a part that is a whole model.
    model: Option<String>,
    seed: u64,
    steps: usize,
    /// Which plan of stages the steps were shared by. Files from release 0.1 lack it, and mean 0.
    #[serde(default)]
    pub revision: u32,
    /// The checksum of the pictures, unless they were made up.
    pictures: Option<String>,
    /// In a checkpoint, the steps done so far.
    pub done: Option<usize>,
}

impl Record {
    pub fn new(kind: Kind, model: Option<String>, seed: u64, steps: usize, pictures: Option<String>) -> Self {
        Self {
            version: FORMAT_VERSION,
            kind: kind.to_string(),
            model,
            seed,
            steps,
            revision: 0,
            pictures,
            done: None,
        }
    }

    pub fn describe(&self) -> String {
        let named = |what, name: &Option<String>| {
            name.as_ref().map(|name| format!(", {what} {name}")).unwrap_or_default()
        };
        let model = named("model", &self.model);
        let pictures = named("pictures", &self.pictures);
        format!("{}, seed {}, {} steps{model}{pictures}", self.kind, self.seed, self.steps)
    }
}

/// The trained weights of one method.
///
/// ```
/// use dit_kernels_diffusion::trained::{Kind, Part};
///
/// let folder = tempfile::tempdir()?;
/// let path = folder.path().join("bridge.safetensors");
/// Part::built_in(Kind::Bridge)?.save(&path)?;
/// assert_eq!(Part::open(&path)?.kind(), Kind::Bridge);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
#[doc(alias = "adapter", alias = "checkpoint", alias = "weights")]
pub struct Part {
    kind: Kind,
    pub(crate) record: Record,
    pub(crate) tensors: Tensors,
    /// The name that errors give the part.
    origin: PathBuf,
}

impl Part {
    pub(crate) fn new(kind: Kind, record: Record, tensors: Tensors) -> Self {
        Self { kind, record, tensors, origin: format!("the {kind} part").into() }
    }

    /// The part that is built in. Those that serve a frozen model belong to [`ClassModel::demo`].
    pub fn built_in(kind: Kind) -> Result<Self> {
        Self::parse(kind.built_in(), format!("the built-in {kind} part").as_ref())
    }

    /// Reads a file that [`Self::save`] wrote.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if !path.is_file() {
            return Err(Error::file(path, if path.exists() { "not a regular file" } else { "no such file" }));
        }
        Self::parse(&std::fs::read(path).map_err(|error| Error::file(path, error))?, path)
    }

    /// Writes it in f16, completely or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        self.write(path.as_ref(), DType::F16)
    }

    /// What it is for.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub(crate) fn write(&self, path: &Path, dtype: DType) -> Result<()> {
        let narrow =
            |(name, tensor): (&String, &candle_core::Tensor)| Ok((name.clone(), tensor.to_dtype(dtype)?));
        let tensors = self.tensors.iter().map(narrow).collect::<Result<Tensors>>()?;
        require_finite_weights(&tensors, path)?;
        let record = serde_json::to_string(&self.record).map_err(|error| Error::file(path, error))?;
        let metadata = HashMap::from([(METADATA_KEY.to_owned(), record)]);
        let bytes =
            safetensors::serialize(&tensors, Some(metadata)).map_err(|error| Error::file(path, error))?;
        let mut file = OutputFile::create(path, &[])?;
        file.write_all(&bytes).map_err(|error| Error::file(path, error))?;
        Ok(file.commit()?)
    }

    fn parse(bytes: &[u8], path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let damaged =
            |error: &dyn std::fmt::Display| Error::file(path, format_args!("not a readable part: {error}"));
        let (_, header) = SafeTensors::read_metadata(bytes).map_err(|error| damaged(&error))?;
        let text = header.metadata().as_ref().and_then(|metadata| metadata.get(METADATA_KEY));
        let text = text.ok_or_else(|| damaged(&format_args!("its metadata has no {METADATA_KEY}")))?;
        let Versioned { version } = serde_json::from_str(text).map_err(|error| damaged(&error))?;
        if version != FORMAT_VERSION {
            return Err(Error::file(
                path,
                format_args!("the format version is {version}, expected {FORMAT_VERSION}"),
            ));
        }
        let record: Record = serde_json::from_str(text).map_err(|error| damaged(&error))?;
        let kind = record.kind.parse().map_err(|error| damaged(&error))?;
        let stored =
            candle_core::safetensors::load_buffer(bytes, &Device::Cpu).map_err(|error| damaged(&error))?;
        let widened = stored.into_iter().map(|(name, tensor)| Ok((name, tensor.to_dtype(DType::F32)?)));
        let tensors = widened.collect::<Result<Tensors>>()?;
        require_finite_weights(&tensors, path)?;
        Ok(Self { kind, record, tensors, origin: path.to_owned() })
    }

    /// Its weights, if it is of one of `kinds` and belongs to `model`.
    pub(crate) fn params(&self, kinds: &[Kind], model: Option<&ClassModel>) -> Result<Params> {
        if !kinds.contains(&self.kind) {
            return Err(Error::file(
                &self.origin,
                format_args!("its kind is {}, expected {}", self.kind, names(kinds)),
            ));
        }
        let given = model.map(ClassModel::fingerprint).transpose()?;
        if self.record.model != given {
            let [own, given] = [&self.record.model, &given].map(|model| model.as_deref().unwrap_or("none"));
            let reason =
                format_args!("it belongs to another model ({own}, not {given}); train one for this model");
            return Err(Error::file(&self.origin, reason));
        }
        Ok(Params::of(self.tensors.clone()))
    }
}

fn require_finite_weights(tensors: &Tensors, path: &Path) -> Result<()> {
    for (name, tensor) in tensors {
        if tensor.elem_count() > 0 && !is_finite(&tensor.to_dtype(DType::F32)?)? {
            return Err(Error::file(path, format_args!("the weight {name} is not finite")));
        }
    }
    Ok(())
}
