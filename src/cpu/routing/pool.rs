//! The means of runs of queries and keys, from which blocks are scored.

use crate::cpu::aligned::Aligned;
use crate::cpu::host::{Head, KeyBias, KeyMask, Operands};
use crate::cpu::routes::Routes;
use crate::cpu::row_format::{RowFormat, SplitScale};
use crate::cpu::simd::{Kernels, MAX_LANES};
use crate::cpu::tilt::{MAX_GROUP, Tilt};
use crate::cpu::workers::share;
use crate::error::Result;
use crate::methods::method::{Score, Selection};
use crate::spec::Spec;

/// Keeps the logarithm of a block's covariance finite.
const COVARIANCE_FLOOR: f32 = 1e-5;

/// Tokens pooled by one task.
const CHUNK: usize = 1024;

struct Worker {
    rows: Aligned<f32>,
    mean: Aligned<f32>,
    strip: Aligned<f32>,
    moment: Aligned<f32>,
}

/// A row per run for every head: the mean, then a bias. A mean that is not finite, or of masked keys
/// alone, is 0 with a bias of −∞, so that it ranks last and spoils no other score.
pub(crate) struct Pooled {
    /// Tokens per mean.
    pub run: usize,
    pub stride: usize,
    queries: Aligned<f32>,
    keys: Aligned<f32>,
    /// The lengths of one head of `queries` and of `keys`.
    head_lens: [usize; 2],
    workers: Vec<Worker>,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Queries,
    Keys,
}

impl Pooled {
    pub fn new(spec: &Spec, threads: usize) -> Result<Self> {
        let run = spec.pooled_run();
        let (shape, format) = (spec.shape(), RowFormat::new(spec.shape().head_dim));
        let stride = shape.head_dim + 8;
        let head_lens = [shape.queries, shape.keys].map(|tokens| tokens.div_ceil(run) * stride);
        let worker = || {
            Ok(Worker {
                rows: Aligned::zeros(&[run, format.stride])?,
                mean: Aligned::zeros(&[format.stride])?,
                strip: Aligned::zeros(&[run, MAX_LANES])?,
                moment: Aligned::zeros(&[format.moment_len()])?,
            })
        };
        Ok(Self {
            run,
            stride,
            queries: Aligned::zeros(&[shape.batch, shape.heads, head_lens[0]])?,
            keys: Aligned::zeros(&[shape.batch, shape.kv_heads, head_lens[1]])?,
            head_lens,
            workers: (0..threads).map(|_| worker()).collect::<Result<_>>()?,
        })
    }

    pub fn queries(&self, head: usize) -> &[f32] {
        &self.queries[head * self.head_lens[0]..][..self.head_lens[0]]
    }

    /// The means of a head's first `length` slots.
    pub fn keys(&self, kv_head: usize, length: usize) -> &[f32] {
        &self.keys[kv_head * self.head_lens[1]..][..length.div_ceil(self.run) * self.stride]
    }

    /// Needs at least one query and one key.
    pub fn fill(&mut self, kernels: &'static Kernels, routes: Routes, operands: &Operands) {
        let (spec, run, stride) = (routes.spec, self.run, self.stride);
        let (shape, format) = (spec.shape(), RowFormat::new(spec.shape().head_dim));
        let weighs_covariance = matches!(spec.method().selection, Selection::TopK(Score::Covariance, _));
        let weighs_error = matches!(spec.method().selection, Selection::TopK(Score::TailError, _));
        // What a unit of the scores is worth in nats.
        let is_prism = matches!(spec.method().selection, Selection::Prism(_));
        let unit = if is_prism { 1.0 } else { SplitScale::new(spec.scale).remainder };
        let sides = [(Side::Queries, &mut self.queries), (Side::Keys, &mut self.keys)];
        let tasks = sides.into_iter().zip(self.head_lens).flat_map(|((side, means), head_len)| {
            means.chunks_mut(head_len).enumerate().flat_map(move |(head, means)| {
                let chunks = means.chunks_mut(CHUNK / run * stride).enumerate();
                chunks.map(move |(chunk, means)| (side, head, chunk * CHUNK, means))
            })
        });
        share(&mut self.workers, tasks, |worker, (side, index, first_slot, means)| {
            let (tensor, order, head, slots) = match side {
                Side::Queries => {
                    (&operands.q, routes.queries(index), Head::nth(index, shape.heads), shape.queries)
                }
                Side::Keys => {
                    let head = Head::nth(index, shape.kv_heads);
                    (&operands.k, routes.keys(index), head, spec.key_length(head.batch))
                }
            };
            let (mask, biases) = match side {
                Side::Keys => (operands.key_mask(head.batch), operands.key_bias(head.batch)),
                Side::Queries => (KeyMask(None), KeyBias(None)),
            };
            let with_values = (weighs_covariance || weighs_error) && side == Side::Keys;
            let tilt = (with_values && weighs_error).then(|| Tilt::new(kernels, spec, operands, head));
            for (start, mean) in (first_slot..slots).step_by(run).zip(means.chunks_mut(stride)) {
                let tokens = (start..slots.min(start + run)).map(|slot| order.token(slot));
                let mut count = 0;
                for (token, row) in
                    tokens.filter(|&token| mask.keeps(token)).zip(worker.rows.chunks_exact_mut(format.stride))
                {
                    tensor.read(head, token, &mut row[format.key()]);
                    row[format.bias()] = biases.of(token) / unit;
                    if with_values {
                        operands.v.read(head, token, &mut row[format.value()]);
                    }
                    count += 1;
                }
                let rows = &worker.rows[..count * format.stride];
                if count == 0 {
                    format.mask(mean);
                    continue;
                }
                if let Some(tilt) = &tilt {
                    tilt.summarise_error(rows, &mut worker.mean);
                } else {
                    format.mean(rows, format.key(), &mut worker.mean);
                    worker.mean[format.bias()] = biases.0.map_or(0.0, |_| pooled_bias(format, rows, unit));
                }
                if with_values && weighs_covariance {
                    worker.moment.fill(0.0);
                    format.add_moment(
                        kernels,
                        (rows, &[1.0; MAX_GROUP]),
                        (&worker.mean, run),
                        &mut worker.strip,
                        &mut worker.moment,
                    );
                    let norm = sum_of_squares(&worker.moment).sqrt();
                    worker.mean[format.bias()] += SplitScale::new(spec.scale).bias(norm + COVARIANCE_FLOOR);
                }
                mean[..=format.bias()].copy_from_slice(&worker.mean[..=format.bias()]);
                if !mean.iter().all(|value| value.is_finite()) {
                    format.mask(mean);
                }
            }
        });
    }
}

/// The bias that gives a key the mean weight of `rows`.
fn pooled_bias(format: RowFormat, rows: &[f32], unit: f32) -> f32 {
    let biases = || rows.chunks_exact(format.stride).map(|row| row[format.bias()]);
    let largest = biases().fold(f32::MIN, f32::max);
    let total: f32 = biases().map(|bias| ((bias - largest) * unit).exp()).sum();
    largest + (total / biases().len() as f32).ln() / unit
}

fn sum_of_squares(values: &[f32]) -> f32 {
    let mut sums = [0.0; 8];
    for eight in values.as_chunks::<8>().0 {
        sums.iter_mut().zip(eight).for_each(|(sum, value)| *sum += value * value);
    }
    sums.iter().sum()
}
