//! The JSON header of a safetensors file.

use std::collections::BTreeMap;

use dit_kernels::ecf8::Format;
use safetensors::Dtype;
use serde_json::{Map, Value, json};

/// The largest header that safetensors readers accept.
pub(crate) const MAX_HEADER_BYTES: usize = 100_000_000;

/// Types of one byte that are newer than [`Dtype`]. That is part of our interface, so it keeps its version.
const NEWER_TYPES: [&str; 2] = ["F8_E4M3FNUZ", "F8_E5M2FNUZ"];

/// The name, type and shape of a tensor.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TensorInfo {
    /// Its name.
    pub name: String,
    /// The type of its elements. It is `U8` for one that [`Dtype`] lacks, which [`Self::type_name`] tells apart.
    pub dtype: Dtype,
    /// Its shape.
    pub shape: Vec<usize>,
    newer_type: Option<&'static str>,
}

impl TensorInfo {
    pub(crate) fn new(name: String, dtype: Dtype, shape: Vec<usize>) -> Self {
        Self { name, dtype, shape, newer_type: None }
    }

    /// Its type as the file spells it, such as `F8_E4M3`.
    pub fn type_name(&self) -> String {
        self.newer_type.map_or_else(|| self.dtype.to_string(), str::to_owned)
    }

    /// Its size in bytes, uncompressed.
    pub fn size(&self) -> usize {
        self.shape.iter().product::<usize>() * self.dtype.bitsize() / 8
    }

    /// The format that compresses its type, if there is one.
    pub fn format(&self) -> Option<Format> {
        match self.dtype {
            Dtype::F8_E4M3 => Some(Format::F8E4M3),
            Dtype::BF16 => Some(Format::BF16),
            Dtype::F8_E5M2 => Some(Format::F8E5M2),
            Dtype::F16 => Some(Format::F16),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Header {
    /// In the order of their data, which has no holes.
    pub tensors: Vec<TensorInfo>,
    pub metadata: BTreeMap<String, String>,
}

impl Header {
    /// Refuses offsets that overlap, leave holes or disagree with the shapes, and sizes that overflow.
    pub fn parse(text: &str) -> serde_json::Result<Self> {
        let mut entries: Map<String, Value> = serde_json::from_str(text)?;
        let mut newer_types = BTreeMap::new();
        for (name, entry) in entries.iter_mut().filter(|(name, _)| *name != "__metadata__") {
            if let Some(newer) = NEWER_TYPES.into_iter().find(|&newer| entry["dtype"] == newer) {
                entry["dtype"] = json!(Dtype::U8);
                newer_types.insert(name.clone(), newer);
            }
        }
        let parsed: safetensors::tensor::Metadata = serde_json::from_value(entries.into())?;
        let mut tensors: Vec<_> = parsed.tensors().into_iter().collect();
        // Empty tensors can share an offset; their names then fix the order.
        tensors.sort_by(|a, b| (a.1.data_offsets, &a.0).cmp(&(b.1.data_offsets, &b.0)));
        Ok(Self {
            tensors: tensors
                .into_iter()
                .map(|(name, info)| TensorInfo {
                    newer_type: newer_types.remove(&name),
                    name,
                    dtype: info.dtype,
                    shape: info.shape.clone(),
                })
                .collect(),
            metadata: parsed.metadata().clone().unwrap_or_default().into_iter().collect(),
        })
    }

    /// The same text for the same header, padded with spaces so that the data is aligned to 8 bytes.
    pub fn to_text(&self) -> String {
        let mut entries = Map::new();
        if !self.metadata.is_empty() {
            entries.insert("__metadata__".into(), json!(self.metadata));
        }
        let mut end = 0;
        for tensor in &self.tensors {
            let offsets = [end, end + tensor.size()];
            end = offsets[1];
            let entry = json!({"dtype": tensor.type_name(), "shape": tensor.shape, "data_offsets": offsets});
            entries.insert(tensor.name.clone(), entry);
        }
        let text = json!(entries).to_string();
        let padding = text.len().next_multiple_of(8) - text.len();
        text + &" ".repeat(padding)
    }
}

/// What a file starts with: the length of the header's text, then the text.
pub(crate) fn preamble(text: &str) -> Vec<u8> {
    [&(text.len() as u64).to_le_bytes(), text.as_bytes()].concat()
}
