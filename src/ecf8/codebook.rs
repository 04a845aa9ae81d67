//! Writing the codewords of exponents to a stream.

use super::code::Code;
use super::indexed::ROW_BYTES;
use super::runs::INDEX_BITS;

/// The exponents whose codewords are nearly always written in one store.
const GROUP: usize = 8;
/// This length or more stands for a group that takes several stores, or has an exponent that is not common.
const UNFIT: u64 = 128;
/// A power of two that no row's codewords reach, in bytes.
const ROW_REACH: usize = (ROW_BYTES * INDEX_BITS / 8 + 1).next_power_of_two();

/// The bytes from the start of a row's codewords to the end of the furthest store.
type Window = [u8; ROW_REACH + size_of::<u64>()];

/// Codewords by exponent, in the low bits. None has more than [`INDEX_BITS`].
pub(super) struct Codebook {
    bits: [u32; 256],
    pub lengths: [u8; 256],
    #[cfg(target_arch = "x86_64")]
    vectors: Option<avx2::Tables>,
}

/// The codewords of each group of a row end to end, and their length.
pub(super) struct Groups {
    bits: [u64; ROW_BYTES / GROUP],
    lengths: [u64; ROW_BYTES / GROUP],
}

impl Groups {
    pub const NONE: Self = Self { bits: [0; _], lengths: [u64::MAX; _] };
}

impl Codebook {
    /// It is fastest for the 16 exponents from `first_common` on.
    #[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
    pub fn new(code: &Code, first_common: u8) -> Self {
        let mut bits = [0; 256];
        for word in code.words() {
            bits[usize::from(word.exponent)] = word.bits >> (32 - word.length);
        }
        let lengths = code.lengths();
        Self {
            bits,
            lengths,
            #[cfg(target_arch = "x86_64")]
            vectors: avx2::Tables::new(&bits, &lengths, first_common),
        }
    }

    /// The codewords of up to five `exponents` end to end, and their length.
    #[inline(always)]
    fn concatenate(&self, exponents: &[u8]) -> (u64, usize) {
        exponents.iter().map(|&exponent| usize::from(exponent)).fold((0, 0), |(bits, total), exponent| {
            let length = usize::from(self.lengths[exponent]);
            (bits << length | u64::from(self.bits[exponent]), total + length)
        })
    }

    /// Writes the codewords of a row's `exponents`, and returns their length. `groups` is scratch space.
    #[inline(always)]
    pub fn write_row(&self, exponents: &[u8], groups: &mut Groups, writer: &mut BitWriter) -> usize {
        let mut done = 0;
        #[cfg(target_arch = "x86_64")]
        if let Some(tables) = &self.vectors {
            done += tables.concatenate(exponents, groups);
        }
        let (grouped, rest) = exponents.split_at(done);
        writer.write_row(
            #[inline(always)]
            |row| {
                let looked_up = groups.bits.as_chunks::<4>().0.iter().zip(groups.lengths.as_chunks::<4>().0);
                for (vector, (bits, lengths)) in grouped.as_chunks::<{ 4 * GROUP }>().0.iter().zip(looked_up)
                {
                    if (lengths[0] | lengths[1] | lengths[2] | lengths[3]) < UNFIT {
                        (0..4).for_each(|group| row.push((bits[group], lengths[group] as usize)));
                    } else {
                        self.write_plainly(vector, row);
                    }
                }
                self.write_plainly(rest, row);
            },
        )
    }

    #[inline(always)]
    fn write_plainly(&self, exponents: &[u8], row: &mut RowWriter) {
        let (fours, rest) = exponents.as_chunks::<4>();
        fours.iter().for_each(|four| row.push(self.concatenate(four)));
        if !rest.is_empty() {
            row.push(self.concatenate(rest));
        }
    }
}

/// Writes the whole bytes of one chunk's part of the stream.
pub(super) struct BitWriter<'a> {
    /// What is left of them.
    bytes: &'a mut [u8],
    /// The bits of the first that are taken.
    taken: usize,
    /// Ends with the bits written last.
    pending: u64,
}

impl<'a> BitWriter<'a> {
    /// Starts `taken` bits into `bytes`, and leaves those zero.
    pub fn new(bytes: &'a mut [u8], taken: usize) -> Self {
        Self { bytes, taken, pending: 0 }
    }

    #[inline(always)]
    fn write_row(&mut self, write: impl FnOnce(&mut RowWriter)) -> usize {
        // Near the end, stores would reach another chunk's bytes.
        let mut spare = None;
        let window = self.bytes.first_chunk_mut().unwrap_or_else(|| spare.insert([0; _]));
        let mut row = RowWriter { window, bit: self.taken, pending: self.pending };
        write(&mut row);
        let RowWriter { bit, pending, .. } = row;
        let finished = self.bytes.split_off_mut(..bit / 8).expect("the histogram gave the chunk's length");
        if let Some(spare) = &spare {
            finished.copy_from_slice(&spare[..bit / 8]);
        }
        self.pending = pending;
        bit - std::mem::replace(&mut self.taken, bit % 8)
    }

