//! The CPU decoder.
//!
//! In plain form: look up the next bits, append the run of exponents found there, advance by its length, and
//! in the end join the exponents with the raw bits. Each look-up has to wait for the one before it, so a thread
//! decodes several tiles at once, each in a *lane*. The exponents go straight to the output and are joined
//! there while they are still in the cache, so that no other memory is needed.

use std::ops::Range;

use super::code::Code;
use super::compressed::Compressed;
use super::error::{Error, Result};
use super::format::Format;
use super::join::Joiner;
use super::pages::fresh_bytes;
use super::permutation::Permutation;
use super::runs::{INDEX_BITS, RUN_CAPACITY, Run, RunTable};
use super::stream::{LOOKUPS_PER_LOAD, Mark, Reader, peek};

/// As many as x86-64 has registers for.
const LANES: usize = 6;
/// Fewer tiles than this take less time to decode than a sleeping thread takes to wake.
const PARALLEL_TILES: usize = 4 * LANES;

/// What decoding reads, apart from the marks.
#[derive(Clone, Copy)]
pub(super) struct Parts<'a> {
    pub format: Format,
    pub code: &'a Code,
    pub permutation: Option<Permutation>,
    pub raw: &'a [u8],
    pub stream: &'a [u8],
}

/// Gives the start of a tile, and for the number of tiles the end of the last. Its elements rise from 0 to the length.
type Marks<'a> = &'a (dyn Fn(usize) -> Mark + Sync);

/// Decodes `tiles` tiles into `out`, which they fill, on the current rayon thread pool.
pub(super) fn decode(parts: Parts, tiles: usize, mark: Marks, out: &mut [u8]) -> Result<()> {
    let Parts { format, code, permutation, raw, stream } = parts;
    let mut table = RunTable::empty();
    let (reader, joiner) = (Reader::new(stream, code, &mut table), Joiner::new(format, raw, permutation));
    Decoder { format, mark, reader, joiner }.decode_tiles(0..tiles, out)
}

impl Compressed {
    /// Decodes into `out`, which has [`Self::decoded_size`] bytes, on the current rayon thread pool.
    ///
    /// Nothing is allocated. If the stream turns out to be damaged, `out` is left with arbitrary bytes.
    pub fn decode(&self, out: &mut [u8]) -> Result<()> {
        Error::expect_output_size(out.len(), self.decoded_size())?;
        let marks = self.marks();
        decode(self.parts(), marks.len() - 1, &|tile| marks[tile], out)
    }

    /// Decodes into new memory.
    pub fn to_vec(&self) -> Result<Vec<u8>> {
        let mut values = fresh_bytes(self.decoded_size())?;
        self.decode(&mut values)?;
        Ok(values)
    }

    /// Whether decoding uses more than the calling thread.
    pub(super) fn is_worth_sharing(&self) -> bool {
        self.marks().len() > PARALLEL_TILES
    }
}

/// One tile being decoded.
struct Lane<'a> {
    tile: usize,
    bit: usize,
    /// Room for exactly the exponents that are still to come.
    out: &'a mut [u8],
}

impl Lane<'_> {
    fn advance(&mut self, bits: usize, exponents: usize) {
        self.bit += bits;
        self.out = &mut std::mem::take(&mut self.out)[exponents..];
    }

    /// The number of rounds (a load and its look-ups) that stay within the stream and `out` whatever they find.
    #[inline(always)]
    fn safe_rounds(&self, stream: &[u8]) -> usize {
        let readable = (8 * stream.len()).saturating_sub(self.bit + 64);
        let writable = self.out.len().saturating_sub(size_of::<Run>() - RUN_CAPACITY);
        (readable / (LOOKUPS_PER_LOAD * INDEX_BITS)).min(writable / (LOOKUPS_PER_LOAD * RUN_CAPACITY))
    }
}

struct Decoder<'a> {
    format: Format,
    mark: Marks<'a>,
    reader: Reader<'a>,
    joiner: Joiner<'a>,
}

