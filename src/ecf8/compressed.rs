//! A compressed tensor and its layout in bytes, which docs/reference/weight-format.md specifies.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use super::code::{CODEWORD_BYTES, Code};
use super::decode::Parts;
use super::error::{Error, Result, ensure_intact};
use super::format::Format;
use super::pages::fresh_bytes;
use super::permutation::Permutation;
use super::stream::Mark;

/// The stream is indexed every 4096 bytes, like the authors' blocks of 512 threads with 8 bytes each.
pub(super) const TILE_BITS: usize = 8 * 4096;

const HEADER_BYTES: usize = 20;
const TILE_ENTRY_BYTES: usize = 4;
/// The total is padded to a multiple of this, so that whatever follows it in a file stays aligned.
const ALIGNMENT: usize = 8;

/// The sizes that determine where everything lies.
#[derive(Debug, Clone, Copy)]
struct Header {
    format: Format,
    is_permuted: bool,
    len: usize,
    stream_bits: usize,
    codewords: usize,
}

impl Header {
    fn parse(bytes: &[u8]) -> Result<Self> {
        let size = bytes.len();
        ensure_intact!(size >= HEADER_BYTES, "there are {size} bytes, expected at least {HEADER_BYTES}");
        let (len, stream_bits) = (read_le(&bytes[..8]), read_le(&bytes[8..16]));
        let (format, is_permuted) = Format::from_tag(&bytes[16..18])?;
        // Bounding the claims by the bytes at hand also keeps the sums in `sections` from overflowing.
        let plausible = |claim: u64| usize::try_from(claim).ok().filter(|claim| claim / 8 <= size);
        let (Some(len), Some(stream_bits)) = (plausible(len), plausible(stream_bits)) else {
            let claim = format!("{len} elements with {stream_bits} bits of codewords");
            return Err(Error::Damaged(format!("{size} bytes cannot hold {claim}")));
        };
        let header =
            Self { format, is_permuted, len, stream_bits, codewords: read_le(&bytes[18..20]) as usize };
        ensure_intact!(
            size == header.total_bytes(),
            "there are {size} bytes, expected {}",
            header.total_bytes()
        );
        Ok(header)
    }

    fn write(self, bytes: &mut [u8]) {
        write_le(&mut bytes[..8], self.len);
        write_le(&mut bytes[8..16], self.stream_bits);
        bytes[16..18].copy_from_slice(&self.format.tag(self.is_permuted));
        write_le(&mut bytes[18..20], self.codewords);
    }

    /// Where the code, the tile index, the raw bits, the stream and the permutation lie.
    fn sections(self) -> [Range<usize>; 5] {
        let sizes = [
            self.codewords * CODEWORD_BYTES,
            self.stream_bits.div_ceil(TILE_BITS) * TILE_ENTRY_BYTES,
            self.format.raw_len(self.len),
            self.stream_bits.div_ceil(8),
            if self.is_permuted { Permutation::BYTES } else { 0 },
        ];
        let mut end = HEADER_BYTES;
        sizes.map(|size| {
            end += size;
            end - size..end
        })
    }

    fn total_bytes(self) -> usize {
        let [.., last] = self.sections();
        last.end.next_multiple_of(ALIGNMENT)
    }
}

