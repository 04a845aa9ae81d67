//! Axial rotary position encoding, and Lumina's scalings of it for larger canvases.
//!
//! Paper: Zhuo et al., "Lumina-Next: Making Lumina-T2X Stronger and Faster with Next-DiT", Eqs. 2–3 (the axes) and
//! Section 2.2 (the scalings).

use std::f64::consts::TAU;

use candle_core::Tensor;
use dit_kernels::{Bands, Rope};

use crate::error::{Result, require};

/// How an axis that is `s` times its trained length slows its rotary pairs.
///
/// Pair `d` of `P`, counted from 1, turns `s^min(d / (P · u₀), 1)` times slower. The choices differ in `u₀`.
///
/// It follows Zhuo et al., "Lumina-Next: Making Lumina-T2X Stronger and Faster with Next-DiT".
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RopeScaling {
    /// No pair is slowed, so the model meets positions that it has never seen.
    #[default]
    None,
    /// Every pair is slowed by `s`.
    Interpolation,
    /// `u₀ = 1`: only the slowest pair is slowed fully.
    Ntk,
    /// Pairs whose wavelength exceeds the trained length are slowed fully.
    FrequencyAware,
    /// From interpolation at noise to NTK at data.
    TimeAware,
}

/// One rotating pair of adjacent channels.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Pair {
    /// 0 for rows, 1 for columns, and `None` for an axis that images do not have.
    axis: Option<usize>,
    /// Its place among the `count` pairs of its axis, from the fastest.
    index: usize,
    count: usize,
}

/// A model's assignment of channels to axes and frequencies.
#[derive(Debug, Clone, PartialEq)]
pub struct Rotary {
    base: f64,
    pairs: Vec<Pair>,
}

/// The tokens of a canvas and of the training size, and how positions are scaled from one to the other.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stretch {
    pub scaling: RopeScaling,
    pub native: [usize; 2],
    pub grid: [usize; 2],
}

/// The angle that each pair turns per row and per column.
pub(crate) type Frequencies = Vec<[f64; 2]>;

impl Rotary {
    /// Pairs take rows and columns in turn.
    pub fn alternating(base: f64, head_dim: usize) -> Self {
        let pair = |pair| Pair { axis: Some(pair % 2), index: pair / 2, count: head_dim / 4 };
        Self { base, pairs: (0..head_dim / 2).map(pair).collect() }
    }

    /// Each axis has a run of channels: first one that images do not use, then rows, then columns.
    pub fn consecutive(base: f64, channels: [usize; 3]) -> Self {
        let pairs = [None, Some(0), Some(1)].into_iter().zip(channels).flat_map(|(axis, channels)| {
            (0..channels / 2).map(move |index| Pair { axis, index, count: channels / 2 })
        });
        Self { base, pairs: pairs.collect() }
    }

    pub(crate) fn base(&self) -> f64 {
        self.base
    }

    /// The channels of a head.
    pub fn head_dim(&self) -> usize {
        2 * self.pairs.len()
    }

    /// Prism's bands: the fastest half and the slowest three quarters of each axis.
    pub fn bands(&self) -> Result<Bands> {
        let channels = |within: fn(&Pair) -> bool| -> Vec<usize> {
            (0..self.head_dim()).filter(|channel| within(&self.pairs[channel / 2])).collect()
        };
        let high = channels(|pair| 2 * pair.index < pair.count);
        let low = channels(|pair| pair.index >= pair.count / 4);
        Ok(Bands::new(Rope::Interleaved, self.head_dim(), &high, &low)?)
    }

    /// `progress` runs from 0 at noise to 1 at data.
    pub(crate) fn frequencies(&self, stretch: Stretch, progress: f64) -> Result<Frequencies> {
        let frequency = |pair: &Pair| {
            let mut angles = [0.0; 2];
            if let Some(axis) = pair.axis {
                let factor = (stretch.grid[axis] as f64 / stretch.native[axis] as f64).max(1.0);
                let fully_slowed =
                    self.first_fully_slowed(stretch.scaling, stretch.native[axis], progress)?;
                let share = ((pair.index + 1) as f64 / pair.count as f64 / fully_slowed).min(1.0);
                angles[axis] = self.base.powf(-(pair.index as f64) / pair.count as f64) / factor.powf(share);
            }
            Ok(angles)
        };
        self.pairs.iter().map(frequency).collect()
    }

    /// The `u₀` of [`RopeScaling`].
    fn first_fully_slowed(&self, scaling: RopeScaling, native: usize, progress: f64) -> Result<f64> {
        let head_dim = self.head_dim() as f64;
        Ok(match scaling {
            RopeScaling::None => f64::INFINITY,
            RopeScaling::Interpolation => 0.0,
            RopeScaling::Ntk => 1.0,
            RopeScaling::FrequencyAware => {
                let expected = "more than 2π tokens for frequency-aware scaling";
                require(native as f64 > TAU, "the trained length", native, expected)?;
                (native as f64 / TAU).log(self.base).min(1.0)
            }
            RopeScaling::TimeAware => ((head_dim - 1.0) * progress + 1.0) / head_dim,
        })
    }
}

/// The positions of `text` tokens, at the origin, and then those of a grid.
pub(crate) fn positions(text: usize, [rows, columns]: [usize; 2]) -> Vec<[f64; 2]> {
    let image = (0..rows * columns).map(|token| [token / columns, token % columns].map(|place| place as f64));
    std::iter::repeat_n([0.0; 2], text).chain(image).collect()
}

