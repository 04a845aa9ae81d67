//! The factor that quantisation took out of a weight, which is multiplied back in.

use candle_core::Tensor;

use crate::error::Result;

/// The side of the blocks that share a scale in DeepSeek-V3's layout, where `weight_scale_inv` comes from.
const BLOCK: usize = 128;

/// Which elements of a weight share a scale.
#[derive(Clone, Copy)]
pub(super) enum Granularity {
    Tensor,
    Row,
    Block,
}

impl Granularity {
    pub const EXPECTED: &str = "one value, one for each row, or one for each block of 128×128";

    /// The granularity that the shapes of a scale and its weight imply, if any.
    pub fn of(scale: &[usize], weight: &[usize]) -> Option<Self> {
        let ones = |sides: &[usize]| sides.iter().all(|&side| side == 1);
        match (scale, weight) {
            _ if ones(scale) => Some(Self::Tensor),
            ([count, rest @ ..], [rows, ..]) if count == rows && ones(rest) => Some(Self::Row),
            (_, [rows, columns]) if scale == [rows.div_ceil(BLOCK), columns.div_ceil(BLOCK)] => {
                Some(Self::Block)
            }
            _ => None,
        }
    }

    pub fn apply(self, weight: &Tensor, scale: &Tensor) -> Result<Tensor> {
        let factors = match self {
            Self::Tensor => scale.reshape(())?,
            Self::Row => {
                let mut shape = vec![1; weight.rank()];
                shape[0] = scale.elem_count();
                scale.reshape(shape)?
            }
            Self::Block => (0..2).try_fold(scale.clone(), |factors, axis| {
                let blocks = (0..weight.dim(axis)?).map(|index| (index / BLOCK) as u32);
                factors.index_select(&Tensor::from_iter(blocks, scale.device())?, axis)
            })?,
        };
        Ok(weight.broadcast_mul(&factors)?)
    }
}
