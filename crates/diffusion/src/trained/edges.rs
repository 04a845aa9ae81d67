//! The edge maps that AccCtr is steered by, and the outlined style that the LoRAs learn.

use candle_core::Tensor;

use crate::error::Result;

/// The length of the gradient of `[batch, channels, height, width]` pictures, in 0..1.
pub fn edges(pictures: &Tensor) -> Result<Tensor> {
    let squared_slope = |axis: usize| {
        let padded = pictures.pad_with_same(axis, 1, 1)?;
        let length = pictures.dim(axis)?;
        (padded.narrow(axis, 2, length)? - padded.narrow(axis, 0, length)?)?.sqr()
    };
    Ok(((squared_slope(2)? + squared_slope(3)?)?.sqrt()? * 0.75)?.clamp(0.0, 1.0)?)
}

/// The [`edges`] as pictures, in −1..1.
pub fn outlines(pictures: &Tensor) -> Result<Tensor> {
    Ok(edges(pictures)?.affine(2.0, -1.0)?)
}
