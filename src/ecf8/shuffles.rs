//! Joining and splitting elements with AVX2. Compilers do not turn look-ups into shuffles, so this is written out.

use std::arch::x86_64::*;

use bytemuck::{cast, pod_read_unaligned};

use super::format::Format;
use super::permutation::{EXPONENTS, Permutation};

pub(super) const LANES: usize = 32;

/// A permutation as four tables, one for each quarter of an exponent. It exists only where AVX2 does.
pub(super) struct Shuffles {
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

    /// Splits whole vectors of elements from the start of `values`. Returns the number of elements.
    #[inline(always)]
    pub fn split(&self, values: &[u8], exponents: &mut [u8], raw: &mut [u8]) -> usize {
        let exponents = exponents.as_chunks_mut().0;
        // SAFETY: `new` has detected AVX2.
        unsafe {
            if self.is_wide {
                self.split_bytes(values, exponents, raw)
            } else {
                self.split_nibbles(values, exponents, raw)
            }
        }
        exponents.len() * LANES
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

    /// The permuted exponents and raw bytes of 16-bit elements.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn permute_wide(
        tables: &[__m256i; 4],
        first: __m256i,
        exponents: __m256i,
        raw: __m256i,
    ) -> (__m256i, __m256i) {
        let from_first = _mm256_sub_epi8(exponents, first);
        let (high, low) = (_mm256_add_epi8(raw, raw), _mm256_slli_epi16(raw, 2));
        let flips = Self::look_up(tables, place_in_window(from_first), high, low);
        let exponents =
            _mm256_add_epi8(_mm256_xor_si256(from_first, _mm256_and_si256(flips, all(15))), first);
        (exponents, _mm256_xor_si256(raw, _mm256_and_si256(flips, all(0x60))))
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
        let first = all(self.first_exponent);
        // The elements grow towards their exponents, and reach only those that have been read.
        for (index, &raw) in raw[..len].as_chunks::<LANES>().0.iter().enumerate() {
            let stored = pod_read_unaligned(&out[len + index * LANES..][..LANES]);
            let (exponents, raw) = Self::permute_wide(&tables, first, stored, cast(raw));
            let sign = _mm256_and_si256(raw, all(0x80));
            let high = _mm256_or_si256(sign, _mm256_and_si256(_mm256_srli_epi16(exponents, 1), all(0x7F)));
            let last_bit = _mm256_and_si256(_mm256_slli_epi16(exponents, 7), all(0x80));
            let low = _mm256_or_si256(last_bit, _mm256_xor_si256(raw, sign));
            let (a, b) = (_mm256_unpacklo_epi8(low, high), _mm256_unpackhi_epi8(low, high));
            let elements = [_mm256_permute2x128_si256(a, b, 0x20), _mm256_permute2x128_si256(a, b, 0x31)];
            out[2 * index * LANES..][..2 * LANES].copy_from_slice(bytemuck::bytes_of(&elements));
        }
        len / LANES * LANES
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn split_nibbles(&self, values: &[u8], exponents: &mut [[u8; LANES]], raw: &mut [u8]) {
        let outputs = exponents.iter_mut().zip(raw.as_chunks_mut::<{ LANES / 2 }>().0);
        let exponents_of = |elements| _mm256_and_si256(_mm256_srli_epi16(elements, 3), all(15));
        for (&vector, (exponents, raw)) in values.as_chunks::<LANES>().0.iter().zip(outputs) {
            let vector = cast(vector);
            let (high, low) = (_mm256_slli_epi16(vector, 5), _mm256_slli_epi16(vector, 6));
            let magnitudes = Self::look_up(&self.tables, exponents_of(vector), high, low);
            *exponents = cast(exponents_of(magnitudes));
            let signs = _mm256_and_si256(_mm256_srli_epi16(vector, 4), all(8));
            let mantissas =
                _mm256_or_si256(_mm256_and_si256(magnitudes, all(6)), _mm256_and_si256(vector, all(1)));
            let pairs = _mm256_maddubs_epi16(_mm256_or_si256(signs, mantissas), _mm256_set1_epi16(0x0110));
            *raw = cast(_mm256_castsi256_si128(low_bytes([pairs; 2])));
        }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn split_bytes(&self, values: &[u8], exponents: &mut [[u8; LANES]], raw: &mut [u8]) {
        let outputs = exponents.iter_mut().zip(raw.as_chunks_mut::<LANES>().0);
        for (&vectors, (exponents, raw)) in values.as_chunks::<{ 2 * LANES }>().0.iter().zip(outputs) {
            let [a, b]: [__m256i; 2] = cast(vectors);
            let exponent = |of| _mm256_srli_epi16(_mm256_add_epi16(of, of), 8);
            let rest = |of| {
                let sign = _mm256_slli_epi16(_mm256_srli_epi16(of, 15), 7);
                _mm256_or_si256(sign, _mm256_and_si256(of, _mm256_set1_epi16(0x7F)))
            };
            let cut = (low_bytes([exponent(a), exponent(b)]), low_bytes([rest(a), rest(b)]));
            let permuted = Self::permute_wide(&self.tables, all(self.first_exponent), cut.0, cut.1);
            (*exponents, *raw) = (cast(permuted.0), cast(permuted.1));
        }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn all(byte: u8) -> __m256i {
    _mm256_set1_epi8(byte as i8)
}

/// The 16-bit numbers of two vectors, which are below 256, as bytes in the same order.
#[inline]
#[target_feature(enable = "avx2")]
fn low_bytes([a, b]: [__m256i; 2]) -> __m256i {
    _mm256_permute4x64_epi64(_mm256_packus_epi16(a, b), 0b11_01_10_00)
}

/// Indices for a shuffle. Those of 16 and more get their top bit set, for which a shuffle gives zero.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn place_in_window(from_first: __m256i) -> __m256i {
    _mm256_adds_epu8(from_first, all(0x70))
}
