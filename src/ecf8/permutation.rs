//! Sorting magnitudes by frequency, so that coding the exponent also codes part of the mantissa.
//!
//! Mantissas are not quite uniform: among the largest weights, small mantissas are much the commonest. So the range
//! of each exponent is cut into four *quarters*, and the quarters are dealt out again, four of like frequency to an
//! exponent. The code then gains nearly what coding two more bits would, while its codewords stay as few and as short.

use super::error::{Result, ensure_intact};
use super::format::Format;

/// The consecutive exponents that take part: as many as one vector shuffle can look up.
pub(super) const EXPONENTS: usize = 16;
pub(super) const QUARTERS: usize = 4 * EXPONENTS;
/// The quarters of the widest exponent.
pub(super) const ALL_QUARTERS: usize = 4 * 256;

/// Which quarter each stored quarter stands for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Permutation {
    pub first_exponent: u8,
    /// Both the index and the value count from the first quarter of `first_exponent`.
    pub quarters: [u8; QUARTERS],
}

impl Permutation {
    pub const BYTES: usize = 1 + QUARTERS;

    /// The one that moves nothing.
    pub fn identity() -> Self {
        Self { first_exponent: 0, quarters: std::array::from_fn(|quarter| quarter as u8) }
    }

    /// Sorts the quarters of the exponents that most elements have. `counts` is by quarter.
    pub fn by_frequency(format: Format, counts: &[u64; ALL_QUARTERS]) -> Self {
        let window = |first: usize| &counts[4 * first..][..QUARTERS];
        let mut below = [0; 257];
        for (exponent, quarters) in counts.as_chunks::<4>().0.iter().enumerate() {
            below[exponent + 1] = below[exponent] + quarters.iter().sum::<u64>();
        }
        let firsts = 0..=(1 << format.half_bits()) - EXPONENTS;
        let first = firsts.max_by_key(|&first| below[first + EXPONENTS] - below[first]).unwrap_or_default();
        let mut quarters = Self::identity().quarters;
        quarters.sort_by_key(|&quarter| std::cmp::Reverse(window(first)[usize::from(quarter)]));
        Self { first_exponent: first as u8, quarters }
    }

    pub fn from_bytes(format: Format, bytes: &[u8; Self::BYTES]) -> Result<Self> {
        let [first_exponent, quarters @ ..] = *bytes;
        let last = (1 << format.half_bits()) - EXPONENTS;
        ensure_intact!(
            usize::from(first_exponent) <= last,
            "the permutation starts at exponent {first_exponent}, expected at most {last}"
        );
        let seen = quarters.iter().fold(0, |seen, &quarter| seen | 1u64.unbounded_shl(quarter.into()));
        ensure_intact!(seen == u64::MAX, "the permutation lacks quarter {}", seen.trailing_ones());
        Ok(Self { first_exponent, quarters })
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        std::array::from_fn(|at| if at == 0 { self.first_exponent } else { self.quarters[at - 1] })
    }

    pub fn inverse(self) -> Self {
        let mut quarters = self.quarters;
        (0..).zip(self.quarters).for_each(|(stored, quarter)| quarters[usize::from(quarter)] = stored);
        Self { quarters, ..self }
    }

    pub fn moves(self) -> Moves {
        let mut moves = Moves::NONE;
        let window = &mut moves.0[4 * usize::from(self.first_exponent)..];
        (0..).zip(self.quarters).zip(window).for_each(|((from, to), by)| *by = to as i8 - from);
        moves
    }
}

/// A permutation as the distance by which each quarter moves.
pub(super) struct Moves(pub [i8; ALL_QUARTERS]);

impl Moves {
    pub const NONE: Self = Self([0; ALL_QUARTERS]);

    /// The exponent that `quarter` moves to.
    pub fn exponent_of(&self, quarter: usize) -> usize {
        quarter.wrapping_add_signed(self.0[quarter].into()) / 4
    }

    /// Moves every element of `values`.
    pub fn apply(&self, format: Format, values: &mut [u8]) {
        if format.size() == 1 {
            for value in values {
                *value = value.wrapping_add_signed(self.0[usize::from(*value & 0x7F) >> 1] << 1);
            }
            return;
        }
        for bytes in values.as_chunks_mut().0 {
            let value = u16::from_le_bytes(*bytes);
            let by = i16::from(self.0[usize::from(value & 0x7FFF) >> 5]) << 5;
            *bytes = value.wrapping_add_signed(by).to_le_bytes();
        }
    }
}
