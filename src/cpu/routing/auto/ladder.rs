//! The outputs of a few queries under every threshold of a ladder, from one exact pass over the keys.
//!
//! Each term of the softmax belongs to the cuts of a run of rungs. It is added at the first and taken off after the
//! last, so that a running sum over the rungs gives every output.

use std::ops::Range;

use super::descent::{Descent, QueryBlocks};
use super::means::Means;
use super::nodes::Nodes;
use crate::cpu::aligned::Aligned;
use crate::cpu::attention::packed::{PackedHead, Packing};
use crate::cpu::attention::tile::Tile;
use crate::cpu::attention::work::Lists;
use crate::cpu::host::{Head, Operands, Tensor};
use crate::cpu::routes::{Routes, is_kept};
use crate::cpu::row_format::IN_ORDER;
use crate::cpu::simd::eight::{Eight, each, sum};
use crate::cpu::simd::{Kernels, MAX_LANES, Matrix};
use crate::error::Result;
use crate::methods::auto::decide::Reading;
use crate::methods::auto::{CHILDREN, CPU, LEVELS, Tree, span};
use crate::shape::MAX_HEAD_DIM;
use crate::spec::Spec;

/// The most queries in one pass.
pub(super) const QUERIES: usize = 64;

/// After the rungs that are measured comes one that makes everything exact.
const RUNGS: usize = CPU.ladder.rungs() + 1;

/// How far a score may exceed the one that weights are counted from, in powers of two.
const SLACK: f32 = 20.0;

/// The most that a centroid weighs, over all the true weights together. Any such centroid spoils its row anyway, and
/// a heavier one would leave rounding errors behind when it is taken off.
const HEAVIEST: f32 = 256.0;

/// After its channels, a sum holds its mass, the part of that which centroids have, and its count of rows.
const MASS: usize = 0;
const TAIL_MASS: usize = 1;
const ROWS: usize = 2;

fn sums_len(dim: usize) -> usize {
    dim + 8
}

/// A query head, counted over the batch, and its packed keys.
#[derive(Clone, Copy)]
pub(super) struct HeadView<'a> {
    pub routes: Routes<'a>,
    pub operands: &'a Operands,
    pub head: usize,
    pub packed: &'a PackedHead,
    pub nodes: Nodes<'a>,
    pub means: Means<'a>,
    /// Whether what the routing has opened stays open at every rung.
    pub is_kept: bool,
}

pub(super) struct Ladder {
    kernels: &'static Kernels,
    packing: Packing,
    /// The rank that rung 1 stands for.
    top: f32,
    /// `[node][query]`: the node's rank, where a block's first leaf stands for the block being exact.
    ranks: Aligned<[f32; QUERIES]>,
    /// Likewise the first rung that each rank reaches.
    rungs: Aligned<[u8; QUERIES]>,
    /// The queries as rows, and as strips.
    rows: Aligned<f32>,
    strips: Aligned<f32>,
    scores: Aligned<f32>,
    /// `[query][rung]`: what joins the sums there.
    steps: Aligned<f32>,
    /// For each query, the score that has a weight of 1.
    references: [f32; QUERIES],
    /// The exact sums.
    exact: Aligned<f32>,
    /// Each query times the first-order matrix, as rows.
    first_order: Aligned<f32>,
}

impl Ladder {
    pub fn new(kernels: &'static Kernels, spec: &Spec, packing: Packing) -> Result<Self> {
        let dim = packing.format.dim;
        Ok(Self {
            kernels,
            packing,
            top: 0.0,
            ranks: Aligned::zeros(&[Tree::new(spec.shape().keys, 0).capacity()])?,
            rungs: Aligned::zeros(&[Tree::new(spec.shape().keys, 0).capacity()])?,
            rows: Aligned::zeros(&[QUERIES, dim])?,
            strips: Aligned::zeros(&[QUERIES, dim])?,
            scores: Aligned::zeros(&[span(1).max(dim), kernels.lanes])?,
            steps: Aligned::zeros(&[QUERIES, RUNGS, sums_len(dim)])?,
            references: [0.0; QUERIES],
            exact: Aligned::zeros(&[QUERIES, sums_len(dim)])?,
            first_order: Aligned::zeros(&[QUERIES, dim])?,
        })
    }

