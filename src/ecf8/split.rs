//! Permuting elements, and cutting them into exponents and raw bits. `join` undoes it.

use super::format::Format;
use super::permutation::{Moves, Permutation};

pub(super) struct Splitter {
    format: Format,
    pub moves: Moves,
    #[cfg(target_arch = "x86_64")]
    shuffles: Option<super::shuffles::Shuffles>,
}

impl Splitter {
    /// `permutation` is the one that decoding applies.
    pub fn new(format: Format, permutation: Option<Permutation>) -> Self {
        let inverse = permutation.map_or_else(Permutation::identity, Permutation::inverse);
        Self {
            format,
            moves: inverse.moves(),
            #[cfg(target_arch = "x86_64")]
            shuffles: super::shuffles::Shuffles::new(format, inverse),
        }
    }

    /// Fills `exponents` and `raw` from `values`, whose first element has an even index.
    #[inline(always)]
    pub fn split(&self, values: &[u8], exponents: &mut [u8], raw: &mut [u8]) {
        #[cfg(target_arch = "x86_64")]
        if let Some(shuffles) = &self.shuffles {
            let done = shuffles.split(values, exponents, raw);
            let (values, raw) = (&values[done * self.format.size()..], &mut raw[self.format.raw_len(done)..]);
            return self.split_plainly(values, &mut exponents[done..], raw);
        }
        self.split_plainly(values, exponents, raw);
    }

    #[inline(always)]
    fn split_plainly(&self, values: &[u8], exponents: &mut [u8], raw: &mut [u8]) {
        const BATCH: usize = 128;
        let format = self.format;
        let outputs = exponents.chunks_mut(BATCH).zip(raw.chunks_mut(format.raw_len(BATCH)));
        for (values, (exponents, raw)) in values.chunks(BATCH * format.size()).zip(outputs) {
            let moved = &mut [0; 2 * BATCH][..values.len()];
            moved.copy_from_slice(values);
            self.moves.apply(format, moved);
            format.exponents(moved, exponents);
            format.split_raw(moved, raw);
        }
    }

    /// The exponent that the element with these bytes is stored under.
    pub fn exponent_of(&self, element: &[u8]) -> usize {
        self.moves.exponent_of(match *element {
            [low, high] => usize::from(u16::from_le_bytes([low, high]) & 0x7FFF) >> 5,
            _ => usize::from(element[0] & 0x7F) >> 1,
        })
    }
}
