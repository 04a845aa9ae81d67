//! A weight that stays in memory as small as it was stored, and is widened for each use.

use candle_core::{DType, Tensor};
use dit_kernels_candle::CompressedTensor;

use super::scale::Granularity;
use crate::error::Result;

pub(crate) struct Matrix {
    pub(super) stored: Stored,
    pub(super) scale: Option<(Tensor, Granularity)>,
    /// The type that the model computes in.
    pub(super) dtype: DType,
}

pub(super) enum Stored {
    Plain(Tensor),
    Compressed(CompressedTensor),
}

impl Matrix {
    /// The weight, scaled and in the type that the model computes in.
    pub fn values(&self) -> Result<Tensor> {
        let values = match &self.stored {
            Stored::Plain(tensor) => tensor.to_dtype(self.dtype)?,
            Stored::Compressed(tensor) => tensor.decode(self.dtype)?,
        };
        match &self.scale {
            Some((scale, granularity)) => granularity.apply(&values, scale),
            None => Ok(values),
        }
    }

    /// The same values, in a smaller type where one holds them exactly.
    pub fn narrow_values(&self) -> Result<Tensor> {
        match (&self.stored, &self.scale) {
            (Stored::Plain(tensor), None) => Ok(tensor.clone()),
            (Stored::Compressed(tensor), None) => Ok(tensor.decode(DType::BF16)?),
            (_, Some(_)) => self.values(),
        }
    }
}
