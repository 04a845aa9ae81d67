//! The order in which blocks and warps run. A GPU promises none, so it changes from launch to launch.

/// SplitMix64's finaliser.
pub(crate) fn mix(value: u64) -> u64 {
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// A source of permutations. From the seed 0 they are all ascending.
#[derive(Default)]
pub(crate) struct Shuffler(pub u64);

impl Shuffler {
    /// Each of `0..count` once: from a random start, by a random stride.
    pub(crate) fn permutation(&mut self, count: u64) -> impl Iterator<Item = u64> + use<> {
        self.0 = mix(self.0);
        let start = (self.0 >> 32) % count;
        let coprime = |&stride: &u64| gcd(stride, count) == 1;
        let stride = (self.0 % count..).find(coprime).expect("count + 1 is coprime to count");
        std::iter::successors(Some(start), move |at| Some((at + stride) % count)).take(count as usize)
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
