//! Packed sequences.

use candle_core::{Error, Result, Tensor};
use dit_kernels::Attention;
use dit_kernels_interop as interop;

use crate::borrow::{Argument, Borrowed, given, read};

/// The segments of packed sequences, as FlashAttention has them. Each attends to its own keys, under its own budget.
///
/// ```
/// use candle_core::{Device, Tensor};
/// use dit_kernels_candle::{Call, Method, Segments};
///
/// let q = Tensor::randn(0f32, 1.0, (300, 2, 64), &Device::Cpu)?;
/// let limits = Tensor::new(&[0u32, 270, 300], &Device::Cpu)?;
/// let segments = Segments::new(&limits, &limits);
/// let layer = segments.describe(&q, &q)?.method(Method::auto(0.02));
/// let (o, lse) = Call::new(&layer, &q, &q, &q).segments(segments).run_with_lse()?;
/// assert_eq!((o.dims(), lse.dims()), (&[300, 2, 64][..], &[2, 300][..]));
/// # Ok::<(), candle_core::Error>(())
/// ```
#[derive(Debug, Clone, Copy)]
pub struct Segments<'a> {
    limits: [&'a Tensor; 2],
    longest: [Option<usize>; 2],
}

impl<'a> Segments<'a> {
    /// The limits of the segments among the queries and among the keys: u32 or i32 `[segments + 1]`, on the device.
    pub fn new(cu_seqlens_q: &'a Tensor, cu_seqlens_k: &'a Tensor) -> Self {
        Self { limits: [cu_seqlens_q, cu_seqlens_k], longest: [None; 2] }
    }

    /// The most queries and keys of one segment. Without them, memory is set aside for each to have all tokens.
    pub fn max_seqlens(self, queries: usize, keys: usize) -> Self {
        Self { longest: [Some(queries), Some(keys)], ..self }
    }

    /// As [`describe`](crate::describe), for `[all tokens, heads, head_dim]` tensors.
    pub fn describe(self, q: &Tensor, k: &Tensor) -> Result<Attention> {
        let [of_queries, of_keys] = self.arguments();
        read([Some(("q", q)), Some(("k", k)), of_queries, of_keys], |tensors| {
            // SAFETY: `read` holds the locks of the tensors.
            Ok(Attention::new(unsafe { self.located(tensors) }?.shape()).packed())
        })
    }

    pub(crate) fn arguments(self) -> [Argument<'a>; 2] {
        [Some(("cu_seqlens_q", self.limits[0])), Some(("cu_seqlens_k", self.limits[1]))]
    }

    /// From q, k and [`Self::arguments`].
    ///
    /// # Safety
    /// They are locked.
    pub(crate) unsafe fn located(self, tensors: [Borrowed; 4]) -> Result<interop::Segments> {
        let [q, k, of_queries, of_keys] = tensors.map(given);
        // SAFETY: the caller's duty.
        unsafe { interop::Segments::new([&q, &k], [of_queries, of_keys], self.longest) }.map_err(Error::wrap)
    }
}
