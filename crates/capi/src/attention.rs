//! Attention, and joining its results over shards of keys.

use std::ffi::c_void;

use dit_kernels::{Attention, Budget};
use dit_kernels_interop::{Call, Engine, Error, Masking, Result, Reuse, Rows, Segments, Stream, Tensor};

use crate::engine::{DitkEngine, stream_for};
use crate::kept::{DitkRouting, DitkRowPicker};
use crate::method::{DitkMethod, layer_with};
use crate::pointers::{Growing, list, required, unless_zero};
use crate::status::{DitkStatus, guard};
use crate::tensor::{DitkTensor, needed, optional};

/// Order the tokens and select the blocks afresh, and keep both in the routing.
pub const DITK_REUSE_NOTHING: usize = 0;
/// Keep the routing's order, which saves clustering, and select afresh.
pub const DITK_REUSE_ORDER: usize = 1;
/// Attend under the routing as it is.
pub const DITK_REUSE_ALL: usize = 2;
/// For `auto`: measure the routing on this call's input, and add blocks or route anew if the budget needs it.
pub const DITK_REUSE_CHECKED: usize = 3;

/// One attention call. Only `q`, `k`, `v` and `out` are needed.
#[repr(C)]
pub struct DitkAttention {
    /// `sizeof(DitkAttention)`.
    pub struct_size: usize,
    /// `[batch, heads, queries, head_dim]`, whatever the order in memory.
    pub q: *const DitkTensor,
    /// `[batch, key heads, keys, head_dim]`.
    pub k: *const DitkTensor,
    /// Shaped like `k`.
    pub v: *const DitkTensor,
    /// Shaped like `q`, in memory of its own. When rows are chosen, the others keep their values.
    pub out: *const DitkTensor,
    /// f32 `[batch, heads, queries]`, for each query's natural log-sum-exp.
    pub lse: *const DitkTensor,
    /// By default dense attention.
    pub method: *const DitkMethod,
    /// The factor on the logits: by default `1 / sqrt(head_dim)`.
    pub scale: f64,
    /// A density in place of the method's. Unlike a change of method, it keeps the plan and the routing's order.
    pub density: f64,
    /// Frames, height and width of the tokens that are not text.
    pub grid: [usize; 3],
    /// Text tokens at the start, which are exact in both directions.
    pub text_before: usize,
    /// Text tokens at the end.
    pub text_after: usize,
    /// On the host: how many keys each batch item has. The rest are padding.
    pub key_lengths: *const usize,
    /// The length of `key_lengths`.
    pub key_length_count: usize,
    /// For "mask": u8 `[query blocks, key blocks]`, alone or after `[batch or 1, heads or 1]`. Non-zero keeps.
    pub block_mask: *const DitkTensor,
    /// The rows to recompute: distinct i32 or i64 indices or u8 flags, alone or after `[batch or 1, heads or 1]`.
    pub rows: *const DitkTensor,
    /// Chooses the rows, in place of `rows`. Give it the same `out` at every step.
    pub row_picker: *mut DitkRowPicker,
    /// f32, shaped like flags: what the picker goes by, in place of the queries' drift.
    pub row_scores: *const DitkTensor,
    /// For "npa", on the host: two offsets, by which patches move up and left.
    pub jitter: *const usize,
    /// For "npa" with text per patch: the text's queries for one patch after another.
    pub patch_q: *const DitkTensor,
    /// The text's keys, likewise.
    pub patch_k: *const DitkTensor,
    /// Where the order and the selection are kept for later steps.
    pub routing: *mut DitkRouting,
    /// How much of `routing` is used again: `DITK_REUSE_NOTHING` or the like.
    pub reuse: usize,
    /// For any method: u8 `[keys]` or `[batch or 1, keys]` on the device, where 0 marks a key as padding.
    pub key_mask: *const DitkTensor,
    /// For any method: f32, f16 or bf16, shaped like `key_mask`, which is added to every logit of each key.
    /// A key whose bias is minus infinity, or at least 4096 below the largest of its batch item, is padding.
    pub key_bias: *const DitkTensor,
    /// For packed sequences: i32 `[segments + 1]` on the device, the limits of the segments among the queries.
    /// `q`, `k`, `v` and `out` are then `[all tokens, heads, head_dim]`, and `lse` is `[heads, all tokens]`.
    /// On a GPU, bad limits fill `out` with NaN, and are reported by `ditk_engine_check`.
    pub cu_seqlens_q: *const DitkTensor,
    /// Their limits among the keys.
    pub cu_seqlens_k: *const DitkTensor,
    /// The most queries of one segment: by default all. Memory and the cached plan go by it, rounded up.
    pub max_seqlen_q: usize,
    /// The most keys of one segment, likewise.
    pub max_seqlen_k: usize,
    /// The most bytes of scratch memory, which the call keeps to by taking heads in groups: by default about 1.3 GB.
    pub max_workspace: usize,
    /// A query sees only the keys of its own and earlier runs of so many tokens. The last query stands at the last key.
    pub block_causal: usize,
}

// SAFETY: it starts with its size, holds only numbers and pointers, and ends with one as wide as any.
unsafe impl Growing for DitkAttention {
    const FIRST_SIZE: usize = std::mem::offset_of!(Self, key_mask);
}

