//! One step's keys and values, as the words that dot products take.
//!
//! A word holds two or four neighbours along the axis that is summed: channels of a key, but keys of a value's
//! channel. Interleaving values for each step costs a few percent, and lets any set of rows make a step.

#![allow(clippy::needless_range_loop)] // Fixed-size index loops are what unrolls into registers.

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};

use super::kernels::Matrix;
use super::narrow::{Product, Word};
use super::vector::Vector;
use crate::cpu::aligned::Aligned;
use crate::error::Result;

/// The most rows in a panel. They share the scale of their weights, so more would round those more coarsely.
pub(crate) const PANEL_ROWS: usize = 64;

/// Values are read in whole vectors of up to this many channels.
pub(crate) const CHANNEL_PADDING: usize = 16;

/// What a row has besides its key and its value. Rows of bf16 have only a bias.
#[repr(C)]
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
pub(crate) struct RowTerms {
    /// What a unit of the key's bytes is worth.
    pub key_scale: f32,
    /// Added to the score. It includes the logarithm of the value's scale, so that weights carry that scale.
    pub bias: f32,
    /// One over the value's scale, which turns a weight back into a mass.
    pub mass: f32,
    /// The value's length along the head's mean value, over its scale. Its bytes hold only the rest.
    pub along_mean: f32,
    /// −128 times the sum of the key's bytes, which undoes an offset of 128 on every byte of a query.
    pub excess: i32,
}

impl RowTerms {
    /// The f32 that they take up at the end of a packed row's key.
    pub const LEN: usize = size_of::<Self>() / size_of::<f32>();

    const ABSENT: Self =
        Self { key_scale: 0.0, bias: f32::NEG_INFINITY, mass: 0.0, along_mean: 0.0, excess: 0 };
}

pub(crate) struct Panel {
    pub(super) dim: usize,
    /// Those that were staged, and then enough that weigh nothing to make a multiple of 8.
    pub(super) rows: usize,
    /// Where each key's words start: bytes are read in their packed rows, and bf16 in `keys`.
    pub(super) key_offsets: [usize; PANEL_ROWS],
    pub(super) keys: Aligned<f32>,
    /// `[word of rows][channel]`.
    pub(super) values: Aligned<f32>,
    pub(super) value_stride: usize,
    /// As [`RowTerms::excess`], for each channel of the values, where weights have an offset.
    pub(super) value_excess: Aligned<f32>,
    pub(super) terms: [RowTerms; PANEL_ROWS],
}

impl Panel {
    pub fn new(dim: usize) -> Result<Self> {
        // An odd number of cache lines spreads a column over all sets.
        let value_stride = (dim.div_ceil(CHANNEL_PADDING) | 1) * CHANNEL_PADDING;
        Ok(Self {
            dim,
            rows: 0,
            key_offsets: [0; PANEL_ROWS],
            keys: Aligned::zeros(&[PANEL_ROWS, dim / 2])?,
            values: Aligned::zeros(&[PANEL_ROWS / 2, value_stride])?,
            value_stride,
            value_excess: Aligned::zeros(&[value_stride])?,
            terms: [RowTerms::ABSENT; PANEL_ROWS],
        })
    }

    /// Takes the listed rows, of which there are 1 to [`PANEL_ROWS`]. A key is followed by its terms.
    ///
    /// # Safety
    /// `P`'s instruction set.
    #[inline(always)]
    pub(super) unsafe fn stage<P: Product>(&mut self, [keys, values]: [Matrix; 2], rows: &[u32]) {
        let (dim, depth) = (self.dim, P::WORD.depth());
        self.rows = rows.len().next_multiple_of(8);
        for (index, &row) in rows.iter().enumerate() {
            let offset = row as usize * keys.stride;
            if P::WORD == Word::Bytes {
                self.terms[index] = cast_slice(&keys.data[offset + dim / 4..][..RowTerms::LEN])[0];
                self.key_offsets[index] = offset;
            } else {
                let (key, halves) =
                    (&keys.data[offset..][..=dim], &mut cast_slice_mut(&mut self.keys)[index * dim..][..dim]);
                halves
                    .iter_mut()
                    .zip(key)
                    .for_each(|(half, value): (&mut u16, _)| *half = (value.to_bits() >> 16) as u16);
                self.terms[index] = RowTerms { bias: key[dim], ..RowTerms::ABSENT };
                self.key_offsets[index] = index * dim / 2;
            }
        }
        let first = self.key_offsets[0];
        self.key_offsets[rows.len()..self.rows].fill(first);
        self.terms[rows.len()..self.rows].fill(RowTerms::ABSENT);

        const ZEROS: &[f32] = &[0.0; crate::shape::MAX_HEAD_DIM];
        let padded = dim.next_multiple_of(CHANNEL_PADDING);
        let len = if P::WORD == Word::Bf16 { padded } else { padded / 4 };
        let value = |index: usize| match rows.get(index) {
            Some(&row) => values.data[row as usize * values.stride..][..len].as_ptr(),
            None => ZEROS[..len].as_ptr(),
        };
        for (index, words) in
            self.values.chunks_exact_mut(self.value_stride).take(self.rows / depth).enumerate()
        {
            let mut from = [ZEROS.as_ptr(); 4];
            for part in 0..depth {
                from[part] = value(index * depth + part);
            }
            // SAFETY: `value` checked that each row holds `padded` channels, and `new` made the stride as long.
            unsafe { interleave::<P>(from, words.as_mut_ptr(), dim) };
        }
        if P::SIGNED {
            // SAFETY: the caller's duty.
            unsafe { self.sum_values::<P>() };
        }
    }

    /// Weights are stored less 128, so every channel's sum lacks 128 times the sum of its values.
    #[inline(always)]
    unsafe fn sum_values<P: Product>(&mut self) {
        // SAFETY: `new` made the stride a multiple of every vector's length, and at least `dim`.
        unsafe {
            for channel in (0..self.dim).step_by(P::Vector::LANES) {
                let mut sum = P::Vector::splat(0.0);
                for words in self.values.chunks_exact(self.value_stride).take(self.rows / 4) {
                    let words = P::Vector::load(words.as_ptr().add(channel));
                    sum = P::dot(sum, P::Vector::splat_bits(0x0101_0101), words);
                }
                sum.shift_left(7).store(self.value_excess.as_mut_ptr().add(channel));
            }
        }
    }
}

/// Writes a word for each channel, from as many of the rows as a word holds.
///
/// # Safety
/// `P`'s instruction set, and `dim` channels rounded up to whole vectors at every pointer.
#[inline(always)]
unsafe fn interleave<P: Product>(rows: [*const f32; 4], words: *mut f32, dim: usize) {
    let (depth, bits) = (P::WORD.depth(), 32 / P::WORD.depth() as i32);
    // SAFETY: the caller's duty.
    unsafe {
        for channel in (0..dim).step_by(P::Vector::LANES) {
            let mut word = P::Vector::splat(0.0);
            for part in 0..depth {
                let low = match P::WORD {
                    Word::Bf16 => P::Vector::load(rows[part].add(channel)).shift_right(16),
                    Word::Bytes => P::Vector::load_bytes(rows[part].cast::<i8>().add(channel))
                        .and(P::Vector::splat_bits(u32::MAX >> (32 - bits))),
                };
                word = word.xor(low.shift_left(part as i32 * bits));
            }
            word.store(words.add(channel));
        }
    }
}
