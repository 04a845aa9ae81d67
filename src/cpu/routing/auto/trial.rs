//! Measuring what the tail and 8 bits do to a sample of the queries.

use bytemuck::Zeroable;

use super::ladder::{HeadView, QUERIES};
use super::means::Source;
use super::{Auto, Stage, Worker};
use crate::cpu::attention::pack::Packer;
use crate::cpu::attention::packed::{PackedHeads, Packing};
use crate::cpu::host::{Head, Operands};
use crate::cpu::routes::{Routes, Slots};
use crate::cpu::simd::Kernels;
use crate::cpu::simd::eight::{each, sum};
use crate::cpu::workers::share;
use crate::methods::auto::decide::Reading;
use crate::methods::auto::samples::{Place, SAMPLES, Sampling};
use crate::methods::auto::{Verdict, span};
use crate::methods::method::Precision;
use crate::shape::{MAX_HEAD_DIM, Shape};
use crate::spec::Spec;

/// The most samples from one head, or twice as many if it is the only one. At 16,000 tokens these take half as
/// long as the sparse attention itself.
const MOST_PER_HEAD: usize = 64;
/// The fewest, on which the guard of a head rests.
const LEAST_PER_HEAD: usize = 32;
/// Between those, at most one query in so many is sampled.
const QUERIES_PER_SAMPLE: usize = 32;

/// The samples of each head that show the error of 8 bits, which varies far less between queries than a tail's.
pub(super) const INT8_SAMPLES: usize = 16;

/// The queries sampled from each head of a sparse item, in whole strips. A dense item has no more.
pub(super) fn most_samples(kernels: &Kernels, spec: &Spec) -> usize {
    let Shape { heads, queries, .. } = spec.shape();
    let most = if heads == 1 { 2 * MOST_PER_HEAD } else { MOST_PER_HEAD };
    let samples = SAMPLES.div_ceil(heads.max(1)).min(most).min(queries / QUERIES_PER_SAMPLE);
    samples.max(LEAST_PER_HEAD).next_multiple_of(kernels.lanes).min(queries)
}

/// The samples for what was `proposed`.
pub(super) fn sampling(kernels: &Kernels, spec: &Spec, proposed: Verdict) -> Sampling {
    let Shape { heads, queries, .. } = spec.shape();
    let count = if proposed.sparse == 0 { INT8_SAMPLES.min(queries) } else { most_samples(kernels, spec) };
    let sampling = Sampling::new(heads, queries, spec.query_blocks().body, count);
    if proposed.exact_edge_rows() > 0 { sampling.with_ends(proposed.exact_edge_rows()) } else { sampling }
}

/// A bit for each zone that a block of queries holds one of.
pub(super) fn zones_of_block(spec: &Spec, sampling: &Sampling, order: Slots, block: usize) -> u32 {
    let slots = block * span(1)..spec.shape().queries.min((block + 1) * span(1));
    slots.filter_map(|slot| sampling.zone(order.token(slot))).fold(0, |zones, zone| zones | 1 << zone)
}

/// The L1 distance between two rows.
#[inline(always)]
fn distance(row: &[f32], other: &[f32]) -> f32 {
    let mut sums = [0.0; 8];
    for (a, b) in row.as_chunks::<8>().0.iter().zip(other.as_chunks::<8>().0) {
        sums = each(|lane| sums[lane] + (a[lane] - b[lane]).abs());
    }
    sum(sums)
}

