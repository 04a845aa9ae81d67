//! Packing a head's keys and values in slot order, and the statistics of its tail, in one pass.

use super::packed::{CHUNK, PackedHead, Packing, fate};
use super::quantiser::{ByteFormat, Quantiser};
use super::tail::Summaries;
use crate::cpu::host::{Head, Operands, Tensor};
use crate::cpu::routes::{Routes, is_kept};
use crate::cpu::sample::Sample;
use crate::cpu::simd::Kernels;
use crate::cpu::tilt::Tilt;
use crate::cpu::workers::share;
use crate::methods::method::Precision;

/// How many rows early a key and its value are fetched.
const AHEAD: usize = 8;

/// The part of a head that one task packs.
struct Chunk<'a> {
    kv_head: usize,
    first_slot: usize,
    rows: &'a mut [f32],
    fates: &'a mut [u8],
    bytes: Option<(&'a Quantiser, &'a mut [f32])>,
    summaries: Option<Summaries<'a>>,
}

pub(crate) struct Packer<'a> {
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
        if spec.tail_group().is_some() || packing.quantises {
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
            if let Some((group, summaries)) = spec.tail_group().zip(chunk.summaries) {
                self.summarise(chunk.rows, group, summaries, strip(worker));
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
        let (tilt, has_tail) = (packed.tilt.as_ref(), self.has_tail(kv_head));
        let mut groups = packed.groups.chunks_mut(centroids_per_chunk);
        let rows = keys[..length * format.stride].chunks_mut(CHUNK * format.stride);
        rows.zip(packed.fates.chunks_mut(CHUNK)).enumerate().map(move |(chunk, (rows, fates))| Chunk {
            kv_head,
            first_slot: chunk * CHUNK,
            rows,
            fates,
            bytes: bytes.as_mut().and_then(|(quantiser, rows)| Some((*quantiser, rows.next()?))),
            summaries: centroids.next().filter(|_| has_tail).map(|centroids| Summaries {
                tilt,
                centroids,
                groups: groups.next().unwrap_or_default(),
                moment: moments.next(),
            }),
        })
    }

    /// What needs all of a head's chunks.
    fn finish(&self, kv_head: usize, packed: &mut PackedHead, spare: &mut [f32]) {
        let Packing { format, extras, first_order, rows, .. } = *self.packing;
        if self.has_tail(kv_head) {
            self.grow_tree(kv_head, packed);
            self.sum_moments(kv_head, packed);
            self.subtract_anchor(packed);
        }
        self.gather_patch_text(kv_head, packed);
        let has_extras = self.has_tail(kv_head) || self.operands.patch_text.is_some();
        if let Some(head) = packed.quantised.as_mut().filter(|_| has_extras && self.quantises(kv_head)) {
            let (rows, matrix) = packed.rows.split_at(first_order.unwrap_or(rows) * format.stride);
            let bytes = &mut head.rows[extras * ByteFormat::new(format.dim).stride..];
            Self::quantise(
                &head.quantiser,
                &rows[extras * format.stride..],
                spare,
                bytes,
                &mut packed.fates[extras..],
            );
            if let Some(scaled) = &mut head.matrix {
                for (row, scaled) in
                    matrix.chunks_exact(format.stride).zip(scaled.chunks_exact_mut(format.dim))
                {
                    head.quantiser.matrix_row(&row[format.value()], scaled);
                }
            } else if let Some(first_row) = first_order {
                head.quantiser.matrix(
                    matrix,
                    spare,
                    &mut head.rows[first_row * ByteFormat::new(format.dim).stride..],
                );
            }
        }
        packed.any_unusual = packed.fates.iter().fold(fate::USUAL, |any, fate| any | fate) != fate::USUAL;
    }

    fn has_tail(&self, kv_head: usize) -> bool {
        self.routes.spec.tail_group().is_some() && self.routes.is_sparse(self.head(kv_head).batch)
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
        packed.tilt = match self.has_tail(kv_head) {
            true if spec.tilts() => Some(Tilt::new(self.kernels, spec, self.operands, head)),
            true => self.operands.key_bias(head.batch).0.map(|_| Tilt::by_biases_alone(self.kernels, spec)),
            false => None,
        };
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

    pub(crate) fn head(&self, kv_head: usize) -> Head {
        Head::nth(kv_head, self.routes.spec.shape().kv_heads)
    }

    pub(crate) fn key_length(&self, kv_head: usize) -> usize {
        self.routes.spec.key_length(self.head(kv_head).batch)
    }

    fn gather(&self, kv_head: usize, first_slot: usize, rows: &mut [f32], fates: &mut [u8]) {
        let (head, order, end) = (self.head(kv_head), self.routes.keys(kv_head), self.key_length(kv_head));
        for ((slot, row), fate) in
            (first_slot..).zip(rows.chunks_exact_mut(self.packing.format.stride)).zip(fates)
        {
            if slot + AHEAD < end {
                self.operands.k.prefetch(head, order.token(slot + AHEAD));
                self.operands.v.prefetch(head, order.token(slot + AHEAD));
            }
            *fate = self.gather_row(head, (&self.operands.k, order.token(slot)), order.token(slot), row);
        }
    }

    /// Packs a row of `keys` with the value of `token`, and returns its fate.
    #[inline(always)]
    fn gather_row(&self, head: Head, key: (&Tensor, usize), token: usize, row: &mut [f32]) -> u8 {
        if self.packing.format.gather((self.operands, self.packing.scale), head, key, token, row) {
            fate::USUAL
        } else {
            fate::MASKED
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
