//! Packing a head's keys and values in slot order, and the statistics of its tail, in one pass.

use super::aligned::Aligned;
use super::host::{Head, Operands, Tensor};
use super::quantiser::{ByteFormat, Quantiser};
use super::routes::{Routes, is_kept};
use super::row_format::{RowFormat, SplitScale};
use super::sample::Sample;
use super::simd::Kernels;
use super::tilt::Tilt;
use super::work::Lists;
use super::workers::share;
use crate::error::Result;
use crate::methods::method::Precision;
use crate::shape::MAX_HEAD_DIM;
use crate::spec::{Pattern, Spec};

/// Rows packed by one task. It is fixed, so that sums over tasks do not depend on the number of threads.
const CHUNK: usize = 512;

/// Rows per product of the first moment: few enough to stay in the first-level cache.
const MOMENT_ROWS: usize = 128;

/// Where a packed head keeps what. The keys come first, and all of these are rows to the attention loop.
#[derive(Debug, Clone, Copy)]
pub(super) struct Packing {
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
        let shape = spec.shape();
        let extras = match (spec.tail_group(), &spec.pattern) {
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
pub(super) mod fate {
    pub const USUAL: u8 = 0;
    /// It stays in f32 when the others are bytes.
    pub const LARGE: u8 = 1;
    /// It is left out. Its row is 0, with a bias of −∞.
    pub const MASKED: u8 = 2;
}

/// A packed head's rows again, as bytes.
pub(super) struct QuantisedHead {
    pub quantiser: Quantiser,
    pub rows: Aligned<f32>,
    /// The hybrid tail's, in the units of the quantiser's outputs.
    pub matrix: Aligned<f32>,
    /// The key blocks that any query block keeps, as a row of the mask.
    used_blocks: Aligned<u32>,
}

pub(super) struct PackedHead {
    pub rows: Aligned<f32>,
    pub quantised: Option<QuantisedHead>,
    /// A [`fate`] for each row, and whether any is unusual.
    fates: Aligned<u8>,
    any_unusual: bool,
    tilt: Option<Tilt>,
    /// Each chunk's share of the hybrid tail's matrix.
    moments: Aligned<f32>,
}

impl PackedHead {
    pub fn new(kernels: &'static Kernels, spec: &Spec, packing: &Packing) -> Result<Self> {
        let (chunks, dim) =
            (packing.first_order.map_or(0, |_| packing.extras.div_ceil(CHUNK)), packing.format.dim);
        let quantised = || {
            Ok(QuantisedHead {
                quantiser: Quantiser::new(kernels, packing.format, packing.scale),
                rows: Aligned::zeros(&[packing.rows, ByteFormat::new(dim).stride])?,
                matrix: Aligned::zeros(&[packing.first_order.map_or(0, |_| dim), dim])?,
                used_blocks: Aligned::zeros(&[spec.mask_words()])?,
            })
        };
        Ok(Self {
            rows: Aligned::zeros(&[packing.rows, packing.format.stride])?,
            quantised: packing.quantises.then(quantised).transpose()?,
            fates: Aligned::zeros(&[packing.rows])?,
            any_unusual: false,
            tilt: None,
            moments: Aligned::zeros(&[chunks, packing.format.moment_len()])?,
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        let quantised =
            self.quantised.as_ref().map_or(0, |head| size_of_val(&*head.rows) + size_of_val(&*head.matrix));
        size_of_val(&*self.rows) + quantised + self.fates.len() + size_of_val(&*self.moments)
    }

    /// Drops the masked keys from `lists`, and for `bytes` sets the large ones apart.
    pub fn sort_keys(&self, Lists { keys, large_keys, .. }: &mut Lists, bytes: bool) {
        large_keys.clear();
        if self.any_unusual {
            keys.retain(|&row| match self.fates[row as usize] {
                fate::LARGE if bytes => {
                    large_keys.push(row);
                    false
                }
                fate => fate != fate::MASKED,
            });
        }
    }
}

/// The part of a head that one task packs.
struct Chunk<'a> {
    kv_head: usize,
    first_slot: usize,
    rows: &'a mut [f32],
    fates: &'a mut [u8],
    bytes: Option<(&'a Quantiser, &'a mut [f32])>,
    tilt: Option<&'a Tilt>,
    centroids: Option<&'a mut [f32]>,
    moment: Option<&'a mut [f32]>,
}

pub(super) struct Packer<'a> {
    pub kernels: &'static Kernels,
    pub packing: &'a Packing,
    pub routes: Routes<'a>,
    pub operands: &'a Operands,
}

impl Packer<'_> {
    /// Packs consecutive key heads from `first_head`. `strip` lends room for a strip of a block's rows.
    pub fn pack<W: Send>(
        &self,
        first_head: usize,
        heads: &mut [PackedHead],
        workers: &mut [W],
        strip: fn(&mut W) -> &mut [f32],
    ) {
        let (spec, packing) = (self.routes.spec, self.packing);
        if spec.tilts() || packing.quantises {
            share(workers, (first_head..).zip(&mut *heads), |worker, (kv_head, packed)| {
                self.sample(kv_head, packed, strip(worker))
            });
        }
        let chunks =
            (first_head..).zip(&mut *heads).flat_map(|(kv_head, packed)| self.chunks(kv_head, packed));
        share(workers, chunks, |worker, chunk| {
            self.gather(chunk.kv_head, chunk.first_slot, chunk.rows, chunk.fates);
            if let Some((quantiser, bytes)) = chunk.bytes {
                Self::quantise(quantiser, chunk.rows, strip(worker), bytes, chunk.fates);
            }
            if let Some((group, centroids)) = spec.tail_group().zip(chunk.centroids) {
                self.summarise(chunk.tilt, chunk.rows, group, centroids, chunk.moment, strip(worker));
            }
        });
        let heads = (first_head..).zip(heads);
        match packing.rows > packing.extras {
            true => {
                share(workers, heads, |worker, (kv_head, packed)| self.finish(kv_head, packed, strip(worker)))
            }
            false => heads.for_each(|(kv_head, packed)| self.finish(kv_head, packed, strip(&mut workers[0]))),
        }
    }

    fn chunks<'p>(
        &self,
        kv_head: usize,
        packed: &'p mut PackedHead,
    ) -> impl Iterator<Item = Chunk<'p>> + use<'p> {
        let (Packing { format, extras, .. }, length) = (*self.packing, self.key_length(kv_head));
        let centroids_per_chunk = CHUNK / self.routes.spec.tail_group().unwrap_or(CHUNK);
        let (keys, rest) = packed.rows.split_at_mut(extras * format.stride);
        let mut centroids = rest.chunks_mut(centroids_per_chunk * format.stride);
        let mut moments = packed.moments.chunks_mut(format.moment_len());
        let mut bytes =
            packed.quantised.as_mut().filter(|_| self.quantises(kv_head)).map(|head| {
                (&head.quantiser, head.rows.chunks_mut(CHUNK * ByteFormat::new(format.dim).stride))
            });
        let tilt = packed.tilt.as_ref();
        let rows = keys[..length * format.stride].chunks_mut(CHUNK * format.stride);
        rows.zip(packed.fates.chunks_mut(CHUNK)).enumerate().map(move |(chunk, (rows, fates))| Chunk {
            kv_head,
            first_slot: chunk * CHUNK,
            rows,
            fates,
            bytes: bytes.as_mut().and_then(|(quantiser, rows)| Some((*quantiser, rows.next()?))),
            tilt,
            centroids: centroids.next(),
            moment: moments.next(),
        })
    }

