//! Launching the attention kernel, and the kernel that joins its partial results.

use std::f64::consts::LOG2_E;

use super::device::Cuda;
use super::items::Operand;
use super::kernel::Kernel;
use super::params::attention::{
    AttentionParams, BlockMask, ChosenRows, ListedTile, Partials, PatchAxis, Patches, Scale,
};
use super::params::key_mask::KeyMask;
use super::params::require_half;
use super::params::tensor::Tensor;
use super::queue::{Queue, Queuer};
use super::tables::Tables;
use super::tiling::Tiling;
use crate::backend::RawRouting;
use crate::call::{Call, RawOutputs};
use crate::carving::Fill;
use crate::element::DType;
use crate::error::{Error, Result, checked_size};
use crate::memory::Buffer;
use crate::methods::method::Precision;
use crate::methods::windows::{Axis, WindowPattern};
use crate::spec::Spec;

const JOINED_ROWS_PER_BLOCK: usize = 4;

/// The attention kernels of one plan.
pub struct Attender {
    /// The loop of each precision that the plan may use.
    loops: Vec<Kernel>,
    join: Option<Kernel>,
    queuer: Option<Queuer>,
    tiling: Tiling,
    listed: Buffer<[u32; 6], Cuda>,
    shared_keys: Buffer<u32, Cuda>,
    shared_bits: Buffer<u64, Cuda>,
}

/// What they work in: results over part of a row's keys, and the order of the tiles.
pub struct AttenderScratch {
    out: Buffer<f32, Cuda>,
    lse: Buffer<f32, Cuda>,
    queue: Option<Queue>,
}

