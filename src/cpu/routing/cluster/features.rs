//! Describing each token by its logits against the probes, as bytes.

use super::Sequence;
use crate::cpu::aligned::Aligned;
use crate::cpu::host::{Head, KeyMask, Tensor};
use crate::cpu::row_format::{IN_ORDER, put_lane};
use crate::cpu::sample::Channels;
use crate::cpu::simd::{Kernels, MAX_LANES, Matrix};
use crate::error::Result;
use crate::methods::cluster::{
    FEATURE_DEVIATION, FEATURE_LIMIT, PROBE_LIMIT, SAMPLED_TOKENS, TOKEN_DEVIATION, TOKEN_LIMIT,
};
use crate::shape::MAX_HEAD_DIM;

/// One cache line per token.
pub(super) type Features = [i8; SAMPLED_TOKENS];

/// Where tokens are read. One that is masked counts as the sample's centre.
pub(super) type Source<'a> = (&'a Tensor, Head, KeyMask<'a>);

/// Tokens per product: a multiple of the micro-kernel's six, and few enough to stay in the first-level cache.
const ROWS: usize = 24;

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
    /// Strips with a lane for each probe.
    probes: Aligned<f32>,
    /// Rounded tokens, each followed by a bias of 0.
    rows: Aligned<f32>,
    logits: Aligned<f32>,
}

impl Describer {
    pub fn new(dim: usize) -> Result<Self> {
        Ok(Self {
            sequence: None,
            dim,
            centres: [0.0; MAX_HEAD_DIM],
            gains: [0.0; MAX_HEAD_DIM],
            feature_gain: 0.0,
            probes: Aligned::zeros(&[SAMPLED_TOKENS, dim])?,
            rows: Aligned::zeros(&[SAMPLED_TOKENS, dim + 8])?,
            logits: Aligned::zeros(&[SAMPLED_TOKENS, MAX_LANES])?,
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
        let (lanes, gain) = (kernels.lanes, self.feature_gain);
        kernels.vectorised(
            #[inline(always)]
            || {
                for (first, features) in (first_token..).step_by(ROWS).zip(features.chunks_mut(ROWS)) {
                    self.load(source, first..first + features.len());
                    for strip in 0..SAMPLED_TOKENS / lanes {
                        let logits = self.logits(kernels, strip, features.len());
                        for (features, logits) in features.iter_mut().zip(logits.chunks_exact(lanes)) {
                            let bytes = features[strip * lanes..].as_chunks_mut::<8>().0;
                            for (bytes, logits) in bytes.iter_mut().zip(logits.as_chunks::<8>().0) {
                                *bytes = logits
                                    .map(|logit| quantised(logit * gain, FEATURE_LIMIT).to_bits() as i8);
                            }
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
        let lanes = kernels.lanes;
        let probe = &mut [0.0; MAX_HEAD_DIM][..self.dim];
        probes.for_each(|index, row| {
            for (channel, value) in probe.iter_mut().enumerate() {
                *value = (row[channel] - probe_centres[channel]) * deviations[channel];
            }
            put_lane(&mut self.probes[index / lanes * lanes * self.dim..], lanes, index % lanes, probe, 1.0);
        });
        let gain = gain_for(PROBE_LIMIT, self.probes.iter().fold(0.0, |peak, value| value.abs().max(peak)));
        self.probes.iter_mut().for_each(|value| *value = quantised(*value * gain, PROBE_LIMIT) - ROUND);

        self.rows.fill(0.0);
        self.load(source, tokens.tokens());
        // In units of 16, the sum of 4096 logits fits 32 bits.
        let mut size = 0;
        for strip in 0..SAMPLED_TOKENS / lanes {
            let logits = self.logits(kernels, strip, SAMPLED_TOKENS);
            size += logits.iter().map(|logit| logit.abs() as u32 / 16).sum::<u32>();
        }
        self.feature_gain = gain_for(FEATURE_DEVIATION * (SAMPLED_TOKENS.pow(2) / 16) as f32, size as f32);
    }

    #[inline(always)]
    fn load(&mut self, (from, head, mask): Source, tokens: impl Iterator<Item = usize>) {
        for (token, row) in tokens.zip(self.rows.chunks_exact_mut(self.dim + 8)) {
            let row = &mut row[..self.dim];
            if !mask.keeps(token) {
                row.fill(0.0);
                continue;
            }
            from.read(head, token, row);
            for ((value, centre), gain) in row.iter_mut().zip(&self.centres).zip(&self.gains) {
                *value = quantised((*value - centre) * gain, TOKEN_LIMIT) - ROUND;
            }
        }
    }

    /// The logits of the first `count` loaded tokens against one strip of probes.
    fn logits(&mut self, kernels: &Kernels, strip: usize, count: usize) -> &[f32] {
        let rows = Matrix { data: &self.rows, stride: self.dim + 8, width: self.dim };
        let probes = &self.probes[strip * kernels.lanes * self.dim..];
        let logits = &mut self.logits[..count * kernels.lanes];
        kernels.logits(rows, &IN_ORDER[..count], probes, logits, &mut [0.0; MAX_LANES]);
        logits
    }
}
