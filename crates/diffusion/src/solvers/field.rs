//! All that a solver knows of the problem.

use candle_core::Tensor;

use crate::error::Result;

/// Where a batch is evaluated: a noise level and a sample for each row.
#[derive(Debug, Clone)]
pub(crate) struct Rows {
    pub levels: Vec<f64>,
    pub samples: Vec<usize>,
    pub step: usize,
}

impl Rows {
    /// Every sample of `y` once, at one level.
    pub fn all(y: &Tensor, level: f64, step: usize) -> Result<Self> {
        let count = y.dim(0)?;
        Ok(Self { levels: vec![level; count], samples: (0..count).collect(), step })
    }
}

/// An ODE in the noise level.
pub(crate) trait Field {
    /// The derivative of each row of `y` by the level.
    fn slopes(&mut self, y: &Tensor, rows: &Rows) -> Result<Tensor>;

    /// The model's own output for a whole batch at one level. For a bridge, that is its clean estimate.
    fn prediction(&mut self, y: &Tensor, level: f64, step: usize) -> Result<Tensor>;

    /// Takes the state that `step` has reached at `level`, and returns the one to go on from.
    fn settle(&mut self, y: Tensor, level: f64, step: usize) -> Result<Tensor>;

    /// The derivative of a whole batch at one level.
    fn slope(&mut self, y: &Tensor, level: f64, step: usize) -> Result<Tensor> {
        self.slopes(y, &Rows::all(y, level, step)?)
    }
}
