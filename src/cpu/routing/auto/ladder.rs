//! The outputs of a few queries under every threshold of a ladder, from one exact pass over the keys.
//!
//! Each term of the softmax belongs to the cuts of a run of rungs. It is added at the first and taken off after the
//! last, so that a running sum over the rungs gives every output.

use std::ops::Range;

use super::descent::{Descent, QueryBlocks};
use super::nodes::Nodes;
use crate::cpu::aligned::Aligned;
use crate::cpu::attention::packed::{PackedHead, Packing};
use crate::cpu::attention::tile::Tile;
use crate::cpu::attention::work::Lists;
use crate::cpu::host::{Head, Operands, Tensor};
use crate::cpu::routes::Routes;
use crate::cpu::row_format::IN_ORDER;
use crate::cpu::simd::eight::each;
use crate::cpu::simd::{Kernels, MAX_LANES, Matrix};
use crate::error::Result;
use crate::methods::auto::{CHILDREN, LEVELS, Tree, span};
use crate::shape::MAX_HEAD_DIM;
use crate::spec::Spec;

/// The most queries in one pass.
pub(super) const QUERIES: usize = 64;

/// Rung 0 opens nothing but text, and the last makes everything exact. Those between are [`RUNG`] apart.
pub(super) const RUNGS: usize = 40;
pub(super) const RUNG: f32 = 0.5;

/// How far a logit may exceed the one that weights are counted from.
const SLACK: f32 = 16.0;

/// The most that a centroid weighs, over all the true weights together. Any such centroid spoils its row anyway, and
/// a heavier one would leave rounding errors behind when it is taken off.
const HEAVIEST: f32 = 256.0;

/// After its channels, a sum holds its mass, the part of that which centroids have, and its count of rows.
const MASS: usize = 0;
const TAIL_MASS: usize = 1;
const ROWS: usize = 2;

/// A query head, counted over the batch, and its packed keys.
#[derive(Clone, Copy)]
pub(super) struct HeadView<'a> {
    pub routes: Routes<'a>,
    pub operands: &'a Operands,
    pub head: usize,
    pub packed: &'a PackedHead,
    pub nodes: Nodes<'a>,
}

