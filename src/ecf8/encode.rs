//! The encoder. One pass counts exponents, which fixes the code and where each chunk's codewords start, so
//! that in the second pass all chunks write to their final places at once.

use std::borrow::Cow;

use rayon::prelude::*;

use super::code::Code;
use super::compressed::{Compressed, TILE_BITS};
use super::error::{Error, Result};
use super::format::Format;
use super::permutation::{ALL_QUARTERS, Moves, Permutation};
use super::runs::INDEX_BITS;
use super::stream::Mark;

/// Every codeword fits one look-up of the CPU decoder. On trained weights the limit costs under 0.1% in size.
const LENGTH_LIMIT: u8 = INDEX_BITS as u8;
/// The elements that a thread takes at a time.
const CHUNK: usize = 1 << 16;
/// The elements whose exponents are extracted together. Their codewords are shorter than a tile.
const BATCH: usize = 1 << 10;
/// A permutation slows decoding a little, so it must save at least one part in this many.
const LEAST_SAVING: u64 = 2000;

/// The number of elements in each quarter of each exponent.
type Histogram = Vec<u32>;

impl Compressed {
    /// Compresses `values`, the bytes of a tensor of type `format`, on the current rayon thread pool.
    ///
    /// Every bit pattern is preserved. Random or very short input grows slightly.
    pub fn encode(format: Format, values: &[u8]) -> Result<Self> {
        Self::encode_up_to(format, values, u32::MAX)
    }

    /// As [`Self::encode`], for readers that know no later version of the format than `version`.
    pub fn encode_up_to(format: Format, values: &[u8], version: u32) -> Result<Self> {
        Error::expect_whole_elements(format, values.len())?;
        let first = format.first_version();
        if version < first {
            return Err(Error::Invalid(format!("{format:?} needs format version {first}, not {version}")));
        }
        let histograms: Vec<_> =
            values.par_chunks(CHUNK * format.size()).map(|chunk| count(format, chunk)).collect();
        let mut totals = [0; ALL_QUARTERS];
        for histogram in &histograms {
            totals.iter_mut().zip(histogram).for_each(|(total, &count)| *total += u64::from(count));
        }
        let permutation = Permutation::by_frequency(format, &totals);
        let (plain, plain_bytes) = best_code(&totals, &Moves::NONE);
        let (permuted, permuted_bytes) = best_code(&totals, &permutation.inverse().moves());
        let price = Permutation::BYTES as u64 + values.len() as u64 / LEAST_SAVING;
        if version > 1 && permuted_bytes + price < plain_bytes {
            return encode_with(format, values, &histograms, &permuted, Some(permutation));
        }
        encode_with(format, values, &histograms, &plain, None)
    }
}

/// The code for the exponents that quarters move to, and the size of its stream.
fn best_code(by_quarter: &[u64; ALL_QUARTERS], moves: &Moves) -> (Code, u64) {
    let mut counts = [0; 256];
    by_quarter.iter().enumerate().for_each(|(quarter, count)| counts[moves.exponent_of(quarter)] += count);
    let code = Code::optimal(&counts, LENGTH_LIMIT);
    let bits: u64 = counts.iter().zip(code.lengths()).map(|(count, length)| count * u64::from(length)).sum();
    (code, bits.div_ceil(8))
}

fn count(format: Format, values: &[u8]) -> Histogram {
    // A few quarters dominate. Spreading them over several counters avoids waiting for the last increment.
    const WAYS: usize = 4;
    fn tally<const SIZE: usize>(values: &[u8], quarter: impl Fn([u8; SIZE]) -> usize) -> Histogram {
        let mut partial = [[0; WAYS]; ALL_QUARTERS];
        let (groups, rest) = values.as_chunks().0.as_chunks::<WAYS>();
        let mut add = |group: &[[u8; SIZE]]| {
            group.iter().enumerate().for_each(|(way, &value)| partial[quarter(value)][way] += 1);
        };
        groups.iter().for_each(|group| add(group));
        add(rest);
        partial[..4 << (4 * SIZE)].iter().map(|ways| ways.iter().sum()).collect()
    }
    match format.size() {
        1 => tally(values, |[value]| usize::from(value & 0x7F) >> 1),
        _ => tally(values, |value| usize::from(u16::from_le_bytes(value) & 0x7FFF) >> 5),
    }
}

