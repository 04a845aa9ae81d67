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
    shuffles: Option<super::shuffles::Shuffles>,
}

impl<'a> Joiner<'a> {
    pub fn new(format: Format, raw: &'a [u8], permutation: Option<Permutation>) -> Self {
        Self {
            format,
            raw,
            moves: permutation.map(Permutation::moves),
            #[cfg(target_arch = "x86_64")]
            shuffles: permutation.and_then(|permutation| super::shuffles::Shuffles::new(format, permutation)),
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
