//! Prism's calibration and its top-p rule.

use super::rank::{index_of, rank};
use crate::cpu::routes::keep;
use crate::methods::prism::Prism;
use crate::shape::MAX_HEAD_DIM;

/// The floor on the root mean square of whole vectors.
const RMS_FLOOR: f64 = 1e-6;

/// For each band, the factor on every channel of the queries: 0 outside the band, and 1 / (τ·√width) inside,
/// times the ratio of `scale` to the usual one. It is not finite for a band with no energy.
pub(crate) fn band_weights(
    prism: &Prism,
    scale: f32,
    means: [&[f32]; 2],
    stride: usize,
    weights: &mut [f32],
) {
    let dim = weights.len() / 2;
    let energies = means.map(|means| {
        let (mut energy, rows) = ([0.0f64; MAX_HEAD_DIM], (means.len() / stride) as f64);
        for mean in means.chunks(stride) {
            energy
                .iter_mut()
                .zip(&mean[..dim])
                .for_each(|(sum, &value)| *sum += f64::from(value).powi(2) / rows);
        }
        energy
    });
    for (band, weights) in [prism.bands.high(), prism.bands.low()].into_iter().zip(weights.chunks_mut(dim)) {
        let width = band.len() as f64;
        let share = |energy: &[f64; MAX_HEAD_DIM]| {
            let band_rms = (band.iter().map(|&channel| energy[channel]).sum::<f64>() / width).sqrt();
            band_rms / (energy.iter().sum::<f64>() / dim as f64).sqrt().max(RMS_FLOOR)
        };
        let shares = share(&energies[0]) * share(&energies[1]);
        let temperature =
            if prism.calibrate || shares == 0.0 { (width / dim as f64).sqrt() * shares } else { 1.0 };
        let weight = f64::from(scale) * (dim as f64 / width).sqrt() / temperature;
        weights.fill(0.0);
        band.iter().for_each(|&channel| weights[channel] = weight as f32);
    }
}

/// Keeps the heaviest of `blocks` while the share of mass before them is below `top_p`.
pub(crate) fn keep_top_p(
    blocks: usize,
    mass: impl Fn(usize) -> f32,
    top_p: f64,
    ranks: &mut Vec<u64>,
    row: &mut [u32],
) {
    ranks.clear();
    ranks.extend((0..blocks).map(|block| rank(mass(block), block)));
    ranks.sort_unstable();
    let wanted = top_p * (0..blocks).map(|block| f64::from(mass(block))).sum::<f64>();
    let mut before = 0.0;
    for block in ranks.iter().map(|&rank| index_of(rank)) {
        if before < wanted {
            keep(row, block);
        }
        before += f64::from(mass(block));
    }
}

/// Adds the forced blocks, and leaves no row empty.
pub(crate) fn keep_forced(prism: &Prism, query_block: usize, key_blocks: usize, row: &mut [u32]) {
    if key_blocks == 0 {
        return;
    }
    if prism.force_first {
        keep(row, 0);
    }
    if (prism.force_diagonal && query_block < key_blocks) || row.iter().all(|&word| word == 0) {
        keep(row, query_block.min(key_blocks - 1));
    }
}
