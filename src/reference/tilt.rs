//! The tail that is expanded about the mean query, and the error that it is expected to make.

use super::problem::Problem;
use super::row::{Centroid, Term, dot, mean, unmasked};
use crate::methods::cluster::{SAMPLED_TOKENS, median_places, sampled};

/// The mean and variances of the sampled queries of one key head, with the scale applied.
pub(super) struct Anchor {
    pub mean: Vec<f64>,
    variances: Vec<f64>,
}

impl Problem {
    pub(super) fn anchor(&self, batch: usize, head: usize) -> Anchor {
        let [_, heads, tokens, dim] = self.q.shape;
        let (group, mut body) = (heads / self.k.shape[1], self.settings.text.body(tokens));
        if tokens == self.k.shape[2] && body.contains(&self.key_length(batch).wrapping_sub(1)) {
            body.end = self.key_length(batch);
        }
        let query = |index: usize| -> Vec<f64> {
            let place = if body.is_empty() { body.end } else { sampled(&body, SAMPLED_TOKENS, index) };
            let is_padding = |token| tokens == self.k.shape[2] && self.is_masked(batch, token);
            let Some(token) = (place..body.end).chain(body.start..place).find(|&token| !is_padding(token))
            else {
                return vec![0.0; dim];
            };
            let row = self.q.row(batch, self.kv_head(head) * group + index % group, token);
            row.iter().map(|&value| if value.is_finite() { value } else { 0.0 }).collect()
        };
        let mut sample = without_outliers((0..SAMPLED_TOKENS).map(query).collect());
        sample.iter_mut().flatten().for_each(|value| *value *= self.scale);
        let centre = mean(sample.iter().map(Vec::as_slice), dim);
        let squares: Vec<Vec<f64>> = sample.iter().map(|row| squared_offsets(row, &centre)).collect();
        Anchor { variances: mean(squares.iter().map(Vec::as_slice), dim), mean: centre }
    }
}

fn ascending(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

fn without_outliers(sample: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
    let median = |channel: usize| {
        let mut values = median_places().map(|place| sample[place][channel]).to_vec();
        while values.len() > 1 {
            values = values.chunks(3).map(|three| ascending(three.iter().copied())[1]).collect();
        }
        values[0]
    };
    let medians: Vec<f64> = (0..sample[0].len()).map(median).collect();
    let size = |row: &Vec<f64>| row.iter().zip(&medians).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    let limit = 3.0 * ascending(sample.iter().map(size))[47];
    let usual = |index| sample.iter().cycle().skip(index).find(|row| limit == 0.0 || size(row) <= limit);
    (0..sample.len()).filter_map(usual).cloned().collect()
}

fn squared_offsets(row: &[f64], centre: &[f64]) -> Vec<f64> {
    row.iter().zip(centre).map(|(value, centre)| (value - centre).powi(2)).collect()
}

/// One group of keys, as the tilted tail sees it.
pub(super) struct TiltedGroup {
    pub centroid: Centroid,
    /// Each key's factor in the first-order matrix.
    pub weights: Vec<f64>,
    /// The logarithm of what turns the group's mass into its error.
    pub log_spread: f64,
}

impl Anchor {
    /// Its weights are those of the keys that are not masked.
    pub fn tilt(&self, group: &[Term]) -> TiltedGroup {
        let group = &unmasked(group);
        if group.is_empty() {
            let zeros = vec![0.0; self.mean.len()];
            let centroid = Centroid { key: zeros.clone(), value: zeros, bias: f64::NEG_INFINITY };
            return TiltedGroup { centroid, weights: Vec::new(), log_spread: 0.0 };
        }
        let logits: Vec<f64> = group.iter().map(|term| dot(&self.mean, term.key) + term.bias).collect();
        let max = logits.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let log_mass = max + logits.iter().map(|logit| (logit - max).exp()).sum::<f64>().ln();
        let shares: Vec<f64> = logits.iter().map(|logit| (logit - log_mass).exp()).collect();
        let blend = |of: &dyn Fn(&Term, usize) -> f64| -> Vec<f64> {
            let channel = |channel| {
                let values = || group.iter().map(|term| of(term, channel));
                let sum: f64 = values().zip(&shares).map(|(value, share)| share * value).sum();
                // The shares sum to 1 only roughly, which would give equal rows a spread above the floor.
                if values().all(|value| value == of(&group[0], channel)) {
                    of(&group[0], channel)
                } else {
                    sum
                }
            };
            (0..self.mean.len()).map(channel).collect()
        };
        let key = blend(&|term, channel| term.key[channel]);
        let value = blend(&|term, channel| term.value[channel]);

        let count = group.len() as f64;
        let key_spreads: Vec<f64> =
            group.iter().map(|term| dot(&self.variances, &squared_offsets(term.key, &key))).collect();
        let value_spread: f64 = group.iter().flat_map(|term| squared_offsets(term.value, &value)).sum();
        let spread = dot(&shares, &key_spreads);
        let bias = log_mass - dot(&self.mean, &key) + 0.9 * ((1.0 + spread).sqrt() - 1.0);
        TiltedGroup {
            centroid: Centroid { key, value, bias },
            weights: shares.iter().map(|share| share * count / (1.0 + spread)).collect(),
            log_spread: [key_spreads.iter().sum(), value_spread]
                .map(|sum| (sum / count + 1e-30).ln())
                .iter()
                .sum(),
        }
    }
}
