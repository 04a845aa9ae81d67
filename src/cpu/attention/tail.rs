//! The part of packing that makes a tail: centroids, the tree above them, and the first-order matrix.

use super::pack::Packer;
use super::packed::{CHUNK, PackedHead, Packing, fate};
use crate::cpu::tilt::{Group, Tilt};
use crate::methods::auto::{CHILDREN, LEVELS};
use crate::shape::MAX_HEAD_DIM;

/// Rows per product of the first moment: few enough to stay in the first-level cache.
const MOMENT_ROWS: usize = 128;

/// Where the statistics of a chunk of rows go. Only a tree has `groups`.
pub(crate) struct Summaries<'a> {
    pub tilt: Option<&'a Tilt>,
    pub centroids: &'a mut [f32],
    pub groups: &'a mut [Group],
    pub moment: Option<&'a mut [f32]>,
}

impl Packer<'_> {
    /// A centroid is a key like any other, whose bias makes it count as often as its group has keys.
    pub(crate) fn summarise(
        &self,
        rows: &[f32],
        group: usize,
        Summaries { tilt, centroids, groups, moment }: Summaries,
        strip: &mut [f32],
    ) {
        let Packing { format, scale, .. } = *self.packing;
        let (mut weights, mut groups) = ([1.0; CHUNK], groups.iter_mut());
        let parts = rows.chunks(group * format.stride).zip(weights.chunks_mut(group));
        for ((rows, weights), centroid) in parts.zip(centroids.chunks_exact_mut(format.stride)) {
            if let Some(tilt) = tilt {
                let leaf = groups.next();
                let summary = tilt.merge(rows, |key| tilt.key(rows, key), centroid, weights, leaf.is_some());
                leaf.into_iter().for_each(|leaf| *leaf = summary);
                continue;
            }
            match format.unmasked(rows).count() {
                0 => format.mask(centroid),
                count => {
                    format.mean(rows, format.key(), centroid);
                    format.mean(rows, format.value(), centroid);
                    centroid[format.bias()] = scale.bias(count as f32);
                }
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
    pub(crate) fn sum_moments(&self, kv_head: usize, packed: &mut PackedHead) {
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
    pub(crate) fn subtract_anchor(&self, packed: &mut PackedHead) {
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

    /// Makes the centroids of the tree's nodes from those of its leaves.
    pub(crate) fn grow_tree(&self, kv_head: usize, packed: &mut PackedHead) {
        let (format, tree) = (self.packing.format, self.routes.spec.tree(self.head(kv_head).batch));
        let Some(tilt) = packed.tilt.as_ref().filter(|_| !packed.groups.is_empty()) else { return };
        let centroids = &mut packed.rows[self.packing.extras * format.stride..];
        for (level, node) in (1..LEVELS).flat_map(|level| tree.nodes(level).map(move |node| (level, node))) {
            let ((below, centroid), children) =
                (centroids.split_at_mut(node * format.stride), tree.children(level, node));
            let (rows, parts) = (
                &below[children.start * format.stride..children.end * format.stride],
                &packed.groups[children],
            );
            packed.groups[node] = tilt.merge(
                rows,
                |child| parts[child],
                &mut centroid[..format.stride],
                &mut [0.0; CHILDREN],
                true,
            );
        }
    }
}