pub(super) fn read_le(field: &[u8]) -> u64 {
    field.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

pub(super) fn write_le(field: &mut [u8], value: usize) {
    field.copy_from_slice(&(value as u64).to_le_bytes()[..field.len()]);
}

/// One compressed tensor in host memory. It knows its format and length, but not its shape.
#[derive(Clone)]
pub struct Compressed {
    bytes: Vec<u8>,
    header: Header,
    code: Code,
    permutation: Option<Permutation>,
    marks: Vec<Mark>,
}

impl Compressed {
    /// Takes back what [`Self::as_bytes`] gave, after checking its sizes, its code and its index.
    ///
    /// No input makes decoding unsafe, but there is no checksum at this level: a changed mantissa goes unnoticed.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self> {
        let header = Header::parse(&bytes)?;
        let [code, index, .., permutation] = header.sections();
        let code = Code::read(header.format, &bytes[code])?;
        let permutation = bytes[permutation].first_chunk();
        let permutation =
            permutation.map(|bytes| Permutation::from_bytes(header.format, bytes)).transpose()?;
        let marks = parse_index(&bytes[index], header, code.longest())?;
        Ok(Self { bytes, header, code, permutation, marks })
    }

    /// The compressed form, to be saved.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The type of the elements.
    pub fn format(&self) -> Format {
        self.header.format
    }

    /// The first version of the format that can hold it: 1 or 2.
    pub fn version(&self) -> u32 {
        if self.header.is_permuted { 2 } else { self.header.format.first_version() }
    }

    /// The size of the decoded tensor in bytes.
    pub fn decoded_size(&self) -> usize {
        self.header.len * self.header.format.size()
    }

    /// Lays out a tensor of `end.element` elements. `fill` writes its raw bits and its stream of `end.bit` bits
    /// over zeros, and returns the first mark in each tile; `end` stands in for a last tile that has none.
    pub(super) fn assemble(
        format: Format,
        code: &Code,
        permutation: Option<Permutation>,
        end: Mark,
        fill: impl FnOnce(&mut [u8], &mut [u8]) -> Result<Vec<Mark>>,
    ) -> Result<Self> {
        let is_permuted = permutation.is_some();
        let header = Header {
            format,
            is_permuted,
            len: end.element,
            stream_bits: end.bit,
            codewords: code.words().len(),
        };
        let mut bytes = fresh_bytes(header.total_bytes())?;
        header.write(&mut bytes);
        let [words, index, raw, stream, permuted] =
            bytes.get_disjoint_mut(header.sections()).expect("sections follow one another within the total");
        code.write(words);
        if let Some(permutation) = permutation {
            permuted.copy_from_slice(&permutation.to_bytes());
        }
        let mut marks = fill(raw, stream)?;
        marks.resize(index.len() / TILE_ENTRY_BYTES + 1, end);
        for (entry, tile) in index.chunks_mut(TILE_ENTRY_BYTES).zip(marks.windows(2)) {
            write_le(&mut entry[..2], tile[0].bit % TILE_BITS);
            write_le(&mut entry[2..], tile[1].element - tile[0].element);
        }
        Self::from_bytes(bytes)
    }

    pub(super) fn code(&self) -> &Code {
        &self.code
    }

    /// The first mark in each tile, then the end of the stream.
    pub(super) fn marks(&self) -> &[Mark] {
        &self.marks
    }

    pub(super) fn parts(&self) -> Parts<'_> {
        let [.., raw, stream, _] = self.header.sections();
        let (raw, stream) = (&self.bytes[raw], &self.bytes[stream]);
        Parts { format: self.header.format, code: &self.code, permutation: self.permutation, raw, stream }
    }
}

fn parse_index(index: &[u8], header: Header, longest: usize) -> Result<Vec<Mark>> {
    let mut marks = Vec::with_capacity(index.len() / TILE_ENTRY_BYTES + 1);
    let mut element = 0;
    for (tile, entry) in index.chunks(TILE_ENTRY_BYTES).enumerate() {
        let (gap, count) = (read_le(&entry[..2]) as usize, read_le(&entry[2..]) as usize);
        let gap_limit = if tile == 0 { longest.min(1) } else { longest };
        ensure_intact!(
            gap < gap_limit,
            "tile {tile} has a gap of {gap} bits, expected less than {gap_limit}"
        );
        ensure_intact!(count <= TILE_BITS, "tile {tile} has {count} elements, expected at most {TILE_BITS}");
        marks.push(Mark { bit: tile * TILE_BITS + gap, element });
        element += count;
    }
    ensure_intact!(element == header.len, "the tiles hold {element} elements, expected {}", header.len);
    marks.push(Mark { bit: header.stream_bits, element });
    Ok(marks)
}

impl From<Compressed> for Cow<'_, Compressed> {
    fn from(tensor: Compressed) -> Self {
        Cow::Owned(tensor)
    }
}

impl<'a> From<&'a Compressed> for Cow<'a, Compressed> {
    fn from(tensor: &'a Compressed) -> Self {
        Cow::Borrowed(tensor)
    }
}

impl fmt::Debug for Compressed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Compressed")
            .field("format", &self.header.format)
            .field("len", &self.header.len)
            .field("bytes", &self.bytes.len())
            .finish()
    }
}
