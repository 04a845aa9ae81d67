//! The statistics of [`Tail::Tilted`](crate::Tail::Tilted), as [`crate::methods::cluster`] defines them.

use std::ops::Range;

use super::host::{Head, Operands};
use super::row_format::{RowFormat, SplitScale};
use super::sample::{Channels, Sample};
use super::simd::Kernels;
use super::simd::eight::{each, sum};
use crate::methods::cluster::{SPREAD_FLOOR, SPREAD_TO_BIAS};
use crate::shape::MAX_HEAD_DIM;
use crate::spec::Spec;

/// The most keys in a group.
pub(crate) const MAX_GROUP: usize = 128;

/// What a centroid does not say of its keys. Spreads are about the centroid.
#[repr(C)]
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
pub(crate) struct Group {
    count: f32,
    /// Of the anchor's softmax over the keys, plus their mean bias under it.
    entropy: f32,
    /// The variance over queries of a key's logit less the centroid's: its mean under that softmax, and its plain mean.
    weighted_spread: f32,
    key_spread: f32,
    value_spread: f32,
    /// The largest term of each of those plain means.
    pub largest_key_spread: f32,
    pub largest_value_spread: f32,
}

impl Group {
    /// About the square root of the keys' spread once that is large, and half of it while it is small.
    pub fn deviation(&self) -> f32 {
        (1.0 + self.key_spread).sqrt() - 1.0
    }

    /// The logarithm of what turns the group's mass into its error.
    pub fn log_spread(&self) -> f32 {
        (self.key_spread + SPREAD_FLOOR).ln() + (self.value_spread + SPREAD_FLOOR).ln()
    }
}

