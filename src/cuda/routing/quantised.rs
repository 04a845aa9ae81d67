//! Room for queries, keys and values in 8 bits, in the form of csrc/common/byte_tile.cuh.

use super::job::unfilled;
use super::pack::width;
use super::tail::Centroids;
use crate::cuda::device::Cuda;
use crate::cuda::params::quantised::Quantised;
use crate::error::Result;
use crate::memory::Buffer;
use crate::spec::{Pattern, Spec};

pub const TILE_SLOTS: usize = 64;
/// What a tile holds beside the bytes of its keys and values.
const TILE_TERMS_BYTES: usize = 1024;

/// Empty at full precision.
pub struct QuantisedHeads {
    tiles: Buffer<u8, Cuda>,
    queries: Buffer<u8, Cuda>,
    query_terms: Buffer<[f32; 2], Cuda>,
    /// A head's tiles of keys, of centroids and of the first-order matrix.
    tile_counts: [usize; 3],
    queries_per_head: usize,
    value_flip: u32,
}

impl QuantisedHeads {
    pub fn of_layer(device: &Cuda, spec: &Spec) -> Result<Self> {
        let (keys, centroids) = (spec.shape().keys, Centroids::of(spec).count);
        let matrix =
            if spec.tail_group().is_some() && spec.method().tail.has_first_order() { width(spec) } else { 0 };
        Self::new(device, spec, spec.shape().queries, [keys, centroids, matrix])
    }

    /// Of NPA's patches, if they have their own.
    pub fn of_patch_text(device: &Cuda, spec: &Spec) -> Result<Self> {
        let patches = match &spec.pattern {
            Some(Pattern::Windows(windows)) if windows.patch_text => windows.most_patches(),
            _ => 0,
        };
        Self::new(device, spec, patches * spec.text().len(), [patches * Self::slots_per_patch(spec), 0, 0])
    }

    /// Each patch's text has tiles to itself.
    pub fn slots_per_patch(spec: &Spec) -> usize {
        spec.text().len().next_multiple_of(TILE_SLOTS)
    }

    fn new(device: &Cuda, spec: &Spec, queries_per_head: usize, slots: [usize; 3]) -> Result<Self> {
        let (shape, width) = (spec.shape(), width(spec));
        let (batch, tile_counts) = (
            if spec.may_use_int8(device) { shape.batch } else { 0 },
            slots.map(|slots| slots.div_ceil(TILE_SLOTS)),
        );
        let tile_bytes = 2 * TILE_SLOTS * width + TILE_TERMS_BYTES;
        Ok(Self {
            tiles: unfilled(device, &[batch, shape.kv_heads, tile_counts.iter().sum(), tile_bytes])?,
            queries: unfilled(device, &[batch, shape.heads, queries_per_head, width])?,
            query_terms: unfilled(device, &[batch, shape.heads, queries_per_head])?,
            tile_counts,
            queries_per_head,
            value_flip: spec.pairing(device).attention_loop.value_flip,
        })
    }

    pub fn params(&self) -> Quantised {
        let [keys, centroids, matrix] = self.tile_counts.map(|tiles| tiles as u32);
        Quantised {
            tiles: self.tiles.address(),
            queries: self.queries.address(),
            query_terms: self.query_terms.address(),
            tiles_per_head: keys + centroids + matrix,
            first_centroid_tile: keys,
            first_matrix_tile: keys + centroids,
            queries_per_head: self.queries_per_head as u32,
            value_flip: self.value_flip,
        }
    }
}