    /// What needs all of a head's chunks.
    fn finish(&self, kv_head: usize, packed: &mut PackedHead, spare: &mut [f32]) {
        let Packing { format, extras, first_order, rows, .. } = *self.packing;
        self.sum_moments(kv_head, packed);
        self.subtract_anchor(packed);
        self.gather_patch_text(kv_head, packed);
        if let Some(head) = packed.quantised.as_mut().filter(|_| self.quantises(kv_head)) {
            let (rows, matrix) = packed.rows.split_at(first_order.unwrap_or(rows) * format.stride);
            let bytes = &mut head.rows[extras * ByteFormat::new(format.dim).stride..];
            Self::quantise(
                &head.quantiser,
                &rows[extras * format.stride..],
                spare,
                bytes,
                &mut packed.fates[extras..],
            );
            for (row, scaled) in
                matrix.chunks_exact(format.stride).zip(head.matrix.chunks_exact_mut(format.dim))
            {
                head.quantiser.matrix_row(&row[format.value()], scaled);
            }
        }
        packed.any_unusual = packed.fates.iter().fold(fate::USUAL, |any, fate| any | fate) != fate::USUAL;
    }

    fn quantises(&self, kv_head: usize) -> bool {
        self.routes.precision(self.head(kv_head).batch) != Precision::Full
    }

