//! Writing the block mask: the caller's, or from scores. Scores exist for one strip of queries at a time.

use super::pool::Pooled;
use super::prism::{band_weights, keep_forced, keep_top_p};
use super::rank::{best, rank};
use crate::cpu::aligned::{Aligned, list_of};
use crate::cpu::host::{Head, Operands, Tensor};
use crate::cpu::routes::{Routes, keep};
use crate::cpu::row_format::{IN_ORDER, SplitScale, put_lane};
use crate::cpu::simd::{Kernels, Lanes, MAX_LANES, Matrix};
use crate::cpu::workers::share;
use crate::error::Result;
use crate::methods::method::{Budget, Score, Selection};
use crate::methods::prism::Prism;
use crate::shape::MAX_HEAD_DIM;
use crate::spec::{Blocks, Spec};

/// Clears a row of the mask but for what text forces. Returns whether anything is left to choose.
fn start_row(row: &mut [u32], query_block: usize, queries: &Blocks, keys: &Blocks) -> bool {
    row.fill(0);
    let free = if queries.scored.contains(&query_block) { keys.scored.clone() } else { 0..0 };
    (0..free.start).chain(free.end..keys.count).for_each(|block| keep(row, block));
    !free.is_empty()
}

/// Sets the first `blocks` bits of each row of the mask, and no others.
pub(crate) fn keep_everything<'a>(blocks: usize, rows: impl Iterator<Item = &'a mut [u32]>) {
    for (index, word) in rows.flat_map(|row| row.iter_mut().enumerate()) {
        *word = u32::MAX.unbounded_shr(32usize.saturating_sub(blocks.saturating_sub(32 * index)) as u32);
    }
}

/// Stores the caller's mask, or with `None` one that keeps everything.
pub(crate) fn store_mask(spec: &Spec, given: Option<Tensor>, mask: &mut [u32]) {
    let ([_, heads, rows, _], queries) = (spec.mask_shape(), spec.query_blocks());
    for (index, row) in mask.chunks_mut(spec.mask_words().max(1)).enumerate() {
        let head = Head::nth(index / rows, heads);
        let keys = spec.key_blocks(head.batch);
        start_row(row, index % rows, &queries, &keys);
        let given = given.as_ref().map(|given| given.row::<u8>(head, index % rows));
        keys.scored
            .filter(|&block| given.is_none_or(|given| given[block] != 0))
            .for_each(|block| keep(row, block));
    }
}

struct Worker {
    queries: Aligned<f32>,
    /// A strip with a row for every key mean.
    scores: Aligned<f32>,
    ranks: Vec<u64>,
}

pub(crate) struct Selector {
    pooled: Pooled,
    /// Prism's factor on each channel of the queries, `[heads, bands, channels]`.
    band_weights: Aligned<f32>,
    workers: Vec<Worker>,
}

impl Selector {
    pub fn new(spec: &Spec, threads: usize) -> Result<Self> {
        let (shape, pooled) = (spec.shape(), Pooled::new(spec, threads)?);
        let worker = || {
            Ok(Worker {
                queries: Aligned::zeros(&[shape.head_dim, MAX_LANES])?,
                scores: Aligned::zeros(&[shape.keys.div_ceil(pooled.run), MAX_LANES])?,
                ranks: list_of(spec.mask_shape()[3])?,
            })
        };
        let workers = (0..threads).map(|_| worker()).collect::<Result<_>>()?;
        Ok(Self {
            pooled,
            band_weights: Aligned::zeros(&[shape.batch, shape.heads, 2, shape.head_dim])?,
            workers,
        })
    }

    /// Fills `mask` for a scored selection. `budget` replaces the planned one.
    pub fn select(
        &mut self,
        kernels: &'static Kernels,
        routes: Routes,
        operands: &Operands,
        budget: Option<Budget>,
        mask: &mut [u32],
    ) {
        let (spec, shape) = (routes.spec, routes.spec.shape());
        let rule = match &spec.method().selection {
            Selection::TopK(score, planned) => Rule::TopK(*score, budget.unwrap_or(*planned)),
            Selection::Prism(prism) => Rule::Prism(prism),
            _ => return,
        };
        if spec.keeps_every_block(budget) || mask.is_empty() {
            return store_mask(spec, None, mask);
        }

        let Self { pooled, band_weights: weights, workers } = self;
        pooled.fill(kernels, routes, operands);
        let pooled = &*pooled;
        let key_means = |head: usize| pooled.keys(head / shape.group(), spec.key_length(head / shape.heads));
        if let Rule::Prism(prism) = rule {
            share(workers, weights.chunks_mut(2 * shape.head_dim).enumerate(), |_, (head, weights)| {
                band_weights(
                    prism,
                    spec.scale,
                    [pooled.queries(head), key_means(head)],
                    pooled.stride,
                    weights,
                );
            });
        }

        let (words, runs_per_block) = (spec.mask_words(), spec.block() / pooled.run);
        let blocks_per_strip = kernels.lanes / runs_per_block;
        let strips = mask.chunks_mut(spec.mask_shape()[2] * words).enumerate().flat_map(|(head, rows)| {
            rows.chunks_mut(blocks_per_strip * words)
                .enumerate()
                .map(move |(strip, rows)| (head, strip, rows))
        });
        share(workers, strips, |worker, (head, strip, rows)| {
            let queries =
                pooled.queries(head).chunks(kernels.lanes * pooled.stride).nth(strip).unwrap_or_default();
            let strip = Strip {
                kernels,
                spec,
                queries,
                keys: Matrix { data: key_means(head), stride: pooled.stride, width: shape.head_dim },
                runs_per_block,
                first_block: strip * blocks_per_strip,
                key_blocks: spec.key_blocks(head / shape.heads),
            };
            match rule {
                Rule::TopK(score, budget) => strip.top_k(score, budget, worker, rows),
                Rule::Prism(prism) => strip.top_p(prism, &weights[head * 2 * shape.head_dim..], worker, rows),
            }
        });
    }
}

