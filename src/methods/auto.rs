//! `auto`, as far as every device shares its definition. The notation is that of [`super::cluster`].
//!
//! **The tree.** Aligned runs of 16, 64, 256 and 1,024 slots are its nodes, and a node of 64 is a block. Each has a
//! tilted centroid, made from those of its four children. Each query block attends to one *cut* through the tree: to
//! a node's centroid, unless the node is *open*, and to a block's keys if the block is *exact*.
//!
//! **Ranks.** For the mean of 16 queries, a centroid is expected to add an error of
//!
//! ```text
//! e = share · √(mean spread(k) · mean |v − v̄|²)
//! ```
//!
//! The share is the centroid's weight over that of all blocks' centroids, times `2^(OPTIMISM · (√(1 + mean spread(k)) − 1))`,
//! and at most 1. A node's rank for a query block is `log₂ √Σe²` over the block's four means, or its parent's rank if
//! that is lower. A block's rank for being exact sums over its leaves too, and is less [`EXACT_PENALTY`]. Whatever
//! reaches a threshold is opened. So the cut is found from the top, and no leaf below a closed node is scored.
//!
//! Some tokens attend to little but themselves, which no mean shows. So where queries and keys are the same tokens, each
//! query's own key is scored alone, and the nodes that hold it rank at least as its leaf would with that share.
//!
//! **The threshold** is one for all heads and rows of a batch item. A density fixes it by a count. For an error, a
//! sample of the queries is computed exactly, and in the same pass as each of a ladder of thresholds would leave it.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::cluster::LEAF;
use super::method::Precision;
use crate::element::DType;

pub(crate) const DEFAULT_MAX_ERROR: f64 = 0.02;

/// Leaves are level 0, and blocks level 1.
pub(crate) const LEVELS: usize = 4;
pub(crate) const CHILDREN: usize = 4;

/// Making a block exact costs 20 times the rows that opening a node does, so it needs a larger error.
pub(crate) const EXACT_PENALTY: f32 = 2.0;

/// By level. A few keys of a widely spread node can outweigh its centroid many times, and would go unseen below it.
pub(crate) const OPTIMISM: [f32; LEVELS] = [0.0, 4.0, 6.0, 8.0];

/// The relative L1 error of rounding to the output's type.
pub(crate) fn rounding_error(dtype: DType) -> f64 {
    match dtype {
        DType::BF16 => 1.4e-3,
        DType::F16 => 1.8e-4,
        _ => 1e-6,
    }
}

/// The slots in a node.
pub(crate) const fn span(level: usize) -> usize {
    LEAF * CHILDREN.pow(level as u32)
}

/// Where a head keeps its nodes: level after level from the leaves, with room for the most keys.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tree {
    starts: [usize; LEVELS + 1],
    /// The keys of one batch item.
    length: usize,
}

impl Tree {
    pub fn new(keys: usize, length: usize) -> Self {
        let mut starts = [0; LEVELS + 1];
        (0..LEVELS).for_each(|level| starts[level + 1] = starts[level] + keys.div_ceil(span(level)));
        Self { starts, length }
    }

    /// The nodes that there is room for.
    pub fn capacity(&self) -> usize {
        self.starts[LEVELS]
    }

    /// Those of a level that hold keys.
    pub fn nodes(&self, level: usize) -> Range<usize> {
        self.starts[level]..self.starts[level] + self.length.div_ceil(span(level))
    }

    pub fn slots(&self, level: usize, node: usize) -> Range<usize> {
        let first = (node - self.starts[level]) * span(level);
        first..self.length.min(first + span(level))
    }

    /// The node of a level that holds a slot.
    pub fn node_at(&self, level: usize, slot: usize) -> usize {
        self.starts[level] + slot / span(level)
    }

    pub fn parent(&self, level: usize, node: usize) -> Option<usize> {
        (level + 1 < LEVELS).then(|| self.node_at(level + 1, self.slots(level, node).start))
    }

    /// Those of a node that is no leaf.
    pub fn children(&self, level: usize, node: usize) -> Range<usize> {
        let first = self.starts[level - 1] + (node - self.starts[level]) * CHILDREN;
        first..self.nodes(level - 1).end.min(first + CHILDREN)
    }

    /// The bit that says in a cut whether a node that is no leaf is open.
    pub fn bit(&self, node: usize) -> usize {
        node - self.starts[1]
    }

    /// The 32-bit words of one query block's cut.
    pub fn cut_words(&self) -> usize {
        self.bit(self.capacity()).div_ceil(32)
    }
}

/// What `auto` chose for one batch item. Flags are 0 or 1.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct Verdict {
    pub estimated_error: f32,
    pub int8: u32,
    /// Unless it is set, every block is exact and the cuts are not read.
    pub sparse: u32,
    /// Unless it is set, an order by content leaves the tokens as they are.
    pub ordered: u32,
}

impl Verdict {
    pub fn precision(&self) -> Precision {
        if self.int8 == 0 { Precision::Full } else { Precision::Int8 }
    }
}
