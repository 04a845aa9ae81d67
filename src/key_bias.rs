//! A bias for each key, as every device reads it.
//!
//! The softmax ignores what all of a batch item's keys share, so the item's largest bias is taken off the others and
//! added to its log-sum-exps. A key whose bias is then [`PADDING_DEPTH`] or more below 0 is padding, like one that the key
//! mask hides. So the kernels see a mask, and biases of a size that spoils no rounding.

/// Less than the 9,984 that is left of 10,000 in bf16, and more than any real logit makes up for.
pub(crate) const PADDING_DEPTH: f32 = 4096.0;

/// The addresses of what a device has made of a call's bias, beside the key mask that replaces the caller's.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Biases {
    /// f32, laid out like that mask: each key's bias less the largest, and 0 for padding.
    pub relative: u64,
    /// A [`BiasLevel`] for each batch item.
    pub levels: u64,
}

/// The twin of `BiasLevel` in csrc/common/params/key_mask.h.
#[repr(C)]
#[derive(Debug, Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
pub(crate) struct BiasLevel {
    pub largest: f32,
    /// 1 if a key that is not padding has a lower bias, and else 0.
    pub varies: u32,
}
