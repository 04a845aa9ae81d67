//! Streams written by the authors' ECF8 and DFloat11 encoders.
//!
//! They hold the same codewords and raw bits as a [`Compressed`], so importing one copies bits and decodes no
//! element: the code is read out of the look-up tables, and the index is checked and rebuilt.

use std::ops::Range;

use rayon::prelude::*;

use super::code::{Code, Codeword};
use super::compressed::{Compressed, TILE_BITS};
use super::error::{Error, Result, ensure_intact};
use super::format::Format;
use super::runs::RunTable;
use super::stream::{Mark, Reader, peek};

/// A table entry from here up points to row `256 - entry`.
const FIRST_POINTER: u8 = 240;

/// The arrays and settings of one unit of a published checkpoint, under the authors' names.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct PublishedArrays {
    /// `encoded`, or DFloat11's `encoded_exponent`.
    pub encoded: Vec<u8>,
    /// `packed_other_4bits`, or DFloat11's `sign_mantissa`.
    pub raw: Vec<u8>,
    /// Rows of 256 bytes: the look-up tables, then the code lengths.
    pub luts: Vec<u8>,
    /// Per thread, the bits before its first codeword.
    pub gaps: Vec<u8>,
    /// Per block, the index of its first element; then their number.
    pub output_positions: Vec<u8>,
    /// 512 in the authors' scripts.
    pub threads_per_block: usize,
    /// 8 in the authors' scripts.
    pub bytes_per_thread: usize,
}

/// What differs between the two published layouts.
struct Dialect {
    gap_bits: usize,
    position_bytes: usize,
    longest_codeword: u8,
}

impl Dialect {
    fn of(format: Format) -> Result<Self> {
        match format {
            Format::F8E4M3 => Ok(Self { gap_bits: 4, position_bytes: 8, longest_codeword: 16 }),
            Format::BF16 => Ok(Self { gap_bits: 5, position_bytes: 4, longest_codeword: 32 }),
            _ => Err(Error::Invalid(format!(
                "the authors have no format for {format:?}, only for F8E4M3 and BF16"
            ))),
        }
    }
}

/// A module's weight matrices, flattened and joined, as the authors of ECF8 (FP8) or DFloat11 (BF16) encode them.
#[derive(Debug)]
pub struct PublishedUnit {
    format: Format,
    code: Code,
    stream: Vec<u8>,
    raw: Vec<u8>,
    /// The first mark in each block, then the end of the stream.
    marks: Vec<Mark>,
}

impl PublishedUnit {
    /// Checks the tables, and every gap and position against the stream itself, on the current rayon pool.
    pub fn new(format: Format, arrays: PublishedArrays) -> Result<Self> {
        let dialect = Dialect::of(format)?;
        let code = read_code(format, &arrays.luts, dialect.longest_codeword)?;
        let index = BlockIndex::new(&arrays, dialect, arrays.raw.len() * 8 / format.half_bits())?;
        let marks = index.verify(&Reader::new(&arrays.encoded, &code, &mut RunTable::empty()))?;
        Ok(Self { format, code, stream: arrays.encoded, raw: arrays.raw, marks })
    }

    /// The matrix that consists of `elements`, as a tensor of its own.
    pub fn matrix(&self, elements: Range<usize>) -> Result<Compressed> {
        let len = self.marks[self.marks.len() - 1].element;
        if elements.start > elements.end || elements.end > len {
            return Err(Error::Invalid(format!("elements {elements:?} are not among the unit's {len}")));
        }
        let mut table = RunTable::empty();
        let reader = Reader::new(&self.stream, &self.code, &mut table);
        let seek = |limit: Mark| {
            let passed =
                self.marks.partition_point(|mark| mark.bit <= limit.bit && mark.element <= limit.element);
            reader.skip(self.marks[passed - 1], limit)
        };
        let start = seek(Mark { bit: usize::MAX, element: elements.start })?;
        let rebase = |mark: Mark| Mark { bit: mark.bit - start.bit, element: mark.element - start.element };
        let end = rebase(seek(Mark { bit: usize::MAX, element: elements.end })?);

        Compressed::assemble(self.format, &self.code, None, end, |raw, stream| {
            let width = self.format.half_bits();
            copy_bits(&self.raw, elements.start * width..elements.end * width, raw);
            copy_bits(&self.stream, start.bit..start.bit + end.bit, stream);
            let tile_start = |tile| Mark { bit: start.bit + tile * TILE_BITS, element: elements.end };
            (0..end.bit.div_ceil(TILE_BITS))
                .into_par_iter()
                .map(|tile| seek(tile_start(tile)).map(rebase))
                .collect()
        })
    }
}

/// Copies `bits` of `from` to the start of `to`, which just holds them, and clears the rest of its last byte.
fn copy_bits(from: &[u8], bits: Range<usize>, to: &mut [u8]) {
    const STEP: usize = 7;
    if bits.start.is_multiple_of(8) {
        to.copy_from_slice(&from[bits.start / 8..][..to.len()]);
    } else {
        for (index, bytes) in to.chunks_mut(STEP).enumerate() {
            bytes.copy_from_slice(&peek(from, bits.start + 8 * STEP * index).to_be_bytes()[..bytes.len()]);
        }
    }
    if let Some(last) = to.last_mut() {
        *last &= u8::MAX << (bits.len().wrapping_neg() % 8);
    }
}

