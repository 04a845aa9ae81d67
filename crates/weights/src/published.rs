//! The settings and naming of the ECF8 and DFloat11 authors' folders.
//!
//! Those compress *units*: all weight matrices of a module, flattened and joined. A unit's arrays are tensors
//! named `<module>.<array>`, and a pattern for the module lists the layers that the matrices came from.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use dit_kernels::ecf8::{Format, PublishedArrays, PublishedUnit};
use regex_lite::Regex;
use safetensors::Dtype;
use serde::Deserialize;
use serde_json::Value;

use crate::error::{Error, Result};
use crate::header::TensorInfo;
use crate::text::read_json;

/// The files that describe only the compression.
pub(crate) const SETTINGS_FILES: [&str; 2] = [ECF8_SETTINGS, ECF8_PATTERNS];
const ECF8_SETTINGS: &str = "dfloat_config.json";
const ECF8_PATTERNS: &str = "pattern_dict.json";
const MODEL_SETTINGS: &str = "config.json";

/// How one of the two methods names things.
#[derive(Debug)]
struct Scheme {
    format: Format,
    dtype: Dtype,
    encoded: &'static str,
    raw: &'static str,
}

const ECF8: Scheme =
    Scheme { format: Format::F8E4M3, dtype: Dtype::F8_E4M3, encoded: "encoded", raw: "packed_other_4bits" };
const DFLOAT11: Scheme =
    Scheme { format: Format::BF16, dtype: Dtype::BF16, encoded: "encoded_exponent", raw: "sign_mantissa" };

/// Whether `name` is that of an array which only a published unit has.
pub(crate) fn is_unit_array(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(_, array)| array == ECF8.raw || array == DFLOAT11.raw)
}

#[derive(Deserialize)]
struct Settings {
    threads_per_block: Threads,
    bytes_per_thread: usize,
    #[serde(default)]
    pattern_dict: Value,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "threads_per_block to be a number, or a list of one")]
enum Threads {
    Count(usize),
    Block([usize; 1]),
}

/// Access to the tensors that a folder's files hold.
pub(crate) trait Arrays {
    fn describe(&self, name: &str) -> Option<&TensorInfo>;
    fn bytes(&self, name: &str) -> Result<Vec<u8>>;
}

/// A published folder's settings.
#[derive(Debug)]
pub(crate) struct Published {
    folder: PathBuf,
    scheme: &'static Scheme,
    threads_per_block: usize,
    bytes_per_thread: usize,
    patterns: Vec<(Regex, Vec<String>)>,
}

impl Published {
    /// The settings in `folder`, if it is one of the authors'.
    pub fn detect(folder: &Path) -> Result<Option<Self>> {
        let (scheme, file, settings) = if let Some(settings) = read_json(&folder.join(ECF8_SETTINGS))? {
            (&ECF8, ECF8_SETTINGS, settings)
        } else {
            let model: Value = read_json(&folder.join(MODEL_SETTINGS))?.unwrap_or_default();
            match (model.get("dfloat_config"), model.get("dfloat11_config")) {
                (Some(settings), _) => (&ECF8, MODEL_SETTINGS, settings.clone()),
                (None, Some(settings)) => (&DFLOAT11, MODEL_SETTINGS, settings.clone()),
                (None, None) => return Ok(None),
            }
        };
        let file = folder.join(file);
        let Settings { threads_per_block, bytes_per_thread, pattern_dict } =
            serde_json::from_value(settings).map_err(|cause| Error::input(&file, cause))?;
        let (Threads::Count(threads_per_block) | Threads::Block([threads_per_block])) = threads_per_block;
        let patterns = if pattern_dict.is_null() {
            let missing =
                || Error::input(folder, format_args!("{ECF8_PATTERNS}, which names the tensors, is missing"));
            parse_patterns(
                &folder.join(ECF8_PATTERNS),
                &read_json(&folder.join(ECF8_PATTERNS))?.ok_or_else(missing)?,
            )?
        } else {
            parse_patterns(&file, &pattern_dict)?
        };
        Ok(Some(Self { folder: folder.to_owned(), scheme, threads_per_block, bytes_per_thread, patterns }))
    }

