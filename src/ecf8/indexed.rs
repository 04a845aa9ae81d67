//! A compressed tensor as one run of bytes that either device decodes where it lies.
//!
//! A file marks a codeword every 4096 bytes, but a GPU needs a mark for every thread, and a table to look codewords
//! up in. Both are added here. docs/reference/weight-format.md specifies the result.

use std::ops::Range;

use rayon::prelude::*;

use super::code::{CODEWORD_BYTES, Code, MAX_CODEWORDS};
use super::compressed::{Compressed, read_le, write_le};
use super::decode::{Parts, decode};
use super::decoder::Decoder;
use super::encode::Encoder;
use super::error::{Error, Result, ensure_intact};
use super::format::Format;
use super::pages::fresh_bytes;
use super::permutation::{ALL_QUARTERS, Moves, Permutation};
use super::runs::{INDEX_BITS, RunTable};
use super::stream::{Mark, Reader};
use super::weight::{contiguous_size, output_size};
use crate::element::DType;
use crate::view::{View, ViewMut};

/// A *row* is what one GPU thread decodes. It has this many bytes of elements.
pub(super) const ROW_BYTES: usize = 256;
/// A *strip* is the rows of one warp.
pub(super) const STRIP_ROWS: usize = 32;
/// The least that follows the stream: more than a thread can read from a damaged one. It ends with the code.
pub(super) const PADDING_BYTES: usize = 640;
/// What a GPU requires of the address. Every section starts at a multiple of it.
pub(super) const ALIGNMENT: usize = 16;

const VERSION: u8 = 1;
/// The rows that a lane of the CPU decoder takes. An odd number keeps the lanes in different sets of the cache.
const CPU_TILE_ROWS: usize = 95;

// The fields of the description.
const TYPE: Range<usize> = 1..3;
const CODEWORD_COUNT: Range<usize> = 3..5;
const LEN: Range<usize> = 5..13;
const PERMUTATION: Range<usize> = 13..13 + Permutation::BYTES;

/// Where everything lies. It follows from the type and length alone, so a launch reads nothing on the host.
pub(super) struct Sections {
    pub len: usize,
    pub strip_count: usize,
    pub runs: Range<usize>,
    pub moves: Range<usize>,
    pub strip_starts: Range<usize>,
    pub row_bits: Range<usize>,
    pub raw: Range<usize>,
    /// The stream and its padding take the rest.
    pub stream_start: usize,
}

impl Sections {
    pub fn new(format: Format, decoded_size: usize) -> Self {
        let (len, strip_count) =
            (decoded_size / format.size(), decoded_size.div_ceil(STRIP_ROWS * ROW_BYTES));
        let mut end = PERMUTATION.end;
        let mut next = |size: usize| {
            let start = end.next_multiple_of(8 * ALIGNMENT);
            end = start + size;
            start..end
        };
        Self {
            len,
            strip_count,
            runs: next(size_of::<u32>() << INDEX_BITS),
            moves: next(ALL_QUARTERS),
            strip_starts: next(size_of::<u64>() * strip_count),
            row_bits: next(size_of::<u16>() * STRIP_ROWS * strip_count),
            raw: next(format.raw_len(len)),
            stream_start: next(0).start,
        }
    }

    /// Refuses a size that leaves no room for the sections.
    pub fn expect_size(&self, size: usize) -> Result<()> {
        let (least, len) = (self.stream_start + PADDING_BYTES, self.len);
        ensure_intact!(size >= least, "there are {size} bytes, expected at least {least} for {len} elements");
        Ok(())
    }
}

impl Compressed {
    /// The tensor with the index that a GPU needs, for an engine that keeps weights in memory of its own.
    ///
    /// [`decode_indexed`] takes these bytes on either device, so moving a weight is a plain copy. They are 10 kB and
    /// 0.9% of the decoded size more than [`Self::as_bytes`]. The whole stream is checked, on the current rayon pool.
    pub fn to_indexed(&self) -> Result<Vec<u8>> {
        if self.decoded_size() == 0 {
            return self.to_vec();
        }
        // The authors' codes have words that are too long for one look-up.
        if self.code().longest() > INDEX_BITS {
            return encode_indexed(self.format(), &self.to_vec()?);
        }
        let (parts, starts) = (self.parts(), self.find_rows()?);
        let sizes = (self.decoded_size(), parts.stream.len());
        assemble(parts.format, parts.code, parts.permutation, sizes, |raw, stream| {
            raw.copy_from_slice(parts.raw);
            stream.copy_from_slice(parts.stream);
            starts.windows(2).map(|row| (row[1] - row[0]) as u16).collect()
        })
    }