/// The cosines and sines for a list of positions.
pub(crate) struct Rotation {
    cos: Tensor,
    sin: Tensor,
}

impl Rotation {
    /// `frequencies` holds one set for the whole batch, or one for each row. The tables take the type of `like`.
    pub fn new(frequencies: &[Frequencies], positions: &[[f64; 2]], like: &Tensor) -> Result<Self> {
        let mut cos = Vec::new();
        let mut sin = Vec::new();
        for (pairs, [row, column]) in
            frequencies.iter().flat_map(|pairs| positions.iter().map(move |at| (pairs, at)))
        {
            for [per_row, per_column] in pairs {
                let (sine, cosine) = (row * per_row + column * per_column).sin_cos();
                cos.push(cosine as f32);
                sin.push(sine as f32);
            }
        }
        let table = |values| {
            let table = Tensor::from_vec(values, (frequencies.len(), positions.len(), ()), like.device())?;
            table.squeeze(0)?.to_dtype(like.dtype())
        };
        Ok(Self { cos: table(cos)?, sin: table(sin)? })
    }

    /// The rotation that undoes this one.
    pub fn inverse(&self) -> Result<Self> {
        Ok(Self { cos: self.cos.clone(), sin: self.sin.neg()? })
    }

    /// The rotation of the tokens that `[batch, count]` indices name. All rows must share their frequencies.
    pub fn select(&self, tokens: &Tensor) -> Result<Self> {
        let (batch, count) = tokens.dims2()?;
        let rows =
            |table: &Tensor| table.index_select(&tokens.flatten_all()?, 0)?.reshape((batch, count, ()));
        Ok(Self { cos: rows(&self.cos)?, sin: rows(&self.sin)? })
    }

    /// Rotates `[batch, tokens, heads, head_dim]` into `[batch, heads, tokens, head_dim]`.
    pub fn apply(&self, x: &Tensor) -> Result<Tensor> {
        Ok(candle_nn::rotary_emb::rope_i(&x.transpose(1, 2)?.contiguous()?, &self.cos, &self.sin)?)
    }
}

#[cfg(test)]
mod tests {
    use candle_core::Device;

    use super::RopeScaling::{FrequencyAware, Interpolation, Ntk, TimeAware};
    use super::*;
    use crate::noise::Seed;
    use crate::rows::mean_squares;

    fn table(scaling: RopeScaling, grid: [usize; 2], progress: f64) -> Frequencies {
        Rotary::alternating(100.0, 32)
            .frequencies(Stretch { scaling, native: [16, 16], grid }, progress)
            .unwrap()
    }

    #[test]
    fn scalings_lie_between_none_and_interpolation() {
        let plain = table(RopeScaling::None, [48, 16], 0.0);
        for scaling in [Interpolation, Ntk, FrequencyAware, TimeAware] {
            assert_eq!(table(scaling, [16, 8], 0.4), plain);
            let scaled = table(scaling, [48, 16], 0.4);
            for (scaled, plain) in scaled.iter().zip(&plain) {
                assert!(plain[0] / 3.0 <= scaled[0] && scaled[0] <= plain[0] && scaled[1] == plain[1]);
            }
            assert_eq!(scaled[14][0], plain[14][0] / 3.0);
        }
    }

    #[test]
    fn time_aware_scaling_slides_from_interpolation_to_ntk() {
        assert_eq!(table(TimeAware, [48, 32], 0.0), table(Interpolation, [48, 32], 0.0));
        assert_eq!(table(TimeAware, [48, 32], 1.0), table(Ntk, [48, 32], 0.0));
        assert_eq!(table(Ntk, [32, 32], 0.0)[0][0], 1.0 / 2f64.powf(1.0 / 8.0));
    }

    #[test]
    fn frequency_aware_scaling_needs_a_whole_wavelength() {
        let stretch = Stretch { scaling: FrequencyAware, native: [6, 6], grid: [12, 12] };
        assert!(Rotary::alternating(100.0, 32).frequencies(stretch, 0.0).is_err());
    }

    #[test]
    fn rotation_keeps_pair_norms_and_logits_depend_on_offsets_alone() -> Result<()> {
        let x = Seed(1).start(&[1, 12, 1, 32], &Device::Cpu)?;
        let rotated = |[down, right]: [f64; 2]| {
            let moved: Vec<_> =
                positions(0, [3, 4]).iter().map(|[row, column]| [row + down, column + right]).collect();
            Rotation::new(&[table(Ntk, [32, 32], 0.0)], &moved, &x)?.apply(&x)
        };
        let gap = |a: Tensor, b: Tensor| {
            Ok::<_, crate::Error>(mean_squares(&(a - b)?.reshape((1, ()))?)?[0].sqrt())
        };
        let logits = |x: &Tensor| x.matmul(&x.t()?);
        let pair_norms = |x: &Tensor| x.reshape(((), 2))?.sqr()?.sum(1);
        let here = rotated([0.0, 0.0])?;
        assert!(gap(pair_norms(&here)?, pair_norms(&x)?)? < 1e-5);
        assert!(gap(logits(&here)?, logits(&x.transpose(1, 2)?)?)? > 0.1);
        for shift in [[7.0, 0.0], [0.0, -3.0]] {
            assert!(gap(logits(&here)?, logits(&rotated(shift)?)?)? < 1e-5);
        }
        Ok(())
    }
}