    /// The unit that `tensor` is an array of, if any.
    pub fn unit_of<'a>(&self, tensor: &'a str, arrays: &impl Arrays) -> Option<&'a str> {
        let (unit, array) = tensor.rsplit_once('.')?;
        let Scheme { encoded, raw, .. } = *self.scheme;
        let is_unit =
            [encoded, raw].iter().any(|array| arrays.describe(&format!("{unit}.{array}")).is_some());
        let is_array = [encoded, raw, "luts", "gaps", "output_positions", "split_positions"].contains(&array);
        (is_unit && is_array).then_some(unit)
    }

    /// The flat matrices of `unit`, and which of its elements they are.
    pub fn matrices(&self, unit: &str, arrays: &impl Arrays) -> Result<Vec<(TensorInfo, Range<usize>)>> {
        let damaged = |reason: String| Error::tensor(&self.folder, unit, reason);
        let raw = arrays.describe(&format!("{unit}.{}", self.scheme.raw));
        let raw = raw.ok_or_else(|| damaged(format!("its {} is missing", self.scheme.raw)))?;
        let len = 2 * raw.size() / self.scheme.format.size();

        let splits = arrays.bytes(&format!("{unit}.split_positions"))?;
        let splits = splits.as_chunks().0.iter().map(|&bytes| usize::try_from(i64::from_le_bytes(bytes)));
        let limits: Vec<_> =
            [0].into_iter().chain(splits.map(|split| split.unwrap_or(usize::MAX))).chain([len]).collect();
        if !limits.is_sorted() {
            return Err(damaged(format!("split_positions does not rise within its {len} elements")));
        }

        let count = limits.len() - 1;
        let mut matching = self.patterns.iter().filter(|(pattern, _)| pattern.is_match(unit)).peekable();
        let named =
            matching.peek().ok_or_else(|| damaged("no entry of pattern_dict matches it".into()))?.1.len();
        let (_, layers) = matching
            .find(|(_, layers)| layers.len() == count)
            .ok_or_else(|| damaged(format!("it has {count} matrices, but pattern_dict names {named}")))?;
        let matrix = |(layer, limits): (&String, &[usize])| {
            let name =
                if layer.is_empty() { format!("{unit}.weight") } else { format!("{unit}.{layer}.weight") };
            (TensorInfo::new(name, self.scheme.dtype, vec![limits[1] - limits[0]]), limits[0]..limits[1])
        };
        Ok(layers.iter().zip(limits.windows(2)).map(matrix).collect())
    }

    /// Reads and checks `unit`.
    pub fn read_unit(&self, unit: &str, arrays: &impl Arrays) -> Result<PublishedUnit> {
        let read = |array: &str| arrays.bytes(&format!("{unit}.{array}"));
        let mut parts = PublishedArrays::default();
        parts.encoded = read(self.scheme.encoded)?;
        parts.raw = read(self.scheme.raw)?;
        parts.luts = read("luts")?;
        parts.gaps = read("gaps")?;
        parts.output_positions = read("output_positions")?;
        parts.threads_per_block = self.threads_per_block;
        parts.bytes_per_thread = self.bytes_per_thread;
        PublishedUnit::new(self.scheme.format, parts)
            .map_err(|cause| Error::tensor(&self.folder, unit, cause))
    }
}

/// Each pattern with its layers. The layer "" is the module itself.
fn parse_patterns(file: &Path, patterns: &Value) -> Result<Vec<(Regex, Vec<String>)>> {
    // ECF8 groups its patterns by type, and compresses only FP8.
    let patterns = patterns.get("fp8").filter(|group| group.is_object()).unwrap_or(patterns);
    let patterns = BTreeMap::<String, Option<Vec<String>>>::deserialize(patterns)
        .map_err(|cause| Error::input(file, format_args!("invalid patterns: {cause}")))?;
    let compile = |(pattern, layers): (String, Option<Vec<String>>)| {
        let whole = Regex::new(&format!("^(?:{pattern})$"))
            .map_err(|cause| Error::input(file, format_args!("invalid pattern {pattern:?}: {cause}")))?;
        Ok((whole, layers.filter(|layers| !layers.is_empty()).unwrap_or_else(|| vec![String::new()])))
    };
    patterns.into_iter().map(compile).collect()
}
