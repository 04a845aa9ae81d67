//! The f32 rows in which keys, values and their statistics are packed.

use std::ops::Range;

use super::host::{Head, Operands, Tensor};
use super::simd::{Kernels, MAX_LANES, Matrix};
use crate::shape::MAX_HEAD_DIM;

/// 0, 1, 2 and so on: the row list of a matrix that is read in order.
pub(crate) const IN_ORDER: [u32; MAX_HEAD_DIM] = {
    let mut rows = [0; MAX_HEAD_DIM];
    let mut row = 0;
    while row < MAX_HEAD_DIM {
        rows[row] = row as u32;
        row += 1;
    }
    rows
};

/// A row is a key, its bias, and a value, with the key and the value each starting a cache line.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RowFormat {
    pub dim: usize,
    value: usize,
    pub stride: usize,
}

impl RowFormat {
    pub fn new(dim: usize) -> Self {
        let value = (dim + 1).next_multiple_of(16);
        // An odd number of lines spreads a column over all cache sets.
        Self { dim, value, stride: ((value + dim).div_ceil(16) | 1) * 16 }
    }

    pub fn key(&self) -> Range<usize> {
        0..self.dim
    }

    pub fn bias(&self) -> usize {
        self.dim
    }

    pub fn value(&self) -> Range<usize> {
        self.value..self.value + self.dim
    }

    pub fn keys<'a>(&self, rows: &'a [f32]) -> Matrix<'a> {
        Matrix { data: rows, stride: self.stride, width: self.dim }
    }

    pub fn values<'a>(&self, rows: &'a [f32]) -> Matrix<'a> {
        self.keys(&rows[self.value..])
    }

    /// Fills `row` with a row of `keys`, and the bias and the value of `token`. Returns whether that token is unmasked.
    #[inline(always)]
    pub fn gather(
        &self,
        (operands, scale): (&Operands, SplitScale),
        head: Head,
        (keys, key): (&Tensor, usize),
        token: usize,
        row: &mut [f32],
    ) -> bool {
        let kept = operands.key_mask(head.batch).keeps(token);
        if kept {
            keys.read(head, key, &mut row[self.key()]);
            row[self.bias()] = operands.key_bias(head.batch).of(token) / scale.remainder;
            operands.v.read(head, token, &mut row[self.value()]);
        } else {
            self.mask(row);
        }
        kept
    }

    /// Makes `row` that of a masked key, which has no weight and spoils no sum.
    pub fn mask(&self, row: &mut [f32]) {
        row.fill(0.0);
        row[self.bias()] = f32::NEG_INFINITY;
    }

    #[inline(always)]
    pub fn is_masked(&self, row: &[f32]) -> bool {
        row[self.bias()] == f32::NEG_INFINITY
    }

    #[inline(always)]
    pub fn unmasked(self, rows: &[f32]) -> impl Iterator<Item = &[f32]> {
        rows.chunks_exact(self.stride).filter(move |row| !self.is_masked(row))
    }

    /// Writes the mean of `columns` over the unmasked `rows` into the same columns of `mean`.
    pub fn mean(&self, rows: &[f32], columns: Range<usize>, mean: &mut [f32]) {
        let (mean, mut count) = (&mut mean[columns.clone()], 0.0);
        mean.fill(0.0);
        for row in self.unmasked(rows) {
            mean.iter_mut().zip(&row[columns.clone()]).for_each(|(sum, value)| *sum += value);
            count += 1.0;
        }
        mean.iter_mut().for_each(|sum| *sum /= count);
    }

    /// The length of a first moment: strips over key channels, each with a row per value channel.
    pub fn moment_len(&self) -> usize {
        self.dim.next_multiple_of(MAX_LANES) * self.dim
    }

    /// Adds Σ weight·(key − centre)ᵀ·value over at most 128 `rows`, where `centres` has a row for every `group` of them.
    pub fn add_moment(
        &self,
        kernels: &Kernels,
        (rows, weights): (&[f32], &[f32]),
        (centres, group): (&[f32], usize),
        strip: &mut [f32],
        moment: &mut [f32],
    ) {
        let (count, lanes) = (rows.len() / self.stride, kernels.lanes);
        for (first, moment) in (0..self.dim).step_by(lanes).zip(moment.chunks_mut(lanes * self.dim)) {
            let channels = first..self.dim.min(first + lanes);
            let mut centred = strip.chunks_exact_mut(lanes).zip(weights);
            for (rows, centre) in rows.chunks(group * self.stride).zip(centres.chunks(self.stride)) {
                for (row, (centred, weight)) in rows.chunks_exact(self.stride).zip(&mut centred) {
                    let pairs = row[channels.clone()].iter().zip(&centre[channels.clone()]);
                    centred
                        .iter_mut()
                        .zip(pairs)
                        .for_each(|(centred, (key, centre))| *centred = (key - centre) * weight);
                    if channels.len() < lanes {
                        centred[channels.len()..].fill(0.0);
                    }
                }
            }
            kernels.accumulate(self.values(rows), &IN_ORDER[..count], strip, &[1.0; MAX_LANES], moment);
        }
    }
}

/// The scale as a signed power of two, which multiplies queries exactly, and a remainder in [1, 2).
///
/// Scores are logits over that remainder, which the exponential applies at no cost.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SplitScale {
    pub on_queries: f32,
    pub remainder: f32,
}

impl SplitScale {
    pub fn new(scale: f32) -> Self {
        let on_queries = f32::from_bits(scale.to_bits() & 0xff80_0000);
        Self { on_queries, remainder: if on_queries == 0.0 { 1.0 } else { scale / on_queries } }
    }

    /// What turns a score into a power of two.
    pub fn log2_factor(&self) -> f32 {
        self.remainder * std::f32::consts::LOG2_E
    }

    /// The bias that multiplies a key's weight by `weight`.
    pub fn bias(&self, weight: f32) -> f32 {
        weight.ln() / self.remainder
    }
}

/// Writes `row`, times `factor`, into one lane of a strip.
#[inline]
pub(crate) fn put_lane(strip: &mut [f32], lanes: usize, lane: usize, row: &[f32], factor: f32) {
    for (to, value) in strip.chunks_exact_mut(lanes).zip(row) {
        to[lane] = value * factor;
    }
}