/// What the queries of one key head are like, in units of logits.
pub(crate) struct Tilt {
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
            anchor: mean.map(|mean| mean * scale),
            variances: queries.mean_about(&mean, |offset| (offset * scale).powi(2)),
            ..Self::by_biases_alone(kernels, spec)
        }
    }

    /// The mean spread of keys whose channels have these variances.
    pub fn spread_of(&self, variances: &Channels) -> f32 {
        variances.iter().zip(&self.variances).map(|(of_keys, of_queries)| of_keys * of_queries).sum()
    }

    /// For a tail that is not tilted, whose keys still count as their biases say.
    pub fn by_biases_alone(kernels: &'static Kernels, spec: &Spec) -> Self {
        let (format, scale) = (RowFormat::new(spec.shape().head_dim), SplitScale::new(spec.scale));
        Self { kernels, format, scale, anchor: [0.0; MAX_HEAD_DIM], variances: [0.0; MAX_HEAD_DIM] }
    }

    /// One of `rows`, which are keys, as a group.
    #[inline(always)]
    pub fn key(&self, rows: &[f32], index: usize) -> Group {
        let row = &rows[index * self.format.stride..];
        let entropy =
            if self.format.is_masked(row) { 0.0 } else { row[self.format.bias()] * self.scale.remainder };
        Group { count: 1.0, entropy, ..Group::default() }
    }

    /// Writes the centroid of `rows`, which are keys or themselves the centroids of `parts`, and each row's weight in
    /// the first-order matrix. The spread of the values is found only `with_values`.
    pub fn merge(
        &self,
        rows: &[f32],
        parts: impl Fn(usize) -> Group,
        centroid: &mut [f32],
        weights: &mut [f32],
        with_values: bool,
    ) -> Group {
        self.kernels.vectorised(
            #[inline(always)]
            || {
                let (format, mut group) = (self.format, Group::default());
                let weights = &mut weights[..rows.len() / format.stride];
                let Some(first) = format.unmasked(rows).next() else {
                    format.mask(centroid);
                    return group;
                };
                group.entropy = self.weigh((rows, first), &parts, weights);
                self.weighted_mean((rows, first), weights, format.key(), centroid);
                self.weighted_mean((rows, first), weights, format.value(), centroid);

                for (index, row) in
                    rows.chunks_exact(format.stride).enumerate().filter(|(_, row)| !format.is_masked(row))
                {
                    let part = parts(index);
                    let spread =
                        sum_about(&row[format.key()], centroid, &self.variances, |offset| offset * offset);
                    group.count += part.count;
                    group.weighted_spread += weights[index] * (part.weighted_spread + spread);
                    group.key_spread += part.count * (part.key_spread + spread);
                    group.largest_key_spread = group.largest_key_spread.max(spread);
                    if with_values {
                        let (value, mean) = (&row[format.value()], &centroid[format.value()]);
                        let spread = sum_about(value, mean, &[1.0; MAX_HEAD_DIM], |offset| offset * offset);
                        group.value_spread += part.count * (part.value_spread + spread);
                        group.largest_value_spread = group.largest_value_spread.max(spread);
                    }
                }
                let bias = group.entropy + SPREAD_TO_BIAS * ((1.0 + group.weighted_spread).sqrt() - 1.0);
                centroid[format.bias()] = bias / self.scale.remainder;
                weights.iter_mut().for_each(|weight| *weight *= group.count / (1.0 + group.weighted_spread));
                Group {
                    key_spread: group.key_spread / group.count,
                    value_spread: group.value_spread / group.count,
                    ..group
                }
            },
        )
    }

    /// Writes a centroid whose bias turns its mass into the error that it would make.
    pub fn summarise_error(&self, rows: &[f32], centroid: &mut [f32]) {
        let group = self.merge(rows, |key| self.key(rows, key), centroid, &mut [0.0; MAX_GROUP], true);
        centroid[self.format.bias()] += group.log_spread() / self.scale.remainder;
    }

    /// Writes each row's share of the anchor's softmax over all their keys, and returns that softmax's entropy.
    #[inline(always)]
    fn weigh(
        &self,
        (rows, first): (&[f32], &[f32]),
        parts: impl Fn(usize) -> Group,
        weights: &mut [f32],
    ) -> f32 {
        let mut max = f32::MIN;
        for (index, (row, logit)) in rows.chunks_exact(self.format.stride).zip(&mut *weights).enumerate() {
            // Counting from the first key keeps a large common part out of the rounding.
            let own = sum_about(&row[self.format.key()], first, &self.anchor, |offset| offset);
            *logit = if self.format.is_masked(row) { f32::MIN } else { own + parts(index).entropy };
            max = max.max(*logit);
        }
        let (mut total, mut mean_logit) = (0.0, 0.0);
        for (index, weight) in weights.iter_mut().enumerate() {
            let logit = (*weight - max).clamp(f32::MIN, 0.0);
            *weight = logit.exp();
            total += *weight;
            mean_logit += *weight * (logit - parts(index).entropy);
        }
        weights.iter_mut().for_each(|weight| *weight /= total);
        total.ln() - mean_logit / total
    }

    #[inline(always)]
    fn weighted_mean(
        &self,
        (rows, first): (&[f32], &[f32]),
        weights: &[f32],
        columns: Range<usize>,
        mean: &mut [f32],
    ) {
        let first = &first[columns.clone()];
        let mean = &mut mean[columns.clone()];
        // Summing offsets from the first row makes the mean of equal rows exact, and their spread 0.
        for (index, (mean, first)) in
            mean.as_chunks_mut().0.iter_mut().zip(first.as_chunks::<8>().0).enumerate()
        {
            let mut sums = [0.0; 8];
            for (row, weight) in rows.chunks_exact(self.format.stride).zip(weights).skip(1) {
                let values = row[columns.start..].as_chunks::<8>().0[index];
                sums = each(|lane| sums[lane] + weight * (values[lane] - first[lane]));
            }
            *mean = each(|lane| sums[lane] + first[lane]);
        }
    }
}

/// Σ factor · measure(value − centre) over the channels of `row`, a multiple of 8.
#[inline(always)]
fn sum_about(row: &[f32], centre: &[f32], factors: &Channels, measure: impl Fn(f32) -> f32) -> f32 {
    let mut sums = [0.0; 8];
    let eights = row.as_chunks::<8>().0.iter().zip(centre.as_chunks::<8>().0).zip(factors.as_chunks::<8>().0);
    for ((values, centres), factors) in eights {
        sums = each(|lane| sums[lane] + factors[lane] * measure(values[lane] - centres[lane]));
    }
    sum(sums)
}