impl Auto {
    /// Packs the heads as proposed, and fills the readings of the batch items that are not done.
    pub(super) fn measure(&mut self, routes: Routes, operands: &Operands, packed: &mut PackedHeads) {
        let Self { kernels, nodes, means, readings, outputs, stages, verdicts, workers, .. } = self;
        let (spec, shape, kernels) = (routes.spec, routes.spec.shape(), *kernels);
        let is_tried =
            |batch: usize| stages[batch] != Stage::Done && verdicts[batch].sparse + verdicts[batch].int8 > 0;
        if shape.heads * shape.queries == 0 || !(0..shape.batch).any(is_tried) {
            return;
        }
        let (packing, per_item) = (Packing::new(spec), shape.heads * most_samples(kernels, spec));
        let packer = Packer { kernels, packing: &packing, routes, operands };
        let sampling_of = |head: usize| sampling(kernels, spec, verdicts[head / shape.heads]);
        for pass in packed.passes(spec) {
            let heads = packed.pack(&packer, pass.clone(), workers, |worker| &mut worker.tile.scores);
            let query_heads = pass.start * shape.group()..pass.end * shape.group();
            nodes.fill(routes, operands, pass.clone(), heads, workers);
            let is_ranked = |head| is_tried(head / shape.heads) && routes.is_sparse(head / shape.heads);
            means.fill(Source { kernels, routes, operands, nodes }, query_heads.clone(), is_ranked, workers);

            let view = |head: usize| HeadView {
                routes,
                operands,
                head,
                packed: &heads[head / shape.group() - pass.start],
                nodes: nodes.of(spec, head),
                means: means.of(spec, head),
                is_kept: stages[head / shape.heads] == Stage::Kept,
            };
            let layout = ByHead { per_item, heads: shape.heads, dim: shape.head_dim };
            let count = |head| sampling_of(head).count();
            let is_due = |head| query_heads.contains(&head) && is_tried(head / shape.heads);
            let groups = layout.split(readings, outputs, shape.batch, count, is_due).flat_map(
                |(head, readings, outputs)| {
                    let groups =
                        readings.chunks_mut(QUERIES).zip(outputs.chunks_mut(QUERIES * shape.head_dim));
                    (0..).step_by(QUERIES).zip(groups).map(move |group| (head, group))
                },
            );
            share(workers, groups, |worker, (head, (first, (readings, outputs)))| {
                worker.measure_tail(kernels, view(head), &sampling_of(head), first, readings, outputs);
            });
            share(
                workers,
                layout.split(readings, outputs, shape.batch, count, is_due),
                |worker, (head, readings, outputs)| {
                    let sampling = sampling_of(head);
                    if routes.precision(head / shape.heads) == Precision::Int8 {
                        worker.measure_int8(view(head), &sampling, readings, outputs);
                    }
                    measure_sizes(readings, outputs, &sampling);
                },
            );
        }
    }
}

/// How the readings and the sampled outputs are laid out: each batch item has room for `per_item`, and fills it from
/// the start, head after head.
#[derive(Clone, Copy)]
struct ByHead {
    per_item: usize,
    heads: usize,
    dim: usize,
}

impl ByHead {
    /// Each head that `is_due`, counted over the batch, with its `count` readings and outputs.
    fn split<'a>(
        self,
        readings: &'a mut [Reading],
        outputs: &'a mut [f32],
        batch: usize,
        count: impl Fn(usize) -> usize,
        is_due: impl Fn(usize) -> bool,
    ) -> impl Iterator<Item = (usize, &'a mut [Reading], &'a mut [f32])> {
        let items = readings.chunks_mut(self.per_item).zip(outputs.chunks_mut(self.per_item * self.dim));
        let heads = (0..batch).zip(items).flat_map(move |(item, (readings, outputs))| {
            let (first, count) = (item * self.heads, count(item * self.heads));
            let parts = readings.chunks_mut(count).zip(outputs.chunks_mut(count * self.dim));
            (first..first + self.heads)
                .zip(parts)
                .map(|(head, (readings, outputs))| (head, readings, outputs))
        });
        heads.filter(move |(head, ..)| is_due(*head))
    }
}

/// The slot of a head's `index`th sample.
fn slot_of(HeadView { routes, head, .. }: &HeadView, sampling: &Sampling, index: usize) -> usize {
    match (sampling.place(head % sampling.heads, index), routes.queries(*head).0) {
        (Place::Token(token), Some(order)) => {
            order.iter().position(|&it| it as usize == token).unwrap_or(token)
        }
        (Place::Slot(slot) | Place::Token(slot), _) => slot,
    }
}