#[derive(Clone, Copy)]
enum Rule<'a> {
    TopK(Score, Budget),
    Prism(&'a Prism),
}

/// The means of a few query blocks, and of all the keys that they choose from.
struct Strip<'a> {
    kernels: &'a Kernels,
    spec: &'a Spec,
    queries: &'a [f32],
    keys: Matrix<'a>,
    runs_per_block: usize,
    first_block: usize,
    key_blocks: Blocks,
}

impl Strip<'_> {
    /// Scores every key mean against the queries, whose channels are multiplied by `weights`.
    fn logits<'w>(
        &self,
        weights: impl Fn(usize) -> f32,
        queries: &mut [f32],
        scores: &'w mut [f32],
    ) -> (&'w mut [f32], Lanes) {
        let (lanes, Matrix { data, stride, width }) = (self.kernels.lanes, self.keys);
        queries.fill(0.0);
        let weighted = &mut [0.0; MAX_HEAD_DIM][..width];
        for (lane, mean) in self.queries.chunks(stride).enumerate() {
            weighted
                .iter_mut()
                .enumerate()
                .for_each(|(channel, value)| *value = mean[channel] * weights(channel));
            put_lane(queries, lanes, lane, weighted, 1.0);
        }
        let (scores, mut max) = (&mut scores[..data.len() / stride * lanes], [f32::MIN; MAX_LANES]);
        for (data, scores) in
            data.chunks(IN_ORDER.len() * stride).zip(scores.chunks_mut(IN_ORDER.len() * lanes))
        {
            let rows = &IN_ORDER[..data.len() / stride];
            self.kernels.logits(Matrix { data, stride, width }, rows, queries, scores, &mut max);
        }
        (scores, max)
    }

    fn top_k(&self, score: Score, budget: Budget, worker: &mut Worker, rows: &mut [u32]) {
        let (lanes, runs, scale) =
            (self.kernels.lanes, self.runs_per_block, SplitScale::new(self.spec.scale));
        let (scores, max) = self.logits(|_| scale.on_queries, &mut worker.queries, &mut worker.scores);
        let mut weights = [1.0; MAX_LANES];
        if let Score::Hierarchical { .. } | Score::TailError = score {
            let sums = self.kernels.exponentiate(scores, &max, scale.log2_factor());
            weights = [0.0; MAX_LANES];
            (0..self.queries.len() / self.keys.stride).for_each(|lane| weights[lane] = sums[lane].recip());
            sum_runs(scores, lanes, runs);
        }
        let query_blocks = self.spec.query_blocks();
        for (index, row) in rows.chunks_mut(self.spec.mask_words()).enumerate() {
            if start_row(row, self.first_block + index, &query_blocks, &self.key_blocks) {
                let weights = &weights[index * runs..][..runs];
                worker.ranks.clear();
                worker.ranks.extend(self.key_blocks.scored.clone().map(|block| {
                    let scores = &scores[block * runs * lanes + index * runs..];
                    rank(weights.iter().zip(scores).map(|(weight, score)| weight * score).sum(), block)
                }));
                best(&mut worker.ranks, self.key_blocks.kept_by_score(budget))
                    .for_each(|block| keep(row, block));
            }
        }
    }

    fn top_p(&self, prism: &Prism, weights: &[f32], worker: &mut Worker, rows: &mut [u32]) {
        let (lanes, words, query_blocks) =
            (self.kernels.lanes, self.spec.mask_words(), self.spec.query_blocks());
        for (index, row) in rows.chunks_mut(words).enumerate() {
            start_row(row, self.first_block + index, &query_blocks, &self.key_blocks);
        }
        for (weights, top_p) in weights.chunks(self.keys.width).zip(prism.top_p) {
            // A band with no energy has no temperature, and selects nothing.
            if weights.iter().all(|weight| weight.is_finite()) {
                let (scores, max) =
                    self.logits(|channel| weights[channel], &mut worker.queries, &mut worker.scores);
                self.kernels.exponentiate(scores, &max, std::f32::consts::LOG2_E);
                for (lane, row) in rows.chunks_mut(words).enumerate() {
                    keep_top_p(
                        self.key_blocks.count,
                        |block| scores[block * lanes + lane],
                        top_p,
                        &mut worker.ranks,
                        row,
                    );
                }
            }
        }
        for (index, row) in rows.chunks_mut(words).enumerate() {
            keep_forced(prism, self.first_block + index, self.key_blocks.count, row);
        }
    }
}

/// Adds each group of `runs` rows of a strip into the group's first row.
fn sum_runs(scores: &mut [f32], lanes: usize, runs: usize) {
    for block in scores.chunks_mut(runs * lanes) {
        let (total, others) = block.split_at_mut(lanes);
        for other in others.chunks_exact(lanes) {
            total.iter_mut().zip(other).for_each(|(total, other)| *total += other);
        }
    }
}
