//! The samples of tokens that clustering, the tilted tail and quantising take, as [`crate::methods::cluster`] defines them.

use std::array;
use std::ops::Range;

use super::host::{Head, KeyMask, Operands, Tensor};
use crate::methods::cluster::{OUTLIER_FACTOR, SAMPLED_TOKENS, median_places, sampled};
use crate::shape::MAX_HEAD_DIM;
use crate::spec::Spec;

/// One value per channel; those past the head dimension are 0.
pub(crate) type Channels = [f32; MAX_HEAD_DIM];

/// Tokens of one head, or of several that take turns.
#[derive(Clone, Copy)]
pub(crate) struct Sample<'a> {
    pub tensor: &'a Tensor,
    pub first: Head,
    /// At each place a head, counted from the first, and a token. An empty sample has none.
    places: Option<[(u32, u32); SAMPLED_TOKENS]>,
}

impl<'a> Sample<'a> {
    /// Of the queries, less text, that a key head serves.
    pub fn of_group(spec: &Spec, operands: &'a Operands, kv_head: Head) -> Self {
        Self::of_group_in(spec, operands, kv_head, sampled_queries(spec, kv_head.batch))
    }

    /// Likewise with the text.
    pub fn of_whole_group(spec: &Spec, operands: &'a Operands, kv_head: Head) -> Self {
        let end = if is_self_attention(spec) { spec.key_length(kv_head.batch) } else { spec.shape().queries };
        Self::of_group_in(spec, operands, kv_head, 0..end)
    }

    fn of_group_in(spec: &Spec, operands: &'a Operands, kv_head: Head, span: Range<usize>) -> Self {
        let heads = spec.shape().group();
        let first = Head { head: kv_head.head * heads, ..kv_head };
        Self::new(&operands.q, (first, heads), span, query_mask(spec, operands, kv_head.batch))
    }

    pub fn of_queries(spec: &Spec, operands: &'a Operands, head: Head) -> Self {
        Self::new(
            &operands.q,
            (head, 1),
            sampled_queries(spec, head.batch),
            query_mask(spec, operands, head.batch),
        )
    }

    pub fn of_keys(spec: &Spec, operands: &'a Operands, kv_head: Head) -> Self {
        Self::new(
            &operands.k,
            (kv_head, 1),
            spec.key_blocks(kv_head.batch).body,
            operands.key_mask(kv_head.batch),
        )
    }

    /// Spread evenly over `tokens`, outliers and all.
    pub fn among(tensor: &'a Tensor, head: Head, mut tokens: impl Iterator<Item = usize> + Clone) -> Self {
        let (ranks, mut passed, mut token) = (0..tokens.clone().count(), 0, 0);
        let place = |index| {
            let rank = sampled(&ranks, SAMPLED_TOKENS, index);
            if rank >= passed {
                token = tokens.nth(rank - passed).unwrap_or(token);
                passed = rank + 1;
            }
            (0, token as u32)
        };
        Self { tensor, first: head, places: (!ranks.is_empty()).then(|| array::from_fn(place)) }
    }

    /// The same tokens of a tensor of the same shape.
    pub fn of(self, tensor: &'a Tensor) -> Self {
        Self { tensor, ..self }
    }

    fn new(tensor: &'a Tensor, (first, heads): (Head, usize), span: Range<usize>, mask: KeyMask) -> Self {
        let places = span.clone().find(|&token| mask.keeps(token)).map(|first_kept| {
            array::from_fn(|index| {
                let kept = (sampled(&span, SAMPLED_TOKENS, index)..span.end).find(|&token| mask.keeps(token));
                ((index % heads) as u32, kept.unwrap_or(first_kept) as u32)
            })
        });
        Self { tensor, first, places }.without_outliers()
    }

    pub fn without_outliers(self) -> Self {
        let (median, mut sizes) = (self.rough_median(&median_places()), [0; SAMPLED_TOKENS]);
        // Floats that are not negative are ordered as their bits are, and a maximum of integers vectorises.
        self.for_each(|index, row| {
            let distances = row.iter().zip(&median).map(|(value, median)| (value - median).abs().to_bits());
            sizes[index] = distances.fold(0, u32::max);
        });
        let mut ranked = sizes;
        let quartile = f32::from_bits(*ranked.select_nth_unstable(SAMPLED_TOKENS * 3 / 4 - 1).1);
        // Where most tokens are equal, only the others say anything.
        let is_usual =
            |&place: &usize| quartile == 0.0 || f32::from_bits(sizes[place]) <= OUTLIER_FACTOR * quartile;
        let next_usual = |index| (index..SAMPLED_TOKENS).chain(0..index).find(is_usual).unwrap_or(index);
        Self { places: self.places.map(|places| array::from_fn(|index| places[next_usual(index)])), ..self }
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

    pub fn tokens(&self) -> impl Iterator<Item = usize> {
        self.places.iter().flatten().map(|&(_, token)| token as usize)
    }

    /// What is not finite counts as 0, and so does all of an empty sample.
    fn read(&self, index: usize, row: &mut [f32]) {
        let Some((head, token)) = self.places.as_ref().map(|places| places[index]) else {
            return row.fill(0.0);
        };
        self.tensor.read(Head { head: self.first.head + head as usize, ..self.first }, token as usize, row);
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

/// Whether queries and keys are taken to be the same tokens, so that padding is not sampled on either side.
fn is_self_attention(spec: &Spec) -> bool {
    spec.shape().queries == spec.shape().keys
}

fn query_mask<'a>(spec: &Spec, operands: &'a Operands, batch: usize) -> KeyMask<'a> {
    if is_self_attention(spec) { operands.key_mask(batch) } else { KeyMask(None) }
}

fn sampled_queries(spec: &Spec, batch: usize) -> Range<usize> {
    let keys = spec.key_blocks(batch).body;
    if is_self_attention(spec) && !keys.is_empty() { keys } else { spec.query_blocks().body }
}
