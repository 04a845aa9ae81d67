//! The order by content and the tilted tail, as far as both devices share their definitions.
//!
//! **Samples.** Statistics come from 64 tokens at fixed places. So that no stray token decides them:
//!
//! 1. Each channel gets a rough median: of 27 of the tokens, by medians of three, three times over.
//! 2. A token's size is its largest distance from that in any channel.
//! 3. A token over [`OUTLIER_FACTOR`] times the upper quartile of the sizes gives its place to the next that is not.
//!
//! Where there are as many queries as keys, they are taken to be the same tokens, and padding is not sampled.
//!
//! **Features.** Two keys belong together if queries give them similar logits, and the other way round. So each
//! token is described by its logits against 64 probes: a fixed sample of the other side, less its mean.
//!
//! 1. A sample of the tokens gives each channel a centre and a mean deviation. Tokens are centred, scaled to a
//!    deviation of [`TOKEN_DEVIATION`] and rounded.
//! 2. The probes are multiplied by those deviations, which undoes that scaling, and rounded to ±[`PROBE_LIMIT`].
//! 3. The products are scaled so that the sample's have a mean size of [`FEATURE_DEVIATION`], and rounded to bytes.
//!
//! **The tree.** A node is a run of slots, split at [`cut`] until at most [`LEAF`] are left.
//!
//! 1. A direction starts from the mean of the node's sample and points to its first token.
//! 2. [`REFINEMENTS`] steps of 2-means turn it towards the mean of the tokens that lie beyond the sample's mean.
//! 3. The tokens lowest along it go before the cut. Ties, and either side, keep their order.
//!
//! One changed rounding near the root would reshuffle all below it. Hence the integers: every long sum is exact,
//! so each device, instruction set and thread count gives the same order.
//!
//! **The tilted tail** expands the softmax about the anchor `a`, the mean of the sampled queries, and not about 0.
//! Queries here include the scale. For a group of `n` keys, with `w = softmax(a·k)` over the group:
//!
//! ```text
//! k̄ = Σ w·k      v̄ = Σ w·v      spread(k) = Σ_c var(q_c) · (k_c − k̄_c)²      s = Σ w·spread(k)
//! logit = q·k̄ + entropy(w) + 0.9·(√(1 + s) − 1)
//! value = v̄ + (q − a)·H          H = Σ over all groups of n / (1 + s) · Σ w·(k − k̄)ᵀ·v, over the number of keys
//! ```
//!
//! The tail's error in a group is taken as its mass times `mean(spread(k)) · mean(|v − v̄|²)`. These means are not
//! weighted: a key that the anchor ignores may still be the one that some query wants.

use std::ops::Range;

/// The tokens in a sample of a sequence, and so the probes and the features of a token.
pub(crate) const SAMPLED_TOKENS: usize = 64;
/// No sampled token of any capture that we have is so large.
pub(crate) const OUTLIER_FACTOR: f32 = 3.0;
/// The most tokens from which a node finds its direction.
pub(crate) const SAMPLED_PER_NODE: usize = 128;
pub(crate) const REFINEMENTS: usize = 4;
pub(crate) const LEAF: usize = 16;

// 256 channels × 255 × 127 is below 2^23, so a logit is exact in f32 in any order of summation.
pub(crate) const TOKEN_DEVIATION: f32 = 32.0;
pub(crate) const TOKEN_LIMIT: f32 = 255.0;
pub(crate) const PROBE_LIMIT: f32 = 127.0;
pub(crate) const FEATURE_DEVIATION: f32 = 24.0;
pub(crate) const FEATURE_LIMIT: f32 = 127.0;

/// A Gaussian group's logit exceeds its mean's by `s / 2`. That of a few keys grows only as `√s` once `s` is large.
pub(crate) const SPREAD_TO_BIAS: f32 = 0.9;
/// Keeps the logarithm of a spread finite.
pub(crate) const SPREAD_FLOOR: f32 = 1e-30;

/// One place in each of `count` equal parts of `span`, which is not empty.
///
/// Multiples of the golden ratio shift the places, so that they do not line up in one column of an image.
pub(crate) fn sampled(span: &Range<usize>, count: usize, index: usize) -> usize {
    let shift = (index as u32 + 1).wrapping_mul(0x9e37_79b1) >> 16;
    let place = (index as u64) << 16 | u64::from(shift);
    span.start + (place * span.len() as u64 / ((count as u64) << 16)) as usize
}

/// The places in a sample from which its rough median is taken, in threes.
pub(crate) fn median_places() -> [usize; 27] {
    std::array::from_fn(|index| index % 3 * 21 + index / 3 * 7 / 3)
}

/// The first slot of a node's second child, unless it is a leaf.
///
/// It is the middle one of the limits between blocks within the node; failing any, between half blocks, and so on.
pub(crate) fn cut(node: &Range<usize>, block: usize) -> Option<usize> {
    (LEAF.ilog2()..=block.ilog2()).rev().find_map(|shift| {
        let first = node.start >> shift;
        let units = node.end.div_ceil(1 << shift) - first;
        (units >= 2).then(|| (first + units.div_ceil(2)) << shift)
    })
}
