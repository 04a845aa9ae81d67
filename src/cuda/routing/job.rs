//! What the routing kernels' launchers share.

use bytemuck::Pod;

use crate::backend::RawRouting;
use crate::call::Call;
use crate::carving::Fill;
use crate::cuda::device::Cuda;
use crate::cuda::params::key_mask::KeyMask;
use crate::cuda::params::layer::Layer;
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
        let [q, k, v] = call.segments.qkv(call)?;
        Ok(Layer {
            q,
            k,
            v,
            query_lengths: call.segments.query_lengths,
            key_lengths: tables.key_lengths(call),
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

/// Scratch that every call writes before it reads it, as the simulator checks. It is not cleared for each call.
pub fn unfilled<T: Pod>(device: &Cuda, shape: &[usize]) -> Result<Buffer<T, Cuda>> {
    Buffer::new(device, checked_size("the workspace", shape)?, Fill::Anything)
}

/// Scratch of which a kernel may read more than the call writes. It is cleared whenever a workspace is made.
pub fn zeros<T: Pod>(device: &Cuda, shape: &[usize]) -> Result<Buffer<T, Cuda>> {
    Buffer::zeros(device, checked_size("the workspace", shape)?)
}
