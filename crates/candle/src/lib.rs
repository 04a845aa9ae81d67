//! Attention by `dit-kernels` on candle tensors, read in place on their own device and stream.
//!
//! ```
//! use candle_core::{Device, Tensor};
//! use dit_kernels_candle::{Method, attention};
//!
//! let q = Tensor::randn(0f32, 1.0, (1, 4, 1024, 64), &Device::Cpu)?;
//! let o = attention(&q, &q, &q, Method::pisa(0.125))?;
//! assert_eq!(o.dims(), q.dims());
//! # Ok::<(), candle_core::Error>(())
//! ```
//!
//! [`describe`] and [`Call`] give the rest: grids, text, masks, the log-sum-exp, and routings that are kept
//! between steps. Plans and workspaces are cached, so a repeated call allocates only its output.
//!
//! [`CompressedLinear`] is a linear layer whose FP8 or BF16 weight stays compressed on the device.

mod borrow;
mod call;
mod compressed;
mod linear;
mod segments;

use candle_core::{Error, Result, Tensor};
pub use dit_kernels;
pub use dit_kernels::{Attention, Budget, Grid, Method, Precision, RowPolicy};
use dit_kernels_interop::Engine;
pub use dit_kernels_interop::{Reuse, Routing};
pub use dit_kernels_weights::Checkpoint;

use borrow::{given, read, write};
pub use call::{Call, RowCache};
pub use compressed::CompressedTensor;
pub use linear::CompressedLinear;
pub use segments::Segments;

/// Attention on `[batch, heads, tokens, head_dim]` tensors with any strides, for methods that need no grid.
pub fn attention(q: &Tensor, k: &Tensor, v: &Tensor, method: Method) -> Result<Tensor> {
    Call::new(&describe(q, k)?.method(method), q, k, v).run()
}

/// As `candle_flash_attn::flash_attn`, on `[batch, tokens, heads, head_dim]` tensors, with a method in place
/// of `causal`.
pub fn flash_attn(q: &Tensor, k: &Tensor, v: &Tensor, softmax_scale: f32, method: Method) -> Result<Tensor> {
    let (q, k, v) = (q.transpose(1, 2)?, k.transpose(1, 2)?, v.transpose(1, 2)?);
    Call::new(&describe(&q, &k)?.method(method).scale(softmax_scale), &q, &k, &v).run()?.transpose(1, 2)
}

/// As `candle_flash_attn::flash_attn_varlen`, on `[all tokens, heads, head_dim]` tensors, with a method in place of `causal`.
#[expect(clippy::too_many_arguments, reason = "they are those of the function that it replaces")]
pub fn flash_attn_varlen(
    q: &Tensor,
    k: &Tensor,
    v: &Tensor,
    seqlens_q: &Tensor,
    seqlens_k: &Tensor,
    max_seqlen_q: usize,
    max_seqlen_k: usize,
    softmax_scale: f32,
    method: Method,
) -> Result<Tensor> {
    let segments = Segments::new(seqlens_q, seqlens_k).max_seqlens(max_seqlen_q, max_seqlen_k);
    Call::new(&segments.describe(q, k)?.method(method).scale(softmax_scale), q, k, v).segments(segments).run()
}

/// Dense attention between tensors of these shapes: a description to refine and give to [`Call::new`].
pub fn describe(q: &Tensor, k: &Tensor) -> Result<Attention> {
    read([Some(("q", q)), Some(("k", k))], |[q, k]| {
        dit_kernels_interop::attention_shape(&given(q), &given(k)).map(Attention::new).map_err(Error::wrap)
    })
}

/// Joins the result over other keys into `o` and `lse`, in place, as if one call had seen the keys of both.
///
/// Either may have had no keys. Each pair is what [`Call::run_with_lse`] returns.
pub fn merge_into((o, lse): (&Tensor, &Tensor), (other_o, other_lse): (&Tensor, &Tensor)) -> Result<()> {
    let inputs = [Some(("the other output", other_o)), Some(("the other lse", other_lse))];
    let (engine, stream) = borrow::engine(o.device())?;
    write(inputs, [Some(("the output", o)), Some(("lse", lse))], |other, into| {
        // SAFETY: `write` holds the locks of the tensors, and the stream is that of their device.
        unsafe { engine.merge(into.map(given), other.map(given), stream) }.map_err(Error::wrap)
    })
}

/// Waits for the GPUs, and reports a bad row index or a bad limit of a segment, which only their kernels can see.
pub fn check() -> Result<()> {
    Engine::all_shared().iter().try_for_each(|engine| engine.check()).map_err(Error::wrap)
}

/// Frees the cached plans and workspaces. A CUDA graph that captured a call must not be launched afterwards.
pub fn clear_cache() {
    Engine::all_shared().iter().for_each(|engine| engine.clear());
}