/// Recovers the codewords, which are not canonical, from the cascade of byte-indexed tables.
///
/// The authors' codes include an end marker whose slots repeat their neighbour or hold 0. So slots count as a
/// codeword only if they fill its whole span, and only the first pointer to a row counts.
fn read_code(format: Format, luts: &[u8], longest: u8) -> Result<Code> {
    let (rows, rest) = luts.as_chunks::<256>();
    ensure_intact!(
        rest.is_empty() && rows.len() >= 2,
        "luts has {} bytes, expected two or more rows of 256",
        luts.len()
    );
    let (tables, lengths) = (&rows[..rows.len() - 1], &rows[rows.len() - 1]);
    let length = lengths.iter().max().copied().unwrap_or(0);
    ensure_intact!(length <= longest, "luts gives a code length of {length}, expected at most {longest}");

    // For each row, the bits that lead to it and their number.
    let mut prefixes = vec![None; tables.len()];
    prefixes[0] = Some((0u32, 0u8));
    let mut words = Vec::new();
    for (row, table) in tables.iter().enumerate() {
        let Some((prefix, depth)) = prefixes[row] else { continue };
        ensure_intact!(depth < longest, "row {row} of luts is for codewords of more than {longest} bits");
        for (slot, &entry) in table.iter().enumerate() {
            let bits = prefix | (slot as u32) << (24 - depth);
            if entry >= FIRST_POINTER {
                let target = 256 - usize::from(entry);
                ensure_intact!(
                    target < tables.len(),
                    "luts points to table {target}, but has {}",
                    tables.len()
                );
                prefixes[target].get_or_insert((bits, depth + 8));
                continue;
            }
            ensure_intact!(
                usize::from(entry) >> format.half_bits() == 0,
                "luts holds {entry}, which is no {format:?} exponent"
            );
            let length = lengths[usize::from(entry)];
            if (depth + 1..=depth + 8).contains(&length) {
                let span = 1 << (depth + 8 - length);
                if slot.is_multiple_of(span) && table[slot..][..span].iter().all(|&other| other == entry) {
                    words.push(Codeword { bits, length, exponent: entry });
                }
            }
        }
    }
    Code::new(format, words)
}

/// The gaps and positions of a unit, with their sizes checked.
struct BlockIndex<'a> {
    gaps: &'a [u8],
    gap_bits: usize,
    /// One for each block, then the number of elements.
    positions: Vec<usize>,
    threads: usize,
    window_bits: usize,
}

impl<'a> BlockIndex<'a> {
    fn new(arrays: &'a PublishedArrays, dialect: Dialect, len: usize) -> Result<Self> {
        let (threads, window) = (arrays.threads_per_block, arrays.bytes_per_thread);
        ensure_intact!((1..=1024).contains(&threads), "threads_per_block is {threads}, expected 1 to 1024");
        ensure_intact!((4..=4096).contains(&window), "bytes_per_thread is {window}, expected 4 to 4096");
        let blocks = arrays.encoded.len().div_ceil(threads * window);
        let (found, expected) = (arrays.gaps.len(), (blocks * threads * dialect.gap_bits).div_ceil(8));
        ensure_intact!(found == expected, "gaps has {found} bytes, expected {expected}");

        // The authors' encoder leaves out a last block in which no codeword starts.
        let (found, width) = (arrays.output_positions.len(), dialect.position_bytes);
        let expected = (blocks + 1) * width;
        ensure_intact!(
            found == expected || (blocks > 1 && found == expected - width),
            "output_positions has {found} bytes, expected {expected}"
        );
        let parse = |bytes: &[u8]| bytes.iter().rev().fold(0, |value, &byte| value << 8 | usize::from(byte));
        let mut positions: Vec<_> = arrays.output_positions.chunks(width).map(parse).collect();
        ensure_intact!(
            positions[0] == 0 && positions.is_sorted() && positions.last() == Some(&len),
            "output_positions does not rise from 0 to the number of elements, {len}"
        );
        positions.resize(blocks + 1, len);
        Ok(Self {
            gaps: &arrays.gaps,
            gap_bits: dialect.gap_bits,
            positions,
            threads,
            window_bits: 8 * window,
        })
    }

    /// The bit at which a thread's first codeword is said to start.
    fn first_bit(&self, thread: usize) -> usize {
        thread * self.window_bits + (peek(self.gaps, thread * self.gap_bits) >> (64 - self.gap_bits)) as usize
    }

    /// Follows the stream through every block. Returns its start, then the mark at which each block ends.
    fn verify(&self, reader: &Reader) -> Result<Vec<Mark>> {
        ensure_intact!(self.first_bit(0) == 0, "the first gap is {}, expected 0", self.first_bit(0));
        let len = self.positions[self.positions.len() - 1];
        let blocks = self.positions.partition_point(|&position| position < len);
        let ends: Result<Vec<_>> =
            (0..blocks).into_par_iter().map(|block| self.verify_block(reader, block, len)).collect();
        let marks = [vec![Mark::default()], ends?].concat();
        let (found, used) = (reader.bytes.len(), marks[blocks].bit.div_ceil(8));
        ensure_intact!(found == used, "the stream has {found} bytes, but its {len} codewords take {used}");
        Ok(marks)
    }

    fn verify_block(&self, reader: &Reader, block: usize, len: usize) -> Result<Mark> {
        let first = block * self.threads;
        let mut at = Mark { bit: self.first_bit(first), element: self.positions[block] };
        for next in first + 1..=first + self.threads {
            at = reader.skip(at, Mark { bit: next * self.window_bits, element: len })?;
            ensure_intact!(
                at.element == len || at.bit == self.first_bit(next),
                "the gap of thread {next} does not lead to the start of a codeword"
            );
        }
        let recorded = self.positions[block + 1];
        ensure_intact!(
            at.element == recorded,
            "block {block} ends before element {}, but output_positions says {recorded}",
            at.element
        );
        Ok(at)
    }
}