    fn quantise(quantiser: &Quantiser, rows: &[f32], spare: &mut [f32], bytes: &mut [f32], fates: &mut [u8]) {
        quantiser.rows(rows, spare, bytes, |row, is_large| {
            if fates[row] != fate::MASKED {
                fates[row] = if is_large { fate::LARGE } else { fate::USUAL };
            }
        });
    }

    /// The statistics that come from samples of the head.
    fn sample(&self, kv_head: usize, packed: &mut PackedHead, spare: &mut [f32]) {
        let (spec, head) = (self.routes.spec, self.head(kv_head));
        packed.tilt = spec.tilts().then(|| Tilt::new(self.kernels, spec, self.operands, head));
        let Some(quantised) = packed.quantised.as_mut().filter(|_| self.quantises(kv_head)) else { return };
        // A block that every query drops may hold anything.
        let drops = spec.method().selects_blocks() && spec.tail_group().is_none();
        quantised.used_blocks.fill(if drops { 0 } else { u32::MAX });
        let query_heads = kv_head * spec.shape().group()..(kv_head + 1) * spec.shape().group();
        for query_head in query_heads.filter(|_| drops) {
            for block in 0..spec.query_blocks().count {
                let kept = self.routes.kept_blocks(query_head, block);
                quantised.used_blocks.iter_mut().zip(kept).for_each(|(used, kept)| *used |= kept);
            }
        }
        let (order, mask, shift) =
            (self.routes.keys(kv_head), self.operands.key_mask(head.batch), spec.block().ilog2());
        let slots =
            (0..self.key_length(kv_head)).filter(|slot| is_kept(&quantised.used_blocks, slot >> shift));
        let values = Sample::among(
            &self.operands.v,
            head,
            slots.map(|slot| order.token(slot)).filter(|&token| mask.keeps(token)),
        );
        let keys = values.of(&self.operands.k).without_outliers();
        quantised.quantiser.fit(&Sample::of_whole_group(spec, self.operands, head), &keys, &values, spare);
    }

    fn head(&self, kv_head: usize) -> Head {
        Head::nth(kv_head, self.routes.spec.shape().kv_heads)
    }

    fn key_length(&self, kv_head: usize) -> usize {
        self.routes.spec.key_length(self.head(kv_head).batch)
    }

    fn gather(&self, kv_head: usize, first_slot: usize, rows: &mut [f32], fates: &mut [u8]) {
        let (head, order) = (self.head(kv_head), self.routes.keys(kv_head));
        for ((slot, row), fate) in
            (first_slot..).zip(rows.chunks_exact_mut(self.packing.format.stride)).zip(fates)
        {
            *fate = self.gather_row(head, (&self.operands.k, order.token(slot)), order.token(slot), row);
        }
    }

    /// Packs a row of `keys` with the value of `token`, and returns its fate.
    #[inline(always)]
    fn gather_row(&self, head: Head, (keys, key): (&Tensor, usize), token: usize, row: &mut [f32]) -> u8 {
        let format = self.packing.format;
        if !self.operands.key_mask(head.batch).keeps(token) {
            format.mask(row);
            return fate::MASKED;
        }
        keys.read(head, key, &mut row[format.key()]);
        row[format.bias()] = 0.0;
        self.operands.v.read(head, token, &mut row[format.value()]);
        fate::USUAL
    }