    /// Computes the queries at a head's `slots`, which `lists` names too. Exact keys have the proposed precision.
    pub fn climb(
        &mut self,
        head: HeadView,
        slots: &[usize],
        descent: &mut Descent,
        (tile, lists): (&mut Tile, &mut Lists),
    ) {
        let HeadView { routes, operands, packed, nodes, .. } = head;
        let place = Head::nth(head.head, routes.spec.shape().heads);
        self.rank(head, slots, descent);
        self.load(&operands.q, place, &lists.queries);
        let exact = tile.start(packed, routes.precision(place.batch), (&operands.q, place), &lists.queries);
        self.kernels.vectorised(
            #[inline(always)]
            || {
                self.place_rungs(nodes.tree, slots.len());
                for block in nodes.tree.nodes(1).map(|block| nodes.tree.slots(1, block)) {
                    lists.keys.clear();
                    lists.keys.extend(block.start as u32..block.end as u32);
                    tile.sum_over(packed, exact, lists);
                    self.add_block(tile, block, slots.len());
                }
                self.sum_blocks(slots.len());
                self.add_centroids(&packed.rows, nodes.tree, slots.len());
            },
        );
        self.multiply_by_matrix(packed, slots.len());
    }

    /// Ranks every node for the query blocks that hold `slots`. Neighbours in one block share a lane.
    fn rank(&mut self, view: HeadView, slots: &[usize], descent: &mut Descent) {
        let HeadView { routes, head, nodes, means, .. } = view;
        let (width, mut first) = (Descent::width(self.kernels), 0);
        while first < slots.len() {
            let (mut blocks, mut lanes, mut used, mut count) = ([0; 8], [0; QUERIES], 0, 0);
            for block in slots[first..].iter().map(|slot| slot / span(1)) {
                if used == 0 || blocks[used - 1] != block {
                    if used == width {
                        break;
                    }
                    blocks[used] = block;
                    used += 1;
                }
                lanes[count] = used - 1;
                count += 1;
            }
            let queries = QueryBlocks { spec: routes.spec, head, blocks: &blocks[..used], means };
            descent.rank(queries, nodes, f32::NEG_INFINITY);
            let exact = descent.exact_ranks().map(|(block, ranks)| (block * CHILDREN, ranks));
            for (node, ranks) in (1..LEVELS).flat_map(|level| descent.open_ranks(level)).chain(exact) {
                let queries = self.ranks[node][first..].iter_mut().zip(&lanes[..count]);
                queries.for_each(|(rank, &lane)| *rank = ranks[lane % 8]);
            }
            first += count;
        }
        for (query, slot) in slots.iter().enumerate().filter(|_| view.is_kept) {
            let (cut, kept) = (routes.cut(head, slot / span(1)), routes.kept_blocks(head, slot / span(1)));
            let open = (1..LEVELS).flat_map(|level| nodes.tree.nodes(level));
            let open = open.filter(|&node| is_kept(cut, nodes.tree.bit(node)));
            let exact = nodes.tree.nodes(0).step_by(CHILDREN).filter(|leaf| is_kept(kept, leaf / CHILDREN));
            open.chain(exact).for_each(|node| self.ranks[node][query] = f32::INFINITY);
        }
    }

    /// Takes the queries, and empties their sums.
    fn load(&mut self, q: &Tensor, head: Head, tokens: &[u32]) {
        let (dim, lanes) = (self.packing.format.dim, self.kernels.lanes);
        self.rows.fill(0.0);
        for (&token, row) in tokens.iter().zip(self.rows.chunks_exact_mut(dim)) {
            q.read(head, token as usize, row);
            row.iter_mut().for_each(|value| *value *= self.packing.scale.on_queries);
        }
        for (data, strip) in self.rows.chunks(lanes * dim).zip(self.strips.chunks_mut(lanes * dim)) {
            self.kernels.transpose(Matrix { data, stride: dim, width: dim }, lanes, strip, lanes);
        }
        self.steps[..tokens.len() * RUNGS * sums_len(dim)].fill(0.0);
        self.references.fill(f32::MIN);
    }

