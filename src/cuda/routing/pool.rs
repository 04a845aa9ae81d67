//! The means of runs of queries and keys, from which blocks are scored.

use half::bf16;

use super::job::zeros;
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
    log_spreads: Buffer<f32, Cuda>,
    own_logits: Buffer<f32, Cuda>,
    key_slots: Buffer<u32, Cuda>,
}

impl Means {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let [queries, keys] = [spec.shape().query_shape(), spec.shape().key_shape()]
            .map(|[batch, heads, tokens, _]| batch * heads * tokens.div_ceil(spec.pooled_run()));
        let (shape, is_auto) = (spec.shape(), spec.method().auto_budget().is_some());
        let (dim, own_keys) =
            (shape.head_dim, if is_auto && shape.queries == shape.keys { shape.keys } else { 0 });
        Ok(Self {
            queries: zeros(device, &[queries, 2, dim])?,
            keys: zeros(device, &[keys, 2, dim])?,
            bias: zeros(device, &[keys])?,
            log_spreads: zeros(device, &[if is_auto { keys } else { 0 }])?,
            own_logits: zeros(device, &[shape.batch, shape.heads, own_keys])?,
            key_slots: zeros(device, &[shape.batch, shape.kv_heads, own_keys])?,
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        let floats: usize =
            [&self.bias, &self.log_spreads, &self.own_logits].map(Buffer::size_in_bytes).iter().sum();
        self.queries.size_in_bytes() + self.keys.size_in_bytes() + floats + self.key_slots.size_in_bytes()
    }

    pub fn params(&self, spec: &Spec) -> Pooled {
        Pooled {
            queries: self.queries.address(),
            keys: self.keys.address(),
            bias: self.bias.address(),
            log_spreads: self.log_spreads.address(),
            own_logits: self.own_logits.address(),
            key_slots: self.key_slots.address(),
            run: spec.pooled_run() as u32,
            weighs_error: matches!(
                spec.method().selection,
                Selection::TopK(Score::TailError, _) | Selection::Auto(_)
            )
            .into(),
        }
    }
}
