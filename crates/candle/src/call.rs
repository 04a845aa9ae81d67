//! One attention call, with every option.

use candle_core::{DType, Error, Result, Tensor};
use dit_kernels::{Attention, Budget, RowPolicy};
use dit_kernels_interop::{self as interop, Masking, Reuse, Routing, RowPicker, Rows};

use crate::borrow::{engine, given, write};
use crate::segments::Segments;

/// Attention on `[batch, heads, tokens, head_dim]` tensors, as a description says.
///
/// The output is laid out like q: if that is a transposed `[batch, tokens, heads, head_dim]`, so is it.
///
/// ```
/// use candle_core::{Device, Tensor};
/// use dit_kernels_candle::{Call, Grid, Method, Reuse, Routing, describe};
///
/// let q = Tensor::randn(0f32, 1.0, (1, 2, 64 + 32 * 32, 64), &Device::Cpu)?;
/// let layer = describe(&q, &q)?.method(Method::dfsattn(0.25)).grid(Grid::new(1, 32, 32)).text(64, 0);
/// let mut routing = Routing::new();
/// for step in 0..4 {
///     let reuse = if step == 0 { Reuse::Nothing } else { Reuse::All };
///     let o = Call::new(&layer, &q, &q, &q).routing(&mut routing, reuse).run()?;
/// }
/// # Ok::<(), candle_core::Error>(())
/// ```
#[must_use = "a call does nothing until it is run"]
pub struct Call<'a> {
    attention: &'a Attention,
    qkv: [&'a Tensor; 3],
    mask: Option<&'a Tensor>,
    key_mask: Option<&'a Tensor>,
    key_bias: Option<&'a Tensor>,
    segments: Option<Segments<'a>>,
    rows: Option<&'a Tensor>,
    row_scores: Option<&'a Tensor>,
    budget: Option<Budget>,
    jitter: Option<[usize; 2]>,
    patch_text: Option<[&'a Tensor; 2]>,
    routing: Option<(&'a mut Routing, Reuse)>,
}

/// The output of one layer and guidance branch, of which [`Call::run_cached`] recomputes the rows that drifted.
pub struct RowCache {
    picker: RowPicker,
    output: Option<Tensor>,
}

impl RowCache {
    /// An empty cache. Its first call computes every row.
    pub fn new(policy: RowPolicy) -> Self {
        Self { picker: RowPicker::new(policy), output: None }
    }

    /// Empties it, as a new prompt requires.
    pub fn reset(&mut self) {
        self.output = None;
    }
}

/// What a call writes to.
enum Target<'a> {
    Fresh,
    Given,
    Picked(&'a mut RowPicker),
}

impl<'a> Call<'a> {
    /// A call with no options. [`describe`](crate::describe) starts the description.
    pub fn new(attention: &'a Attention, q: &'a Tensor, k: &'a Tensor, v: &'a Tensor) -> Self {
        Self {
            attention,
            qkv: [q, k, v],
            mask: None,
            key_mask: None,
            key_bias: None,
            segments: None,
            rows: None,
            row_scores: None,
            budget: None,
            jitter: None,
            patch_text: None,
            routing: None,
        }
    }

    /// For [`Method::mask`](crate::Method::mask): u8 `[query blocks, key blocks]`, alone or after
    /// `[batch or 1, heads or 1]`. Non-zero keeps a pair.
    pub fn mask(self, mask: &'a Tensor) -> Self {
        Self { mask: Some(mask), ..self }
    }

    /// For any method: u8 `[keys]` or `[batch or 1, keys]`, where 0 marks a key as padding.
    pub fn key_mask(self, mask: &'a Tensor) -> Self {
        Self { key_mask: Some(mask), ..self }
    }

    /// For any method: floats shaped like a key mask, or `[batch or 1, 1, 1, keys]`, which are added to the logits.
    /// [`Inputs::key_bias`](dit_kernels::Inputs::key_bias) says which keys that makes padding.
    pub fn key_bias(self, bias: &'a Tensor) -> Self {
        Self { key_bias: Some(bias), ..self }
    }

    /// For a description by [`Segments::describe`]. q, k, v and the output are then `[all tokens, heads, head_dim]`,
    /// and the log-sum-exp is `[heads, all tokens]`.
    pub fn segments(self, segments: Segments<'a>) -> Self {
        Self { segments: Some(segments), ..self }
    }

    /// For [`Method::rows`](crate::Method::rows) and [`Self::run_into`]: distinct indices (u32, i32 or i64) or a u8
    /// flag for each query, alone or after `[batch or 1, heads or 1]`.
    pub fn rows(self, rows: &'a Tensor) -> Self {
        Self { rows: Some(rows), ..self }
    }

    /// For [`Self::run_cached`]: an f32 score for each query, in place of its drift. Shaped like row flags.
    pub fn row_scores(self, scores: &'a Tensor) -> Self {
        Self { row_scores: Some(scores), ..self }
    }

    /// A budget in place of the method's, as a [`MaskSchedule`](dit_kernels::MaskSchedule) gives.
    pub fn budget(self, budget: Budget) -> Self {
        Self { budget: Some(budget), ..self }
    }

    /// See [`Inputs::jitter`](dit_kernels::Inputs::jitter).
    pub fn jitter(self, offsets: [usize; 2]) -> Self {
        Self { jitter: Some(offsets), ..self }
    }

    /// See [`Inputs::patch_text`](dit_kernels::Inputs::patch_text).
    pub fn patch_text(self, q: &'a Tensor, k: &'a Tensor) -> Self {
        Self { patch_text: Some([q, k]), ..self }
    }

    /// Keeps the routing in `routing`, and uses again as much of what that holds as `reuse` says.
    pub fn routing(self, routing: &'a mut Routing, reuse: Reuse) -> Self {
        Self { routing: Some((routing, reuse)), ..self }
    }

    /// The output.
    pub fn run(self) -> Result<Tensor> {
        let o = self.empty_output()?;
        self.write(&o, None, Target::Fresh).map(|()| o)
    }

    /// The output, and each query's log-sum-exp: f32 `[batch, heads, queries]`.
    pub fn run_with_lse(self) -> Result<(Tensor, Tensor)> {
        let o = self.empty_output()?;
        let shape = if let &[tokens, heads, _] = o.dims() { &[heads, tokens] } else { &o.dims()[..3] };
        // SAFETY: it is returned only after a call that wrote every row.
        let lse = unsafe { Tensor::empty(shape, DType::F32, o.device()) }?;
        self.write(&o, Some(&lse), Target::Fresh).map(|()| (o, lse))
    }

    /// Writes into the caller's tensors, in place. With [`Self::rows`], the other rows keep their values.
    pub fn run_into(self, o: &Tensor, lse: Option<&Tensor>) -> Result<()> {
        self.write(o, lse, Target::Given)
    }

    /// For [`Method::rows`](crate::Method::rows): recomputes the rows that the cache's policy picks.
    ///
    /// The result is the cache's own tensor, which its next call changes in place.
    pub fn run_cached(self, cache: &mut RowCache) -> Result<Tensor> {
        let q = self.qkv[0];
        let fits =
            |o: &Tensor| (o.dims(), o.dtype()) == (q.dims(), q.dtype()) && o.device().same_device(q.device());
        let o = cache.output.take().filter(fits).map(Ok).unwrap_or_else(|| {
            cache.picker.reset();
            empty_like(q)
        })?;
        self.write(&o, None, Target::Picked(&mut cache.picker))?;
        Ok(cache.output.insert(o).clone())
    }

    fn empty_output(&self) -> Result<Tensor> {
        let q = self.qkv[0];
        match self.segments {
            // SAFETY: callers hand it out only after a call that wrote every row.
            Some(_) => unsafe { Tensor::empty(q.dims3()?, q.dtype(), q.device()) },
            None => empty_like(q),
        }
    }

    fn write(self, o: &Tensor, lse: Option<&Tensor>, target: Target) -> Result<()> {
        let Self { attention, qkv: [q, k, v], budget, jitter, routing, segments, .. } = self;
        let [query_limits, key_limits] = segments.map(Segments::arguments).unwrap_or_default();
        let named = |name, tensor: Option<&'a Tensor>| tensor.map(|tensor| (name, tensor));
        let inputs = [
            Some(("q", q)),
            Some(("k", k)),
            Some(("v", v)),
            named("the block mask", self.mask),
            named("the key mask", self.key_mask),
            named("the key bias", self.key_bias),
            query_limits,
            key_limits,
            named("the rows", self.rows),
            named("the row scores", self.row_scores),
            named("the patch text's q", self.patch_text.map(|[q, _]| q)),
            named("the patch text's k", self.patch_text.map(|[_, k]| k)),
        ];
        let (engine, stream) = engine(q.device())?;
        write(inputs, [Some(("the output", o)), lse.map(|lse| ("lse", lse))], |inputs, [o, lse]| {
            let [q, k, v, mask, key_mask, key_bias, query_limits, key_limits, rows, scores, text_q, text_k] =
                inputs;
            let mut masking = Masking::default();
            (masking.key_mask, masking.key_bias) = (key_mask, key_bias);
            // SAFETY: `write` holds the locks of the tensors.
            masking.segments =
                segments.map(|it| unsafe { it.located([q, k, query_limits, key_limits]) }).transpose()?;
            let fresh_output = matches!(target, Target::Fresh);
            let picker = if let Target::Picked(picker) = target { Some(picker) } else { None };
            let call = interop::Call {
                attention,
                qkv: [q, k, v].map(given),
                mask,
                rows: Rows::from_options(rows, picker, scores).map_err(Error::wrap)?,
                budget,
                jitter,
                patch_text: text_q.zip(text_k).map(Into::into),
                routing,
                o: given(o),
                fresh_output,
                lse,
            };
            // SAFETY: `write` holds the locks of the tensors, and the stream is that of their device.
            unsafe { engine.attend_with(call, masking, stream) }.map_err(Error::wrap)
        })
    }
}

/// An uninitialised tensor with q's shape, and its order of heads and tokens in memory.
fn empty_like(q: &Tensor) -> Result<Tensor> {
    let &[batch, heads, tokens, channels] = q.dims() else {
        candle_core::bail!("q has shape {:?}, expected [batch, heads, tokens, head_dim]", q.dims());
    };
    // SAFETY: callers hand it out only after a call that wrote every row.
    let empty = |shape: [usize; 4]| unsafe { Tensor::empty(&shape, q.dtype(), q.device()) };
    if q.stride()[1] < q.stride()[2] {
        empty([batch, tokens, heads, channels])?.transpose(1, 2)
    } else {
        empty([batch, heads, tokens, channels])
    }
}
