//! Attention for the trained methods: candle's while a gradient is wanted, and the kernels' otherwise.

use candle_core::{DType, Device, Tensor};
use dit_kernels::{Grid, Method, ReferenceFrames};
use dit_kernels_candle::{Call, describe};

use crate::autodiff;
use crate::error::Result;
use crate::transformer::rotary::{RopeScaling, Rotary, Rotation, Stretch};

const BLOCK: usize = 64;
/// A logit whose weight is exactly zero.
const EXCLUDED: f32 = -1e6;

/// The rotation of tokens at `positions`.
pub(super) fn rotation(rotary: &Rotary, positions: &[[f64; 2]]) -> Result<Rotation> {
    let unscaled = Stretch { scaling: RopeScaling::None, native: [1, 1], grid: [1, 1] };
    Rotation::new(&[rotary.frequencies(unscaled, 0.0)?], positions, &Tensor::new(0f32, &Device::Cpu)?)
}

/// As [`Rotation::apply`], with a backward pass.
pub(super) fn rotate(rotation: &Rotation, x: &Tensor) -> Result<Tensor> {
    let rotated = rotation.apply(&x.detach())?;
    if !x.track_op() {
        return Ok(rotated);
    }
    let inverse = rotation.inverse()?;
    Ok(autodiff::with_adjoint(x, rotated, move |gradient| {
        inverse.apply(&gradient.transpose(1, 2)?).map_err(candle_core::Error::wrap)?.transpose(1, 2)
    })?)
}

/// Every query of `[batch, heads, tokens, head_dim]` to every key.
pub(super) fn dense([q, k, v]: [&Tensor; 3]) -> Result<Tensor> {
    if [q, k, v].iter().any(|x| x.track_op()) {
        return Ok(autodiff::attention([q, k, v], None)?);
    }
    Ok(Call::new(&describe(q, k)?, q, k, v).run()?)
}

/// Self-attention among `frames` of so many tokens each, where a frame sees itself and those before it.
pub(super) fn causal([q, k, v]: [&Tensor; 3], frames: &[usize]) -> Result<Tensor> {
    if frames.len() == 1 {
        return dense([q, k, v]);
    }
    if ![q, k, v].iter().any(|x| x.track_op()) {
        return by_block_mask([q, k, v], frames);
    }
    let bias = by_frame_order(frames.iter().copied(), [EXCLUDED, 0.0])?;
    Ok(autodiff::attention([q, k, v], Some(&bias))?)
}

/// Self-attention on a video's `grid` under a tile mask: within each frame, and to and from the `references`.
pub(super) fn tiled([q, k, v]: [&Tensor; 3], grid: Grid, references: &ReferenceFrames) -> Result<Tensor> {
    if ![q, k, v].iter().any(|x| x.track_op()) {
        let attention = describe(q, k)?.grid(grid).method(Method::tile(references.clone()));
        return Ok(Call::new(&attention, q, k, v).run()?);
    }
    let references = references.resolve(grid.frames)?;
    let tokens = q.dim(2)?;
    let bias = (0..tokens * tokens).map(|entry| {
        let [query, key] = [entry / tokens, entry % tokens].map(|token| token * grid.frames / tokens);
        if query == key || references.contains(&query) || references.contains(&key) { 0.0 } else { EXCLUDED }
    });
    let bias = Tensor::from_iter(bias, &Device::Cpu)?.reshape((tokens, tokens))?;
    Ok(autodiff::attention([q, k, v], Some(&bias))?)
}

/// A square matrix over frames of these `lengths`: `seen` where the column's frame is not after the row's.
fn by_frame_order<T: candle_core::WithDType>(
    lengths: impl Iterator<Item = usize>,
    [hidden, seen]: [T; 2],
) -> Result<Tensor> {
    let frames: Vec<usize> =
        lengths.enumerate().flat_map(|(frame, length)| std::iter::repeat_n(frame, length)).collect();
    let entries = frames
        .iter()
        .flat_map(|row| frames.iter().map(move |column| if column <= row { seen } else { hidden }));
    Ok(Tensor::from_iter(entries, &Device::Cpu)?.reshape((frames.len(), frames.len()))?)
}

