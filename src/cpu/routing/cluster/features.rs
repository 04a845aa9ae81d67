//! Describing each token by its logits against the probes, as bytes.

use super::Sequence;
use crate::cpu::aligned::Aligned;
use crate::cpu::host::{Head, KeyMask, Tensor};
use crate::cpu::sample::Channels;
use crate::cpu::simd::{FEATURES, Features, Kernels};
use crate::error::Result;
use crate::methods::cluster::{
    FEATURE_DEVIATION, FEATURE_LIMIT, PROBE_LIMIT, SAMPLED_TOKENS, TOKEN_DEVIATION, TOKEN_LIMIT,
};
use crate::shape::MAX_HEAD_DIM;

const _: () = assert!(FEATURES == SAMPLED_TOKENS);

/// Where tokens are read. One that is masked counts as the sample's centre.
pub(super) type Source<'a> = (&'a Tensor, Head, KeyMask<'a>);

/// Tokens per product: few enough to stay in the first-level cache.
const ROWS: usize = 16;

/// Adding this to a small number rounds it to the nearest integer, and leaves that in the low bits.
const ROUND: f32 = 12_582_912.0;

/// [`ROUND`] plus the nearest integer within ±`limit`. NaN gives −`limit`.
#[inline(always)]
fn quantised(value: f32, limit: f32) -> f32 {
    let above = if value > -limit { value } else { -limit };
    (if above < limit { above } else { limit }) + ROUND
}

fn gain_for(target: f32, size: f32) -> f32 {
    if size > 0.0 { target / size } else { 0.0 }
}

/// One thread's calibration for the sequence that it is working on, and its scratch.
pub(super) struct Describer {
    sequence: Option<usize>,
    dim: usize,
    centres: Channels,
    gains: Channels,
    feature_gain: f32,
    /// `[pair of channels][probe]`.
    probes: Aligned<[[i16; 2]; FEATURES]>,
    /// Rounded tokens.
    rows: Aligned<i16>,
    logits: Aligned<[i32; FEATURES]>,
}

impl Describer {
    pub fn new(dim: usize) -> Result<Self> {
        Ok(Self {
            sequence: None,
            dim,
            centres: [0.0; MAX_HEAD_DIM],
            gains: [0.0; MAX_HEAD_DIM],
            feature_gain: 0.0,
            probes: Aligned::zeros(&[dim / 2])?,
            rows: Aligned::zeros(&[SAMPLED_TOKENS, dim])?,
            logits: Aligned::zeros(&[SAMPLED_TOKENS])?,
        })
    }

    pub fn forget(&mut self) {
        self.sequence = None;
    }

    /// Fills `features` for consecutive tokens of the `index`th sequence.
    pub fn describe<'a>(
        &mut self,
        kernels: &Kernels,
        index: usize,
        sequence: impl Fn(usize) -> Sequence<'a>,
        source: Source,
        first_token: usize,
        features: &mut [Features],
    ) {
        if self.sequence.replace(index) != Some(index) {
            self.calibrate(kernels, &sequence(index), source);
        }
        let gain = self.feature_gain;
        kernels.vectorised(
            #[inline(always)]
            || {
                for (first, features) in (first_token..).step_by(ROWS).zip(features.chunks_mut(ROWS)) {
                    self.load(source, first..first + features.len());
                    let logits = self.logits(kernels, features.len());
                    for (features, logits) in features.iter_mut().zip(logits) {
                        for (feature, &logit) in features.iter_mut().zip(logits) {
                            *feature = quantised(logit as f32 * gain, FEATURE_LIMIT).to_bits() as i8;
                        }
                    }
                }
            },
        );
    }

    fn calibrate(
        &mut self,
        kernels: &Kernels,
        Sequence { tokens, probes, centres_probes }: &Sequence,
        source: Source,
    ) {
        self.centres = tokens.mean();
        let deviations = tokens.mean_about(&self.centres, f32::abs);
        self.gains = deviations.map(|deviation| gain_for(TOKEN_DEVIATION, deviation));

        let probe_centres = if *centres_probes { probes.mean() } else { [0.0; MAX_HEAD_DIM] };
        let scaled =
            |channel: usize, row: &[f32]| (row[channel] - probe_centres[channel]) * deviations[channel];
        let mut peak = 0.0;
        probes.for_each(|_, row| {
            peak = (0..row.len()).fold(peak, |peak, channel| scaled(channel, row).abs().max(peak))
        });
        let gain = gain_for(PROBE_LIMIT, peak);
        probes.for_each(|index, row| {
            for (pair, probes) in self.probes.iter_mut().enumerate() {
                probes[index] = [0, 1]
                    .map(|half| quantised(scaled(2 * pair + half, row) * gain, PROBE_LIMIT).to_bits() as i16);
            }
        });

        self.rows.fill(0);
        self.load(source, tokens.tokens());
        // In units of 16, the sum of 4096 logits fits 32 bits.
        let logits = self.logits(kernels, SAMPLED_TOKENS).as_flattened();
        let size: u32 = logits.iter().map(|logit| logit.unsigned_abs() / 16).sum();
        self.feature_gain = gain_for(FEATURE_DEVIATION * (SAMPLED_TOKENS.pow(2) / 16) as f32, size as f32);
    }

    #[inline(always)]
    fn load(&mut self, (from, head, mask): Source, tokens: impl Iterator<Item = usize>) {
        let floats = &mut [0.0; MAX_HEAD_DIM][..self.dim];
        for (token, row) in tokens.zip(self.rows.chunks_exact_mut(self.dim)) {
            if !mask.keeps(token) {
                row.fill(0);
                continue;
            }
            from.read(head, token, floats);
            for (((rounded, value), centre), gain) in
                row.iter_mut().zip(&*floats).zip(&self.centres).zip(&self.gains)
            {
                *rounded = quantised((value - centre) * gain, TOKEN_LIMIT).to_bits() as i16;
            }
        }
    }

    /// The logits of the first `count` loaded tokens.
    fn logits(&mut self, kernels: &Kernels, count: usize) -> &[[i32; FEATURES]] {
        kernels.probe_logits(
            self.rows.as_chunks().0,
            &self.probes,
            &mut self.logits[..count.next_multiple_of(4)],
        );
        &self.logits[..count]
    }
}
