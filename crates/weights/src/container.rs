//! The compressed file: a safetensors file that carries the original's header and checksums as metadata.
//! docs/reference/weight-format.md specifies it.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

use dit_kernels::ecf8::Compressed;
use safetensors::Dtype;

use crate::error::{Error, Result};
use crate::file::SafetensorsFile;
use crate::header::{Header, MAX_HEADER_BYTES, TensorInfo, preamble};

pub(crate) const NEWEST_VERSION: u32 = 2;
const VERSION_KEY: &str = "ditk.format_version";
const HEADER_KEY: &str = "ditk.original_header";
const HEADER_CHECKSUM_KEY: &str = "ditk.original_header_crc32";
const CHECKSUMS_KEY: &str = "ditk.tensor_crc32";

/// A tensor's contents as a file holds them.
#[derive(Debug)]
pub(crate) enum Stored {
    Plain(Vec<u8>),
    Compressed(Compressed),
}

impl Stored {
    pub fn compressed(&self) -> Option<&Compressed> {
        match self {
            Self::Plain(_) => None,
            Self::Compressed(tensor) => Some(tensor),
        }
    }

    /// The bytes, decoded on the CPU if need be. `path` and `name` are for the error.
    pub fn into_plain(self, path: &Path, name: &str) -> Result<Vec<u8>> {
        match self {
            Self::Plain(bytes) => Ok(bytes),
            Self::Compressed(tensor) => tensor.to_vec().map_err(|cause| Error::tensor(path, name, cause)),
        }
    }
}

fn checksum(bytes: &[u8]) -> String {
    format!("{:08x}", crc32fast::hash(bytes))
}

/// The entry of `original` when it is compressed to `size` bytes.
fn compressed_entry(original: &TensorInfo, size: usize) -> TensorInfo {
    TensorInfo::new(original.name.clone(), Dtype::U8, vec![size])
}

/// A safetensors file, compressed or not, seen as its original.
#[derive(Debug)]
pub(crate) struct Shard {
    file: SafetensorsFile,
    manifest: Option<Manifest>,
}

/// What a compressed file records about its original.
#[derive(Debug)]
struct Manifest {
    version: u32,
    original: Header,
    /// For each of the original's tensors, its number in the compressed file and its checksum.
    entries: Vec<(usize, String)>,
}

impl Shard {
    pub fn open(path: &Path) -> Result<Self> {
        let file = SafetensorsFile::open(path)?;
        // Any one key marks the file, so that damage to another cannot make it pass for an ordinary one.
        let is_compressed = [VERSION_KEY, HEADER_KEY, CHECKSUMS_KEY]
            .iter()
            .any(|&key| file.header.metadata.contains_key(key));
        let manifest = is_compressed.then(|| Manifest::read(&file)).transpose()?;
        Ok(Self { file, manifest })
    }

    pub fn path(&self) -> &Path {
        &self.file.path
    }

    pub fn is_compressed(&self) -> bool {
        self.manifest.is_some()
    }

    pub fn header(&self) -> &Header {
        self.manifest.as_ref().map_or(&self.file.header, |manifest| &manifest.original)
    }

    pub fn has_tensor(&self, is_named: impl Fn(&str) -> bool) -> bool {
        self.header().tensors.iter().any(|tensor| is_named(&tensor.name))
    }

    /// The original's header, byte for byte.
    pub fn header_text(&self) -> &str {
        if self.is_compressed() { &self.file.header.metadata[HEADER_KEY] } else { &self.file.header_text }
    }

    /// Whether tensor number `index` of [`Self::header`] is compressed.
    pub fn holds_compressed(&self, index: usize) -> bool {
        let differs = |manifest: &Manifest| {
            self.file.header.tensors[manifest.entries[index].0] != manifest.original.tensors[index]
        };
        self.manifest.as_ref().is_some_and(differs)
    }

    /// Tensor number `index` of [`Self::header`], once its checksum and its sizes are found right.
    pub fn read(&self, index: usize) -> Result<Stored> {
        let Some(manifest) = &self.manifest else { return self.file.read(index).map(Stored::Plain) };
        let (original, (entry, expected)) = (&manifest.original.tensors[index], &manifest.entries[index]);
        let damaged = |reason: String| Error::tensor(self.path(), &original.name, reason);
        let bytes = self.file.read(*entry)?;
        let found = checksum(&bytes);
        if found != *expected {
            return Err(damaged(format!("damaged data: the checksum is {found}, expected {expected}")));
        }
        if !self.holds_compressed(index) {
            return Ok(Stored::Plain(bytes));
        }
        let tensor = Compressed::from_bytes(bytes).map_err(|cause| damaged(cause.to_string()))?;
        let (format, size) = (tensor.format(), tensor.decoded_size());
        if Some(format) != original.format() || size != original.size() {
            let expected = format!("{} of {}", original.size(), original.dtype);
            return Err(damaged(format!("it decodes to {size} bytes of {format:?}, expected {expected}")));
        }
        if tensor.version() > manifest.version {
            let (needed, stated) = (tensor.version(), manifest.version);
            return Err(damaged(format!(
                "it needs format version {needed}, but the file has version {stated}"
            )));
        }
        Ok(Stored::Compressed(tensor))
    }
}

