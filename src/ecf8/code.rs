//! Prefix codes for exponents.

use super::error::{Result, ensure_intact};
use super::format::Format;

/// The longest codeword that can be decoded; DFloat11 uses all of it.
pub(super) const MAX_LENGTH: u8 = 32;
/// The most codewords that a code may have.
pub(super) const MAX_CODEWORDS: usize = 256;
/// The size of a stored codeword.
pub(super) const CODEWORD_BYTES: usize = 6;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Codeword {
    /// The codeword in the most significant `length` bits, then zeros.
    pub bits: u32,
    pub length: u8,
    pub exponent: u8,
}

impl Codeword {
    /// How many 32-bit values start with this codeword.
    fn span(self) -> u64 {
        1 << (MAX_LENGTH - self.length)
    }
}

/// A prefix code, sorted by codeword. It need be neither canonical nor complete, and an exponent may have
/// several codewords of one length.
#[derive(Debug, Clone)]
pub(super) struct Code(Vec<Codeword>);

impl Code {
    pub fn new(format: Format, mut words: Vec<Codeword>) -> Result<Self> {
        let count = words.len();
        ensure_intact!(
            count <= MAX_CODEWORDS,
            "the code has {count} codewords, expected at most {MAX_CODEWORDS}"
        );
        words.sort_unstable();
        let exponents = 1 << format.half_bits();
        let mut lengths = [None; 256];
        let mut first_free = 0;
        for &word @ Codeword { bits, length, exponent } in &words {
            ensure_intact!(
                usize::from(exponent) < exponents,
                "the code has exponent {exponent}, expected one below {exponents}"
            );
            ensure_intact!(
                (1..=MAX_LENGTH).contains(&length),
                "exponent {exponent} has a codeword of {length} bits, expected 1 to {MAX_LENGTH}"
            );
            ensure_intact!(
                *lengths[usize::from(exponent)].get_or_insert(length) == length,
                "exponent {exponent} has codewords of different lengths"
            );
            ensure_intact!(
                u64::from(bits) >= first_free && u64::from(bits).is_multiple_of(word.span()),
                "the codeword of exponent {exponent} does not belong to a prefix code"
            );
            first_free = u64::from(bits) + word.span();
        }
        Ok(Self(words))
    }

    /// The code that [`Self::write`] put in exactly these bytes.
    pub fn read(format: Format, bytes: &[u8]) -> Result<Self> {
        let word = |&[a, b, c, d, length, exponent]: &[u8; CODEWORD_BYTES]| Codeword {
            bits: u32::from_le_bytes([a, b, c, d]),
            length,
            exponent,
        };
        Self::new(format, bytes.as_chunks().0.iter().map(word).collect())
    }

    pub fn write(&self, bytes: &mut [u8]) {
        for (entry, word) in bytes.chunks_mut(CODEWORD_BYTES).zip(&self.0) {
            entry[..4].copy_from_slice(&word.bits.to_le_bytes());
            entry[4..].copy_from_slice(&[word.length, word.exponent]);
        }
    }

    /// The canonical code that is shortest for `counts` among those with at most `limit` bits a codeword.
    pub fn optimal(counts: &[u64; 256], limit: u8) -> Self {
        let mut used: Vec<_> = (0..=u8::MAX).filter(|&exponent| counts[usize::from(exponent)] > 0).collect();
        used.sort_by_key(|&exponent| counts[usize::from(exponent)]);
        let weights: Vec<_> = used.iter().map(|&exponent| counts[usize::from(exponent)]).collect();
        let mut by_length: Vec<_> = package_merge(&weights, limit).into_iter().zip(used).collect();
        by_length.sort_unstable();
        let mut first_free = 0;
        let assign = |(length, exponent)| {
            let word = Codeword { bits: first_free as u32, length, exponent };
            first_free += word.span();
            word
        };
        Self(by_length.into_iter().map(assign).collect())
    }

    pub fn words(&self) -> &[Codeword] {
        &self.0
    }

    /// The length of each exponent's codeword, or 0 if it has none.
    pub fn lengths(&self) -> [u8; 256] {
        let mut lengths = [0; 256];
        self.0.iter().for_each(|word| lengths[usize::from(word.exponent)] = word.length);
        lengths
    }

    pub fn longest(&self) -> usize {
        self.0.iter().map(|word| word.length.into()).max().unwrap_or(0)
    }

    /// The index of the last codeword that is not above `bits`, or 0.
    fn floor(&self, bits: u32) -> usize {
        self.0.partition_point(|word| word.bits <= bits).saturating_sub(1)
    }

    /// The codeword that `bits` starts with.
    pub fn find(&self, bits: u32) -> Option<Codeword> {
        let word = *self.0.get(self.floor(bits))?;
        (u64::from(bits.checked_sub(word.bits)?) < word.span()).then_some(word)
    }
}

/// Optimal code lengths of 1 to `limit` bits for ascending `weights` (Larmore and Hirschberg's package-merge).
fn package_merge(weights: &[u64], limit: u8) -> Vec<u8> {
    if weights.len() < 2 {
        return vec![1; weights.len()];
    }
    // Each level holds every leaf, and the previous level's items packaged in pairs: (weight, is a package).
    let mut levels: Vec<Vec<(u64, bool)>> = Vec::new();
    for _ in 0..limit {
        let pairs = levels.last().map_or(&[][..], |level| level.as_chunks::<2>().0);
        let packages = pairs.iter().map(|[left, right]| (left.0 + right.0, true));
        let mut level: Vec<_> = weights.iter().map(|&weight| (weight, false)).chain(packages).collect();
        level.sort();
        levels.push(level);
    }
    // A leaf gains a bit on every level where it is among the items taken.
    let mut lengths = vec![0; weights.len()];
    let mut taken = 2 * weights.len() - 2;
    for level in levels.iter().rev() {
        let packages = level[..taken].iter().filter(|(_, is_package)| *is_package).count();
        lengths[..taken - packages].iter_mut().for_each(|length| *length += 1);
        taken = 2 * packages;
    }
    lengths
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The least cost of any lengths in `shortest..=limit` for descending `weights`, by trying them all.
    fn least_cost(weights: &[u64], shortest: u8, limit: u8, room: u64) -> Option<u64> {
        let Some((weight, rest)) = weights.split_first() else { return Some(0) };
        let cost = |length: u8| {
            let room = room.checked_sub(1 << (limit - length))?;
            Some(weight * u64::from(length) + least_cost(rest, length, limit, room)?)
        };
        (shortest..=limit).filter_map(cost).min()
    }

    proptest! {
        #[test]
        fn limited_codes_are_optimal(
            mut weights in prop::collection::vec((0..20u32, 0..9u64).prop_map(|(log, more)| (1 << log) + more), 1..=16),
            limit in 4..8u8,
        ) {
            let mut counts = [0; 256];
            counts[..weights.len()].copy_from_slice(&weights);
            let words = Code::optimal(&counts, limit).0;
            let code = Code::new(Format::F8E4M3, words).expect("a prefix code");
            prop_assert_eq!(code.words().len(), weights.len());
            prop_assert!(code.longest() <= limit.into());
            let cost = code.words().iter().map(|word| counts[usize::from(word.exponent)] * u64::from(word.length));
            weights.sort_by(|a, b| b.cmp(a));
            prop_assert_eq!(Some(cost.sum()), least_cost(&weights, 1, limit, 1 << limit));
        }
    }
}
