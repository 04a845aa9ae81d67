//! The ranks by which nodes are opened and blocks are made exact.
//!
//! For the mean of 16 queries, a centroid is expected to add an error of
//!
//! ```text
//! e = share · √(mean spread(k) · mean |v − v̄|²)
//! ```
//!
//! The share is the centroid's weight over that of all blocks' centroids, and at most 1. A block's rank for being exact
//! is `log₂ √Σe²` over its four leaves and the four means of a query block. Whatever reaches a threshold is exact.
//!
//! Where the tree has more than two levels, it is cut from the top, and nothing below a closed node is scored. A node's
//! rank for being open is then that of its own centroid, with its share raised by [`OPTIMISM`], and no rank exceeds
//! its parent's.
//!
//! Two kinds of key show in no mean:
//!
//! - Some tokens attend to little but themselves. So each query's [own keys](own_keys) are scored alone, and the nodes
//!   that hold one rank at least as its leaf would with that share.
//! - A few queries, which no sample finds, may look up an [outsized](OUTSIZED) key or value. Under an error budget its
//!   block is exact for all queries.

/// In ranks. Making a block exact costs 20 times the rows that opening a node does, so it needs a larger error.
pub(crate) const EXACT_PENALTY: f32 = 2.0;

/// By level: a node's share is multiplied by 2 to the power of this times `√(1 + mean spread(k)) − 1`. A few keys of a
/// widely spread node can outweigh its centroid many times, and would go unseen below it.
pub(crate) const OPTIMISM: [f32; super::LEVELS] = [0.0, 4.0, 6.0, 8.0];

/// A key or a value is outsized if it lies this many times as far from its leaf's centroid as the head's sampled ones
/// lie from their mean, in root mean square. In captures of vision and speech models no token passes 2.3.
pub(crate) const OUTSIZED: f32 = 3.0;

/// The keys that may be the same token as `query`, where a batch item has `length` of the `keys` that there is room for.
///
/// If the numbers differ, the queries start where the keys do, as when padded keys were dropped, or end where the keys
/// do, as a chunk does against its cache. Scoring both costs little, and a key that is not the query's ranks low.
pub(crate) fn own_keys(query: usize, queries: usize, keys: usize, length: usize) -> [Option<usize>; 2] {
    let from_end = (query + length).checked_sub(queries).filter(|&key| queries != keys && key != query);
    [(query < length).then_some(query), from_end]
}
