//! The means of runs of queries and keys, from which blocks are scored.

use half::bf16;

use super::job::{unfilled, zeros};
use super::tail::Centroids;
use crate::cuda::device::Cuda;
use crate::cuda::params::pack::Pooled;
use crate::error::Result;
use crate::memory::Buffer;
use crate::methods::method::{Score, Selection};
use crate::spec::Spec;

/// The buffers behind [`Pooled`].
pub struct Means {
    queries: Buffer<bf16, Cuda>,
    keys: Buffer<bf16, Cuda>,
    bias: Buffer<f32, Cuda>,
    spreads: Buffer<f32, Cuda>,
    own_logits: Buffer<f32, Cuda>,
    key_slots: Buffer<u32, Cuda>,
}

/// The ranks of `auto` are so coarse that the high part of a mean suffices.
fn parts(spec: &Spec) -> usize {
    if spec.method().auto_budget().is_some() { 1 } else { 2 }
}

/// The ends of the keys from which `auto` counts to a query's own key. Packed sequences may each differ in length.
fn alignments(spec: &Spec) -> usize {
    let may_differ = spec.shape().queries != spec.shape().keys || spec.is_packed();
    spec.method().auto_budget().map_or(0, |_| 1 + usize::from(may_differ))
}

impl Means {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let (shape, is_auto) = (spec.shape(), spec.method().auto_budget().is_some());
        let key_rows =
            if is_auto { Centroids::of(spec).count } else { shape.keys.div_ceil(spec.pooled_run()) };
        let queries = shape.batch * shape.heads * shape.queries.div_ceil(spec.pooled_run());
        let keys = shape.batch * shape.kv_heads * key_rows;
        let (dim, key_slots) = (shape.head_dim, if is_auto { shape.keys } else { 0 });
        // Scoring also reads the rows past a segment's last query.
        let for_queries = if spec.is_packed() { zeros } else { unfilled };
        Ok(Self {
            queries: for_queries(device, &[queries, parts(spec), dim])?,
            keys: unfilled(device, &[keys, parts(spec), dim])?,
            bias: unfilled(device, &[keys])?,
            spreads: unfilled(device, &[if is_auto { keys } else { 0 }])?,
            own_logits: unfilled(device, &[shape.batch, shape.heads, alignments(spec), shape.queries])?,
            key_slots: unfilled(device, &[shape.batch, shape.kv_heads, key_slots])?,
        })
    }

    pub fn params(&self, spec: &Spec) -> Pooled {
        Pooled {
            queries: self.queries.address(),
            keys: self.keys.address(),
            bias: self.bias.address(),
            spreads: self.spreads.address(),
            own_logits: self.own_logits.address(),
            key_slots: self.key_slots.address(),
            run: spec.pooled_run() as u32,
            parts: parts(spec) as u32,
            weighs_error: matches!(
                spec.method().selection,
                Selection::TopK(Score::TailError, _) | Selection::Auto(_)
            )
            .into(),
            alignments: alignments(spec) as u32,
            marks_outsized: 0,
        }
    }
}