pub(super) struct Ladder {
    kernels: &'static Kernels,
    packing: Packing,
    /// The rank that rung 1 stands for.
    pub top: f32,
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
    /// For each query, the logit that has a weight of 1.
    references: [f32; QUERIES],
    /// The exact sums.
    exact: Aligned<f32>,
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
            scores: Aligned::zeros(&[span(1), kernels.lanes])?,
            steps: Aligned::zeros(&[QUERIES, RUNGS, dim + 8])?,
            references: [0.0; QUERIES],
            exact: Aligned::zeros(&[QUERIES, dim + 8])?,
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        let floats = [&self.rows, &self.strips, &self.scores, &self.steps, &self.exact];
        floats.iter().map(|buffer| size_of_val(&***buffer)).sum::<usize>()
            + size_of_val(&*self.ranks)
            + size_of_val(&*self.rungs)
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
                    tile.attend_to(packed, exact, lists);
                    self.add_block(tile, block, slots.len());
                }
                self.sum_blocks(slots.len());
                self.add_centroids(&packed.rows, nodes.tree, slots.len());
            },
        );
    }

    /// Ranks every node for the query blocks that hold `slots`.
    fn rank(
        &mut self,
        HeadView { routes, operands, head, nodes, .. }: HeadView,
        slots: &[usize],
        descent: &mut Descent,
    ) {
        let width = Descent::width(self.kernels);
        for (first, slots) in (0..).step_by(width).zip(slots.chunks(width)) {
            let blocks = &mut [0; 8][..slots.len()];
            blocks.iter_mut().zip(slots).for_each(|(block, slot)| *block = slot / span(1));
            descent.rank(QueryBlocks { routes, operands, head, blocks }, nodes, f32::NEG_INFINITY);
            let exact = descent.exact_ranks().map(|(block, ranks)| (block * CHILDREN, ranks));
            for (node, ranks) in (1..LEVELS).flat_map(|level| descent.open_ranks(level)).chain(exact) {
                self.ranks[node][first..][..width].copy_from_slice(&ranks[..width]);
            }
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
        self.steps[..tokens.len() * RUNGS * (dim + 8)].fill(0.0);
        self.references.fill(f32::MIN);
    }

    /// Starts the ladder a little above the highest rank of a typical query.
    #[inline(always)]
    fn place_rungs(&mut self, tree: Tree, queries: usize) {
        let mut highest = [f32::NEG_INFINITY; QUERIES];
        for ranks in &self.ranks[tree.nodes(1)] {
            let finite = highest.iter_mut().zip(&ranks[..queries]).filter(|(_, rank)| rank.is_finite());
            finite.for_each(|(highest, rank)| *highest = rank.max(*highest));
        }
        highest.sort_unstable_by(|a, b| b.total_cmp(a));
        let count = highest.iter().filter(|rank| rank.is_finite()).count();
        self.top = if count == 0 { 0.0 } else { (highest[count / 2] + 1.0).round() };
        let used = (1..LEVELS).flat_map(|level| tree.nodes(level)).chain(tree.nodes(0).step_by(CHILDREN));
        for node in used {
            for (rung, &rank) in self.rungs[node].iter_mut().zip(&self.ranks[node]) {
                let below = if rank == f32::INFINITY { -1.0 } else { ((self.top - rank) / RUNG).max(0.0) };
                *rung = (below + 1.0).ceil().min((RUNGS - 1) as f32) as u8;
            }
        }
    }

    /// Adds the tile's results over one block of keys.
    #[inline(always)]
    fn add_block(&mut self, tile: &mut Tile, block: Range<usize>, queries: usize) {
        let (dim, len) = (self.packing.format.dim, self.packing.format.dim + 8);
        for query in 0..queries {
            let (output, lse) = tile.result(query);
            let rung = usize::from(self.rungs[block.start / span(0)][query]);
            let steps = &mut self.steps[query * RUNGS * len..][..RUNGS * len];
            let reference = &mut self.references[query];
            if lse - *reference > SLACK {
                let decay = (*reference - lse).exp();
                steps
                    .chunks_exact_mut(len)
                    .for_each(|step| step[..=dim + MASS].iter_mut().for_each(|sum| *sum *= decay));
                *reference = lse;
            }
            let (step, mass) = (&mut steps[rung * len..][..len], (lse - *reference).exp());
            add(step, mass, output);
            step[dim + MASS] += mass;
            step[dim + ROWS] += block.len() as f32;
        }
    }

    #[inline(always)]
    fn sum_blocks(&mut self, queries: usize) {
        let len = self.packing.format.dim + 8;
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
            let mass = self.exact[query * (format.dim + 8) + format.dim + MASS];
            references[lane] = self.references[query] / scale.remainder;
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
        let (len, count) = (format.dim + 8, centroids.len() / format.stride);
        for (lane, query) in strip.clone().enumerate() {
            let joins = parent.map_or(0, |parent| usize::from(self.rungs[parent][query]));
            let leaves = usize::from(self.rungs[node][query]);
            if joins < leaves {
                let weight = |row| if row < count { self.scores[(first + row) * lanes + lane] } else { 0.0 };
                let weights = std::array::from_fn(weight);
                let (before, after) = self.steps[query * RUNGS * len..].split_at_mut(leaves * len);
                let steps = [&mut before[joins * len..][..len], &mut after[..len]];
                add_for_a_while(steps, format.values(centroids), weights, count);
            }
        }
    }

    /// Writes the exact output of the `query`th slot.
    pub fn exact(&self, query: usize, output: &mut [f32]) {
        let sums = &self.exact[query * (output.len() + 8)..];
        let mass = sums[output.len() + MASS];
        output
            .iter_mut()
            .zip(sums)
            .for_each(|(output, sum)| *output = if mass == 0.0 { 0.0 } else { sum / mass });
    }

    /// Shows `visit` each rung but the last, with that query's output and the rows that it takes.
    #[inline(always)]
    pub fn for_each_rung(
        &self,
        query: usize,
        packed: &PackedHead,
        mut visit: impl FnMut(usize, &[f32], f32),
    ) {
        let (format, dim, len) = (self.packing.format, self.packing.format.dim, self.packing.format.dim + 8);
        let [first_order, output] = &mut [[0.0; MAX_HEAD_DIM]; 2];
        if let Some(first_row) = self.packing.first_order {
            let matrix = packed.rows[first_row * format.stride..].chunks_exact(format.stride);
            matrix
                .zip(&self.rows[query * dim..][..dim])
                .for_each(|(row, &channel)| add(first_order, channel, &row[format.value()]));
        }
        let sums = &mut [0.0; MAX_HEAD_DIM + 8][..len];
        for (rung, step) in self.steps[query * RUNGS * len..].chunks_exact(len).take(RUNGS - 1).enumerate() {
            add(sums, 1.0, step);
            let gain = if sums[dim + MASS] == 0.0 { 0.0 } else { sums[dim + MASS].recip() };
            output[..dim].fill(0.0);
            add(output, gain, &sums[..dim]);
            add(output, gain * sums[dim + TAIL_MASS], &first_order[..dim]);
            visit(rung, &output[..dim], sums[dim + ROWS]);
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

/// Adds the first `count` centroids of `values` to the step at which they join, and takes them off where they leave.
#[inline(always)]
fn add_for_a_while([joins, leaves]: [&mut [f32]; 2], values: Matrix, weights: [f32; CHILDREN], count: usize) {
    let row =
        |index: usize| values.data[index.min(count - 1) * values.stride..][..values.width].as_chunks::<8>().0;
    let ([a, b, c, d], mut extras) = ([row(0), row(1), row(2), row(3)], [0.0; 8]);
    let mass = weights.iter().sum();
    (extras[MASS], extras[TAIL_MASS], extras[ROWS]) = (mass, mass, count as f32);
    for (index, (joins, leaves)) in
        joins.as_chunks_mut::<8>().0.iter_mut().zip(leaves.as_chunks_mut::<8>().0).enumerate()
    {
        let term = match a.get(index) {
            None => extras,
            Some(&a) if count == 1 => each(|lane| a[lane] * weights[0]),
            Some(&a) => {
                let [b, c, d] = [b[index], c[index], d[index]];
                each(|lane| {
                    (a[lane] * weights[0] + b[lane] * weights[1])
                        + (c[lane] * weights[2] + d[lane] * weights[3])
                })
            }
        };
        (*joins, *leaves) = (each(|lane| joins[lane] + term[lane]), each(|lane| leaves[lane] - term[lane]));
    }
}
