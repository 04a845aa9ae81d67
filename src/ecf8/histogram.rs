//! Counting the elements in each quarter of each exponent.
//!
//! An increment in memory is what takes the time, so elements are counted in pairs. A few quarters dominate, and
//! spreading them over that many counters also avoids waiting for the last increment.

use super::format::Format;
use super::permutation::{ALL_QUARTERS, EXPONENTS, QUARTERS};

/// The most elements that can be counted at once. No 16-bit counter gets more than half of them.
pub(super) const MAX_ELEMENTS: usize = 1 << 16;
/// The pairs whose counters are chosen together.
const BATCH: usize = 64;

/// The number of elements in each quarter.
pub(super) type Histogram = Vec<u32>;

#[inline(always)]
pub(super) fn count(format: Format, values: &[u8]) -> Histogram {
    assert!(values.len() <= MAX_ELEMENTS * format.size());
    if format.size() == 1 { count_bytes(values) } else { count_words(values.as_chunks().0) }
}

#[inline(always)]
fn count_bytes(values: &[u8]) -> Histogram {
    let (mut pairs, mut histogram) = (Pairs([0; _]), vec![0; QUARTERS]);
    let (batches, rest) = values.as_chunks::<{ 2 * BATCH }>();
    for batch in batches {
        let mut chosen = [0; BATCH];
        for (counter, &pair) in chosen.iter_mut().zip(batch.as_chunks().0) {
            let pair = u16::from_le_bytes(pair);
            *counter = (pair & 0x7E) >> 1 | (pair >> 9) << 6;
        }
        pairs.add(chosen);
    }
    rest.iter().for_each(|value| histogram[usize::from(value & 0x7F) >> 1] += 1);
    pairs.add_to(&mut histogram);
    histogram
}

/// Only 16 exponents have counters for pairs. A batch with any other is counted an element at a time.
#[inline(always)]
fn count_words(words: &[[u8; 2]]) -> Histogram {
    const WAYS: usize = 4;
    /// The exponents above those of the first batch that get counters.
    const HEADROOM: usize = 2;
    let quarter = |&word: &[u8; 2]| usize::from(u16::from_le_bytes(word) & 0x7FFF) >> 5;
    let top = words.iter().take(2 * BATCH).map(quarter).max().unwrap_or(0) / 4;
    let first = 4 * (top + HEADROOM + 1).clamp(EXPONENTS, 256) - QUARTERS;

    let (mut pairs, mut singles) = (Pairs([0; _]), [[0u16; ALL_QUARTERS]; WAYS]);
    let mut add_singly = |words: &[[u8; 2]]| {
        words.iter().enumerate().for_each(|(at, word)| singles[at % WAYS][quarter(word)] += 1)
    };
    let (batches, rest) = words.as_chunks::<{ 2 * BATCH }>();
    for batch in batches {
        let (mut chosen, mut every_bit) = ([0; BATCH], 0);
        let place = |word| (quarter(word) as u16).wrapping_sub(first as u16);
        for (counter, (a, b)) in chosen.iter_mut().zip(batch[..BATCH].iter().zip(&batch[BATCH..])) {
            *counter = place(a) | place(b) << 6;
            every_bit |= place(a) | place(b);
        }
        if usize::from(every_bit) < QUARTERS { pairs.add(chosen) } else { add_singly(batch) }
    }
    add_singly(rest);
    let mut histogram = vec![0; ALL_QUARTERS];
    singles.iter().for_each(|way| add_row(&mut histogram, way));
    pairs.add_to(&mut histogram[first..]);
    histogram
}

/// A counter for each pair of 64 quarters.
struct Pairs([u16; QUARTERS * QUARTERS]);

impl Pairs {
    /// The low 12 bits of each number choose a counter.
    #[inline(always)]
    fn add(&mut self, mut chosen: [u16; BATCH]) {
        chosen.iter_mut().for_each(|counter| *counter %= self.0.len() as u16);
        // Read back from memory, each number costs one load. Taking it out of a vector costs more.
        for &counter in std::hint::black_box(&chosen) {
            // SAFETY: the number is a remainder of the length.
            unsafe { *self.0.get_unchecked_mut(usize::from(counter)) += 1 };
        }
    }

    /// Adds both elements of every pair to the first 64 of `counts`.
    #[inline(always)]
    fn add_to(&self, counts: &mut [u32]) {
        for (quarter, row) in self.0.as_chunks::<QUARTERS>().0.iter().enumerate() {
            add_row(&mut counts[..QUARTERS], row);
            counts[quarter] += u32::from(row.iter().sum::<u16>());
        }
    }
}

#[inline(always)]
fn add_row(counts: &mut [u32], row: &[u16]) {
    counts.iter_mut().zip(row).for_each(|(count, &more)| *count += u32::from(more));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_agree_with_one_element_at_a_time() {
        let mut rng = fastrand::Rng::with_seed(3);
        // Constant, within 16 exponents at either end and in the middle, and spread over all.
        for (fixed, free) in
            [(0u16, 0), (0x7FFF, 0), (0, 0x83FF), (0x3C00, 0x83FF), (0x7C00, 0x83FF), (0, 0xFFFF)]
        {
            for (format, len) in [Format::F8E4M3, Format::BF16]
                .into_iter()
                .flat_map(|format| [0, 127, 1001, MAX_ELEMENTS].map(|len| (format, len)))
            {
                let mut words: Vec<_> = (0..len).map(|_| fixed | rng.u16(..) & free).collect();
                words.iter_mut().skip(700).take(1).for_each(|outlier| *outlier ^= 0x4000);
                let (size, mut expected) = (format.size(), vec![0; 4 << format.half_bits()]);
                let shift = if size == 1 { 9 } else { 5 };
                words.iter().for_each(|word| expected[usize::from(word & 0x7FFF) >> shift] += 1);
                let values: Vec<_> =
                    words.iter().flat_map(|word| word.to_le_bytes()[2 - size..].to_vec()).collect();
                assert_eq!(count(format, &values), expected, "{format:?} {fixed:x} {free:x} {len}");
            }
        }
    }
}
