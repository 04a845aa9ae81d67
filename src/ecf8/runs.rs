//! The table that decodes several exponents with one look-up.

use super::code::Code;

/// The bits that one look-up on the CPU examines. The table then takes half of a 32 KiB first-level cache.
pub(super) const INDEX_BITS: usize = 11;
/// The most exponents in a [`Run`].
pub(super) const RUN_CAPACITY: usize = 6;

/// The whole codewords that a table index starts with. There are none if the first is longer than the index.
#[derive(Debug, Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(8))]
pub(super) struct Run {
    pub exponents: [u8; RUN_CAPACITY],
    pub count: u8,
    /// The sum of the codewords' lengths.
    pub bits: u8,
}

impl Run {
    /// This run, which is not full, behind one more codeword.
    #[inline(always)]
    fn behind(self, exponent: u8, length: u8) -> Self {
        const EXPONENTS: u64 = (1 << (8 * RUN_CAPACITY)) - 1;
        let run = u64::from_le_bytes(bytemuck::cast(self));
        let added = u64::from_le_bytes([exponent, 0, 0, 0, 0, 0, 1, length]);
        bytemuck::cast((((run & EXPONENTS) << 8) + (run & !EXPONENTS) + added).to_le_bytes())
    }
}

/// Runs for every index of up to [`INDEX_BITS`] bits. Those for `k` bits lie at `2^k..2^(k + 1)`.
pub(super) struct RunTable([Run; 2 << INDEX_BITS]);

impl RunTable {
    pub fn empty() -> Self {
        Self(bytemuck::Zeroable::zeroed())
    }

    /// Fills an empty table, and returns the runs for [`INDEX_BITS`] bits.
    ///
    /// This takes about a microsecond, which is cheaper than keeping a table with every tensor.
    #[inline(always)]
    pub fn fill(&mut self, code: &Code) -> &[Run; 1 << INDEX_BITS] {
        let lengths = code.lengths();
        let shortest = code.words().iter().map(|word| usize::from(word.length)).min().unwrap_or(1);
        // An index is a codeword followed by a shorter index, whose run is known already.
        for bits in (1..=INDEX_BITS.saturating_sub(shortest)).chain([INDEX_BITS]) {
            let (shorter, runs) = self.0.split_at_mut(1 << bits);
            for word in code.words().iter().filter(|word| usize::from(word.length) <= bits) {
                let rest_bits = bits - usize::from(word.length);
                let rests = &shorter[1 << rest_bits..2 << rest_bits];
                let pairs = runs[(word.bits >> (32 - bits)) as usize..].iter_mut().zip(rests);
                if rest_bits / shortest < RUN_CAPACITY {
                    pairs.for_each(|(run, rest)| *run = rest.behind(word.exponent, word.length));
                    continue;
                }
                for (run, &(mut rest)) in pairs {
                    if usize::from(rest.count) == RUN_CAPACITY {
                        rest.bits -=
                            lengths[usize::from(std::mem::take(&mut rest.exponents[RUN_CAPACITY - 1]))];
                        rest.count -= 1;
                    }
                    *run = rest.behind(word.exponent, word.length);
                }
            }
        }
        self.0[1 << INDEX_BITS..].try_into().expect("one run per index")
    }
}
