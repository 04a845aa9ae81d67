//! A convolutional network applied tile by tile, as diffusers' `AutoencoderKL.enable_tiling` does.
//!
//! Tiles overlap by a quarter of their side, and fade into each other there.

use candle_core::{Result, Tensor};

/// A tile's side is a multiple of this, so that the overlap is whole.
pub(super) const OVERLAP_DIVISOR: usize = 4;
const DOWN: usize = 2;
const ACROSS: usize = 3;

/// Applies `network`, which turns a tile of `side` into one of `output_side`, to `[batch, channels, height, width]`.
pub(super) fn by_tiles(
    x: &Tensor,
    [side, output_side]: [usize; 2],
    network: impl Fn(&Tensor) -> Result<Tensor>,
) -> Result<Tensor> {
    let (_, _, height, width) = x.dims4()?;
    if height.max(width) <= side {
        return network(x);
    }
    let stride = side - side / OVERLAP_DIVISOR;
    let overlap = output_side / OVERLAP_DIVISOR;
    let mut strips = Vec::new();
    let mut above: Vec<Tensor> = Vec::new();
    for top in (0..height).step_by(stride) {
        let mut row: Vec<Tensor> = Vec::new();
        for left in (0..width).step_by(stride) {
            let mut tile = network(&crop(x, [top, left], side)?.contiguous()?)?;
            if let Some(above) = above.get(row.len()) {
                tile = fade_in(above, &tile, DOWN, overlap)?;
            }
            if let Some(left) = row.last() {
                tile = fade_in(left, &tile, ACROSS, overlap)?;
            }
            row.push(tile);
        }
        let kept = row.iter().map(|tile| crop(tile, [0, 0], output_side - overlap));
        strips.push(Tensor::cat(&kept.collect::<Result<Vec<_>>>()?, ACROSS)?);
        above = row;
    }
    Tensor::cat(&strips, DOWN)
}

/// The square of `side` at a corner, or as much of it as lies within `x`.
fn crop(x: &Tensor, [top, left]: [usize; 2], side: usize) -> Result<Tensor> {
    x.narrow(DOWN, top, side.min(x.dim(DOWN)? - top))?.narrow(ACROSS, left, side.min(x.dim(ACROSS)? - left))
}

/// `tile`, with its start along `axis` rising linearly from the end of the tile `before` it.
fn fade_in(before: &Tensor, tile: &Tensor, axis: usize, overlap: usize) -> Result<Tensor> {
    let length = tile.dim(axis)?;
    let overlap = overlap.min(length);
    let mut shape = [1; 4];
    shape[axis] = overlap;
    let shares = (Tensor::arange(0f32, overlap as f32, tile.device())? / overlap as f64)?.reshape(&shape)?;
    let old = before.narrow(axis, before.dim(axis)? - overlap, overlap)?;
    let faded = ((tile.narrow(axis, 0, overlap)? - &old)?.broadcast_mul(&shares)? + old)?;
    Tensor::cat(&[faded, tile.narrow(axis, overlap, length - overlap)?], axis)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trained::testing::{gap, normal};

    #[test]
    fn a_network_without_context_gives_the_same_in_tiles_and_never_sees_more() -> Result<()> {
        let enlarge = |x: &Tensor| x.upsample_nearest2d(2 * x.dim(DOWN)?, 2 * x.dim(ACROSS)?);
        for [height, width] in [[8, 8], [9, 3], [1, 13], [19, 24], [14, 25]] {
            let x = normal(1, &[2, 3, height, width]);
            let tiled = by_tiles(&x, [8, 16], |tile| {
                assert!(tile.dims()[DOWN..].iter().all(|&side| side <= 8));
                enlarge(tile)
            })?;
            assert_eq!(gap(&tiled, &enlarge(&x)?), 0.0, "{height}×{width}");
        }
        Ok(())
    }
}
