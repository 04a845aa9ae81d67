//! A glance at whether a head has any structure, for sequences so short that clustering in vain would be felt.
//!
//! Sampled queries attend to two samples of the keys. Sparsity pays only if the two give like outputs, so that a
//! centroid can stand for many keys, or if a few keys hold nearly all the mass.

use crate::cpu::aligned::Aligned;
use crate::cpu::host::{Head, Operands};
use crate::cpu::row_format::{IN_ORDER, RowFormat, SplitScale};
use crate::cpu::simd::{Kernels, MAX_LANES, Matrix};
use crate::error::Result;
use crate::methods::cluster::sampled;
use crate::spec::Spec;

const QUERIES: usize = MAX_LANES;
/// In each of the two samples.
const KEYS: usize = 96;

/// Sums over the queries of one head.
#[repr(C)]
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
pub(super) struct Glance {
    /// The L1 norms of the difference and of the sum of the two outputs.
    difference: f32,
    sum: f32,
    /// The fraction of the keys that have less than a tenth of an even share of the mass.
    faint_keys: f32,
}

impl Glance {
    /// On the first measure noise scores 1, and real captures 0.15 to 0.55. On the second, noise whose logits have a
    /// deviation of 4 scores 0.8.
    pub fn show_structure(heads: &[Self]) -> bool {
        let mean = |of: fn(&Self) -> f32| heads.iter().map(of).sum::<f32>() / heads.len() as f32;
        mean(|head| head.difference) <= 0.8 * mean(|head| head.sum) || mean(|head| head.faint_keys) >= 0.9
    }
}

pub(super) struct Glancer {
    kernels: &'static Kernels,
    rows: Aligned<f32>,
    strip: Aligned<f32>,
    scores: Aligned<f32>,
    outputs: Aligned<f32>,
}

impl Glancer {
    pub fn new(kernels: &'static Kernels, dim: usize) -> Result<Self> {
        Ok(Self {
            kernels,
            rows: Aligned::zeros(&[2 * KEYS, RowFormat::new(dim).stride])?,
            strip: Aligned::zeros(&[dim, kernels.lanes])?,
            scores: Aligned::zeros(&[KEYS.max(dim), kernels.lanes])?,
            outputs: Aligned::zeros(&[2, dim, kernels.lanes])?,
        })
    }

    /// `head` is counted over the batch, and has keys and queries.
    pub fn glance(&mut self, spec: &Spec, operands: &Operands, head: usize) -> Glance {
        let (shape, kernels, scale) = (spec.shape(), self.kernels, SplitScale::new(spec.scale));
        let (format, lanes, dim) = (RowFormat::new(shape.head_dim), kernels.lanes, shape.head_dim);
        let (kv_head, head) = (Head::nth(head / shape.group(), shape.kv_heads), Head::nth(head, shape.heads));
        for (index, row) in self.rows.chunks_exact_mut(format.stride).enumerate() {
            let token = sampled(&(0..spec.key_length(head.batch)), 2 * KEYS, index % KEYS * 2 + index / KEYS);
            format.gather((operands, scale), kv_head, (&operands.k, token), token, row);
        }
        let mut glance = Glance::default();
        for first in (0..QUERIES).step_by(lanes) {
            for (index, row) in (first..first + lanes).zip(self.scores.chunks_exact_mut(dim)) {
                operands.q.read(head, sampled(&(0..shape.queries), QUERIES, index), row);
                row.iter_mut().for_each(|value| {
                    *value = if value.is_finite() { *value * scale.on_queries } else { 0.0 }
                });
            }
            kernels.transpose(
                Matrix { data: &self.scores, stride: dim, width: dim },
                lanes,
                &mut self.strip,
                lanes,
            );
            self.outputs.fill(0.0);
            for (rows, outputs) in
                self.rows.chunks_exact(KEYS * format.stride).zip(self.outputs.chunks_exact_mut(dim * lanes))
            {
                let (scores, mut max) = (&mut self.scores[..KEYS * lanes], [f32::MIN; MAX_LANES]);
                kernels.logits(format.keys(rows), &IN_ORDER[..KEYS], &self.strip, scores, &mut max);
                let gains =
                    kernels.exponentiate(scores, &max, scale.log2_factor()).map(|sum| sum.max(1.0).recip());
                for scores in scores.chunks_exact_mut(lanes) {
                    scores.iter_mut().zip(&gains).for_each(|(score, gain)| *score *= gain);
                }
                let faint = scores.iter().filter(|&&share| share < 0.1 / KEYS as f32).count();
                glance.faint_keys += faint as f32 / (2 * KEYS * QUERIES) as f32;
                kernels.accumulate(
                    format.values(rows),
                    &IN_ORDER[..KEYS],
                    scores,
                    &[0.0; MAX_LANES],
                    outputs,
                );
            }
            let (first, second) = self.outputs.split_at(dim * lanes);
            for (a, b) in first.iter().zip(second) {
                glance.difference += (a - b).abs();
                glance.sum += (a + b).abs();
            }
        }
        glance
    }
}
