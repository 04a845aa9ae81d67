//! Putting decoded exponents and raw bits together again, and undoing the permutation.

use super::format::Format;
use super::permutation::{Moves, Permutation};

/// Turns exponents into elements in place.
pub(super) struct Joiner<'a> {
    format: Format,
    /// The raw bits of the whole tensor.
    raw: &'a [u8],
    moves: Option<Moves>,
    #[cfg(target_arch = "x86_64")]
    shuffles: Option<avx2::Shuffles>,
}

impl<'a> Joiner<'a> {
    pub fn new(format: Format, raw: &'a [u8], permutation: Option<Permutation>) -> Self {
        Self {
            format,
            raw,
            moves: permutation.map(Permutation::moves),
            #[cfg(target_arch = "x86_64")]
            shuffles: permutation.and_then(|permutation| avx2::Shuffles::new(format, permutation)),
        }
    }

    /// `out` has room for the elements from index `first` on, and ends with their exponents, a byte each.
    #[inline(always)]
    pub fn join(&self, first: usize, out: &mut [u8]) {
        #[cfg(target_arch = "x86_64")]
        if let Some(shuffles) = &self.shuffles {
            // An odd FP8 element shares its raw byte with the one before.
            let odd = if self.format.size() == 1 { (first % 2).min(out.len()) } else { 0 };
            let (head, out) = out.split_at_mut(odd);
            self.join_plainly(first, head);
            let done = shuffles.join(&self.raw[self.format.raw_len(first + odd)..], out);
            return self.join_plainly(first + odd + done, &mut out[done * self.format.size()..]);
        }
        self.join_plainly(first, out);
    }

    #[inline(always)]
    fn join_plainly(&self, first: usize, out: &mut [u8]) {
        match self.format.size() {
            1 => join_nibbles(self.raw, first, out),
            _ => join_bytes(&self.raw[first..][..out.len() / 2], out),
        }
        if let Some(moves) = &self.moves {
            moves.apply(self.format, out);
        }
    }
}

#[inline(always)]
fn join_nibbles(raw: &[u8], first: usize, out: &mut [u8]) {
    let join_pair = |exponents: [u8; 2], nibbles: u8| {
        let spread = u16::from(nibbles) | u16::from(nibbles) << 12;
        (u16::from_le_bytes(exponents) << 3 | spread & 0x8080 | (spread >> 4) & 0x0707).to_le_bytes()
    };
    let (odd_start, out) = out.split_at_mut((first % 2).min(out.len()));
    if let [value] = odd_start {
        *value = join_pair([0, *value], raw[first / 2])[1];
    }
    let raw = &raw[first.div_ceil(2)..];
    let (pairs, odd_end) = out.as_chunks_mut();
    for (pair, &nibbles) in pairs.iter_mut().zip(raw) {
        *pair = join_pair(*pair, nibbles);
    }
    if let [value] = odd_end {
        *value = join_pair([*value, 0], raw[pairs.len()])[0];
    }
}

#[inline(always)]
fn join_bytes(raw: &[u8], out: &mut [u8]) {
    let join = |exponents: &[u8], raw: &[u8], out: &mut [u8]| {
        for ((value, &exponent), &raw) in out.as_chunks_mut().0.iter_mut().zip(exponents).zip(raw) {
            let twice = u16::from(raw) << 8 | u16::from(raw);
            *value = (twice & 0x807F | u16::from(exponent) << 7).to_le_bytes();
        }
    };
    // The elements grow towards their exponents. Each pass fills half of the distance that is left, so that
    // what it reads and writes are separate slices, which vectorise.
    let len = raw.len();
    let mut done = 0;
    while len - done > 1 {
        let count = (len - done) / 2;
        let (front, exponents) = out.split_at_mut(len + done);
        join(&exponents[..count], &raw[done..], &mut front[2 * done..]);
        done += count;
    }
    if done < len {
        join(&[out[len + done]], &raw[done..], &mut out[2 * done..]);
    }
}