    /// A centroid is a key like any other, whose bias makes it count as often as its group has keys.
    fn summarise(
        &self,
        tilt: Option<&Tilt>,
        rows: &[f32],
        group: usize,
        centroids: &mut [f32],
        moment: Option<&mut [f32]>,
        strip: &mut [f32],
    ) {
        let Packing { format, scale, .. } = *self.packing;
        let mut weights = [1.0; CHUNK];
        let groups = rows.chunks(group * format.stride).zip(weights.chunks_mut(group));
        for ((rows, weights), centroid) in groups.zip(centroids.chunks_exact_mut(format.stride)) {
            let count = format.unmasked(rows).count();
            if count == 0 {
                format.mask(centroid);
            } else if let Some(tilt) = tilt {
                tilt.summarise(rows, centroid, weights);
            } else {
                format.mean(rows, format.key(), centroid);
                format.mean(rows, format.value(), centroid);
                centroid[format.bias()] = scale.bias(count as f32);
            }
        }
        if let Some(moment) = moment {
            moment.fill(0.0);
            let centres = centroids.chunks(MOMENT_ROWS / group * format.stride);
            let weighted_rows = rows.chunks(MOMENT_ROWS * format.stride).zip(weights.chunks(MOMENT_ROWS));
            for (rows, centres) in weighted_rows.zip(centres) {
                format.add_moment(self.kernels, rows, (centres, group), strip, moment);
            }
        }
    }

    /// Leaves H over the number of keys, and times what the queries lack of the scale, in the values of its rows.
    fn sum_moments(&self, kv_head: usize, packed: &mut PackedHead) {
        let Packing { format, scale, first_order, .. } = *self.packing;
        let (length, lanes) = (self.key_length(kv_head), self.kernels.lanes);
        let Some(first_row) = first_order.filter(|_| length > 0) else { return };
        let (total, others) = packed.moments.split_at_mut(format.moment_len());
        for moment in others.chunks(format.moment_len()).take(length.div_ceil(CHUNK) - 1) {
            total.iter_mut().zip(moment).for_each(|(total, part)| *total += part);
        }
        let masked = packed.fates[..length].iter().filter(|&&fate| fate == fate::MASKED).count();
        let factor = scale.remainder / (length - masked).max(1) as f32;
        for (channel, row) in
            packed.rows[first_row * format.stride..].chunks_exact_mut(format.stride).enumerate()
        {
            let lane = total[channel / lanes * lanes * format.dim + channel % lanes..].iter().step_by(lanes);
            row[format.value()].iter_mut().zip(lane).for_each(|(value, total)| *value = total * factor);
        }
    }

    /// The loop adds q·H to the tail's values, where a tilted tail needs (q − anchor)·H.
    fn subtract_anchor(&self, packed: &mut PackedHead) {
        let Packing { format, scale, extras, first_order, .. } = *self.packing;
        let Some((first_row, tilt)) = first_order.zip(packed.tilt.as_ref()) else { return };
        let (centroids, matrix) = packed.rows.split_at_mut(first_row * format.stride);
        let shift = &mut [0.0; MAX_HEAD_DIM][..format.dim];
        for (row, anchor) in matrix.chunks_exact(format.stride).zip(tilt.anchor) {
            let factor = anchor / scale.remainder;
            shift.iter_mut().zip(&row[format.value()]).for_each(|(shift, value)| *shift += factor * value);
        }
        for centroid in centroids[extras * format.stride..].chunks_exact_mut(format.stride) {
            centroid[format.value()].iter_mut().zip(&*shift).for_each(|(value, shift)| *value -= shift);
        }
    }

    fn gather_patch_text(&self, kv_head: usize, packed: &mut PackedHead) {
        let Some([_, keys]) = self.operands.patch_text else { return };
        let (spec, format, head) = (self.routes.spec, self.packing.format, self.head(kv_head));
        let rows = packed.rows[self.packing.extras * format.stride..].chunks_exact_mut(format.stride);
        let fates = &mut packed.fates[self.packing.extras..];
        for (index, (row, fate)) in rows.zip(fates).take(keys.shape()[2]).enumerate() {
            let token = spec.text().token(index % spec.text().len(), spec.shape().keys);
            *fate = self.gather_row(head, (&keys, index), token, row);
        }
    }
}