/// Fills in the sizes of a head's exact `outputs`.
fn measure_sizes(readings: &mut [Reading], outputs: &[f32], sampling: &Sampling) {
    let dim = outputs.len() / readings.len();
    for (index, (reading, output)) in readings.iter_mut().zip(outputs.chunks_exact(dim)).enumerate() {
        let apart = distance(output, &outputs[sampling.partner(index) * dim..]);
        reading.size = distance(output, &[0.0; MAX_HEAD_DIM]);
        reading.signal =
            if apart.is_finite() { apart * std::f32::consts::FRAC_1_SQRT_2 } else { reading.size };
        if !reading.size.is_finite() {
            *reading = Reading { top: reading.top, rows: reading.rows, ..Reading::zeroed() };
        }
    }
}

impl Worker {
    /// Starts the `readings` of a head's samples from the `first`, and writes their dense `outputs` in the proposed
    /// precision.
    fn measure_tail(
        &mut self,
        kernels: &Kernels,
        view: HeadView,
        sampling: &Sampling,
        first: usize,
        readings: &mut [Reading],
        outputs: &mut [f32],
    ) {
        let HeadView { routes, operands, head, packed, .. } = view;
        let (spec, order, place) = (routes.spec, routes.queries(head), Head::nth(head, sampling.heads));
        let Self { tile, lists, descent, ladder, .. } = self;
        let slots = &mut [0; QUERIES][..readings.len()];
        (first..).zip(&mut *slots).for_each(|(index, slot)| *slot = slot_of(&view, sampling, index));
        lists.clear();
        lists.queries.extend(slots.iter().map(|&slot| order.token(slot) as u32));
        readings.fill(Reading { int8_error: -1.0, ..Reading::zeroed() });
        let outputs = outputs.chunks_exact_mut(spec.shape().head_dim).enumerate();
        if !routes.is_sparse(place.batch) {
            lists.keys.extend(0..spec.key_length(place.batch) as u32);
            tile.run(packed, Precision::Int8, (&operands.q, place), lists);
            return outputs.for_each(|(query, output)| output.copy_from_slice(tile.result(query).0));
        }
        ladder.climb(view, slots, descent, (tile, lists));
        kernels.vectorised(
            #[inline(always)]
            || {
                for (((query, output), reading), &slot) in outputs.zip(readings).zip(&*slots) {
                    ladder.read(query, output, reading);
                    reading.zones_of_block = zones_of_block(spec, sampling, order, slot / span(1));
                    match sampling.zone(order.token(slot)) {
                        Some(zone) => reading.zone = 1 << zone,
                        None => reading.errors.fill(0.0),
                    }
                }
            },
        );
    }

    /// Compares some of a head's `outputs`, which were computed in 8 bits, with full precision.
    fn measure_int8(
        &mut self,
        view: HeadView,
        sampling: &Sampling,
        readings: &mut [Reading],
        outputs: &[f32],
    ) {
        let HeadView { routes, operands, head, packed, .. } = view;
        let (dim, place) = (routes.spec.shape().head_dim, Head::nth(head, sampling.heads));
        let count = INT8_SAMPLES.min(sampling.even);
        let indices = (0..count).map(|index| (2 * index + 1) * sampling.even / (2 * count));
        let token = |index| routes.queries(head).token(slot_of(&view, sampling, index)) as u32;
        self.lists.clear();
        self.lists.queries.extend(indices.clone().map(token));
        self.lists.keys.extend(0..routes.spec.key_length(place.batch) as u32);
        self.short_tile.run(packed, Precision::Full, (&operands.q, place), &mut self.lists);
        for (query, index) in indices.enumerate() {
            readings[index].int8_error =
                distance(self.short_tile.result(query).0, &outputs[index * dim..]).abs();
        }
    }
}
