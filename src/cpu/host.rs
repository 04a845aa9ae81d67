//! Reading and writing the caller's memory, a row at a time.

use std::ptr::with_exposed_provenance_mut;

use half::{bf16, f16};

use super::simd::convert::{round_to_bf16, round_to_f16, widen_bf16, widen_f16};
use super::simd::prefetch;
use crate::call::Call;
use crate::element::{DType, Scalar};
use crate::key_bias::{BiasLevel, Biases};
use crate::layout::RawView;

/// The slice of `len` elements at `address`.
///
/// # Safety
/// They are valid, aligned and not written for `'a`.
pub(crate) unsafe fn slice_at<'a, T>(address: u64, len: usize) -> &'a [T] {
    // SAFETY: the caller's duty.
    unsafe { std::slice::from_raw_parts(with_exposed_provenance_mut(address as usize), len) }
}

/// # Safety
/// As [`slice_at`], and nothing else accesses them for `'a`.
pub(crate) unsafe fn slice_at_mut<'a, T>(address: u64, len: usize) -> &'a mut [T] {
    // SAFETY: the caller's duty.
    unsafe { std::slice::from_raw_parts_mut(with_exposed_provenance_mut(address as usize), len) }
}

/// A place in a tensor's batch and head axes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Head {
    pub batch: usize,
    pub head: usize,
}

impl Head {
    /// The `index`th head, counted over a batch with `heads` in each item.
    pub fn nth(index: usize, heads: usize) -> Self {
        Self { batch: index / heads, head: index % heads }
    }
}

/// A host view whose memory is borrowed. Indices are checked, and broadcast along axes of length 1.
#[derive(Clone, Copy)]
pub(crate) struct Tensor(RawView);

impl Tensor {
    /// # Safety
    /// The view's memory is on the host, and stays borrowed for as long as the tensor is used.
    pub unsafe fn new(view: RawView) -> Self {
        Self(view)
    }

    pub fn dtype(&self) -> DType {
        self.0.dtype
    }

    pub fn shape(&self) -> [usize; 4] {
        self.0.layout.shape()
    }

    #[inline(always)]
    fn row_address(&self, head: Head, token: usize) -> u64 {
        let shape = self.shape();
        assert!(
            [head.batch, head.head, token].iter().zip(shape).all(|(&index, len)| index < len || len == 1)
        );
        self.0.address + (self.0.layout.offset(head.batch, head.head, token) * self.dtype().size()) as u64
    }

    #[inline(always)]
    pub fn row<T: Scalar>(&self, head: Head, token: usize) -> &[T] {
        assert_eq!(T::DTYPE, self.dtype());
        if self.0.layout.is_empty() {
            return &[];
        }
        // SAFETY: `row_address` checked the indices, `RawView::new` the alignment, and `new` has the borrow.
        unsafe { slice_at(self.row_address(head, token), self.shape()[3]) }
    }

    /// Hints that a row will be used soon. Tokens in another order than the stored one defeat the hardware's prefetcher.
    #[inline(always)]
    pub fn prefetch(&self, head: Head, token: usize) {
        // SAFETY: as in `row`.
        prefetch::<u8>(unsafe {
            slice_at(self.row_address(head, token), self.shape()[3] * self.dtype().size())
        });
    }

    /// Widens a row of floats into `to`, which is as long.
    #[inline(always)]
    pub fn read(&self, head: Head, token: usize, to: &mut [f32]) {
        match self.dtype() {
            DType::F16 => widen_f16(self.row(head, token), to),
            DType::BF16 => widen_bf16(self.row(head, token), to),
            _ => to.copy_from_slice(self.row(head, token)),
        }
    }

    /// Brings finite values within the type's range, which an approximation can overshoot.
    pub fn clamp(&self, row: &mut [f32]) {
        let largest: f32 = match self.dtype() {
            DType::F16 => f16::MAX.into(),
            DType::BF16 => bf16::MAX.into(),
            _ => return,
        };
        if row.iter().fold(false, |any, value| any | (value.abs() > largest)) {
            row.iter_mut()
                .filter(|value| value.is_finite())
                .for_each(|value| *value = value.clamp(-largest, largest));
        }
    }

    /// Rounds `from` into a row of floats.
    ///
    /// # Safety
    /// The view is borrowed mutably, and nothing else accesses this row meanwhile.
    pub unsafe fn write(&self, head: Head, token: usize, from: &[f32]) {
        let (address, len) = (self.row_address(head, token), self.shape()[3]);
        // SAFETY: `row_address` checked the indices, and the caller has the row to itself.
        unsafe {
            match self.dtype() {
                DType::F16 => round_to_f16(from, slice_at_mut(address, len)),
                DType::BF16 => round_to_bf16(from, slice_at_mut(address, len)),
                dtype => {
                    assert_eq!(dtype, DType::F32);
                    slice_at_mut(address, len).copy_from_slice(from);
                }
            }
        }
    }
}

/// A batch item's key mask, by token. `None` masks nothing.
#[derive(Clone, Copy)]
pub(crate) struct KeyMask<'a>(pub Option<&'a [u8]>);

impl KeyMask<'_> {
    #[inline]
    pub fn keeps(&self, token: usize) -> bool {
        self.0.is_none_or(|mask| mask[token] != 0)
    }
}

/// A batch item's biases by token, less the largest, in nats. `None` if they are all equal.
#[derive(Clone, Copy)]
pub(crate) struct KeyBias<'a>(pub Option<&'a [f32]>);

impl KeyBias<'_> {
    #[inline]
    pub fn of(&self, token: usize) -> f32 {
        self.0.map_or(0.0, |biases| biases[token])
    }
}

/// The tensors that both routing and attending read.
#[derive(Clone, Copy)]
pub(crate) struct Operands {
    pub q: Tensor,
    pub k: Tensor,
    pub v: Tensor,
    /// Queries, then keys.
    pub patch_text: Option<[Tensor; 2]>,
    key_mask: Option<Tensor>,
    biases: Option<Biases>,
}

impl Operands {
    /// # Safety
    /// As [`Tensor::new`], for every view of the call.
    pub unsafe fn new(call: &Call) -> Self {
        let patch_text = call.patch_text.map(|views| views.map(Tensor));
        Self {
            q: Tensor(call.q),
            k: Tensor(call.k),
            v: Tensor(call.v),
            patch_text,
            key_mask: call.key_mask.map(Tensor),
            biases: call.biases,
        }
    }

    pub fn key_mask(&self, batch: usize) -> KeyMask<'_> {
        KeyMask(self.key_mask.as_ref().map(|mask| mask.row(Head { batch, head: 0 }, 0)))
    }

    #[inline]
    pub fn key_bias(&self, batch: usize) -> KeyBias<'_> {
        let [batches, _, keys, _] = self.k.shape();
        let varying = self.biases.filter(|_| self.bias_level(batch).varies != 0);
        // SAFETY: `BiasScratch::split` wrote a bias for every key of k, and `new` has the borrow.
        KeyBias(
            varying
                .map(|biases| unsafe { &slice_at(biases.relative, batches * keys)[batch * keys..][..keys] }),
        )
    }

    /// Its largest is what [`Self::key_bias`] lacks, and with it every log-sum-exp of the item.
    #[inline]
    pub fn bias_level(&self, batch: usize) -> BiasLevel {
        // SAFETY: `BiasScratch::split` wrote a level for every batch item of k, and `new` has the borrow.
        let level = |biases: Biases| unsafe { slice_at(biases.levels, self.k.shape()[0])[batch] };
        self.biases.map_or(BiasLevel { largest: 0.0, varies: 0 }, level)
    }
}
