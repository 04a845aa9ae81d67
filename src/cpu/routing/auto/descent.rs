//! Ranking the tree's nodes for a few query blocks, from the top, as [`crate::methods::auto::rank`] defines it.

use super::means::Means;
use super::nodes::Nodes;
use crate::cpu::aligned::{Aligned, list_of};
use crate::cpu::row_format::SplitScale;
use crate::cpu::simd::eight::{Eight, each};
use crate::cpu::simd::{Kernels, Lanes, MAX_LANES, Matrix};
use crate::error::Result;
use crate::methods::auto::rank::{EXACT_PENALTY, OPTIMISM};
use crate::methods::auto::{CHILDREN, LEVELS, Tree, span};
use crate::methods::cluster::LEAF;
use crate::spec::Spec;

/// The nodes scored at a time.
const STEP: usize = 96;

/// The query blocks of one descent, which have a lane each in its ranks.
#[derive(Clone, Copy)]
pub(super) struct QueryBlocks<'a> {
    pub spec: &'a Spec,
    pub means: Means<'a>,
    /// Counted over the batch.
    pub head: usize,
    pub blocks: &'a [usize],
}

/// What a query's own key demands of the nodes that hold it.
#[repr(C)]
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
struct OwnRank {
    /// That of the query's block.
    lane: u32,
    slot: u32,
    rank: f32,
}

pub(super) struct Descent {
    kernels: &'static Kernels,
    dim: usize,
    scale: SplitScale,
    /// A lane for each mean of 16 queries, by its place in its block and then by block.
    queries: Aligned<f32>,
    own_ranks: Vec<OwnRank>,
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
            own_ranks: list_of(kernels.lanes * LEAF)?,
            scores: Aligned::zeros(&[STEP.max(dim), kernels.lanes])?,
            ranks: Aligned::zeros(&[tree.capacity()])?,
            scored: [list(0)?, list(1)?, list(2)?, list(3)?],
        })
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
                self.load_means(queries);
                let log_totals = self.log_totals(nodes);
                self.rank_own_keys(queries, nodes, &log_totals, threshold);
                for level in (0..LEVELS).rev() {
                    self.list_children(nodes.tree, level, threshold);
                    self.score(level, nodes, &log_totals);
                    for own in &self.own_ranks {
                        let node = nodes.tree.node_at(level, own.slot as usize);
                        let rank = &mut self.ranks[node][own.lane as usize];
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

    /// A short block repeats its last mean.
    #[inline(always)]
    fn load_means(&mut self, QueryBlocks { means, blocks, .. }: QueryBlocks) {
        let (lanes, dim, width) = (self.kernels.lanes, self.dim, Self::width(self.kernels));
        let (rows, last_leaf) = (&mut self.scores[..lanes * dim], means.rows.len() / dim - 1);
        for (lane, row) in rows.chunks_exact_mut(dim).enumerate() {
            match blocks.get(lane % width).map(|block| last_leaf.min(block * CHILDREN + lane / width)) {
                Some(leaf) => row.copy_from_slice(&means.rows[leaf * dim..][..dim]),
                None => row.fill(0.0),
            }
        }
        self.kernels.transpose(
            Matrix { data: rows, stride: dim, width: dim },
            lanes,
            &mut self.queries,
            lanes,
        );
    }

    /// Lists the own keys that reach `threshold`.
    #[inline(always)]
    fn rank_own_keys(&mut self, queries: QueryBlocks, nodes: Nodes, log_totals: &Lanes, threshold: f32) {
        let (factor, width) = (self.scale.log2_factor(), Self::width(self.kernels));
        self.own_ranks.clear();
        for (lane, block) in queries.blocks.iter().enumerate() {
            for (index, own) in queries.means.own_keys[block * span(1)..].iter().take(span(1)).enumerate() {
                let log_share = (own.score * factor - log_totals[index / LEAF * width + lane]).min(0.0);
                let rank = log_share + nodes.log_spread(own.slot as usize / LEAF);
                if rank >= threshold {
                    self.own_ranks.push(OwnRank { lane: lane as u32, slot: own.slot, rank });
                }
            }
        }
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
                // A fixed width keeps the sums in one register.
                match width {
                    8 => add_means::<8>(&mut sums, squares),
                    4 => add_means::<4>(&mut sums, squares),
                    _ => add_means::<2>(&mut sums, squares),
                }
                self.ranks[node as usize] = each(|lane| 0.5 * rough_log2(sums[lane]) + log_spread);
            }
        }
    }

    /// Caps a level's ranks by their parents', joins the leaves of each block, and lets text through.
    #[inline(always)]
    fn limit(&mut self, QueryBlocks { spec, head, blocks, .. }: QueryBlocks, tree: Tree, level: usize) {
        let (query_blocks, key_blocks) = (spec.query_blocks(), spec.key_blocks(head / spec.shape().heads));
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

/// Adds up the four means of each of `WIDTH` query blocks.
#[inline(always)]
fn add_means<const WIDTH: usize>(sums: &mut Eight, squares: &[f32]) {
    for squares in &squares.as_chunks::<WIDTH>().0[..CHILDREN] {
        (0..WIDTH).for_each(|lane| sums[lane] += squares[lane]);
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
