//! The encoder. One pass counts exponents, which fixes the code and where each chunk's codewords start, so
//! that in the second pass all chunks write to their final places at once.

use rayon::prelude::*;

use super::code::Code;
use super::codebook::{BitWriter, Codebook, Groups};
use super::compressed::{Compressed, TILE_BITS};
use super::error::{Error, Result};
use super::format::Format;
use super::histogram::{self, Histogram, count};
use super::indexed::ROW_BYTES;
use super::native::natively;
use super::permutation::{ALL_QUARTERS, Moves, Permutation};
use super::runs::INDEX_BITS;
use super::split::Splitter;
use super::stream::Mark;

/// A tensor of fewer bytes is encoded on the calling thread and touches no thread pool, since waking one takes longer.
pub const PARALLEL_ENCODING_BYTES: usize = 1 << 19;

/// Every codeword fits one look-up of the CPU decoder. On trained weights the limit costs under 0.1% in size.
const LENGTH_LIMIT: u8 = INDEX_BITS as u8;
/// The elements that a thread takes at a time.
const CHUNK: usize = histogram::MAX_ELEMENTS;
/// A permutation slows decoding a little, so it must save at least one part in this many.
const LEAST_SAVING: u64 = 2000;

impl Compressed {
    /// Compresses `values`, the bytes of a tensor of type `format`, on the current rayon thread pool.
    ///
    /// Every bit pattern is preserved. Random or very short input grows slightly.
    pub fn encode(format: Format, values: &[u8]) -> Result<Self> {
        Self::encode_up_to(format, values, u32::MAX)
    }

    /// As [`Self::encode`], for readers that know no later version of the format than `version`.
    pub fn encode_up_to(format: Format, values: &[u8], version: u32) -> Result<Self> {
        Encoder::new(format, values, version)?.finish()
    }
}

/// A tensor whose code has been chosen.
pub(super) struct Encoder<'a> {
    format: Format,
    values: &'a [u8],
    pub code: Code,
    pub permutation: Option<Permutation>,
    codebook: Codebook,
    splitter: Splitter,
    /// The bit at which each chunk starts, then the end of the stream.
    starts: Vec<usize>,
}

/// One chunk's elements, and its parts of the output.
struct Chunk<'a> {
    values: &'a [u8],
    raw: &'a mut [u8],
    row_bits: &'a mut [u16],
    writer: BitWriter<'a>,
}

impl<'a> Encoder<'a> {
    pub fn new(format: Format, values: &'a [u8], version: u32) -> Result<Self> {
        Error::expect_whole_elements(format, values.len())?;
        let first = format.first_version();
        if version < first {
            return Err(Error::Invalid(format!("{format:?} needs format version {first}, not {version}")));
        }
        let chunks = values.chunks(CHUNK * format.size()).collect();
        let histograms = map_chunks(values, chunks, |chunk| {
            natively(
                #[inline(always)]
                || count(format, chunk),
            )
        });
        let mut totals = [0; ALL_QUARTERS];
        for histogram in &histograms {
            totals.iter_mut().zip(histogram).for_each(|(total, &count)| *total += u64::from(count));
        }
        let sorted = Permutation::by_frequency(format, &totals);
        let (plain, plain_bytes) = best_code(&totals, &Moves::NONE);
        let (permuted, permuted_bytes) = best_code(&totals, &sorted.inverse().moves());
        let price = Permutation::BYTES as u64 + values.len() as u64 / LEAST_SAVING;
        let pays = version > 1 && permuted_bytes + price < plain_bytes;
        let (code, permutation) = if pays { (permuted, Some(sorted)) } else { (plain, None) };
        Ok(Self::with_code(format, values, &histograms, code, permutation, sorted.first_exponent))
    }

    fn with_code(
        format: Format,
        values: &'a [u8],
        histograms: &[Histogram],
        code: Code,
        permutation: Option<Permutation>,
        first_common: u8,
    ) -> Self {
        let (codebook, splitter) = (Codebook::new(&code, first_common), Splitter::new(format, permutation));
        let length = |quarter| u32::from(codebook.lengths[splitter.moves.exponent_of(quarter)]);
        let lengths: Vec<_> = (0..4 << format.half_bits()).map(length).collect();
        let mut starts = vec![0];
        for (chunk, histogram) in histograms.iter().enumerate() {
            let bits = histogram.iter().zip(&lengths).map(|(count, length)| count * length);
            starts.push(starts[chunk] + bits.sum::<u32>() as usize);
        }
        Self { format, values, code, permutation, codebook, splitter, starts }
    }

    /// The mark after the last element.
    pub fn end(&self) -> Mark {
        Mark { bit: self.starts[self.starts.len() - 1], element: self.values.len() / self.format.size() }
    }

    fn finish(&self) -> Result<Compressed> {
        Compressed::assemble(self.format, &self.code, self.permutation, self.end(), |raw, stream| {
            Ok(self.tile_marks(&self.write(raw, stream)))
        })
    }

