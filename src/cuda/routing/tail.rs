//! The statistics of the keys and values that a tail stands in for.

use super::job::{Job, zeros};
use super::sequence::{Sequence, launch};
use super::tilt::{TiltScratch, Tilter};
use crate::cuda::device::Cuda;
use crate::cuda::kernel::{Argument, Kernel};
use crate::cuda::params::attention::TailTerms;
use crate::cuda::params::tensor::Tensor;
use crate::error::Result;
use crate::memory::Buffer;
use crate::spec::Spec;

/// As in csrc/routing/triton/_parts.py.
const MOST_PARTS: usize = 32;
const PART_UNIT: usize = 512;
/// The entries that one program of csrc/routing/triton/sum_moments.py takes.
const ENTRIES: usize = 512;

pub struct Summariser {
    /// Keys per centroid.
    group: usize,
    /// The channels that one program takes.
    width: usize,
    summarise: Kernel,
    /// For a tail with a first-order term.
    sum_moments: Option<Kernel>,
    tilter: Option<Tilter>,
}

/// The buffers behind [`TailTerms`]. Those of bytes hold the plan's element type.
pub struct TailStatistics {
    keys: Buffer<u8, Cuda>,
    values: Buffer<u8, Cuda>,
    bias: Buffer<f32, Cuda>,
    /// `[batch, kv_heads, parts, head_dim, head_dim]`
    moments: Buffer<f32, Cuda>,
    covariance: Buffer<u8, Cuda>,
    tilt: Option<TiltScratch>,
}

impl TailStatistics {
    pub fn size_in_bytes(&self) -> usize {
        let elements =
            self.keys.size_in_bytes() + self.values.size_in_bytes() + self.covariance.size_in_bytes();
        let tilt = self.tilt.as_ref().map_or(0, TiltScratch::size_in_bytes);
        elements + tilt + self.bias.size_in_bytes() + self.moments.size_in_bytes()
    }
}

/// The most programs that share the keys of one head.
fn parts(spec: &Spec) -> usize {
    spec.shape().keys.div_ceil(PART_UNIT).min(MOST_PARTS)
}

impl Summariser {
    pub fn new(device: &Cuda, spec: &Spec, group: usize) -> Result<Self> {
        let (dtype, width) = (spec.dtype, if spec.shape().head_dim <= 64 { 64 } else { 128 });
        let sum_moments = spec
            .method()
            .tail
            .has_first_order()
            .then(|| device.kernel(&format!("sum_moments_{dtype}"), "sum_moments"));
        let summarise = device.kernel(&format!("summarise_{dtype}_{width}_{group}"), "summarise")?;
        let tilter = spec.tilts().then(|| Tilter::new(device, spec, group)).transpose()?;
        Ok(Self { group, width, summarise, sum_moments: sum_moments.transpose()?, tilter })
    }

    pub fn statistics(&self, device: &Cuda, spec: &Spec) -> Result<TailStatistics> {
        let ([batch, kv_heads, keys, dim], element) = (spec.shape().key_shape(), spec.dtype.size());
        let (heads, centroids) = (batch * kv_heads, keys.div_ceil(self.group));
        let matrices = if self.sum_moments.is_some() { heads } else { 0 };
        Ok(TailStatistics {
            keys: zeros(device, &[heads, centroids, dim, element])?,
            values: zeros(device, &[heads, centroids, dim, element])?,
            bias: zeros(device, &[heads, centroids])?,
            moments: zeros(device, &[matrices, parts(spec), dim, dim])?,
            covariance: zeros(device, &[matrices, dim, dim, element])?,
            tilt: self.tilter.as_ref().map(|tilter| tilter.scratch(device, spec, true)).transpose()?,
        })
    }

    /// # Safety
    /// As for [`Backend::attend`](crate::backend::Backend::attend).
    pub unsafe fn summarise(&self, job: &Job, statistics: &mut TailStatistics) -> Result<TailTerms> {
        let ([batch, kv_heads, keys, dim], parts) = (job.spec.shape().key_shape(), parts(job.spec));
        let contiguous = |data, rows: usize, row_bytes: usize| Tensor {
            data,
            batch_stride: (kv_heads * rows * row_bytes) as u64,
            head_stride: (rows * row_bytes) as u64,
            token_stride: row_bytes as u32,
        };
        let (centroids, row_bytes) = (keys.div_ceil(self.group), dim * job.spec.dtype.size());
        let terms = TailTerms {
            keys: contiguous(statistics.keys.address(), centroids, row_bytes),
            values: contiguous(statistics.values.address(), centroids, row_bytes),
            bias: contiguous(statistics.bias.address(), centroids, size_of::<f32>()),
            covariance: contiguous(statistics.covariance.address(), dim, row_bytes),
            group_log2: self.group.ilog2(),
        };

        let ([_, k, v], moments) = (&Sequence::of(job)?, statistics.moments.address());
        let grid = [batch * kv_heads, parts, dim.div_ceil(self.width).pow(2)];
        let mut tilt = self.tilter.as_ref().zip(statistics.tilt.as_mut());
        let [shares, group_weights] =
            tilt.as_ref().map_or([0; 2], |(_, of)| [of.shares.address(), of.group_weights.address()]);
        let others: [&dyn Argument; _] =
            [&shares, &group_weights, &terms.keys.data, &terms.values.data, &terms.bias.data, &moments];
        // SAFETY: the views were checked against the plan that sized `statistics`, and no two programs write
        // the same element.
        unsafe {
            if let Some((tilter, scratch)) = &mut tilt {
                tilter.weigh(job, scratch, &terms)?;
            }
            launch(job, &self.summarise, grid, &[k, v], &others)?;
            if let Some(kernel) = &self.sum_moments {
                let grid = [batch * kv_heads, (dim * dim).div_ceil(ENTRIES), 1];
                launch(job, kernel, grid, &[k], &[&moments, &terms.covariance.data, &(parts as u32)])?;
            }
            if let Some((tilter, scratch)) = tilt {
                tilter.shift_values(job, scratch, &terms)?;
            }
        }
        Ok(terms)
    }
}
