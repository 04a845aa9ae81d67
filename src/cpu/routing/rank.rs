//! Scores as integers that sort best first.

/// Ascending ranks are falling scores, then rising indices. NaN counts as −∞, and −0 as 0.
#[inline]
pub(crate) fn rank(score: f32, index: usize) -> u64 {
    let bits = if score.is_nan() { f32::NEG_INFINITY } else { score + 0.0 }.to_bits();
    let falling = if bits >> 31 == 1 { bits } else { !bits & 0x7fff_ffff };
    u64::from(falling) << 32 | index as u64
}

#[inline]
pub(crate) fn index_of(rank: u64) -> usize {
    rank as u32 as usize
}

/// The indices of the best `count` ranks, in any order.
pub(crate) fn best(ranks: &mut [u64], count: usize) -> impl Iterator<Item = usize> {
    if count < ranks.len() {
        ranks.select_nth_unstable(count);
    }
    ranks.iter().take(count).map(|&rank| index_of(rank))
}
