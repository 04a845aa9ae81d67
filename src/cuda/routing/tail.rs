//! The statistics of the keys and values that a tail stands in for.

use super::job::unfilled;
use super::pack::WARPS;
use super::quantised::TILE_SLOTS;
use crate::backend::RawRouting;
use crate::cuda::device::Cuda;
use crate::cuda::params::attention::TailTerms;
use crate::cuda::params::pack::Summary;
use crate::cuda::params::tensor::Tensor;
use crate::error::Result;
use crate::memory::Buffer;
use crate::methods::method::Tail;
use crate::spec::Spec;

/// As in csrc/routing/pack/parts.cuh.
const MOST_PARTS: usize = 32;
const PART_UNIT: usize = 512;

/// With fewer keys, `auto` keeps every node open. On captures of 4,096, closing some saves less work than making up
/// for their error takes.
const LEAST_KEYS_TO_CLOSE: usize = 8192;

/// The buffers behind [`Summary`], which are empty without a tail. Those of `u16` hold the plan's element type.
pub struct TailStatistics {
    keys: Buffer<u16, Cuda>,
    values: Buffer<u16, Cuda>,
    bias: Buffer<f32, Cuda>,
    moments: Buffer<u16, Cuda>,
    key_counts: Buffer<u32, Cuda>,
    covariance: Buffer<u16, Cuda>,
    covariance_terms: Buffer<f32, Cuda>,
}

/// The rows of one head's centroids.
pub struct Centroids {
    pub count: usize,
    /// If nodes may be closed, those of whole blocks follow the leaves' from this row, in tiles of their own. Otherwise 0.
    pub first_of_blocks: usize,
}

impl Centroids {
    pub fn of(spec: &Spec) -> Self {
        let keys = spec.shape().keys;
        let groups = spec.tail_group().map_or(0, |group| keys.div_ceil(group));
        if spec.method().tail != Tail::Tree || keys < LEAST_KEYS_TO_CLOSE {
            return Self { count: groups, first_of_blocks: 0 };
        }
        let first_of_blocks = groups.next_multiple_of(TILE_SLOTS);
        Self { count: first_of_blocks + keys.div_ceil(spec.block()), first_of_blocks }
    }
}

impl TailStatistics {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let [batch, kv_heads, _, dim] = spec.shape().key_shape();
        let (heads, centroids) = (batch * kv_heads, Centroids::of(spec).count);
        let matrices = if centroids > 0 && spec.method().tail.has_first_order() { heads } else { 0 };
        Ok(Self {
            keys: unfilled(device, &[heads, centroids, dim])?,
            values: unfilled(device, &[heads, centroids, dim])?,
            bias: unfilled(device, &[heads, centroids])?,
            moments: unfilled(device, &[matrices, Self::parts(spec), dim, dim])?,
            key_counts: unfilled(device, &[matrices, Self::parts(spec), WARPS])?,
            covariance: unfilled(device, &[matrices, dim, dim])?,
            covariance_terms: unfilled(device, &[matrices, dim, 2])?,
        })
    }

    /// The most blocks that share the first moment of one head.
    pub fn parts(spec: &Spec) -> usize {
        spec.shape().keys.div_ceil(PART_UNIT).min(MOST_PARTS)
    }

    /// For the pass that writes them. Unless `wanted`, it only learns how the tail forms its groups.
    pub fn summary(&self, spec: &Spec, wanted: bool) -> Summary {
        let centroids = Centroids::of(spec);
        let form = Summary {
            group: spec.tail_group().unwrap_or(0) as u32,
            tilted: spec.tilts().into(),
            centroids: centroids.count as u32,
            first_block_centroid: centroids.first_of_blocks as u32,
            ..Summary::default()
        };
        if !wanted {
            return form;
        }
        Summary {
            keys: self.keys.address(),
            values: self.values.address(),
            bias: self.bias.address(),
            moments: self.moments.address(),
            key_counts: self.key_counts.address(),
            covariance: self.covariance.address(),
            covariance_terms: self.covariance_terms.address(),
            ..form
        }
    }

    /// For the attention kernel.
    pub fn terms(&self, spec: &Spec, routing: &RawRouting) -> TailTerms {
        let [_, kv_heads, _, dim] = spec.shape().key_shape();
        let contiguous = |data, rows: usize, row_bytes: usize| Tensor {
            data,
            batch_stride: (kv_heads * rows * row_bytes) as u64,
            head_stride: (rows * row_bytes) as u64,
            token_stride: row_bytes as u32,
        };
        let (Centroids { count: centroids, first_of_blocks }, row_bytes) =
            (Centroids::of(spec), dim * spec.dtype.size());
        TailTerms {
            keys: contiguous(self.keys.address(), centroids, row_bytes),
            values: contiguous(self.values.address(), centroids, row_bytes),
            bias: contiguous(self.bias.address(), centroids, size_of::<f32>()),
            covariance: contiguous(self.covariance.address(), dim, row_bytes),
            covariance_terms: contiguous(self.covariance_terms.address(), dim, size_of::<[f32; 2]>()),
            cuts: if first_of_blocks > 0 { routing.cuts } else { 0 },
            cut_words: spec.cut_words() as u32,
            first_block_centroid: first_of_blocks as u32,
            group_log2: spec.tail_group().map_or(0, usize::ilog2),
        }
    }
}
