//! The statistics of groups of keys.

use std::ops::Range;

use super::row::{Arithmetic, Centroid, Term, log_weight, mean, unmasked};
use super::tilt::Anchor;

/// Adds Σ weight·(key − centre)ᵀ·value over one group.
fn add_moment(matrix: &mut [Vec<f64>], group: &[Term], centre: &[f64], weights: &[f64]) {
    for (term, weight) in group.iter().zip(weights) {
        for ((row, key), centre) in matrix.iter_mut().zip(term.key).zip(centre) {
            row.iter_mut().zip(term.value).for_each(|(sum, value)| *sum += weight * (key - centre) * value);
        }
    }
}

/// Adds Σ (key − mean key)ᵀ·value over one group.
pub(super) fn add_covariance(matrix: &mut [Vec<f64>], group: &[Term]) {
    let centre = mean(group.iter().map(|term| term.key), matrix.len());
    add_moment(matrix, group, &centre, &vec![1.0; group.len()]);
}

/// A statistic with the precision of the inputs' type, but not its range.
fn with_any_exponent(arithmetic: Arithmetic, value: f64) -> f64 {
    let unit = value.abs().log2().floor().exp2();
    if unit.is_normal() { arithmetic.stored(value / unit) * unit } else { value }
}

/// Also each key's weight in the means, which is 1 where their biases are equal.
fn plain_centroid(group: &[Term], dim: usize) -> (Centroid, Vec<f64>) {
    let (bias, count) = (log_weight(group), group.len() as f64);
    let weights: Vec<f64> = group.iter().map(|term| (term.bias - (bias - count.ln())).exp()).collect();
    let blend = |of: &dyn Fn(&Term, usize) -> f64| -> Vec<f64> {
        let sum = |channel| {
            group.iter().zip(&weights).map(|(term, weight)| weight * of(term, channel)).sum::<f64>()
        };
        (0..dim).map(|channel| sum(channel) / count.max(1.0)).collect()
    };
    let (key, value) =
        (blend(&|term, channel| term.key[channel]), blend(&|term, channel| term.value[channel]));
    (Centroid { key, value, bias }, weights)
}

/// The keys of each node of the tree of `auto`, level after level from the leaves. `room` is the most keys there can be.
pub(super) fn tree_nodes(room: usize) -> impl Iterator<Item = Range<usize>> {
    [16, 64, 256, 1024]
        .into_iter()
        .flat_map(move |len| (0..room).step_by(len).map(move |first| first..first + len))
}

/// What a tail knows of one head's keys.
pub(super) struct TailStatistics {
    centroids: Vec<Centroid>,
    /// H over the number of keys.
    pub matrix: Vec<Vec<f64>>,
}

impl TailStatistics {
    /// `keys` are in slot order. With an `anchor` the tail is tilted, and its values have anchor·H taken off.
    ///
    /// There is a centroid for each `group` of keys, and after them one for each run in `coarser`.
    pub fn new(
        arithmetic: Arithmetic,
        keys: &[Term],
        (group, coarser): (usize, &[Range<usize>]),
        dim: usize,
        anchor: Option<Anchor>,
    ) -> Self {
        let store = |row: &mut Vec<f64>| row.iter_mut().for_each(|value| *value = arithmetic.stored(*value));
        let (mut centroids, mut matrix) = (Vec::new(), vec![vec![0.0; dim]; dim]);
        for group in keys.chunks(group).map(unmasked) {
            let group = &group[..];
            let (centroid, weights) = match anchor.as_ref().map(|anchor| anchor.tilt(group)) {
                Some(tilted) => (tilted.centroid, tilted.weights),
                None => plain_centroid(group, dim),
            };
            add_moment(&mut matrix, group, &centroid.key, &weights);
            centroids.push(centroid);
        }
        let run = |run: &Range<usize>| &keys[run.start.min(keys.len())..run.end.min(keys.len())];
        centroids.extend(
            anchor.iter().flat_map(|anchor| coarser.iter().map(|keys| anchor.tilt(run(keys)).centroid)),
        );
        let keys = unmasked(keys);
        matrix.iter_mut().flatten().for_each(|sum| *sum /= keys.len().max(1) as f64);
        matrix.iter_mut().flatten().for_each(|entry| *entry = with_any_exponent(arithmetic, *entry));
        // Softmax ignores what all keys share, so rounding that part earns a kernel no allowance.
        let shared = mean(keys.iter().map(|term| term.key), dim);
        let column = |anchor: &Anchor, channel: usize| -> f64 {
            anchor.mean.iter().zip(&matrix).map(|(mean, row)| mean * row[channel]).sum()
        };
        let shift: Vec<f64> = anchor.iter().flat_map(|anchor| (0..dim).map(|c| column(anchor, c))).collect();
        for Centroid { key, value, .. } in &mut centroids {
            for (key, shared) in key.iter_mut().zip(&shared).filter(|(_, shared)| shared.is_finite()) {
                *key += with_any_exponent(arithmetic, *key - shared) - (*key - shared);
            }
            store(value);
            value.iter_mut().zip(&shift).for_each(|(value, shift)| *value -= shift);
            store(value);
        }
        Self { centroids, matrix }
    }

    pub fn terms(&self) -> impl Iterator<Item = Term<'_>> {
        self.centroids.iter().map(|centroid| Term {
            key: &centroid.key,
            value: &centroid.value,
            bias: centroid.bias,
        })
    }
}