/// A mask keeps whole blocks, so each frame is padded to its own. Extra channels give padded keys no weight.
fn by_block_mask([q, k, v]: [&Tensor; 3], frames: &[usize]) -> Result<Tensor> {
    let (batch, heads, tokens, head_dim) = q.dims4()?;
    let mut sources = Vec::new();
    let mut places = Vec::new();
    let mut first = 0;
    for &length in frames {
        places.extend((sources.len()..sources.len() + length).map(|place| place as u32));
        sources.extend((first..first + length).map(|token| token as u32));
        sources.resize(sources.len().next_multiple_of(BLOCK), tokens as u32);
        first += length;
    }
    let sources = Tensor::new(sources, &Device::Cpu)?;
    let places = Tensor::new(places, &Device::Cpu)?;
    let padded = |x: &Tensor, [on_tokens, on_padding]: [f32; 2]| {
        let filled = |value: f32, tokens: usize, width: usize| {
            Tensor::ones((batch, heads, tokens, width), DType::F32, &Device::Cpu)? * f64::from(value)
        };
        let widened = Tensor::cat(&[x.contiguous()?, filled(on_tokens, tokens, 8)?], 3)?;
        let padding = filled(on_padding, 1, 8)?.pad_with_zeros(3, head_dim, 0)?;
        Tensor::cat(&[widened, padding], 2)?.contiguous()?.index_select(&sources, 2)
    };
    let q = padded(q, [1.0, 1.0])?;
    let k = padded(k, [0.0, EXCLUDED])?;
    let v = padded(v, [0.0, 0.0])?;
    let mask = by_frame_order(frames.iter().map(|length| length.div_ceil(BLOCK)), [0u8, 1])?;
    let masked =
        describe(&q, &k)?.method(Method::mask().with_block(BLOCK)).scale((head_dim as f32).sqrt().recip());
    let output = Call::new(&masked, &q, &k, &v).mask(&mask).run()?;
    Ok(output.contiguous()?.index_select(&places, 2)?.narrow(3, 0, head_dim)?)
}

#[cfg(test)]
mod tests {
    use candle_core::Var;

    use super::*;
    use crate::trained::testing::{gap, normal};

    #[test]
    fn the_block_mask_gives_what_training_computes_on_unequal_frames() -> Result<()> {
        let [q, k, v] = [1, 2, 3].map(|seed| normal(seed, &[2, 2, 154, 16]));
        let frames = [4, 16, 70, 64];
        let tracked = Var::from_tensor(&q)?;
        let sampled = causal([&q, &k, &v], &frames)?;
        assert!(gap(&sampled, &causal([&tracked, &k, &v], &frames)?) < 1e-5);
        assert!(gap(&sampled, &dense([&q, &k, &v])?) > 0.1);
        Ok(())
    }

    #[test]
    fn the_tile_kernel_gives_what_training_computes() -> Result<()> {
        let [q, k, v] = [1, 2, 3].map(|seed| normal(seed, &[2, 2, 8 * 16, 16]));
        let tracked = Var::from_tensor(&q)?;
        for count in 0..=4 {
            let attend = |q| tiled([q, &k, &v], Grid::new(8, 4, 4), &ReferenceFrames::Count(count));
            assert!(gap(&attend(&q)?, &attend(&tracked)?) < 1e-5, "{count}");
            assert!(gap(&attend(&q)?, &dense([&q, &k, &v])?) > 0.1, "{count}");
        }
        Ok(())
    }

    #[test]
    fn the_gradient_of_a_rotation_undoes_it() -> Result<()> {
        let rotation = rotation(&Rotary::alternating(30.0, 16), &[[0.0, 1.0], [2.0, 3.5], [4.0, 0.0]])?;
        let x = Var::from_tensor(&normal(1, &[2, 3, 2, 16]))?;
        let half_norm = (rotate(&rotation, &x)?.sqr()? / 2.0)?;
        assert!(gap(half_norm.backward()?.get(&x).unwrap(), &x) < 1e-5);
        Ok(())
    }
}