    /// Starts the ladder a little above the highest rank of a typical query.
    #[inline(always)]
    fn place_rungs(&mut self, tree: Tree, queries: usize) {
        let mut highest = [f32::NEG_INFINITY; QUERIES];
        // The ranks for being exact stand in where a kept cut has opened every block.
        for ranks in tree.nodes(1).chain(tree.nodes(0).step_by(CHILDREN)).map(|node| &self.ranks[node]) {
            let finite = highest.iter_mut().zip(&ranks[..queries]).filter(|(_, rank)| rank.is_finite());
            finite.for_each(|(highest, rank)| *highest = rank.max(*highest));
        }
        highest.sort_unstable_by(|a, b| b.total_cmp(a));
        let count = highest.iter().filter(|rank| rank.is_finite()).count();
        self.top = if count == 0 { 0.0 } else { (highest[count / 2] + 1.0).round() };
        let used = (1..LEVELS).flat_map(|level| tree.nodes(level)).chain(tree.nodes(0).step_by(CHILDREN));
        for node in used {
            for (rung, &rank) in self.rungs[node].iter_mut().zip(&self.ranks[node]) {
                let below = if rank == f32::INFINITY { -1.0 } else { (self.top - rank).max(0.0) };
                // Adding 2²³ leaves a small whole number in the low bits.
                *rung = ((below + 1.0).min((RUNGS - 1) as f32).ceil() + 8_388_608.0).to_bits() as u8;
            }
        }
    }

    /// Adds the tile's sums over one block of keys.
    #[inline(always)]
    fn add_block(&mut self, tile: &Tile, block: Range<usize>, queries: usize) {
        let (dim, lanes, factor) =
            (self.packing.format.dim, self.kernels.lanes, self.packing.scale.log2_factor());
        let len = sums_len(dim);
        for first in (0..queries).step_by(lanes) {
            let (rows, running) = tile.sums(first / lanes);
            let (mut weights, mut references) = (running.max, running.max);
            for (lane, query) in (first..queries.min(first + lanes)).enumerate() {
                let reference = &mut self.references[query];
                if (running.max[lane] - *reference) * factor > SLACK {
                    let decay = ((*reference - running.max[lane]) * factor).exp2();
                    for step in self.steps[query * RUNGS * len..][..RUNGS * len]
                        .chunks_exact_mut(len)
                        .filter(|_| block.start > 0)
                    {
                        step[..=dim + MASS].iter_mut().for_each(|sum| *sum *= decay);
                    }
                    *reference = running.max[lane];
                }
                references[lane] = *reference;
            }
            self.kernels.exponentiate(&mut weights[..lanes], &references, factor);
            for (lane, (query, row)) in (first..queries).zip(rows.chunks_exact(dim)).enumerate() {
                let rung = usize::from(self.rungs[block.start / span(0)][query]);
                let step = &mut self.steps[(query * RUNGS + rung) * len..][..len];
                add(step, weights[lane], row);
                step[dim + MASS] += weights[lane] * running.sum[lane];
                step[dim + ROWS] += block.len() as f32;
            }
        }
    }

    #[inline(always)]
    fn sum_blocks(&mut self, queries: usize) {
        let len = sums_len(self.packing.format.dim);
        for (exact, steps) in
            self.exact.chunks_exact_mut(len).zip(self.steps.chunks_exact(RUNGS * len)).take(queries)
        {
            exact.fill(0.0);
            steps.chunks_exact(len).for_each(|step| add(exact, 1.0, step));
        }
    }

