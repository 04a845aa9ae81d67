//! Splitting a run of tokens in two along the direction that parts their features best, over and over.

#![allow(clippy::needless_range_loop)] // Fixed-size index loops are what unrolls into registers.

use std::hint::select_unpredictable;

use crate::cpu::simd::{FEATURES, Features, Kernels};
use crate::methods::cluster::{REFINEMENTS, SAMPLED_PER_NODE, cut, sampled};

/// Below this many tokens, a node's children are not worth offering to another thread.
const SHARED_TOKENS: usize = 1024;

/// A sum of the features of up to [`SAMPLED_PER_NODE`] tokens.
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
        let (threshold, mut ties) = dividing_value(self.projections, count);
        let (mut low, mut high) = (0, count);
        // The side is a coin toss to the branch predictor, so it is chosen by arithmetic.
        for (&token, &place) in self.order.iter().zip(&*self.projections) {
            let tied = (place == threshold) & (ties > 0);
            let goes_low = (place < threshold) | tied;
            self.spare[select_unpredictable(goes_low, low, high)] = token;
            ties -= usize::from(tied);
            low += usize::from(goes_low);
            high += usize::from(!goes_low);
        }
        self.order.copy_from_slice(self.spare);
    }
}

/// A value that the `count` lowest of `values` do not exceed, and how many of those equal it.
///
/// Bisection takes more passes than a quickselect, but each is a few vector instructions, and moves nothing.
#[inline(always)]
fn dividing_value(values: &[i32], count: usize) -> (i32, usize) {
    let (mut low, mut high, mut below_low) = (i32::MAX, i32::MIN, 0);
    for &value in values {
        (low, high) = (low.min(value), high.max(value));
    }
    // No more than `count` values lie below `low`, and more than that lie up to `high`.
    while low < high && below_low < count {
        let middle = high - (high - low) / 2;
        let mut below = 0u32;
        for &value in values {
            below += u32::from(value < middle);
        }
        let is_low = below as usize <= count;
        (low, high, below_low) =
            select_unpredictable(is_low, (middle, high, below as usize), (low, middle - 1, below_low));
    }
    (low, count - below_low)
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
                self.project(node.order, node.projections);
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

    /// Writes where each token lies along the direction that parts them best.
    #[inline(always)]
    fn project(&self, order: &[u32], projections: &mut [i32]) {
        let (count, picked) = (order.len().min(SAMPLED_PER_NODE), &mut [0; SAMPLED_PER_NODE]);
        let sample = if count < order.len() {
            (0..count)
                .for_each(|index| picked[index] = order[sampled(&(0..order.len()), SAMPLED_PER_NODE, index)]);
            &picked[..]
        } else {
            order
        };
        let (features, mut total) = (|index: usize| &self.features[sample[index] as usize], [0; FEATURES]);
        for index in 0..count {
            add(&mut total, features(index), 1);
        }

        // Few tokens change sides after the first step, so the sum of those beyond the mean is only updated.
        let (mut chosen, mut chosen_sum) = (1u128, [0; FEATURES]);
        add(&mut chosen_sum, features(0), 1);
        let mut direction = point(&total, count as i32, &chosen_sum, 1);
        let places = &mut projections[..count];
        for _ in 0..REFINEMENTS {
            let sum = dot(&total, &direction);
            let mut beyond = 0;
            self.kernels.project(self.features, sample, &direction, places);
            for places in places.chunks(u32::BITS as usize).rev() {
                let bits = places
                    .iter()
                    .zip(0..)
                    .fold(0, |bits, (place, bit)| bits | u32::from(place * count as i32 > sum) << bit);
                beyond = beyond << u32::BITS | u128::from(bits);
            }
            let mut moved = beyond ^ std::mem::replace(&mut chosen, beyond);
            if moved == 0 && count == order.len() {
                return;
            } else if moved == 0 {
                break;
            }
            while moved != 0 {
                let index = moved.trailing_zeros();
                add(&mut chosen_sum, features(index as usize), (beyond >> index & 1) as i16 * 2 - 1);
                moved &= moved - 1;
            }
            direction = point(&total, count as i32, &chosen_sum, chosen.count_ones() as i32);
        }
        self.kernels.project(self.features, order, &direction, projections);
    }
}

#[inline(always)]
fn dot(row: &Wide, direction: &Features) -> i32 {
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
fn point(total: &Wide, count: i32, chosen_sum: &Wide, chosen: i32) -> Features {
    let (mut long, mut peak, mut short) = ([0; FEATURES], 0, [0; FEATURES]);
    for feature in 0..FEATURES {
        long[feature] = count * i32::from(chosen_sum[feature]) - chosen * i32::from(total[feature]);
        peak |= long[feature].unsigned_abs();
    }
    let shift = (u32::BITS - peak.leading_zeros()).saturating_sub(7);
    for feature in 0..FEATURES {
        short[feature] = (long[feature] >> shift) as i8;
    }
    short
}