fn encode_with(
    format: Format,
    values: &[u8],
    histograms: &[Histogram],
    code: &Code,
    permutation: Option<Permutation>,
) -> Result<Compressed> {
    let (codebook, moves) =
        (Codebook::new(code), permutation.map(|permutation| permutation.inverse().moves()));
    let exponent_of = |quarter| moves.as_ref().unwrap_or(&Moves::NONE).exponent_of(quarter);
    let lengths: [_; ALL_QUARTERS] = std::array::from_fn(|quarter| codebook.lengths[exponent_of(quarter)]);
    let mut starts = vec![0];
    for (chunk, histogram) in histograms.iter().enumerate() {
        let bits = histogram.iter().zip(lengths).map(|(&count, length)| count * u32::from(length));
        starts.push(starts[chunk] + bits.sum::<u32>() as usize);
    }
    let end = Mark { bit: starts[histograms.len()], element: values.len() / format.size() };

    Compressed::assemble(format, code, permutation, end, |raw, stream| {
        // A byte that two chunks share belongs to the later one; the earlier one's bits are added afterwards.
        let mut unclaimed = &mut *stream;
        let claim = |bits: &[usize]| {
            let bytes =
                unclaimed.split_off_mut(..bits[1] / 8 - bits[0] / 8).expect("the stream holds every chunk");
            BitWriter { bytes, first_byte: bits[0] / 8, bit: bits[0], pending: 0 }
        };
        let writers: Vec<_> = starts.windows(2).map(claim).collect();
        let (marks, partial_bytes): (Vec<_>, Vec<_>) = values
            .par_chunks(CHUNK * format.size())
            .zip(raw.par_chunks_mut(format.raw_len(CHUNK)))
            .zip(writers)
            .enumerate()
            .map(|(chunk, ((values, raw), mut writer))| {
                let mut values = Cow::from(values);
                if let Some(moves) = &moves {
                    moves.apply(format, values.to_mut());
                }
                format.split_raw(&values, raw);
                (codebook.write_chunk(format, &values, chunk * CHUNK, &mut writer), writer.partial_byte())
            })
            .unzip();
        for (end, partial) in starts[1..].iter().zip(partial_bytes).filter(|&(_, partial)| partial != 0) {
            stream[end / 8] |= partial;
        }
        Ok(std::iter::once(Mark::default()).chain(marks.into_iter().flatten()).collect())
    })
}

/// Codewords by exponent, in the low bits.
struct Codebook {
    bits: [u32; 256],
    lengths: [u8; 256],
}

impl Codebook {
    fn new(code: &Code) -> Self {
        let mut bits = [0; 256];
        code.words()
            .iter()
            .for_each(|word| bits[usize::from(word.exponent)] = word.bits >> (32 - word.length));
        Self { bits, lengths: code.lengths() }
    }

    /// The codewords of up to five `exponents` end to end, and their length.
    #[inline(always)]
    fn concatenate(&self, exponents: &[u8]) -> (u64, usize) {
        exponents.iter().map(|&exponent| usize::from(exponent)).fold((0, 0), |(bits, total), exponent| {
            let length = usize::from(self.lengths[exponent]);
            (bits << length | u64::from(self.bits[exponent]), total + length)
        })
    }

    /// Writes the codewords of the elements from `first` on, and returns the marks of the tiles they reach.
    fn write_chunk(&self, format: Format, values: &[u8], first: usize, writer: &mut BitWriter) -> Vec<Mark> {
        let mut marks = Vec::new();
        let mut room = [0; BATCH];
        for (index, batch) in values.chunks(BATCH * format.size()).enumerate() {
            let exponents = format.exponents(batch, &mut room);
            let start = Mark { bit: writer.bit, element: first + index * BATCH };
            let (groups, rest) = exponents.as_chunks::<4>();
            groups.iter().for_each(|group| writer.push(self.concatenate(group)));
            writer.push(self.concatenate(rest));

            let next_tile = (start.bit + 1).next_multiple_of(TILE_BITS);
            if writer.bit >= next_tile {
                let mut mark = start;
                while mark.bit < next_tile {
                    mark.bit +=
                        usize::from(self.lengths[usize::from(exponents[mark.element - start.element])]);
                    mark.element += 1;
                }
                marks.push(mark);
            }
        }
        marks
    }
}

/// Writes the whole bytes of one chunk's part of the stream.
struct BitWriter<'a> {
    bytes: &'a mut [u8],
    /// The place of `bytes` in the stream.
    first_byte: usize,
    /// The next bit of the stream.
    bit: usize,
    /// Ends with the bits written last.
    pending: u64,
}

impl BitWriter<'_> {
    #[inline(always)]
    fn push(&mut self, (bits, length): (u64, usize)) {
        self.pending = self.pending << length | bits;
        let unfinished = (self.bit % 8 + length) as u32;
        // Eight bytes go out every time; those that are not final yet are overwritten by the next push.
        let word = self.pending.wrapping_shl(unfinished.wrapping_neg()).to_be_bytes();
        let rest = &mut self.bytes[self.bit / 8 - self.first_byte..];
        match rest.first_chunk_mut() {
            Some(room) => *room = word,
            None => rest.copy_from_slice(&word[..rest.len()]),
        }
        self.bit += length;
    }

    /// The bits after the last whole byte, at the top.
    fn partial_byte(&self) -> u8 {
        (self.pending << (8 - self.bit % 8)) as u8
    }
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
        let tensor =
            encode_with(Format::F8E4M3, &values, &[count(Format::F8E4M3, &values)], &code, None).unwrap();
        // The authors' stream ends in 0x9F: they pad with the first bit of an end marker, where this has a zero.
        assert_eq!(tensor.parts().stream, [0x2C, 0x9E]);
        assert_eq!(tensor.parts().raw, [0x09, 0x02, 0x78, 0x00]);
        assert_eq!(tensor.marks(), [Mark { bit: 0, element: 0 }, Mark { bit: 15, element: 8 }]);
    }
}