    #[inline(always)]
    fn add_centroids(&mut self, packed: &[f32], tree: Tree, queries: usize) {
        let (format, lanes) = (self.packing.format, self.kernels.lanes);
        let centroids = &packed[self.packing.extras * format.stride..];
        for strip in (0..queries).step_by(lanes).map(|first| first..queries.min(first + lanes)) {
            for level in 0..LEVELS {
                // The leaves of a block come and go together.
                let together = if level == 0 { CHILDREN } else { 1 };
                for first in tree.nodes(level).step_by(span(1)) {
                    let end = tree.nodes(level).end.min(first + span(1));
                    self.weigh(&centroids[first * format.stride..end * format.stride], &strip);
                    for node in (first..end).step_by(together) {
                        let rows = &centroids[node * format.stride..end.min(node + together) * format.stride];
                        self.add_group(rows, node - first, (tree.parent(level, node), node), &strip);
                    }
                }
            }
        }
    }

    /// Leaves in `scores` the weights of at most a block of centroids for a strip of the queries.
    #[inline(always)]
    fn weigh(&mut self, centroids: &[f32], strip: &Range<usize>) {
        let Packing { format, scale, .. } = self.packing;
        let [mut references, mut highest] = [[f32::MAX; MAX_LANES]; 2];
        for (lane, query) in strip.clone().enumerate() {
            let mass = self.exact[query * sums_len(format.dim) + format.dim + MASS];
            references[lane] = self.references[query];
            highest[lane] = references[lane] + scale.bias(HEAVIEST * mass);
        }
        let rows = &IN_ORDER[..centroids.len() / format.stride];
        let scores = &mut self.scores[..rows.len() * self.kernels.lanes];
        let queries = &self.strips[strip.start * format.dim..];
        self.kernels.logits(format.keys(centroids), rows, queries, scores, &mut [0.0; MAX_LANES]);
        for scores in scores.chunks_exact_mut(self.kernels.lanes) {
            scores.iter_mut().zip(&highest).for_each(|(score, highest)| *score = score.min(*highest));
        }
        self.kernels.exponentiate(scores, &references, scale.log2_factor());
    }

    /// Adds centroids, whose weights start at row `first` of the scores, from where `parent` opens until `node` does.
    #[inline(always)]
    fn add_group(
        &mut self,
        centroids: &[f32],
        first: usize,
        (parent, node): (Option<usize>, usize),
        strip: &Range<usize>,
    ) {
        let (format, lanes) = (self.packing.format, self.kernels.lanes);
        let (len, count) = (sums_len(format.dim), centroids.len() / format.stride);
        let (joins, leaves) = (parent.map_or(&[0; QUERIES], |parent| &self.rungs[parent]), &self.rungs[node]);
        // Whether a query ever sees them is a coin toss to the branch predictor.
        let mut seeing = 0;
        for query in 0..QUERIES {
            seeing |= u64::from(joins[query] < leaves[query]) << query;
        }
        seeing = seeing >> strip.start & ((1 << strip.len()) - 1);
        let (values, scores) = (format.values(centroids), &self.scores[first * lanes..][..count * lanes]);
        while seeing != 0 {
            let lane = seeing.trailing_zeros() as usize;
            seeing &= seeing - 1;
            let query = strip.start + lane;
            let (before, after) =
                self.steps[query * RUNGS * len..].split_at_mut(usize::from(leaves[query]) * len);
            let (joins, leaves) = (&mut before[usize::from(joins[query]) * len..][..len], &mut after[..len]);
            if count == CHILDREN {
                let weights =
                    [scores[lane], scores[lanes + lane], scores[2 * lanes + lane], scores[3 * lanes + lane]];
                add_for_a_while([joins, leaves], values, weights);
                continue;
            }
            for row in 0..count {
                let values = Matrix { data: &values.data[row * values.stride..], ..values };
                add_for_a_while([joins, leaves], values, [scores[row * lanes + lane]]);
            }
        }
    }

    fn multiply_by_matrix(&mut self, packed: &PackedHead, queries: usize) {
        let (format, lanes, dim) = (self.packing.format, self.kernels.lanes, self.packing.format.dim);
        let Some(first_row) = self.packing.first_order else { return };
        let (matrix, products) =
            (format.values(&packed.rows[first_row * format.stride..]), &mut self.scores[..lanes * dim]);
        let strips = self.strips.chunks(lanes * dim).zip(self.first_order.chunks_mut(lanes * dim));
        for (strip, rows) in strips.take(queries.div_ceil(lanes)) {
            products.fill(0.0);
            self.kernels.accumulate(matrix, &IN_ORDER[..dim], strip, &[1.0; MAX_LANES], products);
            self.kernels.transpose(Matrix { data: products, stride: lanes, width: lanes }, dim, rows, dim);
        }
    }