    /// The bits after the last whole byte, at the top.
    pub fn partial_byte(&self) -> u8 {
        (self.pending << (8 - self.taken)) as u8
    }
}

struct RowWriter<'a> {
    window: &'a mut Window,
    bit: usize,
    pending: u64,
}

impl RowWriter<'_> {
    #[inline(always)]
    fn push(&mut self, (bits, length): (u64, usize)) {
        self.pending = self.pending << length | bits;
        let unfinished = (self.bit % 8 + length) as u32;
        // Eight bytes go out every time; those that are not final yet are overwritten by the next push.
        let word = self.pending.wrapping_shl(unfinished.wrapping_neg()).to_be_bytes();
        // The remainder changes nothing, and spares the check of the bounds.
        self.window[self.bit / 8 % ROW_REACH..][..8].copy_from_slice(&word);
        self.bit += length;
    }
}

/// Looks up 32 exponents with one shuffle. A shuffle gives bytes, and a codeword has up to 11 bits; but a long
/// codeword of a canonical code starts with ones, so its complement fits a byte.
#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use bytemuck::cast;

    use super::super::permutation::EXPONENTS;
    use super::super::shuffles::{LANES, place_in_window};
    use super::{GROUP, Groups};

    /// One store takes twice as many bits, wherever in a byte they start.
    const HALF_STORE_BITS: i32 = 28;

    /// The codewords of 16 consecutive exponents. It exists only where AVX2 does.
    pub struct Tables {
        first_exponent: u8,
        complements: __m256i,
        lengths: __m256i,
    }

    impl Tables {
        pub fn new(bits: &[u32; 256], lengths: &[u8; 256], first_exponent: u8) -> Option<Self> {
            let exponents: [_; LANES] =
                std::array::from_fn(|at| usize::from(first_exponent) + at % EXPONENTS);
            let complements = exponents.map(|exponent| bits[exponent] ^ ((1 << lengths[exponent]) - 1));
            (is_x86_feature_detected!("avx2") && complements.iter().all(|&bits| bits < 256)).then(|| Self {
                first_exponent,
                complements: cast(complements.map(|bits| bits as u8)),
                lengths: cast(exponents.map(|exponent| lengths[exponent])),
            })
        }

        /// Fills `groups` for the whole vectors at the start of `exponents`. Returns the number of exponents.
        #[inline(always)]
        pub fn concatenate(&self, exponents: &[u8], groups: &mut Groups) -> usize {
            let vectors = exponents.as_chunks::<LANES>().0;
            let bits = groups.bits.as_chunks_mut::<{ LANES / GROUP }>().0;
            for ((&vector, bits), lengths) in vectors.iter().zip(bits).zip(groups.lengths.as_chunks_mut().0) {
                // SAFETY: `new` has detected AVX2.
                [*bits, *lengths] = cast(unsafe { self.concatenate_vector(cast(vector)) });
            }
            vectors.len() * LANES
        }

        #[inline]
        #[target_feature(enable = "avx2")]
        fn concatenate_vector(&self, exponents: __m256i) -> [__m256i; 2] {
            let from_first = _mm256_sub_epi8(exponents, _mm256_set1_epi8(self.first_exponent as i8));
            let places = place_in_window(from_first);
            let complements = _mm256_shuffle_epi8(self.complements, places);
            // An exponent that the tables lack gets the length `UNFIT`.
            let outside = _mm256_and_si256(places, _mm256_set1_epi8(i8::MIN));
            let lengths = _mm256_or_si256(_mm256_shuffle_epi8(self.lengths, places), outside);

            let byte = |of, at: i32| {
                _mm256_and_si256(_mm256_srlv_epi32(of, _mm256_set1_epi32(8 * at)), _mm256_set1_epi32(0xFF))
            };
            let append =
                |bits, at| _mm256_or_si256(_mm256_sllv_epi32(bits, byte(lengths, at)), byte(complements, at));
            let fours = append(append(append(byte(complements, 0), 1), 2), 3);
            let of_fours =
                _mm256_madd_epi16(_mm256_maddubs_epi16(lengths, _mm256_set1_epi8(1)), _mm256_set1_epi16(1));
            let overflowed = _mm256_cmpgt_epi32(of_fours, _mm256_set1_epi32(HALF_STORE_BITS));

            let (zeros, ones) = (_mm256_setzero_si256(), _mm256_set1_epi8(-1));
            let front = _mm256_blend_epi32(fours, zeros, 0b1010_1010);
            let front = _mm256_sllv_epi64(front, _mm256_srli_epi64(of_fours, 32));
            let eights = _mm256_or_si256(front, _mm256_srli_epi64(fours, 32));
            let of_eights = _mm256_sad_epu8(lengths, zeros);
            let bits = _mm256_xor_si256(_mm256_or_si256(eights, _mm256_sllv_epi64(ones, of_eights)), ones);
            [bits, _mm256_or_si256(of_eights, overflowed)]
        }
    }
}
