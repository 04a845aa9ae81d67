//! The statistics of [`Tail::Tilted`](crate::Tail::Tilted), as [`crate::methods::cluster`] defines them.

use std::ops::Range;

use super::host::{Head, Operands};
use super::row_format::{RowFormat, SplitScale};
use super::sample::{Channels, Sample};
use super::simd::Kernels;
use crate::methods::cluster::{SPREAD_FLOOR, SPREAD_TO_BIAS};
use crate::shape::MAX_HEAD_DIM;
use crate::spec::Spec;

/// The most keys in a group.
pub(super) const MAX_GROUP: usize = 128;

/// What the queries of one key head are like, in units of logits.
pub(super) struct Tilt {
    kernels: &'static Kernels,
    format: RowFormat,
    scale: SplitScale,
    /// Their mean.
    pub anchor: Channels,
    variances: Channels,
}

impl Tilt {
    pub fn new(kernels: &'static Kernels, spec: &Spec, operands: &Operands, kv_head: Head) -> Self {
        let (queries, scale) = (Sample::of_group(spec, operands, kv_head), spec.scale);
        let mean = queries.mean();
        Self {
            kernels,
            format: RowFormat::new(spec.shape().head_dim),
            scale: SplitScale::new(scale),
            anchor: mean.map(|mean| mean * scale),
            variances: queries.mean_about(&mean, |offset| (offset * scale).powi(2)),
        }
    }

    /// Writes the centroid of one group of `rows`, not all masked, and each row's weight in the first-order matrix.
    ///
    /// Returns the mean of the rows' spreads: the variance over queries of a row's logit less the centroid's.
    pub fn summarise(&self, rows: &[f32], centroid: &mut [f32], weights: &mut [f32]) -> f32 {
        self.kernels.vectorised(
            #[inline(always)]
            || {
                let (format, count) = (self.format, self.format.unmasked(rows).count());
                let weights = &mut weights[..rows.len() / format.stride];
                let entropy = self.weigh(rows, weights);
                self.weighted_mean(rows, weights, format.key(), centroid);
                self.weighted_mean(rows, weights, format.value(), centroid);

                let (mut plain, mut weighted) = (0.0, 0.0);
                for (row, weight) in
                    rows.chunks_exact(format.stride).zip(&*weights).filter(|(row, _)| !format.is_masked(row))
                {
                    let spread =
                        sum_about(&row[format.key()], centroid, &self.variances, |offset| offset * offset);
                    plain += spread;
                    weighted += weight * spread;
                }
                let bias = entropy + SPREAD_TO_BIAS * ((1.0 + weighted).sqrt() - 1.0);
                centroid[format.bias()] = bias / self.scale.remainder;
                weights.iter_mut().for_each(|weight| *weight *= count as f32 / (1.0 + weighted));
                plain / count as f32
            },
        )
    }

    /// Writes a centroid whose bias turns its mass into the error that it would make.
    pub fn summarise_error(&self, rows: &[f32], centroid: &mut [f32]) {
        let format = self.format;
        let key_spread = self.summarise(rows, centroid, &mut [0.0; MAX_GROUP]);
        let mut value_spread = 0.0;
        for row in format.unmasked(rows) {
            let (value, mean) = (&row[format.value()], &centroid[format.value()]);
            value_spread += sum_about(value, mean, &[1.0; MAX_HEAD_DIM], |offset| offset * offset);
        }
        value_spread /= format.unmasked(rows).count() as f32;
        centroid[format.bias()] +=
            self.scale.bias(key_spread + SPREAD_FLOOR) + self.scale.bias(value_spread + SPREAD_FLOOR);
    }

    /// Writes the softmax of the anchor's logits over the rows, and returns its entropy.
    #[inline(always)]
    fn weigh(&self, rows: &[f32], weights: &mut [f32]) -> f32 {
        let (mut max, first) = (0.0f32, self.format.unmasked(rows).next().unwrap_or(rows));
        for (row, logit) in rows.chunks_exact(self.format.stride).zip(&mut *weights) {
            // Counting from the first key keeps a large common part out of the rounding.
            *logit = sum_about(&row[self.format.key()], first, &self.anchor, |offset| offset)
                + row[self.format.bias()];
            max = max.max(*logit);
        }
        let (mut total, mut mean_logit) = (0.0, 0.0);
        for weight in &mut *weights {
            let logit = *weight - max;
            *weight = logit.exp();
            total += *weight;
            mean_logit += *weight * logit.max(f32::MIN);
        }
        weights.iter_mut().for_each(|weight| *weight /= total);
        total.ln() - mean_logit / total
    }

    #[inline(always)]
    fn weighted_mean(&self, rows: &[f32], weights: &[f32], columns: Range<usize>, mean: &mut [f32]) {
        let first = &self.format.unmasked(rows).next().unwrap_or(rows)[columns.clone()];
        let mean = &mut mean[columns.clone()];
        // Summing offsets from the first row makes the mean of equal rows exact, and their spread 0.
        mean.fill(0.0);
        for (row, weight) in rows.chunks_exact(self.format.stride).zip(weights).skip(1) {
            for ((sum, value), first) in mean.iter_mut().zip(&row[columns.clone()]).zip(first) {
                *sum += weight * (value - first);
            }
        }
        mean.iter_mut().zip(first).for_each(|(sum, first)| *sum += first);
    }
}

/// Σ factor · measure(value − centre) over the channels of `row`, a multiple of 8.
#[inline(always)]
fn sum_about(row: &[f32], centre: &[f32], factors: &Channels, measure: impl Fn(f32) -> f32) -> f32 {
    let mut sums = [0.0; 8];
    let eights = row.as_chunks::<8>().0.iter().zip(centre.as_chunks::<8>().0).zip(factors.as_chunks::<8>().0);
    for ((values, centres), factors) in eights {
        for lane in 0..8 {
            sums[lane] += factors[lane] * measure(values[lane] - centres[lane]);
        }
    }
    sums.iter().sum()
}
