//! The memory in which heads are packed.

use std::ops::Range;

use super::pack::Packer;
use super::quantiser::{ByteFormat, Quantiser};
use super::work::{Lists, partial_rows};
use crate::cpu::aligned::Aligned;
use crate::cpu::row_format::{RowFormat, SplitScale};
use crate::cpu::simd::Kernels;
use crate::cpu::tilt::{Group, Tilt};
use crate::error::Result;
use crate::methods::auto::Tree;
use crate::methods::method::{Precision, Tail};
use crate::shape::Shape;
use crate::spec::{Pattern, Spec};

/// Rows packed by one task. It is fixed, so that sums over tasks do not depend on the number of threads.
pub(crate) const CHUNK: usize = 512;

/// Heads are packed in passes of about this many bytes per thread: enough work to share, and still in cache.
const PASS_BYTES: usize = 4 << 20;

/// `auto` packs to route as well as to attend. Up to this size it keeps all heads, so as to pack only once.
const RESIDENT_BYTES: usize = 256 << 20;

/// Where a packed head keeps what. The keys come first, and all of these are rows to the attention loop.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Packing {
    pub format: RowFormat,
    pub scale: SplitScale,
    /// The first of the tail's centroids, or of NPA's text keys per patch.
    pub extras: usize,
    /// The first row of the hybrid tail's matrix, which has one for each channel.
    pub first_order: Option<usize>,
    pub rows: usize,
    /// Whether there is also room for the rows as bytes.
    pub quantises: bool,
}

impl Packing {
    pub fn new(spec: &Spec) -> Self {
        let shape = Shape { keys: spec.key_room, ..spec.shape() };
        let extras = match (spec.tail_group(), &spec.pattern) {
            _ if spec.method().tail == Tail::Tree => Tree::new(shape.keys, 0).capacity(),
            (Some(group), _) => shape.keys.div_ceil(group),
            (_, Some(Pattern::Windows(windows))) if windows.patch_text => {
                windows.most_patches() * spec.text().len()
            }
            _ => 0,
        };
        let hybrid = spec.tail_group().is_some() && spec.method().tail.has_first_order();
        Self {
            format: RowFormat::new(shape.head_dim),
            scale: SplitScale::new(spec.scale),
            extras: shape.keys,
            first_order: hybrid.then_some(shape.keys + extras),
            rows: shape.keys + extras + if hybrid { shape.head_dim } else { 0 },
            quantises: spec.method().precision != Precision::Full,
        }
    }
}

/// What the loop does with a packed row that is listed.
pub(crate) mod fate {
    pub const USUAL: u8 = 0;
    /// It stays in f32 when the others are bytes.
    pub const LARGE: u8 = 1;
    /// It is left out. Its row is 0, with a bias of −∞.
    pub const MASKED: u8 = 2;
}

/// A packed head's rows again, as bytes.
pub(crate) struct QuantisedHead {
    pub quantiser: Quantiser,
    pub rows: Aligned<f32>,
    /// The first-order term's, in the units of the quantiser's outputs. `auto` has none here: its tail is finer, so that
    /// term is small enough to join the rows in bytes.
    pub matrix: Option<Aligned<f32>>,
    /// The key blocks that any query block keeps, as a row of the mask.
    pub used_blocks: Aligned<u32>,
}

pub(crate) struct PackedHead {
    pub rows: Aligned<f32>,
    pub quantised: Option<QuantisedHead>,
    /// A [`fate`] for each row, and whether any is unusual.
    pub fates: Aligned<u8>,
    pub any_unusual: bool,
    pub tilt: Option<Tilt>,
    /// What the nodes of a tree are like.
    pub groups: Aligned<Group>,
    /// Each chunk's share of the hybrid tail's matrix.
    pub moments: Aligned<f32>,
}