impl DitkAttention {
    fn reuse(&self) -> Result<Reuse> {
        match self.reuse {
            DITK_REUSE_NOTHING => Ok(Reuse::Nothing),
            DITK_REUSE_ORDER | DITK_REUSE_ALL | DITK_REUSE_CHECKED if self.routing.is_null() => {
                Err(Error::value("reuse is set, but the routing is a null pointer"))
            }
            DITK_REUSE_ORDER => Ok(Reuse::Order),
            DITK_REUSE_ALL => Ok(Reuse::All),
            DITK_REUSE_CHECKED => Ok(Reuse::Checked),
            other => {
                Err(Error::value(format_args!("reuse is {other}, expected DITK_REUSE_NOTHING or the like")))
            }
        }
    }

    unsafe fn masking(&self, [q, k, _]: &[Tensor; 3]) -> Result<Masking> {
        let (mut masking, longest) =
            (Masking::default(), [self.max_seqlen_q, self.max_seqlen_k].map(unless_zero));
        // SAFETY: the caller vouches for every pointer that is not null, and for the tensors' memory.
        unsafe {
            masking.key_mask = optional("key_mask", self.key_mask)?;
            masking.key_bias = optional("key_bias", self.key_bias)?;
            if !self.cu_seqlens_q.is_null() || !self.cu_seqlens_k.is_null() || longest != [None; 2] {
                let limits =
                    [needed("cu_seqlens_q", self.cu_seqlens_q)?, needed("cu_seqlens_k", self.cu_seqlens_k)?];
                masking.segments = Some(Segments::new([q, k], limits, longest)?);
            }
        }
        Ok(masking)
    }

    unsafe fn run(&self, engine: &Engine, stream: Stream) -> Result<()> {
        let reuse = self.reuse()?;
        // SAFETY: the caller vouches for every pointer that is not null, for the tensors' memory and for the stream.
        unsafe {
            let qkv = [needed("q", self.q)?, needed("k", self.k)?, needed("v", self.v)?];
            let picker = self.row_picker.as_mut().map(|picker| &mut picker.0);
            let rows = Rows::from_options(
                optional("rows", self.rows)?,
                picker,
                optional("row_scores", self.row_scores)?,
            )?;
            let patch_text = match self.patch_q.is_null() && self.patch_k.is_null() {
                true => None,
                false => Some([needed("patch_q", self.patch_q)?, needed("patch_k", self.patch_k)?]),
            };
            let mut layer = layer_with(self.method)?;
            layer.options.patch_text = patch_text.map(|_| true);
            layer.chosen_rows = rows.is_some();
            layer.scale = unless_zero(self.scale).map(|scale| scale as f32);
            layer.grid = unless_zero(self.grid);
            layer.text = [self.text_before, self.text_after];
            layer.key_lengths = list("key_lengths", self.key_lengths, self.key_length_count)?;
            let masking = self.masking(&qkv)?;
            let attention = match &masking.segments {
                Some(segments) => layer.packed_attention(segments)?,
                None => layer.attention(&qkv[0], &qkv[1])?,
            };
            let attention =
                unless_zero(self.max_workspace).into_iter().fold(attention, Attention::max_workspace);
            let attention =
                unless_zero(self.block_causal).into_iter().fold(attention, Attention::block_causal);
            let call = Call {
                attention: &attention,
                qkv,
                mask: optional("block_mask", self.block_mask)?,
                rows,
                budget: unless_zero(self.density).map(Budget::Density),
                jitter: self.jitter.cast::<[usize; 2]>().as_ref().copied(),
                patch_text,
                routing: self.routing.as_mut().map(|routing| (&mut routing.0, reuse)),
                o: needed("out", self.out)?,
                fresh_output: false,
                lse: optional("lse", self.lse)?,
            };
            engine.attend_with(call, masking, stream)
        }
    }
}

/// Computes attention. A call like an earlier one on its stream never waits for a GPU, and can be captured in a graph.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_attention(
    engine: *const DitkEngine,
    call: *const DitkAttention,
    stream: *mut c_void,
) -> DitkStatus {
    // SAFETY: the caller vouches for the handle, the call and the stream.
    guard(|| unsafe {
        let engine = DitkEngine::get(engine)?;
        required("the call", DitkAttention::read("the call", call)?)?.run(engine, stream_for(engine, stream)?)
    })
}

/// Joins the result over other keys into `out` and `lse`, as if one call had seen the keys of both.
/// Either may have had no keys.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_merge(
    engine: *const DitkEngine,
    out: *const DitkTensor,
    lse: *const DitkTensor,
    other_out: *const DitkTensor,
    other_lse: *const DitkTensor,
    stream: *mut c_void,
) -> DitkStatus {
    // SAFETY: the caller vouches for the handle, the tensors and the stream.
    guard(|| unsafe {
        let engine = DitkEngine::get(engine)?;
        let into = [needed("out", out)?, needed("lse", lse)?];
        let other = [needed("other_out", other_out)?, needed("other_lse", other_lse)?];
        engine.merge(into, other, stream_for(engine, stream)?)
    })
}