    /// Writes the `exact` output of the `query`th slot, and what each rung makes of it.
    #[inline(always)]
    pub fn read(&self, query: usize, exact: &mut [f32], reading: &mut Reading) {
        let (dim, len) = (exact.len(), sums_len(exact.len()));
        let gain_of = |mass: f32| if mass == 0.0 { 0.0 } else { mass.recip() };
        let sums = &self.exact[query * len..][..len];
        exact.iter_mut().zip(sums).for_each(|(exact, sum)| *exact = sum * gain_of(sums[dim + MASS]));

        let first_order = self.first_order[query * dim..][..dim].as_chunks::<8>().0;
        let (mut sums, mut extras) = ([[0.0; 8]; MAX_HEAD_DIM / 8], [0.0; 8]);
        reading.top = self.top;
        for (rung, step) in self.steps[query * RUNGS * len..].chunks_exact(len).take(RUNGS - 1).enumerate() {
            add(&mut extras, 1.0, &step[dim..]);
            let (gain, mut errors) = (gain_of(extras[MASS]), [0.0; 8]);
            let tail_share = gain * extras[TAIL_MASS];
            let columns = step.as_chunks::<8>().0.iter().zip(first_order).zip(exact.as_chunks::<8>().0);
            for (sums, ((step, first_order), exact)) in sums.iter_mut().zip(columns) {
                *sums = each(|lane| sums[lane] + step[lane]);
                errors = each(|lane| {
                    errors[lane] + (gain * sums[lane] + tail_share * first_order[lane] - exact[lane]).abs()
                });
            }
            (reading.errors[rung], reading.rows[rung]) = (sum(errors), extras[ROWS]);
        }
    }
}

/// `sums += factor · row`, over the channels of `row`.
#[inline(always)]
fn add(sums: &mut [f32], factor: f32, row: &[f32]) {
    for (sum, &value) in sums.as_chunks_mut().0.iter_mut().zip(row.as_chunks::<8>().0) {
        *sum = each(|lane| sum[lane] + factor * value[lane]);
    }
}

/// Adds the first `N` centroids of `values` to the step at which they join, and takes them off where they leave.
#[inline(always)]
#[allow(clippy::needless_range_loop)] // Fixed-size index loops are what unrolls into registers.
fn add_for_a_while<const N: usize>([joins, leaves]: [&mut [f32]; 2], values: Matrix, weights: [f32; N]) {
    let eights = values.width / 8;
    let (joins, leaves) =
        (&mut joins.as_chunks_mut::<8>().0[..eights + 1], &mut leaves.as_chunks_mut::<8>().0[..eights + 1]);
    let (mut rows, mut mass): ([&[Eight]; N], _) = ([&[]; N], 0.0);
    for row in 0..N {
        rows[row] = &values.data[row * values.stride..].as_chunks::<8>().0[..eights];
        mass += weights[row];
    }
    for index in 0..eights {
        let first = rows[0][index];
        let mut term = each(|lane| first[lane] * weights[0]);
        for row in 1..N {
            let (value, weight) = (rows[row][index], weights[row]);
            term = each(|lane| term[lane] + value[lane] * weight);
        }
        pass_through(&mut joins[index], &mut leaves[index], term);
    }
    let mut extras = [0.0; 8];
    (extras[MASS], extras[TAIL_MASS], extras[ROWS]) = (mass, mass, N as f32);
    pass_through(&mut joins[eights], &mut leaves[eights], extras);
}

#[inline(always)]
fn pass_through(joins: &mut Eight, leaves: &mut Eight, term: Eight) {
    let (before, after) = (*joins, *leaves);
    *joins = each(|lane| before[lane] + term[lane]);
    *leaves = each(|lane| after[lane] - term[lane]);
}
