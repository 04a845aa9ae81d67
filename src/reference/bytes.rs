//! The twin of [`Precision::Int8`](crate::Precision::Int8): attention whose four operands have 8 bits, in f64.
//!
//! Each query, key and value is rounded to steps of 1/127 of its own largest element. Each weight, times its value's
//! largest element, is rounded to steps of 1/255 of the largest such product among 64 keys. The sum that normalises
//! them is not rounded. A kernel also centres, balances and rotates its rows, which only aims at smaller steps.
//!
//! The steps lie at a pseudo-random offset. Otherwise small whole numbers would come out exact here, by a luck that
//! a kernel which rotates them does not have.

use super::row::Term;

pub(super) struct Bytes {
    seed: u64,
    pub query: Vec<f64>,
    keys: Vec<f64>,
    values: Vec<f64>,
}

fn peak(row: &[f64]) -> f64 {
    row.iter().fold(0.0, |peak, value| value.abs().max(peak))
}

/// `value` on a grid of `step`, whose offset follows from `seed` and the value itself.
fn on_grid(value: f64, step: f64, seed: u64) -> f64 {
    let mixed = (value.to_bits() ^ seed).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let offset =
        ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 11) as f64 / (1u64 << 53) as f64;
    if step > 0.0 { ((value / step + offset).round() - offset) * step } else { value }
}

impl Bytes {
    pub fn new(seed: usize, query: &[f64], terms: &[Term]) -> Self {
        let seed = (seed as u64 + 1).wrapping_mul(0x94d0_49bb_1331_11eb);
        let rounded = |rows: &mut dyn Iterator<Item = &[f64]>| {
            let mut all = Vec::new();
            for row in rows {
                let step = peak(row) / 127.0;
                all.extend(row.iter().map(|&value| on_grid(value, step, seed)));
            }
            all
        };
        Self {
            seed,
            query: rounded(&mut std::iter::once(query)),
            keys: rounded(&mut terms.iter().map(|term| term.key)),
            values: rounded(&mut terms.iter().map(|term| term.value)),
        }
    }

    /// The terms that this was made from, rounded.
    pub fn terms(&self, terms: &[Term]) -> Vec<Term<'_>> {
        let rows = self.keys.chunks(self.query.len()).zip(self.values.chunks(self.query.len()));
        rows.zip(terms).map(|((key, value), term)| Term { key, value, bias: term.bias }).collect()
    }

    pub fn weights(&self, masses: &[f64]) -> Vec<f64> {
        let sizes: Vec<f64> = self.values.chunks(self.query.len()).map(peak).collect();
        let mut weights = Vec::new();
        for (masses, sizes) in masses.chunks(64).zip(sizes.chunks(64)) {
            let step =
                masses.iter().zip(sizes).fold(0.0, |top: f64, (mass, size)| top.max(mass * size)) / 255.0;
            let rounded =
                |(&mass, &size)| if size > 0.0 { on_grid(mass, step / size, self.seed) } else { mass };
            weights.extend(masses.iter().zip(sizes).map(rounded));
        }
        weights
    }
}