    /// Writes the raw bits and the stream over zeros. Returns the length of each row's codewords.
    pub fn write(&self, raw: &mut [u8], stream: &mut [u8]) -> Vec<u16> {
        let chunk_bytes = CHUNK * self.format.size();
        let mut row_bits = vec![0; self.values.len().div_ceil(ROW_BYTES)];
        // A byte that two chunks share belongs to the later one; the earlier one's bits are added afterwards.
        let mut unclaimed = &mut *stream;
        let writers = self.starts.windows(2).map(|bits| {
            let bytes = unclaimed.split_off_mut(..bits[1] / 8 - bits[0] / 8);
            BitWriter::new(bytes.expect("the stream holds every chunk"), bits[0] % 8)
        });
        let chunks = (self.values.chunks(chunk_bytes).zip(raw.chunks_mut(self.format.raw_len(CHUNK))))
            .zip(row_bits.chunks_mut(chunk_bytes / ROW_BYTES).zip(writers))
            .map(|((values, raw), (row_bits, writer))| Chunk { values, raw, row_bits, writer });
        let partial_bytes = map_chunks(self.values, chunks.collect(), |chunk| {
            natively(
                #[inline(always)]
                || self.write_chunk(chunk),
            )
        });
        for (end, partial) in self.starts[1..].iter().zip(partial_bytes).filter(|&(_, partial)| partial != 0)
        {
            stream[end / 8] |= partial;
        }
        row_bits
    }

    /// Returns the bits after the chunk's last whole byte.
    #[inline(always)]
    fn write_chunk(&self, Chunk { values, raw, row_bits, mut writer }: Chunk) -> u8 {
        let (mut room, mut groups) = ([0; ROW_BYTES], Groups::NONE);
        let raw_rows = raw.chunks_mut(ROW_BYTES / 2);
        for ((row, raw), bits) in values.chunks(ROW_BYTES).zip(raw_rows).zip(row_bits) {
            let exponents = &mut room[..row.len() / self.format.size()];
            self.splitter.split(row, exponents, raw);
            *bits = self.codebook.write_row(exponents, &mut groups, &mut writer) as u16;
        }
        writer.partial_byte()
    }

    /// The first mark in each tile. A row's codewords are shorter than a tile.
    fn tile_marks(&self, row_bits: &[u16]) -> Vec<Mark> {
        let (size, mut marks, mut start) = (self.format.size(), vec![Mark::default()], 0);
        for (row, &bits) in row_bits.iter().enumerate() {
            let (mut mark, tile) =
                (Mark { bit: start, element: row * ROW_BYTES / size }, marks.len() * TILE_BITS);
            start += usize::from(bits);
            if start >= tile {
                while mark.bit < tile {
                    let exponent = self.splitter.exponent_of(&self.values[mark.element * size..][..size]);
                    mark.bit += usize::from(self.codebook.lengths[exponent]);
                    mark.element += 1;
                }
                marks.push(mark);
            }
        }
        marks
    }
}

/// Maps the `chunks` of `values`, in parallel if that pays.
fn map_chunks<C: Send, T: Send>(
    values: &[u8],
    chunks: Vec<C>,
    work: impl Fn(C) -> T + Send + Sync,
) -> Vec<T> {
    if values.len() < PARALLEL_ENCODING_BYTES {
        return chunks.into_iter().map(work).collect();
    }
    chunks.into_par_iter().map(work).collect()
}

/// The code for the exponents that quarters move to, and the size of its stream.
fn best_code(by_quarter: &[u64; ALL_QUARTERS], moves: &Moves) -> (Code, u64) {
    let mut counts = [0; 256];
    for (quarter, count) in by_quarter.iter().enumerate().filter(|&(_, &count)| count > 0) {
        counts[moves.exponent_of(quarter)] += count;
    }
    let code = Code::optimal(&counts, LENGTH_LIMIT);
    let bits: u64 = counts.iter().zip(code.lengths()).map(|(count, length)| count * u64::from(length)).sum();
    (code, bits.div_ceil(8))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ecf8::code::Codeword;

    #[test]
    fn the_authors_code_gives_the_authors_bytes() {
        let words = [(7, 0b0, 1), (6, 0b10, 2), (8, 0b110, 3), (0, 0b1111, 4)].map(
            |(exponent, bits, length): (u8, u32, u8)| Codeword {
                bits: bits << (32 - length),
                length,
                exponent,
            },
        );
        let code = Code::new(Format::F8E4M3, words.into()).unwrap();
        let values = [0x38, 0xB9, 0x30, 0x42, 0x3F, 0xB0, 0x38, 0x00];
        let histograms = [count(Format::F8E4M3, &values)];
        let tensor =
            Encoder::with_code(Format::F8E4M3, &values, &histograms, code, None, 0).finish().unwrap();
        // The authors' stream ends in 0x9F: they pad with the first bit of an end marker, where this has a zero.
        assert_eq!(tensor.parts().stream, [0x2C, 0x9E]);
        assert_eq!(tensor.parts().raw, [0x09, 0x02, 0x78, 0x00]);
        assert_eq!(tensor.marks(), [Mark { bit: 0, element: 0 }, Mark { bit: 15, element: 8 }]);
    }
}
