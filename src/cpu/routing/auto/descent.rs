//! Ranking the tree's nodes for a few query blocks, from the top, as [`crate::methods::auto`] defines it.

use super::nodes::Nodes;
use crate::cpu::aligned::{Aligned, list_of};
use crate::cpu::host::{Head, Operands};
use crate::cpu::routes::Routes;
use crate::cpu::row_format::SplitScale;
use crate::cpu::simd::eight::{Eight, each, sum};
use crate::cpu::simd::{Kernels, Lanes, MAX_LANES, Matrix};
use crate::error::Result;
use crate::methods::auto::{CHILDREN, EXACT_PENALTY, LEVELS, OPTIMISM, Tree, span};
use crate::methods::cluster::LEAF;
use crate::shape::MAX_HEAD_DIM;
use crate::spec::Spec;

/// The nodes scored at a time.
const STEP: usize = 96;

/// The query blocks of one descent, which have a lane each in its ranks.
#[derive(Clone, Copy)]
pub(super) struct QueryBlocks<'a> {
    pub routes: Routes<'a>,
    pub operands: &'a Operands,
    /// Counted over the batch.
    pub head: usize,
    pub blocks: &'a [usize],
}

/// A query's own key.
#[repr(C)]
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
struct OwnKey {
    /// That of the query's mean.
    lane: u32,
    slot: u32,
    /// First its score, then its rank.
    rank: f32,
}

pub(super) struct Descent {
    kernels: &'static Kernels,
    dim: usize,
    scale: SplitScale,
    /// A lane for each mean of 16 queries, by its place in its block and then by block.
    queries: Aligned<f32>,
    own_keys: Vec<OwnKey>,
    scores: Aligned<f32>,
    /// By node, with a lane for each query block. A block's first leaf holds its rank for being exact.
    ranks: Aligned<Eight>,
    /// The nodes of each level that were scored, ascending.
    scored: [Vec<u32>; LEVELS],
}

