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
}

impl Means {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let [queries, keys] = [spec.shape().query_shape(), spec.shape().key_shape()]
            .map(|[batch, heads, tokens, _]| batch * heads * tokens.div_ceil(spec.pooled_run()));
        let dim = spec.shape().head_dim;
        Ok(Self {
            queries: zeros(device, &[queries, 2, dim])?,
            keys: zeros(device, &[keys, 2, dim])?,
            bias: zeros(device, &[keys])?,
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        self.queries.size_in_bytes() + self.keys.size_in_bytes() + self.bias.size_in_bytes()
    }

    pub fn params(&self, spec: &Spec) -> Pooled {
        Pooled {
            queries: self.queries.address(),
            keys: self.keys.address(),
            bias: self.bias.address(),
            log_spreads: 0,
            run: spec.pooled_run() as u32,
            weighs_error: matches!(spec.method().selection, Selection::TopK(Score::TailError, _)).into(),
        }
    }
}