impl Decoder<'_> {
    fn decode_tiles(&self, tiles: Range<usize>, out: &mut [u8]) -> Result<()> {
        let (first, count) = (tiles.start, tiles.len());
        if count <= LANES {
            let marks: [_; LANES + 1] = std::array::from_fn(|tile| (self.mark)(first + tile.min(count)));
            return self.decode_group_natively(first, &marks[..=count], out);
        }
        let middle = first + (count / 2).next_multiple_of(LANES);
        let elements = (self.mark)(middle).element - (self.mark)(first).element;
        let (front, back) = out.split_at_mut(elements * self.format.size());
        let mut front = || self.decode_tiles(first..middle, front);
        let mut back = || self.decode_tiles(middle..tiles.end, back);
        let (front, back) = if count < PARALLEL_TILES { (front(), back()) } else { rayon::join(front, back) };
        front.and(back)
    }

    /// Through a closure, as the encoder is compiled for AVX2, this loop is 5% slower.
    fn decode_group_natively(&self, first: usize, marks: &[Mark], out: &mut [u8]) -> Result<()> {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
        {
            #[target_feature(enable = "avx2,bmi1,bmi2")]
            fn with_avx2(decoder: &Decoder, first: usize, marks: &[Mark], out: &mut [u8]) -> Result<()> {
                decoder.decode_group(first, marks, out)
            }
            // SAFETY: the three features have just been detected.
            return unsafe { with_avx2(self, first, marks, out) };
        }
        self.decode_group(first, marks, out)
    }

    /// Decodes at most [`LANES`] tiles.
    #[inline(always)]
    fn decode_group(&self, first: usize, marks: &[Mark], out: &mut [u8]) -> Result<()> {
        let tiles = marks.len() - 1;
        let exponents_start = out.len() - (marks[tiles].element - marks[0].element);
        let mut unclaimed = &mut out[exponents_start..];
        let mut lanes: [Lane; LANES] = std::array::from_fn(|tile| {
            let [start, end] = [tile, tile + 1].map(|index| marks[index.min(tiles)]);
            let out = unclaimed.split_off_mut(..end.element - start.element).expect("the marks add up");
            Lane { tile, bit: start.bit, out }
        });

        // Whenever a lane nears its end, the others go on without it.
        self.run_lanes::<6>(&mut lanes)?;
        self.run_lanes::<5>(&mut lanes)?;
        self.run_lanes::<4>(&mut lanes)?;
        self.run_lanes::<3>(&mut lanes)?;
        self.run_lanes::<2>(&mut lanes)?;
        self.run_lanes::<1>(&mut lanes)?;
        for lane in lanes.iter_mut().filter(|lane| lane.tile < tiles) {
            while !lane.out.is_empty() {
                self.step(lane)?;
            }
            let end = marks[lane.tile + 1];
            Mark { bit: lane.bit, ..end }.expect(end, first + lane.tile)?;
        }
        self.joiner.join(marks[0].element, out);
        Ok(())
    }

    /// Advances the first `N` lanes together until one has no safe round left, and moves that one to place `N - 1`.
    #[inline(always)]
    fn run_lanes<const N: usize>(&self, lanes: &mut [Lane; LANES]) -> Result<()> {
        let lanes: &mut [Lane; N] = lanes.first_chunk_mut().expect("N is at most LANES");
        loop {
            let rounds = lanes.iter().map(|lane| lane.safe_rounds(self.reader.bytes));
            let (rounds, shortest) = rounds.zip(0..).min().expect("N is positive");
            if rounds == 0 {
                lanes.swap(shortest, N - 1);
                return Ok(());
            }
            // SAFETY: `rounds` is the least of the lanes' `safe_rounds`.
            if let Some(stalled) = unsafe { self.run_rounds(lanes, rounds) } {
                self.step(&mut lanes[stalled])?;
            }
        }
    }

    /// The hot loop. A codeword too long for the table has an empty run, on which its lane treads water;
    /// the loop then ends early and returns that lane.
    ///
    /// # Safety
    ///
    /// `rounds` is at most any lane's [`Lane::safe_rounds`].
    #[inline(always)]
    unsafe fn run_rounds<const N: usize>(&self, lanes: &mut [Lane; N], rounds: usize) -> Option<usize> {
        let stream = self.reader.bytes.as_ptr();
        let starts: [*mut u8; N] = std::array::from_fn(|lane| lanes[lane].out.as_mut_ptr());
        let mut outs = starts;
        let mut stalled = None;
        'rounds: for _ in 0..rounds {
            let mut windows: [u64; N] = std::array::from_fn(|lane| {
                let bit = lanes[lane].bit;
                // SAFETY: a round consumes at most `INDEX_BITS` a look-up, so `safe_rounds` leaves 8 bytes here.
                let bytes = unsafe { stream.add(bit / 8).cast::<[u8; 8]>().read() };
                // No look-up reaches the lowest bit. Set, it counts the bits consumed as it is shifted up.
                u64::from_be_bytes(bytes) << (bit % 8) | 1
            });
            for _ in 0..LOOKUPS_PER_LOAD {
                for (window, out) in windows.iter_mut().zip(&mut outs) {
                    let run = self.reader.run(*window);
                    // SAFETY: a run has at most `RUN_CAPACITY` exponents, and `safe_rounds` leaves room for
                    // that many from every look-up and for the rest of the last `Run`.
                    unsafe {
                        out.cast::<Run>().write_unaligned(*run);
                        *out = out.add(run.count.into());
                    }
                    *window <<= run.bits;
                    settle(window, out);
                }
            }
            let consumed = windows.map(u64::trailing_zeros);
            lanes.iter_mut().zip(consumed).for_each(|(lane, bits)| lane.bit += bits as usize);
            for (lane, bits) in consumed.into_iter().enumerate() {
                if bits == 0 {
                    stalled = Some(lane);
                    break 'rounds;
                }
            }
        }
        for ((lane, start), out) in lanes.iter_mut().zip(starts).zip(outs) {
            lane.advance(0, out.addr() - start.addr());
        }
        stalled
    }

    /// Decodes at least one exponent of an unfinished lane, with every access checked.
    fn step(&self, lane: &mut Lane) -> Result<()> {
        let run = self.reader.run(peek(self.reader.bytes, lane.bit));
        let count = usize::from(run.count);
        if (1..=lane.out.len()).contains(&count) {
            match lane.out.first_chunk_mut() {
                Some(room) => *room = run.exponents,
                None => lane.out[..count].copy_from_slice(&run.exponents[..count]),
            }
            lane.advance(run.bits.into(), count);
        } else {
            let word = self.reader.codeword(lane.bit)?;
            lane.out[0] = word.exponent;
            lane.advance(word.length.into(), 1);
        }
        Ok(())
    }
}

/// Makes the compiler finish a lane's look-up before it starts the next lane's. Left alone, it puts off the
/// arithmetic and spills the operands, which costs a third of the speed.
#[inline(always)]
#[cfg_attr(any(not(target_arch = "x86_64"), miri), expect(unused_variables))]
fn settle(window: &mut u64, out: &mut *mut u8) {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: there is no instruction.
    unsafe {
        std::arch::asm!(
            "/* {} {} */",
            inout(reg) * window,
            inout(reg) * out,
            options(nostack, preserves_flags)
        );
    }
}