    /// The bit at which each row starts, then the end of the stream. Fails unless the stream agrees with its marks.
    fn find_rows(&self) -> Result<Vec<usize>> {
        let mut table = RunTable::empty();
        let reader = Reader::new(self.parts().stream, self.code(), &mut table);
        let (marks, row_len) = (self.marks(), ROW_BYTES / self.format().size());
        let in_tile = |(tile, limits): (usize, &[Mark])| {
            let (mut at, end, mut starts) = (limits[0], limits[1], Vec::new());
            for element in (at.element.next_multiple_of(row_len)..end.element).step_by(row_len) {
                at = reader.skip(at, Mark { bit: usize::MAX, element })?;
                starts.push(at.bit);
            }
            reader.skip(at, Mark { bit: usize::MAX, ..end })?.expect(end, tile).map(|()| starts)
        };
        let mut starts = marks.par_windows(2).enumerate().map(in_tile).collect::<Result<Vec<_>>>()?.concat();
        starts.extend(marks.last().map(|end| end.bit));
        Ok(starts)
    }
}

/// What [`Compressed::encode`] and then [`Compressed::to_indexed`] give, in a fraction of their time.
pub fn encode_indexed(format: Format, values: &[u8]) -> Result<Vec<u8>> {
    if values.is_empty() {
        return Ok(Vec::new());
    }
    let encoder = Encoder::new(format, values, u32::MAX)?;
    let sizes = (values.len(), encoder.end().bit.div_ceil(8));
    assemble(format, &encoder.code, encoder.permutation, sizes, |raw, stream| encoder.write(raw, stream))
}

/// Lays out a tensor. `fill` writes its raw bits and its stream over zeros, and returns the bits of each row.
fn assemble(
    format: Format,
    code: &Code,
    permutation: Option<Permutation>,
    (decoded_size, stream_size): (usize, usize),
    fill: impl FnOnce(&mut [u8], &mut [u8]) -> Vec<u16>,
) -> Result<Vec<u8>> {
    let at = Sections::new(format, decoded_size);
    let code_size = code.words().len() * CODEWORD_BYTES;
    let size = (at.stream_start + stream_size + PADDING_BYTES.max(code_size)).next_multiple_of(ALIGNMENT);
    let mut bytes = fresh_bytes(size)?;
    bytes[0] = VERSION;
    bytes[TYPE].copy_from_slice(&format.tag(permutation.is_some()));
    write_le(&mut bytes[CODEWORD_COUNT], code.words().len());
    write_le(&mut bytes[LEN], at.len);
    bytes[PERMUTATION].copy_from_slice(&permutation.map_or([0; _], Permutation::to_bytes));
    code.write(&mut bytes[size - code_size..]);

    let table = gpu_table(code, format.half_bits());
    bytes[at.runs]
        .as_chunks_mut()
        .0
        .iter_mut()
        .zip(table)
        .for_each(|(field, run)| *field = run.to_le_bytes());
    bytes[at.moves]
        .copy_from_slice(bytemuck::cast_slice(&permutation.map_or(Moves::NONE, Permutation::moves).0));

    let (front, stream) = bytes.split_at_mut(at.stream_start);
    let row_bits = fill(&mut front[at.raw], &mut stream[..stream_size]);
    let mut start = 0;
    for (field, strip) in bytes[at.strip_starts].as_chunks_mut().0.iter_mut().zip(row_bits.chunks(STRIP_ROWS))
    {
        *field = u64::to_le_bytes(start);
        start += strip.iter().map(|&bits| u64::from(bits)).sum::<u64>();
    }
    let fields = bytes[at.row_bits].as_chunks_mut().0;
    fields.iter_mut().zip(row_bits).for_each(|(field, bits)| *field = bits.to_le_bytes());
    Ok(bytes)
}

/// The most bits of exponents that one look-up on a GPU gives.
const RUN_BITS: usize = 16;

/// The GPU's table for exponents of `width` bits, as csrc/common/params/ecf8.h describes it.
fn gpu_table(code: &Code, width: usize) -> Vec<u32> {
    /// The indices of `table` start with the codewords of `run`, which has `filled` bits of exponents. Adds those that follow.
    fn extend(table: &mut [u32], code: &Code, (width, filled): (usize, usize), run: u32) {
        let index_bits = table.len().ilog2();
        for word in code.words().iter().filter(|word| u32::from(word.length) <= index_bits) {
            let (length, first) = (u32::from(word.length), (word.bits >> (32 - index_bits)) as usize);
            let exponent = u32::from(word.exponent) << (32 - filled - width);
            let run = ((run & !0xFF) + (length << 8)) | exponent | (filled + width - 4) as u32;
            let part = &mut table[first..][..1 << (index_bits - length)];
            part.fill(run);
            if filled + width < RUN_BITS && part.len() > 1 {
                extend(part, code, (width, filled + width), run);
            }
        }
    }
    let mut table = vec![0; 1 << INDEX_BITS];
    extend(&mut table, code, (width, 0), 0);
    table
}