impl Manifest {
    fn read(file: &SafetensorsFile) -> Result<Self> {
        let damaged = |reason: String| Error::input(&file.path, format_args!("damaged header: {reason}"));
        let field = |key| file.header.metadata.get(key).ok_or_else(|| damaged(format!("{key} is missing")));
        let stated = field(VERSION_KEY)?;
        let Some(version) = (1..=NEWEST_VERSION).find(|version| version.to_string() == *stated) else {
            let reason = format_args!(
                "it has format version {stated}, but this release reads versions 1 to {NEWEST_VERSION}"
            );
            return Err(Error::input(&file.path, reason));
        };
        let (text, expected) = (field(HEADER_KEY)?, field(HEADER_CHECKSUM_KEY)?);
        let found = checksum(text.as_bytes());
        if found != *expected {
            return Err(damaged(format!("the checksum of {HEADER_KEY} is {found}, expected {expected}")));
        }
        let original =
            Header::parse(text).map_err(|cause| damaged(format!("{HEADER_KEY} is invalid: {cause}")))?;

        let stored = &file.header.tensors;
        let mut numbers: HashMap<_, _> =
            stored.iter().enumerate().map(|(number, entry)| (&entry.name, number)).collect();
        let mut checksums = field(CHECKSUMS_KEY)?.split_whitespace();
        let locate = |tensor: &TensorInfo| {
            let damaged = |reason: &str| Error::tensor(&file.path, &tensor.name, reason);
            let number = numbers.remove(&tensor.name).ok_or_else(|| damaged("it is missing"))?;
            let entry = &stored[number];
            if entry != tensor
                && (tensor.format().is_none() || *entry != compressed_entry(tensor, entry.size()))
            {
                return Err(damaged("its type or shape has been altered"));
            }
            Ok((number, checksums.next().ok_or_else(|| damaged("it has no checksum"))?.to_owned()))
        };
        let entries = original.tensors.iter().map(locate).collect::<Result<Vec<_>>>()?;
        if let Some(extra) = numbers.into_keys().min() {
            return Err(Error::tensor(&file.path, extra, "the original has no such tensor"));
        }
        Ok(Self { version, original, entries })
    }
}

/// Writes a compressed file tensor by tensor, in the original's order, and its header last.
pub(crate) struct ContainerWriter<'a, W> {
    out: W,
    original_text: &'a str,
    header_bytes: usize,
    /// The first that can describe the tensors so far.
    version: u32,
    entries: Vec<TensorInfo>,
    checksums: Vec<String>,
}

impl<'a, W: Write + Seek> ContainerWriter<'a, W> {
    /// Leaves room for the longest header that compressing a file with this header and these tensors can lead to.
    pub fn start(mut out: W, original_text: &'a str, tensors: &[TensorInfo]) -> io::Result<Self> {
        // Compression only lowers offsets. It may lengthen a shape, as from [9] of BF16 to [16] of U8, but by
        // no more than it shortens the name of the type.
        let checksums = vec![checksum(&[]); tensors.len()];
        let header_bytes =
            container_header(NEWEST_VERSION, original_text, tensors.to_vec(), &checksums).len();
        if header_bytes > MAX_HEADER_BYTES {
            return Err(io::Error::other(format!("its header would exceed {MAX_HEADER_BYTES} bytes")));
        }
        out.seek(SeekFrom::Start((size_of::<u64>() + header_bytes) as u64))?;
        Ok(Self { out, original_text, header_bytes, version: 1, entries: Vec::new(), checksums: Vec::new() })
    }

    /// Adds the next tensor: `compressed` if that is smaller, or else `plain`. Returns whether it was.
    pub fn add(
        &mut self,
        original: &TensorInfo,
        plain: &[u8],
        compressed: Option<&Compressed>,
    ) -> io::Result<bool> {
        let smaller = compressed.filter(|tensor| tensor.as_bytes().len() < plain.len());
        self.version = smaller.map_or(1, Compressed::version).max(self.version);
        let smaller = smaller.map(Compressed::as_bytes);
        let bytes = smaller.unwrap_or(plain);
        self.out.write_all(bytes)?;
        self.entries
            .push(smaller.map_or_else(|| original.clone(), |bytes| compressed_entry(original, bytes.len())));
        self.checksums.push(checksum(bytes));
        Ok(smaller.is_some())
    }

    pub fn finish(mut self) -> io::Result<()> {
        let text = container_header(self.version, self.original_text, self.entries, &self.checksums);
        let padding =
            self.header_bytes.checked_sub(text.len()).expect("`start` left room for the longest header");
        self.out.rewind()?;
        self.out.write_all(&preamble(&(text + &" ".repeat(padding))))
    }
}

fn container_header(
    version: u32,
    original_text: &str,
    tensors: Vec<TensorInfo>,
    checksums: &[String],
) -> String {
    let metadata = BTreeMap::from([
        (VERSION_KEY.into(), version.to_string()),
        (HEADER_KEY.into(), original_text.into()),
        (HEADER_CHECKSUM_KEY.into(), checksum(original_text.as_bytes())),
        (CHECKSUMS_KEY.into(), checksums.join(" ")),
    ]);
    Header { tensors, metadata }.to_text()
}
