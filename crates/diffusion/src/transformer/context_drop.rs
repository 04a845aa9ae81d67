//! Lumina's context drop: every query attends to keys and values averaged over small windows.
//!
//! Paper: Zhuo et al., "Lumina-Next: Making Lumina-T2X Stronger and Faster with Next-DiT", Section 2.3.

use candle_core::{D, Tensor};
use dit_kernels_candle::{Call, describe};

use crate::error::{Result, require, require_fraction};

/// The settings of context drop. Keys are pooled before rotation, and stand at the centre of their window.
///
/// It follows Zhuo et al., "Lumina-Next: Making Lumina-T2X Stronger and Faster with Next-DiT".
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct ContextDrop {
    /// The rows and columns of a window.
    pub window: [usize; 2],
    /// The share of the way from noise to data after which attention is exact again.
    pub until: f64,
}

impl ContextDrop {
    /// Pools over `window` while less than `until` of the way from noise to data.
    pub fn new(window: [usize; 2], until: f64) -> Result<Self> {
        require(
            !window.contains(&0),
            "context drop's window",
            format_args!("{window:?}"),
            "sides of at least 1",
        )?;
        require_fraction("the end of context drop", until)?;
        Ok(Self { window, until })
    }
}

/// Groups of tokens: each text token alone, and then the windows.
pub(crate) struct Pooling {
    groups: Vec<Vec<usize>>,
}

impl Pooling {
    pub fn new(text: usize, [rows, columns]: [usize; 2], window: [usize; 2]) -> Self {
        let across = columns.div_ceil(window[1]);
        let mut groups: Vec<Vec<usize>> = (0..text).map(|token| vec![token]).collect();
        groups.resize(text + rows.div_ceil(window[0]) * across, Vec::new());
        for token in 0..rows * columns {
            groups[text + token / columns / window[0] * across + token % columns / window[1]]
                .push(text + token);
        }
        Self { groups }
    }

    pub fn centres(&self, positions: &[[f64; 2]]) -> Vec<[f64; 2]> {
        let mean = |group: &[usize], axis: usize| {
            group.iter().map(|&token| positions[token][axis]).sum::<f64>() / group.len() as f64
        };
        self.groups.iter().map(|group| [mean(group, 0), mean(group, 1)]).collect()
    }

    /// The mean of each group of `[batch, tokens, heads, head_dim]`.
    pub fn average(&self, x: &Tensor) -> Result<Tensor> {
        let (batch, tokens, heads, head_dim) = x.dims4()?;
        let mut owners = vec![0; tokens];
        for (index, group) in self.groups.iter().enumerate() {
            group.iter().for_each(|&token| owners[token] = index as u32);
        }
        let sums = Tensor::zeros((batch, self.groups.len(), heads, head_dim), x.dtype(), x.device())?;
        let sums = sums.index_add(&Tensor::new(owners, x.device())?, &x.contiguous()?, 1)?;
        Ok(sums.broadcast_div(&self.counts(x)?.unsqueeze(2)?)?)
    }

    /// Attention on `[batch, heads, tokens, head_dim]` in which each pooled key weighs as much as its group.
    pub fn attend(&self, [q, k, v]: [&Tensor; 3]) -> Result<Tensor> {
        if self.groups.iter().all(|group| group.len() == self.groups[0].len()) {
            return Ok(Call::new(&describe(q, k)?, q, k, v).run()?);
        }
        // The kernels take no bias, so ln(count) rides in extra channels, of which there must be eight.
        let head_dim = q.dim(D::Minus1)?;
        let scale = (head_dim as f64).sqrt().recip();
        let widen = |x: &Tensor, extra: Tensor| {
            let (batch, heads, tokens, _) = x.dims4()?;
            Tensor::cat(&[x.contiguous()?, extra.broadcast_as((batch, heads, tokens, 8))?.contiguous()?], 3)
        };
        let one = Tensor::ones((), q.dtype(), q.device())?;
        let bias = (self.counts(k)?.log()? / (8.0 * scale))?;
        let q = widen(q, one.clone())?;
        let k = widen(k, bias)?;
        let v = widen(v, one)?;
        let widened = Call::new(&describe(&q, &k)?.scale(scale as f32), &q, &k, &v).run()?;
        Ok(widened.narrow(3, 0, head_dim)?)
    }

    /// `[groups, 1]`.
    fn counts(&self, like: &Tensor) -> Result<Tensor> {
        let counts = Tensor::from_iter(self.groups.iter().map(|group| group.len() as f32), like.device())?;
        Ok(counts.to_dtype(like.dtype())?.unsqueeze(1)?)
    }
}

#[cfg(test)]
mod tests {
    use candle_core::Device;

    use super::*;
    use crate::noise::Seed;
    use crate::transformer::rotary::positions;

    #[test]
    fn keys_that_are_constant_within_windows_give_full_attention() -> Result<()> {
        for (text, grid) in [(0, [4, 6]), (0, [5, 7]), (3, [4, 6])] {
            let pooling = Pooling::new(text, grid, [2, 3]);
            let tokens = text + grid[0] * grid[1];
            let [q, k, v] =
                [0, 1, 2].map(|seed| Seed(seed).start(&[2, tokens, 2, 16], &Device::Cpu).unwrap());
            let leader =
                |token| pooling.groups.iter().find(|group| group.contains(&token)).unwrap()[0] as u32;
            let k = k.index_select(&Tensor::from_iter((0..tokens).map(leader), &Device::Cpu)?, 1)?;
            let [pooled_k, pooled_v] = [&k, &v].map(|x| pooling.average(x).unwrap().transpose(1, 2).unwrap());
            let [q, k, v] = [q, k, v].map(|x| x.transpose(1, 2).unwrap().contiguous().unwrap());
            let pooled = pooling.attend([&q, &pooled_k, &pooled_v])?;
            let full = candle_nn::ops::softmax_last_dim(&(q.matmul(&k.t()?)? / 4.0)?)?.matmul(&v)?;
            assert!((pooled - full)?.abs()?.sum_all()?.to_scalar::<f32>()? < 1e-3, "{text} and {grid:?}");
        }
        Ok(())
    }

    #[test]
    fn pooled_keys_stand_at_the_centres_of_their_windows() {
        let centres = Pooling::new(1, [2, 3], [2, 2]).centres(&positions(1, [2, 3]));
        assert_eq!(centres, [[0.0, 0.0], [0.5, 0.5], [0.5, 2.0]]);
    }
}
