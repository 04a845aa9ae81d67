//! How an element is cut into its exponent and its raw bits (sign and mantissa).
//!
//! The cut depends on the element's size alone: its *exponent* is the 4 or 8 bits after the sign. For E5M2 that is
//! one bit less than the true exponent, and for F16 three more, which costs next to nothing in size.

use super::error::{Error, Result};
use crate::element::DType;

/// An element type that can be compressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// `s eeee mmm`. Two elements share a raw byte, the even one in its high half.
    F8E4M3,
    /// `s eeeeeeee mmmmmmm`, little-endian. Each element has one raw byte.
    BF16,
    /// `s eeeee mm`. It needs version 2 of the format.
    F8E5M2,
    /// `s eeeee mmmmmmmmmm`, little-endian. It needs version 2 of the format.
    F16,
}

/// The flags of a tag. Version 1 has none.
const OTHER_TYPE: u8 = 1;
const PERMUTED: u8 = 2;

impl Format {
    /// Bytes per element.
    pub const fn size(self) -> usize {
        match self {
            Self::F8E4M3 | Self::F8E5M2 => 1,
            Self::BF16 | Self::F16 => 2,
        }
    }

    /// The first version of the format that can hold this type.
    pub const fn first_version(self) -> u32 {
        match self {
            Self::F8E4M3 | Self::BF16 => 1,
            Self::F8E5M2 | Self::F16 => 2,
        }
    }

    /// The type of a view of such elements: bytes for FP8.
    pub const fn dtype(self) -> DType {
        match self {
            Self::F8E4M3 | Self::F8E5M2 => DType::U8,
            Self::BF16 => DType::BF16,
            Self::F16 => DType::F16,
        }
    }

    /// The two bytes that state a tensor's type and whether it has a permutation.
    pub(super) fn tag(self, is_permuted: bool) -> [u8; 2] {
        let other_type = if self.first_version() > 1 { OTHER_TYPE } else { 0 };
        [self.half_bits() as u8, other_type | if is_permuted { PERMUTED } else { 0 }]
    }

    /// Undoes [`Self::tag`].
    pub(super) fn from_tag(tag: &[u8]) -> Result<(Self, bool)> {
        let format = match (tag[0], tag[1] & !PERMUTED) {
            (4, 0) => Self::F8E4M3,
            (8, 0) => Self::BF16,
            (4, OTHER_TYPE) => Self::F8E5M2,
            (8, OTHER_TYPE) => Self::F16,
            (4 | 8, _) => return Err(Error::Damaged(format!("the flags are {}, expected 0 to 3", tag[1]))),
            (width, _) => {
                return Err(Error::Damaged(format!("exponents have {width} bits, expected 4 or 8")));
            }
        };
        Ok((format, tag[1] & PERMUTED != 0))
    }

    /// The width of the exponent. The raw bits are just as many.
    pub(super) const fn half_bits(self) -> usize {
        4 * self.size()
    }

    /// The bytes that hold the raw bits of `len` elements.
    pub(super) const fn raw_len(self, len: usize) -> usize {
        match self.size() {
            1 => len.div_ceil(2),
            _ => len,
        }
    }

    /// Writes one exponent per element of `values` to the start of `room`, and returns them.
    pub(super) fn exponents<'a>(self, values: &[u8], room: &'a mut [u8]) -> &'a [u8] {
        let exponents = &mut room[..values.len() / self.size()];
        match self.size() {
            1 => {
                for (exponent, value) in exponents.iter_mut().zip(values) {
                    *exponent = (value >> 3) & 15;
                }
            }
            _ => {
                for (exponent, &value) in exponents.iter_mut().zip(values.as_chunks().0) {
                    *exponent = (u16::from_le_bytes(value) >> 7) as u8;
                }
            }
        }
        exponents
    }

    /// Writes the raw bits of `values`, whose first element has an even index.
    pub(super) fn split_raw(self, values: &[u8], raw: &mut [u8]) {
        let (pairs, odd) = values.as_chunks();
        let words = pairs.iter().map(|&pair| u16::from_le_bytes(pair));
        match self.size() {
            1 => {
                let nibbles =
                    |pair: u16| ((pair & 0x80) | (pair & 7) << 4 | (pair >> 12) & 8 | (pair >> 8) & 7) as u8;
                raw.iter_mut().zip(words).for_each(|(raw, pair)| *raw = nibbles(pair));
                if let [last] = *odd {
                    raw[pairs.len()] = nibbles(last.into());
                }
            }
            _ => {
                raw.iter_mut()
                    .zip(words)
                    .for_each(|(raw, value)| *raw = ((value >> 8) & 0x80 | value & 0x7F) as u8);
            }
        }
    }
}
