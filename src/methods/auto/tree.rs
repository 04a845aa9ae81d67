//! The tree over a head's keys.
//!
//! Aligned runs of 16, 64, 256 and 1,024 slots are its nodes, and a node of 64 is a block. Each has a tilted
//! centroid, made from those of its four children. Each query block attends to one *cut* through the tree: to a node's
//! centroid, unless the node is *open*, and to a block's keys if the block is *exact*. A device that has fewer
//! [levels](super::Parameters::levels) leaves the nodes above them open.

use std::ops::Range;

use crate::methods::cluster::LEAF;

/// Leaves are level 0, and blocks level 1.
pub(crate) const LEVELS: usize = super::CPU.levels;
pub(crate) const CHILDREN: usize = 4;

/// The slots in a node.
pub(crate) const fn span(level: usize) -> usize {
    LEAF << (CHILDREN.ilog2() as usize * level)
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