/// Decodes the bytes of [`Compressed::to_indexed`] into `out`, as [`Weight::decode_into`](super::Weight::decode_into)
/// does. `indexed` is contiguous, and on a GPU aligned to 16 bytes.
///
/// No bytes make it unsafe. The CPU refuses those of another tensor; a GPU cannot tell, and writes arbitrary elements.
///
/// ```
/// use dit_kernels::ecf8::{Compressed, Format, decode_indexed};
/// use dit_kernels::{Buffer, Cpu, Layout};
///
/// let (cpu, weights) = (Cpu::new(), [0x38u8, 0xB9, 0x30, 0x42].repeat(1000));
/// let indexed = Buffer::from_slice(&cpu, &Compressed::encode(Format::F8E4M3, &weights)?.to_indexed()?)?;
/// let mut out = Buffer::<u8, _>::zeros(&cpu, 4000)?;
/// let flat = |len| Layout::bhsd([1, 1, 1, len]);
/// decode_indexed(&cpu, Format::F8E4M3, indexed.view(flat(indexed.len()))?, out.view_mut(flat(4000))?)?;
/// assert_eq!(out.to_vec()?, weights);
/// # Ok::<(), dit_kernels::ecf8::Error>(())
/// ```
pub fn decode_indexed<T, D: Decoder>(
    device: &D,
    format: Format,
    indexed: View<'_, u8, D>,
    out: ViewMut<'_, T, D>,
) -> Result<()> {
    let (indexed, out, name) = (indexed.raw, out.raw, "the compressed tensor");
    indexed.expect_owner(name, device.identity())?;
    indexed.expect_dtype(name, DType::U8)?;
    let (size, decoded_size) = (contiguous_size(name, &indexed)?, output_size(device, format, &out)?);
    Error::expect_whole_elements(format, decoded_size)?;
    if (size, decoded_size) == (0, 0) {
        return Ok(());
    }
    ensure_intact!(decoded_size > 0, "there are {size} bytes, expected none for an empty tensor");
    Sections::new(format, decoded_size).expect_size(size)?;
    // SAFETY: both views were checked to be contiguous bytes of this device, `out` borrows exclusively, and the
    // sections fit.
    unsafe { device.decode_indexed(format, (indexed.address, size), (out.address, decoded_size)) }
}

/// Decodes `bytes`, whose size has been checked, on the current rayon pool.
pub(super) fn decode_on_host(format: Format, bytes: &[u8], out: &mut [u8]) -> Result<()> {
    let at = Sections::new(format, out.len());
    ensure_intact!(bytes[0] == VERSION, "the indexed form has version {}, expected {VERSION}", bytes[0]);
    let ((found, is_permuted), len) = (Format::from_tag(&bytes[TYPE])?, read_le(&bytes[LEN]));
    if (found, len) != (format, at.len as u64) {
        let reason = format!("the tensor has {len} elements of {found:?}, expected {} of {format:?}", at.len);
        return Err(Error::Invalid(reason));
    }
    let codewords = (read_le(&bytes[CODEWORD_COUNT]) as usize).min(MAX_CODEWORDS);
    let code = Code::read(format, &bytes[bytes.len() - codewords * CODEWORD_BYTES..])?;
    let permutation = bytes[PERMUTATION].first_chunk().filter(|_| is_permuted);
    let permutation = permutation.map(|bytes| Permutation::from_bytes(format, bytes)).transpose()?;
    let (raw, stream) = (&bytes[at.raw], &bytes[at.stream_start..]);

    let (strip_starts, row_bits) = (bytes[at.strip_starts].as_chunks().0, bytes[at.row_bits].as_chunks().0);
    let rows = out.len().div_ceil(ROW_BYTES);
    let mark = |tile: usize| {
        let row = rows.min(tile * CPU_TILE_ROWS);
        let strip = (row / STRIP_ROWS).min(at.strip_count - 1);
        let start = u64::from_le_bytes(strip_starts[strip]).min(8 * stream.len() as u64) as usize;
        let before =
            row_bits[strip * STRIP_ROWS..row].iter().map(|&bits| usize::from(u16::from_le_bytes(bits)));
        Mark { bit: start + before.sum::<usize>(), element: at.len.min(row * ROW_BYTES / format.size()) }
    };
    decode(Parts { format, code: &code, permutation, raw, stream }, rows.div_ceil(CPU_TILE_ROWS), &mark, out)
}