impl Attender {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        require_half(spec.dtype)?;
        let tiling = Tiling::new(spec, device);
        let words = |tile: &ListedTile| {
            [tile.first_query, tile.queries, tile.first_key, tile.keys, tile.shared, tile.shared_before]
        };
        let (partial_rows, _) = tiling.partial_rows(spec);
        if u32::try_from(partial_rows).is_err() {
            return Err(Error::Overflow(format!("{partial_rows} partial rows a head")));
        }
        let join = (partial_rows > 0).then(|| device.kernel(&format!("join_{}", spec.dtype), "join"));
        let precisions =
            [(true, spec.may_use_int8(device)), (false, spec.method().precision != Precision::Int8)];
        let loops = precisions.into_iter().filter(|&(_, is_used)| is_used);
        Ok(Self {
            loops: loops
                .map(|(in_int8, _)| device.kernel(&tiling.module(spec, in_int8, device)?, "attend"))
                .collect::<Result<_>>()?,
            join: join.transpose()?,
            queuer: Queuer::new(device, spec, || tiling.items(spec, None))?,
            listed: Buffer::from_slice(device, &tiling.listed.iter().map(words).collect::<Vec<_>>())?,
            shared_keys: Buffer::from_slice(device, &tiling.shared_keys)?,
            shared_bits: Buffer::from_slice(device, &tiling.shared_bits(spec))?,
            tiling,
        })
    }

    pub fn scratch(&self, device: &Cuda, spec: &Spec) -> Result<AttenderScratch> {
        let (shape, (rows, _)) = (spec.shape(), self.tiling.partial_rows(spec));
        let len = |each| checked_size("the partial results", &[shape.batch, shape.heads, rows, each]);
        Ok(AttenderScratch {
            out: Buffer::new(device, len(shape.head_dim)?, Fill::Anything)?,
            lse: Buffer::new(device, len(1)?, Fill::Anything)?,
            queue: self.queuer.as_ref().map(|queuer| queuer.queue(device)).transpose()?,
        })
    }

    /// Everything that the kernels need but what packing leaves. Refuses views that they cannot read.
    pub fn params(
        &self,
        spec: &Spec,
        tables: &Tables,
        call: &Call,
        routing: &RawRouting,
        outputs: &RawOutputs,
        scratch: &AttenderScratch,
    ) -> Result<AttentionParams> {
        let (shape, by_blocks) = (spec.shape(), spec.method().selects_blocks());
        let [query_order, key_order] = tables.orders(spec, routing);
        let packs_rows = !by_blocks && spec.pattern.is_none();
        let items = self.tiling.items(spec, routing.windows.as_ref());
        let (first_long_item, long_items) = self.tiling.long_items(spec);
        let ([q, k, v], [out, lse]) = (call.segments.qkv(call)?, Tensor::of_outputs(outputs)?);
        Ok(AttentionParams {
            q,
            k,
            v,
            out: call.segments.place(Operand::Out, out),
            lse: call.segments.place(Operand::Lse, lse),
            heads: shape.heads as u32,
            heads_per_kv: shape.group() as u32,
            queries: shape.queries as u32,
            keys: shape.keys as u32,
            head_dim: shape.head_dim as u32,
            text_before: spec.text().before as u32,
            text_after: spec.text().after as u32,
            // A count this large is refused by the launch.
            items: items.try_into().unwrap_or(u32::MAX),
            tile_rows: self.tiling.rows as u32,
            long_items: long_items as u32,
            first_long_item: first_long_item as u32,
            query_lengths: call.segments.query_lengths,
            key_lengths: tables.key_lengths(call),
            key_mask: KeyMask::of(call),
            verdicts: if self.loops.len() > 1 { routing.verdicts } else { 0 },
            is_bf16: (spec.dtype == DType::BF16).into(),
            scale: Scale::new(spec.scale),
            query_order,
            key_order,
            mask: BlockMask {
                bits: if by_blocks { routing.mask } else { 0 },
                query_blocks: spec.mask_shape()[2] as u32,
                words: spec.mask_words() as u32,
                block_log2: spec.block().ilog2(),
            },
            listed: self.listed.address(),
            listed_count: self.listed.len() as u32,
            shared_keys: self.shared_keys.address(),
            shared_bits: self.shared_bits.address(),
            patches: routing.windows.map(|w| self.patches(spec, &w, call)).transpose()?.unwrap_or_default(),
            chosen: match packs_rows {
                true => ChosenRows { flags: 0, list: routing.row_list, counts: routing.row_counts },
                false => ChosenRows { flags: routing.row_flags, list: 0, counts: 0 },
            },
            partials: Partials {
                out: scratch.out.address(),
                lse: scratch.lse.address(),
                rows: self.tiling.partial_rows(spec).0 as u32,
                split_tiles: self.tiling.split_tiles as u32,
            },
            ..AttentionParams::default()
        })
    }

    /// # Safety
    /// `params` came from [`Self::params`] for `spec` and `scratch`, and all that it points to is still borrowed.
    pub unsafe fn launch(
        &self,
        device: &Cuda,
        spec: &Spec,
        mut params: AttentionParams,
        scratch: &mut AttenderScratch,
    ) -> Result<()> {
        if let Some((queuer, queue)) = self.queuer.as_ref().zip(scratch.queue.as_mut()) {
            // SAFETY: the caller's duties are the same.
            unsafe { queuer.fill(device, queue, &mut params)? };
        }
        let launch = |kernel, params: &AttentionParams| {
            let blocks = (spec.shape().batch * spec.shape().heads).saturating_mul(params.items as usize);
            // SAFETY: the caller vouches for the memory. All these kernels take this struct and this grid.
            unsafe { device.launch(kernel, [blocks, 1, 1], &[params]) }
        };
        self.loops.iter().try_for_each(|kernel| launch(kernel, &params))?;
        let Some(join) = &self.join else { return Ok(()) };
        let items = self.tiling.partial_rows(spec).1.div_ceil(JOINED_ROWS_PER_BLOCK) as u32;
        launch(join, &AttentionParams { items, ..params })
    }

    fn patches(&self, spec: &Spec, windows: &WindowPattern, call: &Call) -> Result<Patches> {
        let [rows, columns] =
            windows.axes.map(|Axis { len, window, patch, margin, offset, patches }| PatchAxis {
                length: len as u32,
                window: window as u32,
                patch: patch as u32,
                margin: margin as u32,
                offset: offset as u32,
                patches: patches as u32,
            });
        let (text_q, text_k) = match &call.patch_text {
            Some([q, k]) => {
                (Tensor::of_vectors("the patch text's q", q)?, Tensor::of_vectors("the patch text's k", k)?)
            }
            None => Default::default(),
        };
        let (tiles, text_tiles) = self.tiling.patch_tiles(spec, windows);
        let (text_q, text_k) = (text_q.into(), text_k.into());
        Ok(Patches { rows, columns, text_q, text_k, tiles: tiles as u32, text_tiles: text_tiles as u32 })
    }
}

impl Scale {
    /// Under this, no product of real inputs moves a weight; the kernel could not divide by a true zero.
    const LEAST: f64 = 1.0 / (1u128 << 100) as f64;
    /// Over this, any two different products are already infinitely far apart.
    const MOST: f64 = (1u128 << 80) as f64;
    /// Weights reach 2^8 before a row is rescaled, which f16 holds with room to spare.
    const SLACK_LOG2: f64 = 8.0;

    fn new(scale: f32) -> Self {
        let natural = f64::from(scale.abs()).max(Self::LEAST);
        let log2 = natural.min(Self::MOST) * LOG2_E;
        let coarse_log2 = log2.log2().round().exp2();
        Self {
            natural: natural as f32,
            log2: log2 as f32,
            coarse_from: (f64::from(1 << f32::MANTISSA_DIGITS) / log2) as f32,
            coarse_log2: coarse_log2 as f32,
            nat: (LOG2_E / log2) as f32,
            slack: (Self::SLACK_LOG2 / log2) as f32,
            floor: (f64::from(f32::MIN) / 2.0 / coarse_log2.max(1.0)) as f32,
            negative: u32::from(scale < 0.0),
        }
    }
}
