//! Which tokens, blocks and steps TokenCache computes.

use candle_core::{Device, Tensor};

use crate::error::Result;

/// Some tokens of each sample: as many for all, in rising order.
pub(crate) struct Chosen(pub Vec<Vec<usize>>);

impl Chosen {
    pub fn count(&self) -> usize {
        self.0[0].len()
    }

    /// `[batch, count]`.
    pub fn indices(&self) -> Result<Tensor> {
        let tokens = self.0.iter().flatten().map(|&token| token as u32);
        Ok(Tensor::from_iter(tokens, &Device::Cpu)?.reshape((self.0.len(), self.count()))?)
    }

    /// Their places among the rows of `x`, which is `[batch, .., tokens, width]`.
    fn places(&self, x: &Tensor) -> impl Iterator<Item = usize> {
        let outer = x.dims()[..x.rank() - 2].iter().product::<usize>();
        let tokens = x.dims()[x.rank() - 2];
        (0..outer).flat_map(move |index| {
            self.0[index * self.0.len() / outer].iter().map(move |token| index * tokens + token)
        })
    }

    pub fn gather(&self, x: &Tensor) -> Result<Tensor> {
        let places = Tensor::from_iter(self.places(x).map(|place| place as u32), &Device::Cpu)?;
        let mut shape = x.dims().to_vec();
        shape[x.rank() - 2] = self.count();
        Ok(x.flatten_to(x.rank() - 2)?.contiguous()?.index_select(&places, 0)?.reshape(shape)?)
    }

    /// `x` with `new` in their places.
    pub fn replace(&self, x: &Tensor, new: &Tensor) -> Result<Tensor> {
        let rows = [x.flatten_to(x.rank() - 2)?, new.flatten_to(x.rank() - 2)?];
        let count = rows[0].dim(0)? as u32;
        let mut sources: Vec<u32> = (0..count).collect();
        self.places(x).zip(count..).for_each(|(place, source)| sources[place] = source);
        Ok(Tensor::cat(&rows, 0)?
            .index_select(&Tensor::new(sources, &Device::Cpu)?, 0)?
            .reshape(x.shape())?)
    }
}

/// The indices of the `count` highest scores, rising. Ties go to the lower index.
fn highest(scores: &[f32], count: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..scores.len()).collect();
    order.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
    order.truncate(count);
    order.sort_unstable();
    order
}

/// The tokens to recompute in each block, from `[batch, blocks, tokens]` scores.
///
/// One cut through all scores gives each block a count, which each sample fills with its own best tokens.
pub(super) fn choose(scores: &Tensor, reuse: f64) -> Result<Vec<Chosen>> {
    let (batch, blocks, tokens) = scores.dims3()?;
    let scores = crate::autodiff::values(scores)?;
    let mut counts = vec![0; blocks];
    for index in highest(&scores, ((1.0 - reuse) * scores.len() as f64).round() as usize) {
        counts[index / tokens % blocks] += 1;
    }
    let of_block = |(block, count): (usize, usize)| {
        let of_sample = |sample: usize| {
            highest(&scores[(sample * blocks + block) * tokens..][..tokens], (count + batch / 2) / batch)
        };
        Chosen((0..batch).map(of_sample).collect())
    };
    Ok(counts.into_iter().enumerate().map(of_block).collect())
}

/// `count` distinct steps, rising from 0, at even quantiles of `softmax(beta · scores)`.
pub(super) fn full_steps(scores: &[f64], count: usize, beta: f64) -> Vec<usize> {
    let highest = scores.iter().map(|score| beta * score).fold(f64::NEG_INFINITY, f64::max);
    let mut total = 0.0;
    let mut weight_before = |score: &f64| {
        let before = total;
        total += (beta * score - highest).exp();
        before
    };
    let before: Vec<f64> = scores.iter().map(&mut weight_before).collect();
    let mut taken = vec![false; scores.len()];
    for quantile in 0..count {
        let wanted = before.partition_point(|weight| weight / total < quantile as f64 / count as f64 - 1e-12);
        if let Some(nearest) =
            (0..taken.len()).filter(|&step| !taken[step]).min_by_key(|step| step.abs_diff(wanted))
        {
            taken[nearest] = true;
        }
    }
    (0..taken.len()).filter(|&step| taken[step]).collect()
}
