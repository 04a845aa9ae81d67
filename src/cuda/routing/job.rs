//! What the routing kernels' launchers share.

use bytemuck::Pod;

use crate::backend::RawRouting;
use crate::call::Call;
use crate::cuda::device::Cuda;
use crate::cuda::params::key_mask::KeyMask;
use crate::cuda::params::layer::Layer;
use crate::cuda::params::tensor::Tensor;
use crate::cuda::tables::Tables;
use crate::error::{Result, checked_size};
use crate::memory::Buffer;
use crate::spec::Spec;

/// One call, as every routing kernel sees it.
pub struct Job<'a> {
    pub device: &'a Cuda,
    pub spec: &'a Spec,
    pub tables: &'a Tables,
    pub call: &'a Call,
    pub routing: &'a RawRouting,
}

impl Job<'_> {
    /// Refuses views that the kernels cannot read.
    pub fn layer(&self) -> Result<Layer> {
        let (Self { spec, tables, call, .. }, shape) = (self, self.spec.shape());
        Ok(Layer {
            q: Tensor::of_vectors("q", &call.q)?,
            k: Tensor::of_vectors("k", &call.k)?,
            v: Tensor::of_vectors("v", &call.v)?,
            key_lengths: tables.key_lengths(),
            key_mask: KeyMask::of(call),
            batch: shape.batch as u32,
            heads: shape.heads as u32,
            kv_heads: shape.kv_heads as u32,
            queries: shape.queries as u32,
            keys: shape.keys as u32,
            head_dim: shape.head_dim as u32,
            text_before: spec.text().before as u32,
            text_after: spec.text().after as u32,
            scale: spec.scale,
        })
    }
}

pub fn zeros<T: Pod>(device: &Cuda, shape: &[usize]) -> Result<Buffer<T, Cuda>> {
    Buffer::zeros(device, checked_size("the workspace", shape)?)
}
