//! Launching csrc/routing/tilt.cu: the weights of the tilted tail, and the centroids by which its error is scored.

use super::job::{Job, zeros};
use crate::cuda::device::Cuda;
use crate::cuda::kernel::Kernel;
use crate::cuda::params::attention::TailTerms;
use crate::cuda::params::tensor::Tensor;
use crate::cuda::params::tilt::TiltParams;
use crate::error::Result;
use crate::memory::Buffer;
use crate::spec::Spec;

/// As `kWarps` and `kShiftedPerBlock` in csrc/routing/tilt.cu.
const GROUPS_PER_BLOCK: usize = 4;
const SHIFTED_PER_BLOCK: usize = 256;

pub struct Tilter {
    /// Keys per centroid.
    group: usize,
    anchors: Kernel,
    weights: Kernel,
    errors: Kernel,
    values: Kernel,
}

/// What the kernels leave for later ones, as [`TiltParams`] lists it.
pub struct TiltScratch {
    anchors: Buffer<f32, Cuda>,
    pub shares: Buffer<f32, Cuda>,
    pub group_weights: Buffer<f32, Cuda>,
}

impl TiltScratch {
    pub fn size_in_bytes(&self) -> usize {
        self.anchors.size_in_bytes() + self.shares.size_in_bytes() + self.group_weights.size_in_bytes()
    }
}

impl Tilter {
    pub fn new(device: &Cuda, spec: &Spec, group: usize) -> Result<Self> {
        let kernel = |name| device.kernel(&format!("tilt_{}", spec.dtype), name);
        Ok(Self {
            group,
            anchors: kernel("tilt_anchors")?,
            weights: kernel("tilt_weights")?,
            errors: kernel("tilt_errors")?,
            values: kernel("tilt_values")?,
        })
    }

    /// Only [`Self::weigh`] needs scratch `with_weights`.
    pub fn scratch(&self, device: &Cuda, spec: &Spec, with_weights: bool) -> Result<TiltScratch> {
        let [batch, kv_heads, keys, dim] = spec.shape().key_shape();
        let weighed = if with_weights { keys } else { 0 };
        Ok(TiltScratch {
            anchors: zeros(device, &[batch, kv_heads, 2, dim])?,
            shares: zeros(device, &[batch, kv_heads, weighed])?,
            group_weights: zeros(device, &[batch, kv_heads, weighed.div_ceil(self.group)])?,
        })
    }

    /// Writes a pooled mean and a bias for every group of keys, by which the selection scores the tail's error.
    ///
    /// # Safety
    /// The job's views were checked against the plan, and `means` and `bias` have a row for every group.
    pub unsafe fn pool_errors(
        &self,
        job: &Job,
        scratch: &mut TiltScratch,
        means: u64,
        bias: u64,
    ) -> Result<()> {
        let params = TiltParams { means, bias, ..self.params(job, scratch)? };
        // SAFETY: the caller's duties are the same.
        unsafe { self.for_groups(job, &self.errors, params) }
    }

    /// Writes the weights in `scratch`, and the biases of `terms`.
    ///
    /// # Safety
    /// The job's views were checked against the plan that sized `terms`, and `scratch` was made with weights.
    pub unsafe fn weigh(&self, job: &Job, scratch: &mut TiltScratch, terms: &TailTerms) -> Result<()> {
        let params = TiltParams { bias: terms.bias.data, ..self.params(job, scratch)? };
        // SAFETY: the caller's duties are the same.
        unsafe { self.for_groups(job, &self.weights, params) }
    }

    /// Takes anchor·H off the values of `terms`.
    ///
    /// # Safety
    /// As for [`Self::weigh`], which has run, as have the kernels that fill `terms`.
    pub unsafe fn shift_values(&self, job: &Job, scratch: &TiltScratch, terms: &TailTerms) -> Result<()> {
        let (values, covariance) = (terms.values.data, terms.covariance.data);
        let params = TiltParams { values, covariance, ..self.params(job, scratch)? };
        // SAFETY: the caller's duties are the same.
        unsafe { launch(job, &self.values, params, (params.groups as usize).div_ceil(SHIFTED_PER_BLOCK)) }
    }

    /// Finds the anchors, and then gives each group to a warp of `kernel`.
    ///
    /// # Safety
    /// As for [`launch`].
    unsafe fn for_groups(&self, job: &Job, kernel: &Kernel, params: TiltParams) -> Result<()> {
        // SAFETY: the caller's duties are the same.
        unsafe {
            launch(job, &self.anchors, params, 1)?;
            launch(job, kernel, params, (params.groups as usize).div_ceil(GROUPS_PER_BLOCK))
        }
    }

    fn params(&self, job: &Job, scratch: &TiltScratch) -> Result<TiltParams> {
        let Job { spec, tables, call, routing, .. } = job;
        let (shape, [_, order]) = (spec.shape(), tables.orders(spec, routing));
        Ok(TiltParams {
            q: Tensor::of_vectors("q", &call.q)?,
            k: Tensor::of_vectors("k", &call.k)?,
            v: Tensor::of_vectors("v", &call.v)?,
            key_order: order.tokens,
            order_batch_stride: order.batch_stride,
            order_head_stride: order.head_stride,
            key_lengths: tables.key_lengths(),
            anchors: scratch.anchors.address(),
            shares: scratch.shares.address(),
            group_weights: scratch.group_weights.address(),
            kv_heads: shape.kv_heads as u32,
            heads_per_kv: shape.group() as u32,
            queries: shape.queries as u32,
            keys: shape.keys as u32,
            head_dim: shape.head_dim as u32,
            text_before: spec.text().before as u32,
            text_after: spec.text().after as u32,
            group: self.group as u32,
            groups: shape.keys.div_ceil(self.group) as u32,
            scale: spec.scale,
            ..TiltParams::default()
        })
    }
}

/// Launches `parts` blocks for each key head.
///
/// # Safety
/// All that `kernel` reaches through `params` has the size that csrc/common/params/tilt.h states.
unsafe fn launch(job: &Job, kernel: &Kernel, params: TiltParams, parts: usize) -> Result<()> {
    let blocks = job.spec.shape().batch * job.spec.shape().kv_heads * parts;
    // SAFETY: the caller vouches for the memory, and each block writes only its own head's or groups' rows.
    unsafe { job.device.launch(kernel, [blocks, 1, 1], &[&TiltParams { parts: parts as u32, ..params }]) }
}
