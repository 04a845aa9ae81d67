//! Reading a stream of codewords, most significant bit first, with every access checked.

use super::code::{Code, Codeword};
use super::error::{Error, Result, ensure_intact};
use super::runs::{INDEX_BITS, RUN_CAPACITY, Run, RunTable};

/// The look-ups that one 8-byte load feeds: it yields 57 bits or more, wherever in a byte it starts.
pub(super) const LOOKUPS_PER_LOAD: usize = 57 / INDEX_BITS;

/// A place where decoding can start: the codeword of `element` begins at `bit`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Mark {
    pub bit: usize,
    pub element: usize,
}

impl Mark {
    /// Refuses a mark reached by decoding that is not the one `recorded` for the end of that tile.
    pub fn expect(self, recorded: Self, tile: usize) -> Result<()> {
        ensure_intact!(
            self == recorded,
            "tile {tile} ends with element {} at bit {}, expected element {} at bit {}",
            self.element,
            self.bit,
            recorded.element,
            recorded.bit
        );
        Ok(())
    }
}

/// The 57 or more bits from `bit` on, at the top of the result. Those past the end are zero.
#[inline(always)]
pub(super) fn peek(bytes: &[u8], bit: usize) -> u64 {
    let rest = bytes.get(bit / 8..).unwrap_or_default();
    let word =
        rest.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| *rest.get(at).unwrap_or(&0)));
    u64::from_be_bytes(word) << (bit % 8)
}

/// A stream with the tables that decode it.
pub(super) struct Reader<'a> {
    pub bytes: &'a [u8],
    pub runs: &'a [Run; 1 << INDEX_BITS],
    code: &'a Code,
    lengths: [u8; 256],
}

impl<'a> Reader<'a> {
    /// Builds the tables in `table`, which is empty.
    pub fn new(bytes: &'a [u8], code: &'a Code, table: &'a mut RunTable) -> Self {
        Self { bytes, runs: table.fill(code), code, lengths: code.lengths() }
    }

    /// The run that the top of `bits` starts with.
    #[inline(always)]
    pub fn run(&self, bits: u64) -> &Run {
        &self.runs[(bits >> (64 - INDEX_BITS)) as usize]
    }

    /// The codeword that starts at `bit`, however long it is.
    pub fn codeword(&self, bit: usize) -> Result<Codeword> {
        let word = self.code.find((peek(self.bytes, bit) >> 32) as u32);
        word.ok_or_else(|| Error::Damaged(format!("no codeword matches the stream at bit {bit}")))
    }

    /// The first mark from `at` on that reaches `limit` in its bit or in its element.
    pub fn skip(&self, mut at: Mark, limit: Mark) -> Result<Mark> {
        while at.bit < limit.bit && at.element < limit.element {
            let before = at.bit;
            let mut bits = peek(self.bytes, at.bit);
            if at.bit + LOOKUPS_PER_LOAD * INDEX_BITS <= limit.bit
                && at.element + LOOKUPS_PER_LOAD * RUN_CAPACITY <= limit.element
            {
                for _ in 0..LOOKUPS_PER_LOAD {
                    let run = self.run(bits);
                    bits <<= run.bits;
                    at.bit += usize::from(run.bits);
                    at.element += usize::from(run.count);
                }
            } else {
                let run = self.run(bits);
                // Branch-free, because where the limit falls within a run cannot be predicted.
                for (index, &exponent) in run.exponents.iter().enumerate() {
                    let taken =
                        (index < run.count.into()) & (at.bit < limit.bit) & (at.element < limit.element);
                    at.bit += usize::from(taken) * usize::from(self.lengths[usize::from(exponent)]);
                    at.element += usize::from(taken);
                }
            }
            if at.bit == before {
                at.bit += usize::from(self.codeword(at.bit)?.length);
                at.element += 1;
            }
        }
        Ok(at)
    }
}
