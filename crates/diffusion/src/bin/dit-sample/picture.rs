//! Grids of images as a PNG file.

use std::io::Write;

use anyhow::{Result, ensure};
use candle_core::{DType, Tensor};

/// Small images are enlarged by a whole factor, to at least this side.
const LEAST_SIDE: usize = 84;
/// A row of a grid holds up to this many images, and up to about this many pixels.
const MAX_COLUMNS: usize = 10;
const MAX_ROW_PIXELS: usize = 2048;
const DIVIDER_PIXELS: usize = 8;

/// Writes a grid of each batch of `[samples, 1 or 3, height, width]` in −1..1, side by side.
pub fn write(file: impl Write, panels: &[&Tensor]) -> Result<()> {
    let mut parts = Vec::new();
    for images in panels {
        let grid = grid(images, MAX_COLUMNS / panels.len())?;
        if !parts.is_empty() {
            parts.push(Tensor::ones(
                (grid.dim(0)?, DIVIDER_PIXELS, grid.dim(2)?),
                grid.dtype(),
                grid.device(),
            )?);
        }
        parts.push(grid);
    }
    let picture = Tensor::cat(&parts, 1)?.affine(127.5, 127.5)?.round()?.to_dtype(DType::U8)?;
    let (height, width, channels) = picture.dims3()?;
    ensure!(matches!(channels, 1 | 3), "the images have {channels} channels, expected 1 or 3 for a picture");
    let mut encoder = png::Encoder::new(file, width.try_into()?, height.try_into()?);
    encoder.set_color(if channels == 1 { png::ColorType::Grayscale } else { png::ColorType::Rgb });
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&picture.flatten_all()?.to_vec1()?)?;
    Ok(writer.finish()?)
}

/// `[height, width, channels]`, with black in the places left over.
fn grid(images: &Tensor, most_columns: usize) -> Result<Tensor> {
    let (samples, channels, height, width) = images.dims4()?;
    let zoom = LEAST_SIDE.div_ceil(height.max(width));
    let height = height * zoom;
    let width = width * zoom;
    let columns = (MAX_ROW_PIXELS / width).clamp(1, most_columns).min(samples);
    let rows = samples.div_ceil(columns);
    let cells = ((images.upsample_nearest2d(height, width)? + 1.0)?.pad_with_zeros(
        0,
        0,
        rows * columns - samples,
    )? - 1.0)?;
    let cells = cells.reshape((rows, columns, channels, height, width))?.permute((0, 3, 1, 4, 2))?;
    Ok(cells.reshape((rows * height, columns * width, channels))?)
}
