//! The samples of tokens that clustering and the tilted tail take, as [`crate::methods::cluster`] defines them.

use std::array;
use std::ops::Range;

use super::host::{Head, Operands, Tensor};
use crate::methods::cluster::{OUTLIER_FACTOR, SAMPLED_TOKENS, median_places, sampled};
use crate::shape::MAX_HEAD_DIM;
use crate::spec::Spec;

/// One value per channel; those past the head dimension are 0.
pub(super) type Channels = [f32; MAX_HEAD_DIM];

/// A sample of the tokens `span` of `heads` heads, which take turns.
pub(super) struct Sample<'a> {
    pub tensor: &'a Tensor,
    pub first: Head,
    heads: usize,
    span: Range<usize>,
    /// Which of the fixed places stands at each: its own, unless an outlier is there.
    places: [u8; SAMPLED_TOKENS],
}

impl<'a> Sample<'a> {
    /// Of all the queries that a key head serves.
    pub fn of_group(spec: &Spec, operands: &'a Operands, kv_head: Head) -> Self {
        let heads = spec.shape().group();
        let first = Head { head: kv_head.head * heads, ..kv_head };
        Self::new(&operands.q, first, heads, sampled_queries(spec, kv_head.batch))
    }

    pub fn of_queries(spec: &Spec, operands: &'a Operands, head: Head) -> Self {
        Self::new(&operands.q, head, 1, sampled_queries(spec, head.batch))
    }

    pub fn of_keys(spec: &Spec, operands: &'a Operands, kv_head: Head) -> Self {
        Self::new(&operands.k, kv_head, 1, spec.key_blocks(kv_head.batch).body)
    }

    fn new(tensor: &'a Tensor, first: Head, heads: usize, span: Range<usize>) -> Self {
        let all = Self { tensor, first, heads, span, places: array::from_fn(|index| index as u8) };
        let (median, mut sizes) = (all.rough_median(&median_places()), [0; SAMPLED_TOKENS]);
        // Floats that are not negative are ordered as their bits are, and a maximum of integers vectorises.
        all.for_each(|index, row| {
            let distances = row.iter().zip(&median).map(|(value, median)| (value - median).abs().to_bits());
            sizes[index] = distances.fold(0, u32::max);
        });
        let mut ranked = sizes;
        let quartile = f32::from_bits(*ranked.select_nth_unstable(SAMPLED_TOKENS * 3 / 4 - 1).1);
        // Where most tokens are equal, only the others say anything.
        let is_usual =
            |&place: &usize| quartile == 0.0 || f32::from_bits(sizes[place]) <= OUTLIER_FACTOR * quartile;
        let next_usual =
            |index| (index..SAMPLED_TOKENS).chain(0..index).find(is_usual).unwrap_or(index) as u8;
        Self { places: array::from_fn(next_usual), ..all }
    }

    fn rough_median(&self, places: &[usize]) -> Channels {
        let (dim, mut median) = (self.tensor.shape()[3], [0.0; MAX_HEAD_DIM]);
        if let [place] = *places {
            self.read(place, &mut median[..dim]);
            return median;
        }
        let third = places.len() / 3;
        let [a, b, c] = array::from_fn(|part| self.rough_median(&places[part * third..][..third]));
        for (channel, median) in median[..dim].iter_mut().enumerate() {
            *median = a[channel].min(b[channel]).max(a[channel].max(b[channel]).min(c[channel]));
        }
        median
    }

    pub fn token(&self, index: usize) -> usize {
        sampled(&self.span, SAMPLED_TOKENS, self.places[index].into())
    }

    /// What is not finite counts as 0, and so does all of an empty sample.
    fn read(&self, index: usize, row: &mut [f32]) {
        if self.span.is_empty() {
            return row.fill(0.0);
        }
        let head =
            Head { head: self.first.head + usize::from(self.places[index]) % self.heads, ..self.first };
        self.tensor.read(head, self.token(index), row);
        row.iter_mut().for_each(|value| *value = if value.is_finite() { *value } else { 0.0 });
    }

    pub fn for_each(&self, mut visit: impl FnMut(usize, &[f32])) {
        let row = &mut [0.0; MAX_HEAD_DIM][..self.tensor.shape()[3]];
        for index in 0..SAMPLED_TOKENS {
            self.read(index, row);
            visit(index, row);
        }
    }

    pub fn mean(&self) -> Channels {
        self.mean_about(&[0.0; MAX_HEAD_DIM], |value| value)
    }

    /// Each channel's mean of `measure(value − centre)`.
    pub fn mean_about(&self, centre: &Channels, measure: impl Fn(f32) -> f32) -> Channels {
        let mut sums = [0.0; MAX_HEAD_DIM];
        self.for_each(|_, row| {
            for ((sum, value), centre) in sums.iter_mut().zip(row).zip(centre) {
                *sum += measure(value - centre);
            }
        });
        sums.map(|sum| sum / SAMPLED_TOKENS as f32)
    }
}

fn sampled_queries(spec: &Spec, batch: usize) -> Range<usize> {
    let keys = spec.key_blocks(batch).body;
    if spec.shape().queries == spec.shape().keys && !keys.is_empty() {
        keys
    } else {
        spec.query_blocks().body
    }
}
