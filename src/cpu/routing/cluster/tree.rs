//! Splitting a run of tokens in two along the direction that parts their features best, over and over.

#![allow(clippy::needless_range_loop)] // Fixed-size index loops are what unrolls into registers.

use super::features::Features;
use crate::cpu::simd::Kernels;
use crate::methods::cluster::{REFINEMENTS, SAMPLED_PER_NODE, SAMPLED_TOKENS as FEATURES, cut, sampled};

/// Below this many tokens, a node's children are not worth offering to another thread.
const SHARED_TOKENS: usize = 1024;

/// Bytes widened for multiplying, or a sum of up to [`SAMPLED_PER_NODE`] of them.
type Wide = [i16; FEATURES];

/// A run of slots: their tokens, and scratch of the same length.
pub(super) struct Node<'a> {
    pub first_slot: usize,
    pub order: &'a mut [u32],
    pub projections: &'a mut [i32],
    pub spare: &'a mut [u32],
}

impl Node<'_> {
    fn split_at(self, count: usize) -> [Self; 2] {
        let (order, projections) = (self.order.split_at_mut(count), self.projections.split_at_mut(count));
        let (spare, first_slot) = (self.spare.split_at_mut(count), self.first_slot);
        [
            Self { first_slot, order: order.0, projections: projections.0, spare: spare.0 },
            Self {
                first_slot: first_slot + count,
                order: order.1,
                projections: projections.1,
                spare: spare.1,
            },
        ]
    }

    /// Moves the `count` tokens with the lowest projections to the front. Ties, and either side, keep their order.
    #[inline(always)]
    fn partition(&mut self, count: usize) {
        let unordered: &mut [i32] = bytemuck::cast_slice_mut(self.spare);
        unordered.copy_from_slice(self.projections);
        let (lowest, &mut threshold, _) = unordered.select_nth_unstable(count);
        let mut ties = lowest.iter().filter(|&&place| place == threshold).count();
        let (mut low, mut high) = (0, count);
        // The side is a coin toss to the branch predictor, so it is chosen by arithmetic.
        for (&token, &place) in self.order.iter().zip(&*self.projections) {
            let tied = (place == threshold) & (ties > 0);
            let goes_low = (place < threshold) | tied;
            self.spare[std::hint::select_unpredictable(goes_low, low, high)] = token;
            ties -= usize::from(tied);
            low += usize::from(goes_low);
            high += usize::from(!goes_low);
        }
        self.order.copy_from_slice(self.spare);
    }
}

pub(super) struct Tree<'a> {
    pub kernels: &'a Kernels,
    /// By token.
    pub features: &'a [Features],
    pub block: usize,
}

impl Tree<'_> {
    pub fn split(&self, mut node: Node) {
        let (first_slot, tokens) = (node.first_slot, node.order.len());
        let Some(cut) = cut(&(first_slot..first_slot + tokens), self.block) else { return };
        self.kernels.vectorised(
            #[inline(always)]
            || {
                let direction = self.direction(node.order);
                self.kernels.project(
                    |slot| &self.features[node.order[slot] as usize],
                    &direction,
                    node.projections,
                );
                node.partition(cut - first_slot);
            },
        );
        let [low, high] = node.split_at(cut - first_slot);
        if tokens >= SHARED_TOKENS {
            rayon::join(|| self.split(low), || self.split(high));
        } else {
            self.split(low);
            self.split(high);
        }
    }

    #[inline(always)]
    fn direction(&self, order: &[u32]) -> Wide {
        let count = order.len().min(SAMPLED_PER_NODE);
        let sample = &mut [&self.features[order[0] as usize]; SAMPLED_PER_NODE][..count];
        let mut total = [0; FEATURES];
        for (index, row) in sample.iter_mut().enumerate() {
            let slot =
                if count < order.len() { sampled(&(0..order.len()), SAMPLED_PER_NODE, index) } else { index };
            *row = &self.features[order[slot] as usize];
            add(&mut total, row, 1);
        }

        // Few tokens change sides after the first step, so the sum of those beyond the mean is only updated.
        let (mut chosen, mut chosen_sum) = (1u128, [0; FEATURES]);
        add(&mut chosen_sum, sample[0], 1);
        let mut direction = point(&total, count as i32, &chosen_sum, 1);
        let places = &mut [0; SAMPLED_PER_NODE][..count];
        for _ in 0..REFINEMENTS {
            let sum = dot(&total, &direction);
            let mut beyond = 0;
            self.kernels.project(|index| sample[index], &direction, places);
            for places in places.chunks(u32::BITS as usize).rev() {
                let bits = places
                    .iter()
                    .zip(0..)
                    .fold(0, |bits, (place, bit)| bits | u32::from(place * count as i32 > sum) << bit);
                beyond = beyond << u32::BITS | u128::from(bits);
            }
            let mut moved = beyond ^ std::mem::replace(&mut chosen, beyond);
            if moved == 0 {
                break;
            }
            while moved != 0 {
                let index = moved.trailing_zeros();
                add(&mut chosen_sum, sample[index as usize], (beyond >> index & 1) as i16 * 2 - 1);
                moved &= moved - 1;
            }
            direction = point(&total, count as i32, &chosen_sum, chosen.count_ones() as i32);
        }
        direction
    }
}

#[inline(always)]
fn dot(row: &Wide, direction: &Wide) -> i32 {
    let mut sum = 0;
    for feature in 0..FEATURES {
        sum += i32::from(row[feature]) * i32::from(direction[feature]);
    }
    sum
}

#[inline(always)]
fn add(sum: &mut Wide, row: &Features, sign: i16) {
    for feature in 0..FEATURES {
        sum[feature] += i16::from(row[feature]) * sign;
    }
}

/// From the mean of all `count` rows to the mean of `chosen` of them, shortened until it fits bytes.
#[inline(always)]
fn point(total: &Wide, count: i32, chosen_sum: &Wide, chosen: i32) -> Wide {
    let (mut long, mut peak, mut short) = ([0; FEATURES], 0, [0; FEATURES]);
    for feature in 0..FEATURES {
        long[feature] = count * i32::from(chosen_sum[feature]) - chosen * i32::from(total[feature]);
        peak |= long[feature].unsigned_abs();
    }
    let shift = (u32::BITS - peak.leading_zeros()).saturating_sub(7);
    for feature in 0..FEATURES {
        short[feature] = (long[feature] >> shift) as i16;
    }
    short
}
