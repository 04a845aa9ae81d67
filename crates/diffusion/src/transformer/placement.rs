//! Where the tokens of one evaluation are.

use candle_core::Tensor;

use super::rotary::{Frequencies, Rotary, Rotation, Stretch, positions};
use crate::error::{Error, Result};

pub(crate) struct Placement {
    pub grid: [usize; 2],
    /// How far the batch's first row is on the way from noise, at 0, to data, at 1.
    pub progress: f64,
    frequencies: Vec<Frequencies>,
    /// Made by the first block, which shows how many text tokens there are.
    rotation: Option<Rotation>,
}

impl Placement {
    /// `progress` has an entry for each row of the batch, since time-aware scaling depends on it.
    pub fn new(rotary: &Rotary, stretch: Stretch, progress: &[f64]) -> Result<Self> {
        let of_row = |&progress: &f64| rotary.frequencies(stretch, progress);
        let mut frequencies = progress.iter().map(of_row).collect::<Result<Vec<_>>>()?;
        if frequencies.iter().all(|row| *row == frequencies[0]) {
            frequencies.truncate(1);
        }
        Ok(Self { grid: stretch.grid, progress: progress[0], frequencies, rotation: None })
    }

    pub fn text_tokens(&self, x: &Tensor) -> Result<usize> {
        let tokens = x.dim(1)?;
        let image = self.grid[0] * self.grid[1];
        let expected = format_args!("at least the image's {image}");
        tokens
            .checked_sub(image)
            .ok_or_else(|| Error::invalid("the number of hidden tokens", tokens, expected))
    }

    /// Rotates all hidden tokens, each to its own place.
    pub fn rotate(&mut self, x: &Tensor) -> Result<Tensor> {
        let rotation = match self.rotation.take() {
            Some(rotation) => rotation,
            None => self.rotation_to(&positions(self.text_tokens(x)?, self.grid), x)?,
        };
        self.rotation.insert(rotation).apply(x)
    }

    pub fn rotation_to(&self, positions: &[[f64; 2]], like: &Tensor) -> Result<Rotation> {
        Rotation::new(&self.frequencies, positions, like)
    }
}