/// Compilers do not turn look-ups into shuffles, so this is written out.
#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use bytemuck::{cast, pod_read_unaligned};

    use super::super::permutation::EXPONENTS;
    use super::{Format, Permutation};

    const LANES: usize = 32;

    /// A permutation as four tables, one for each quarter of an exponent. It exists only where AVX2 does.
    pub struct Shuffles {
        is_wide: bool,
        first_exponent: u8,
        /// For FP8 the magnitude. Otherwise the bits to flip: of the exponent in bits 0 to 3, and of the raw byte.
        tables: [__m256i; 4],
    }

    impl Shuffles {
        pub fn new(format: Format, Permutation { first_exponent, quarters }: Permutation) -> Option<Self> {
            let is_wide = format.size() == 2;
            let entry = |stored: usize| {
                let flipped = quarters[stored] ^ stored as u8;
                if is_wide { flipped >> 2 | (flipped & 3) << 5 } else { quarters[stored] << 1 }
            };
            let table =
                |quarter| -> [u8; LANES] { std::array::from_fn(|at| entry(at % EXPONENTS * 4 + quarter)) };
            let tables = cast([0, 1, 2, 3].map(table));
            is_x86_feature_detected!("avx2").then_some(Self { is_wide, first_exponent, tables })
        }

        /// Joins whole vectors of elements from the start of `raw` and `out`. Returns the number of elements.
        pub fn join(&self, raw: &[u8], out: &mut [u8]) -> usize {
            // SAFETY: `new` has detected AVX2.
            unsafe { if self.is_wide { self.join_bytes(raw, out) } else { self.join_nibbles(raw, out) } }
        }

        /// The entry for each exponent, from the table that the top bits of `high` and `low` choose.
        #[inline]
        #[target_feature(enable = "avx2")]
        fn look_up(tables: &[__m256i; 4], exponents: __m256i, high: __m256i, low: __m256i) -> __m256i {
            let from = |table: usize| _mm256_shuffle_epi8(tables[table], exponents);
            let (lower, upper) =
                (_mm256_blendv_epi8(from(0), from(1), low), _mm256_blendv_epi8(from(2), from(3), low));
            _mm256_blendv_epi8(lower, upper, high)
        }

        #[target_feature(enable = "avx2")]
        fn join_nibbles(&self, raw: &[u8], out: &mut [u8]) -> usize {
            let sign_and_last_bit: [u8; LANES] = std::array::from_fn(|at| (at as u8 & 8) << 4 | at as u8 & 1);
            let (vectors, tables) = (out.as_chunks_mut::<LANES>().0, self.tables);
            for (vector, &raw) in vectors.iter_mut().zip(raw.as_chunks::<{ LANES / 2 }>().0) {
                let pairs = _mm256_cvtepu8_epi16(cast(raw));
                let spread = _mm256_or_si256(_mm256_srli_epi16(pairs, 4), _mm256_slli_epi16(pairs, 8));
                let nibbles = _mm256_and_si256(spread, _mm256_set1_epi8(15));
                let (high, low) = (_mm256_slli_epi16(nibbles, 5), _mm256_slli_epi16(nibbles, 6));
                let rest = _mm256_shuffle_epi8(cast(sign_and_last_bit), nibbles);
                *vector = cast(_mm256_or_si256(Self::look_up(&tables, cast(*vector), high, low), rest));
            }
            vectors.len() * LANES
        }

        #[target_feature(enable = "avx2")]
        fn join_bytes(&self, raw: &[u8], out: &mut [u8]) -> usize {
            let (len, tables) = (out.len() / 2, self.tables);
            let all = |byte: u8| _mm256_set1_epi8(byte as i8);
            let first = all(self.first_exponent);
            // The elements grow towards their exponents, and reach only those that have been read.
            for (index, &raw) in raw[..len].as_chunks::<LANES>().0.iter().enumerate() {
                let raw: __m256i = cast(raw);
                let stored = _mm256_sub_epi8(pod_read_unaligned(&out[len + index * LANES..][..LANES]), first);
                // An exponent that takes no part gets its top bit set, for which a shuffle gives zero.
                let within = _mm256_adds_epu8(stored, all(0x70));
                let flips =
                    Self::look_up(&tables, within, _mm256_add_epi8(raw, raw), _mm256_slli_epi16(raw, 2));
                let exponents =
                    _mm256_add_epi8(_mm256_xor_si256(stored, _mm256_and_si256(flips, all(15))), first);
                let raw = _mm256_xor_si256(raw, _mm256_and_si256(flips, all(0x60)));
                let sign = _mm256_and_si256(raw, all(0x80));
                let high =
                    _mm256_or_si256(sign, _mm256_and_si256(_mm256_srli_epi16(exponents, 1), all(0x7F)));
                let last_bit = _mm256_and_si256(_mm256_slli_epi16(exponents, 7), all(0x80));
                let low = _mm256_or_si256(last_bit, _mm256_xor_si256(raw, sign));
                let (a, b) = (_mm256_unpacklo_epi8(low, high), _mm256_unpackhi_epi8(low, high));
                let elements = [_mm256_permute2x128_si256(a, b, 0x20), _mm256_permute2x128_si256(a, b, 0x31)];
                out[2 * index * LANES..][..2 * LANES].copy_from_slice(bytemuck::bytes_of(&elements));
            }
            len / LANES * LANES
        }
    }
}
