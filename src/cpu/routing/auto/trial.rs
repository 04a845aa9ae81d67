//! Measuring what the tail and bytes do to a sample of the queries.

use super::curve::Curve;
use super::ladder::{HeadView, QUERIES};
use super::{Auto, Worker};
use crate::cpu::attention::pack::Packer;
use crate::cpu::attention::packed::{PackedHeads, Packing};
use crate::cpu::attention::tile::Tile;
use crate::cpu::attention::work::Lists;
use crate::cpu::host::{Head, Operands};
use crate::cpu::routes::Routes;
use crate::cpu::simd::Kernels;
use crate::cpu::workers::share;
use crate::methods::cluster::sampled;
use crate::methods::method::Precision;
use crate::shape::Shape;
use crate::spec::Spec;

/// The queries sampled from a batch item, which put the tail's error within about 5%.
const SAMPLES: usize = 512;

/// The most from one head, or half the most from a lone one. More would cost as much as attending sparsely does.
const MOST_PER_HEAD: usize = 128;

/// The queries sampled from each head: whole strips, and few beside all of them.
pub(super) fn samples_per_head(kernels: &Kernels, spec: &Spec, sparse: bool) -> usize {
    let Shape { heads, queries, .. } = spec.shape();
    let samples = if sparse {
        let most = if heads == 1 { 2 * MOST_PER_HEAD } else { MOST_PER_HEAD };
        SAMPLES.div_ceil(heads).min(most).min(queries / 32).max(32)
    } else {
        // The error of bytes varies far less from query to query than that of a tail.
        (SAMPLES / 16).div_ceil(heads).min(queries / 64).max(1)
    };
    let samples = samples.next_multiple_of(kernels.lanes);
    if samples > QUERIES { samples / QUERIES * QUERIES } else { samples.min(queries) }
}

pub(super) fn groups_per_head(kernels: &Kernels, spec: &Spec) -> usize {
    samples_per_head(kernels, spec, true).div_ceil(QUERIES).max(1)
}

impl Auto {
    /// Packs the heads as proposed, and measures the errors of their sampled queries.
    pub(super) fn measure(&mut self, routes: Routes, operands: &Operands, packed: &mut PackedHeads) {
        let (spec, shape, kernels) = (routes.spec, routes.spec.shape(), self.kernels);
        let is_tried =
            |batch: usize| routes.verdict(batch).is_some_and(|verdict| verdict.sparse + verdict.int8 > 0);
        self.curves.fill(bytemuck::Zeroable::zeroed());
        if shape.queries == 0 || !(0..shape.batch).any(is_tried) {
            return;
        }
        let (packing, groups) = (Packing::new(spec), groups_per_head(kernels, spec));
        let packer = Packer { kernels, packing: &packing, routes, operands };
        for pass in packed.passes(spec) {
            let heads =
                packed.pack(&packer, pass.clone(), &mut self.workers, |worker| &mut worker.tile.scores);
            self.nodes.fill(routes, pass.clone(), heads, &mut self.workers);

            let curves = self.curves.iter_mut().enumerate().take(pass.end * shape.group() * groups);
            let tasks = curves
                .skip(pass.start * shape.group() * groups)
                .filter(|(index, _)| is_tried(index / groups / shape.heads));
            share(&mut self.workers, tasks, |worker, (index, curve)| {
                let (head, kv_head) = (index / groups, index / groups / shape.group());
                let samples = samples_per_head(kernels, spec, routes.is_sparse(head / shape.heads));
                let used_groups = samples.div_ceil(QUERIES);
                if index % groups >= used_groups {
                    return;
                }
                // Groups take turns, so that each is spread over the whole head.
                let places = (index % groups..samples).step_by(used_groups);
                let slots = &mut [0; QUERIES][..places.len()];
                for (slot, place) in slots.iter_mut().zip(places) {
                    *slot = sampled(&(0..shape.queries), samples, place);
                }
                let view = HeadView {
                    routes,
                    operands,
                    head,
                    packed: &heads[kv_head - pass.start],
                    nodes: self.nodes.of(spec, head),
                };
                let in_bytes = if index % groups == 0 { samples_per_head(kernels, spec, false) } else { 0 };
                worker.measure(kernels, view, (slots, in_bytes), curve);
            });
        }
    }
}

impl Worker {
    /// Fills `curve` from the queries at a head's `slots`, of which about `in_bytes` show the error of bytes.
    fn measure(
        &mut self,
        kernels: &Kernels,
        view: HeadView,
        (slots, in_bytes): (&[usize], usize),
        curve: &mut Curve,
    ) {
        let HeadView { routes, operands, head, packed, .. } = view;
        let (dim, place) = (routes.spec.shape().head_dim, Head::nth(head, routes.spec.shape().heads));
        let Self { tile, lists, descent, ladder, outputs, .. } = self;
        let list = |lists: &mut Lists, step: usize| {
            lists.clear();
            lists
                .queries
                .extend(slots.iter().step_by(step).map(|&slot| routes.queries(head).token(slot) as u32));
        };
        let attend_densely = |tile: &mut Tile, lists: &mut Lists, step, precision| {
            list(lists, step);
            lists.keys.extend(0..routes.spec.key_length(place.batch) as u32);
            tile.run(packed, precision, (&operands.q, place), lists);
        };
        let outputs = &mut outputs[..slots.len() * dim];
        if routes.is_sparse(place.batch) {
            list(lists, 1);
            ladder.climb(view, slots, descent, (tile, lists));
            curve.top = ladder.top.into();
            kernels.vectorised(
                #[inline(always)]
                || {
                    for (query, dense) in outputs.chunks_exact_mut(dim).enumerate() {
                        ladder.exact(query, dense);
                        ladder.for_each_rung(
                            query,
                            packed,
                            #[inline(always)]
                            |rung, output, rows| curve.rungs[rung].add(output, dense, rows),
                        );
                    }
                },
            );
        } else {
            attend_densely(tile, lists, 1, Precision::Int8);
            outputs
                .chunks_exact_mut(dim)
                .enumerate()
                .for_each(|(query, row)| row.copy_from_slice(tile.result(query).0));
        }
        if routes.precision(place.batch) == Precision::Int8 && in_bytes > 0 {
            let step = slots.len().div_ceil(in_bytes);
            attend_densely(tile, lists, step, Precision::Full);
            for (query, in_bytes) in outputs.chunks_exact(dim).step_by(step).enumerate() {
                curve.bytes.add(in_bytes, tile.result(query).0, 0.0);
            }
        }
    }
}
