//! Splitting a call's bias into padding and what is left, as [`crate::key_bias`] defines it.

use crate::call::Call;
use crate::cpu::aligned::Aligned;
use crate::cpu::host::{Head, Operands, Tensor};
use crate::element::DType;
use crate::error::Result;
use crate::key_bias::{BiasLevel, Biases, PADDING_DEPTH};
use crate::layout::{Layout, RawView};
use crate::spec::Spec;

pub(crate) struct BiasScratch {
    live: Aligned<u8>,
    relative: Aligned<f32>,
    levels: Aligned<BiasLevel>,
}

impl BiasScratch {
    pub fn new(spec: &Spec) -> Result<Self> {
        let keys = [spec.shape().batch, spec.shape().keys];
        Ok(Self {
            live: Aligned::zeros(&keys)?,
            relative: Aligned::zeros(&keys)?,
            levels: Aligned::zeros(&keys[..1])?,
        })
    }

    /// The call as the kernels take it, which points here if it has a bias.
    ///
    /// # Safety
    /// The call's views were checked against `spec`, and are borrowed.
    pub unsafe fn split(&mut self, spec: &Spec, call: &Call) -> Result<Call> {
        let [batches, _, keys, _] = spec.shape().key_shape();
        let Some(given) = call.key_bias.filter(|_| batches * keys > 0) else { return Ok(*call) };
        // SAFETY: the caller's duty.
        let (given, operands) = unsafe { (Tensor::new(given), Operands::new(call)) };
        let items = self.live.chunks_mut(keys).zip(self.relative.chunks_mut(keys)).zip(&mut *self.levels);
        for (batch, ((live, biases), level)) in items.enumerate() {
            given.read(Head { batch, head: 0 }, 0, biases);
            let (mask, length) = (operands.key_mask(batch), spec.key_length(batch));
            (0..keys)
                .filter(|&key| key >= length || !mask.keeps(key))
                .for_each(|key| biases[key] = f32::NEG_INFINITY);
            let largest = biases.iter().copied().fold(f32::NEG_INFINITY, f32::max);
            *level =
                BiasLevel { largest: if largest == f32::NEG_INFINITY { 0.0 } else { largest }, varies: 0 };
            for (live, bias) in live.iter_mut().zip(biases) {
                // NaN is kept, and spoils the rows that see it.
                let is_padding = *bias == f32::NEG_INFINITY || *bias - level.largest <= -PADDING_DEPTH;
                (*live, *bias) = if is_padding { (0, 0.0) } else { (1, *bias - level.largest) };
                level.varies |= u32::from(*bias != 0.0);
            }
        }
        let mask = RawView::new(self.live.address(), DType::U8, Layout::bhsd([batches, 1, 1, keys]), None)?;
        let biases = Biases { relative: self.relative.address(), levels: self.levels.address() };
        Ok(Call { key_mask: Some(mask), key_bias: None, biases: Some(biases), ..*call })
    }
}