impl Descent {
    pub fn new(kernels: &'static Kernels, spec: &Spec) -> Result<Self> {
        let (dim, tree) = (spec.shape().head_dim, Tree::new(spec.shape().keys, spec.shape().keys));
        let list = |level| list_of(tree.nodes(level).len());
        Ok(Self {
            kernels,
            dim,
            scale: SplitScale::new(spec.scale),
            queries: Aligned::zeros(&[dim, kernels.lanes])?,
            own_keys: list_of(kernels.lanes * LEAF)?,
            scores: Aligned::zeros(&[STEP.max(dim), kernels.lanes])?,
            ranks: Aligned::zeros(&[tree.capacity()])?,
            scored: [list(0)?, list(1)?, list(2)?, list(3)?],
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        let words =
            self.queries.len() + self.scores.len() + self.scored.iter().map(Vec::capacity).sum::<usize>();
        words * size_of::<f32>() + size_of_val(&*self.ranks)
    }

    /// The most query blocks in one descent.
    pub fn width(kernels: &Kernels) -> usize {
        kernels.lanes / CHILDREN
    }

    /// Ranks every node whose parent reaches `threshold` for one of the query blocks.
    pub fn rank(&mut self, queries: QueryBlocks, nodes: Nodes, threshold: f32) {
        self.kernels.vectorised(
            #[inline(always)]
            || {
                self.load_means(queries, nodes);
                let log_totals = self.log_totals(nodes);
                let (factor, width) = (self.scale.log2_factor(), Self::width(self.kernels));
                self.own_keys.retain_mut(|own| {
                    let log_share = (own.rank * factor - log_totals[own.lane as usize]).min(0.0);
                    own.rank = log_share + nodes.log_spread(own.slot as usize / LEAF);
                    own.rank >= threshold
                });
                for level in (0..LEVELS).rev() {
                    self.list_children(nodes.tree, level, threshold);
                    self.score(level, nodes, &log_totals);
                    for own in &self.own_keys {
                        let node = nodes.tree.node_at(level, own.slot as usize);
                        let rank = &mut self.ranks[node][own.lane as usize % width];
                        *rank = rank.max(own.rank);
                    }
                    self.limit(queries, nodes.tree, level);
                }
            },
        );
    }

    /// The nodes of a level above the leaves that the last descent ranked, with their ranks.
    pub fn open_ranks(&self, level: usize) -> impl Iterator<Item = (usize, &Eight)> {
        self.scored[level].iter().map(|&node| (node as usize, &self.ranks[node as usize]))
    }

    /// Likewise the key blocks, with their ranks for being exact.
    pub fn exact_ranks(&self) -> impl Iterator<Item = (usize, &Eight)> {
        let first_leaves = self.scored[0].iter().step_by(CHILDREN).map(|&leaf| leaf as usize);
        first_leaves.map(|leaf| (leaf / CHILDREN, &self.ranks[leaf]))
    }

    /// A short block repeats its last mean. What is not finite counts as 0.
    #[inline(always)]
    fn load_means(&mut self, QueryBlocks { routes, operands, head, blocks }: QueryBlocks, nodes: Nodes) {
        let (shape, order, lanes, dim) =
            (routes.spec.shape(), routes.queries(head), self.kernels.lanes, self.dim);
        let (kv_head, head) = (Head::nth(head / shape.group(), shape.kv_heads), Head::nth(head, shape.heads));
        let (own_keys, mask) =
            (nodes.slots.len().min(routes.spec.key_length(head.batch)), operands.key_mask(head.batch));
        let (means, width, rows) =
            (&mut self.scores[..lanes * dim], lanes / CHILDREN, &mut [[0.0; MAX_HEAD_DIM]; 2]);
        let [query, key] = rows.each_mut().map(|row| &mut row[..dim]);
        means.fill(0.0);
        self.own_keys.clear();
        for (lane, mean) in means.chunks_exact_mut(dim).enumerate() {
            let Some(block) = blocks.get(lane % width) else { continue };
            let leaf = (block * CHILDREN + lane / width).min((shape.queries - 1) / LEAF);
            let slots = leaf * LEAF..shape.queries.min((leaf + 1) * LEAF);
            let factor = self.scale.on_queries / slots.len() as f32;
            for token in slots.clone().map(|slot| order.token(slot)) {
                operands.q.prefetch(head, token);
                if token < own_keys {
                    operands.k.prefetch(kv_head, token);
                }
            }
            for token in slots.map(|slot| order.token(slot)) {
                operands.q.read(head, token, query);
                for (total, &value) in mean.as_chunks_mut().0.iter_mut().zip(query.as_chunks::<8>().0) {
                    *total = each(|lane| {
                        total[lane] + if value[lane].is_finite() { value[lane] * factor } else { 0.0 }
                    });
                }
                if token < own_keys && mask.keeps(token) {
                    operands.k.read(kv_head, token, key);
                    let mut sums = [0.0; 8];
                    for (query, key) in query.as_chunks::<8>().0.iter().zip(key.as_chunks::<8>().0) {
                        sums = each(|lane| sums[lane] + query[lane] * key[lane]);
                    }
                    let rank = sum(sums) * self.scale.on_queries;
                    self.own_keys.push(OwnKey { lane: lane as u32, slot: nodes.slots[token], rank });
                }
            }
        }
        self.kernels.transpose(
            Matrix { data: means, stride: dim, width: dim },
            lanes,
            &mut self.queries,
            lanes,
        );
    }

    /// `log₂` of each mean's softmax sum, from the centroids of the blocks.
    #[inline(always)]
    fn log_totals(&mut self, nodes: Nodes) -> Lanes {
        let (kernels, factor) = (self.kernels, self.scale.log2_factor());
        let (mut max, mut totals) = ([f32::MIN; MAX_LANES], [0.0; MAX_LANES]);
        self.scored[1].clear();
        self.scored[1].extend(nodes.tree.nodes(1).map(|node| node as u32));
        for step in self.scored[1].chunks(STEP) {
            let (scores, mut decay) = (&mut self.scores[..step.len() * kernels.lanes], max);
            kernels.logits(nodes.keys, step, &self.queries, scores, &mut max);
            let added = kernels.exponentiate(scores, &max, factor);
            kernels.exponentiate(&mut decay[..kernels.lanes], &max, factor);
            (0..kernels.lanes).for_each(|lane| totals[lane] = totals[lane] * decay[lane] + added[lane]);
        }
        // With every key masked the sum is 0.
        std::array::from_fn(
            |lane| if totals[lane] == 0.0 { 0.0 } else { max[lane] * factor + totals[lane].log2() },
        )
    }

    #[inline(always)]
    fn list_children(&mut self, tree: Tree, level: usize, threshold: f32) {
        let (lower, upper) = self.scored.split_at_mut(level + 1);
        lower[level].clear();
        let Some(parents) = upper.first() else {
            return lower[level].extend(tree.nodes(level).map(|node| node as u32));
        };
        for &parent in parents {
            if self.ranks[parent as usize].iter().any(|&rank| rank >= threshold) {
                lower[level].extend(tree.children(level + 1, parent as usize).map(|node| node as u32));
            }
        }
    }

    /// Writes the own ranks of a level's listed nodes. A share that is not a number counts as the whole.
    #[inline(always)]
    fn score(&mut self, level: usize, nodes: Nodes, log_totals: &Lanes) {
        let (kernels, factor, width) = (self.kernels, self.scale.log2_factor(), Self::width(self.kernels));
        for step in self.scored[level].chunks(STEP) {
            kernels.logits(nodes.keys, step, &self.queries, &mut self.scores, &mut [0.0; MAX_LANES]);
            let (scores, zeros) = (&mut self.scores[..step.len() * kernels.lanes], [0.0; MAX_LANES]);
            for (&node, scores) in step.iter().zip(scores.chunks_exact_mut(kernels.lanes)) {
                let optimism = OPTIMISM[level] * nodes.deviation(node as usize);
                for (scores, log_totals) in
                    scores.as_chunks_mut().0.iter_mut().zip(log_totals.as_chunks::<8>().0)
                {
                    *scores = each(|lane| (scores[lane] * factor - log_totals[lane] + optimism).min(0.0));
                }
            }
            kernels.exponentiate(scores, &zeros, 2.0);
            for (&node, squares) in step.iter().zip(scores.chunks_exact(kernels.lanes)) {
                let (mut sums, log_spread) = ([0.0; 8], nodes.log_spread(node as usize));
                for squares in squares.chunks_exact(width) {
                    sums.iter_mut().zip(squares).for_each(|(sum, square)| *sum += square);
                }
                let log_spread = if log_spread.is_nan() { f32::INFINITY } else { log_spread };
                self.ranks[node as usize] = each(|lane| 0.5 * rough_log2(sums[lane]) + log_spread);
            }
        }
    }

    /// Caps a level's ranks by their parents', joins the leaves of each block, and lets text through.
    #[inline(always)]
    fn limit(&mut self, QueryBlocks { routes, head, blocks, .. }: QueryBlocks, tree: Tree, level: usize) {
        let (query_blocks, key_blocks) =
            (routes.spec.query_blocks(), routes.spec.key_blocks(head / routes.spec.shape().heads));
        let is_text =
            |lane: usize| blocks.get(lane).is_some_and(|block| !query_blocks.scored.contains(block));
        let least = each(|lane| if is_text(lane) { f32::INFINITY } else { f32::NEG_INFINITY });
        let most = each(|lane| if lane < blocks.len() { f32::INFINITY } else { f32::NEG_INFINITY });
        let free = key_blocks.scored.start * span(1)..key_blocks.scored.end * span(1);
        for &node in self.scored[level].iter().step_by(if level == 0 { CHILDREN } else { 1 }) {
            let (node, slots) = (node as usize, tree.slots(level, node as usize));
            let parent = tree.parent(level, node);
            let (mut own, ceiling) = (self.ranks[node], parent.map_or(most, |parent| self.ranks[parent]));
            if let Some(block) = parent.filter(|_| level == 0) {
                let mut sums = [0.0; 8];
                let leaves = &self.ranks[tree.children(1, block)];
                leaves.iter().for_each(|leaf| own = each(|lane| own[lane].max(leaf[lane])));
                leaves.iter().for_each(|leaf| {
                    sums = each(|lane| sums[lane] + rough_exp2(2.0 * (leaf[lane] - own[lane])))
                });
                own = each(|lane| own[lane] + 0.5 * rough_log2(sums[lane]) - EXACT_PENALTY);
            }
            let holds_text = slots.start < free.start || slots.end > free.end;
            self.ranks[node] =
                if holds_text { ceiling } else { each(|lane| own[lane].max(least[lane]).min(ceiling[lane])) };
        }
    }
}

/// The bits of a float are its logarithm to within 0.09, which is enough to rank by. That of 0 is −127.
#[inline(always)]
fn rough_log2(value: f32) -> f32 {
    value.to_bits() as i32 as f32 / (1 << 23) as f32 - 127.0
}

/// The inverse, for a power that is not positive. NaN gives nearly 0.
#[inline(always)]
fn rough_exp2(power: f32) -> f32 {
    // Adding 2¹⁵ leaves the power in the low bits, with eight after the point.
    f32::from_bits((power.max(-100.0) + (32768.0 + 127.0)).to_bits() << 15)
}