impl PackedHead {
    pub fn new(kernels: &'static Kernels, spec: &Spec, packing: &Packing) -> Result<Self> {
        let (chunks, dim) =
            (packing.first_order.map_or(0, |_| packing.extras.div_ceil(CHUNK)), packing.format.dim);
        let quantised = || {
            Ok(QuantisedHead {
                quantiser: Quantiser::new(kernels, packing.format, packing.scale),
                rows: Aligned::zeros(&[packing.rows, ByteFormat::new(dim).stride])?,
                matrix: packing
                    .first_order
                    .filter(|_| spec.method().tail != Tail::Tree)
                    .map(|_| Aligned::zeros(&[dim, dim]))
                    .transpose()?,
                used_blocks: Aligned::zeros(&[spec.mask_words()])?,
            })
        };
        Ok(Self {
            rows: Aligned::zeros(&[packing.rows, packing.format.stride])?,
            quantised: packing.quantises.then(quantised).transpose()?,
            fates: Aligned::zeros(&[packing.rows])?,
            any_unusual: false,
            tilt: None,
            groups: Aligned::zeros(&[spec
                .method()
                .auto_budget()
                .map_or(0, |_| Tree::new(packing.extras, 0).capacity())])?,
            moments: Aligned::zeros(&[chunks, packing.format.moment_len()])?,
        })
    }

    /// Drops the masked keys from `lists`, and for `bytes` sets the large ones apart.
    pub fn sort_keys(&self, Lists { keys, large_keys, .. }: &mut Lists, bytes: bool) {
        large_keys.clear();
        let fates = &*self.fates;
        if self.any_unusual && keys.iter().any(|&row| fates[row as usize] != fate::USUAL) {
            keys.retain(|&row| match fates[row as usize] {
                fate::LARGE if bytes => {
                    large_keys.push(row);
                    false
                }
                fate => fate != fate::MASKED,
            });
        }
    }
}

/// Room for the key heads of one pass.
pub(crate) struct PackedHeads {
    heads: Vec<PackedHead>,
    /// The heads that were last packed.
    held: Range<usize>,
}

impl PackedHeads {
    pub fn new(kernels: &'static Kernels, spec: &Spec, threads: usize) -> Result<Self> {
        let (shape, packing) = (spec.shape(), Packing::new(spec));
        let rows = packing.rows.max(shape.head_dim) + shape.group() * partial_rows(spec);
        let fitting = |bytes: usize| bytes / size_of::<f32>() / packing.format.stride / rows;
        let all = shape.batch * shape.kv_heads;
        let keeps_all = spec.method().auto_budget().is_some() && all <= fitting(RESIDENT_BYTES);
        let count = if keeps_all { all } else { fitting(threads * PASS_BYTES).max(1).min(all) };
        Ok(Self {
            heads: (0..count).map(|_| PackedHead::new(kernels, spec, &packing)).collect::<Result<_>>()?,
            held: 0..0,
        })
    }

    pub fn per_pass(&self) -> usize {
        self.heads.len()
    }

    /// The key heads of each pass, counted over the batch.
    pub fn passes(&self, spec: &Spec) -> impl Iterator<Item = Range<usize>> + use<> {
        let (all, each) = (spec.shape().batch * spec.shape().kv_heads, self.per_pass().max(1));
        (0..all).step_by(each).map(move |first| first..all.min(first + each))
    }

    /// Says that the inputs or their order may have changed.
    pub fn forget(&mut self) {
        self.held = 0..0;
    }

    /// The heads of a pass, which are packed unless they still are. `strip` lends room for a strip of a block's rows.
    pub fn pack<W: Send>(
        &mut self,
        packer: &Packer,
        pass: Range<usize>,
        workers: &mut [W],
        strip: fn(&mut W) -> &mut [f32],
    ) -> &[PackedHead] {
        let heads = &mut self.heads[..pass.len()];
        if std::mem::replace(&mut self.held, pass.clone()) != pass {
            packer.pack(pass.start, heads, workers, strip);
        }
        heads
    }
}
