//! What ranking needs of every query head, read from q and k once: the means of its leaves, and its own keys' scores.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::nodes::AllNodes;
use crate::cpu::aligned::Aligned;
use crate::cpu::host::{Head, Operands};
use crate::cpu::routes::Routes;
use crate::cpu::row_format::SplitScale;
use crate::cpu::simd::Kernels;
use crate::cpu::simd::eight::{each, sum};
use crate::cpu::workers::share;
use crate::error::Result;
use crate::methods::auto::rank::own_keys;
use crate::methods::cluster::LEAF;
use crate::shape::MAX_HEAD_DIM;
use crate::spec::Spec;

/// The queries of one task.
const CHUNK: usize = 64 * LEAF;

/// How many rows early a query and its own keys are fetched.
const AHEAD: usize = 12;

/// The higher scoring of a query's own keys.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct OwnKey {
    pub slot: u32,
    /// −∞ if the query has none.
    pub score: f32,
}

/// Those of one query head, in slot order.
#[derive(Clone, Copy)]
pub(super) struct Means<'a> {
    /// A row for every 16 queries, times their part of the scale. What is not finite counts as 0.
    pub rows: &'a [f32],
    pub own_keys: &'a [OwnKey],
}

pub(super) struct AllMeans {
    rows: Aligned<f32>,
    own_keys: Aligned<OwnKey>,
}

/// The floats in a head's means.
fn head_len(spec: &Spec) -> usize {
    spec.shape().queries.div_ceil(LEAF) * spec.shape().head_dim
}

impl AllMeans {
    pub fn new(spec: &Spec) -> Result<Self> {
        let shape = spec.shape();
        Ok(Self {
            rows: Aligned::zeros(&[shape.batch, shape.heads, head_len(spec)])?,
            own_keys: Aligned::zeros(&[shape.batch, shape.heads, shape.queries])?,
        })
    }

    pub fn of(&self, spec: &Spec, head: usize) -> Means<'_> {
        let (len, queries) = (head_len(spec), spec.shape().queries);
        Means { rows: &self.rows[head * len..][..len], own_keys: &self.own_keys[head * queries..][..queries] }
    }

    /// Fills those of the `heads` that are `wanted`, whose nodes have been filled. There are queries.
    pub fn fill<W: Send>(
        &mut self,
        source: Source,
        heads: Range<usize>,
        wanted: impl Fn(usize) -> bool + Sync,
        workers: &mut [W],
    ) {
        let (spec, shape) = (source.routes.spec, source.routes.spec.shape());
        let all = self.rows.chunks_mut(head_len(spec)).zip(self.own_keys.chunks_mut(shape.queries));
        let chosen = heads.clone().zip(all.skip(heads.start)).filter(|(head, _)| wanted(*head));
        let tasks = chosen.flat_map(|(head, (rows, own_keys))| {
            let chunks = rows.chunks_mut(CHUNK / LEAF * shape.head_dim).zip(own_keys.chunks_mut(CHUNK));
            (0..).step_by(CHUNK).zip(chunks).map(move |chunk| (head, chunk))
        });
        share(workers, tasks, |_, (head, (first_slot, (rows, own_keys)))| {
            source.kernels.vectorised(
                #[inline(always)]
                || source.read(head, first_slot, rows, own_keys),
            );
        });
    }
}

#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub kernels: &'static Kernels,
    pub routes: Routes<'a>,
    pub operands: &'a Operands,
    pub nodes: &'a AllNodes,
}

impl Source<'_> {
    #[inline(always)]
    fn read(&self, head: usize, first_slot: usize, means: &mut [f32], found: &mut [OwnKey]) {
        let (spec, operands, order) = (self.routes.spec, self.operands, self.routes.queries(head));
        let (shape, key_slots) = (spec.shape(), self.nodes.of(spec, head).slots);
        let (kv_head, head) = (Head::nth(head / shape.group(), shape.kv_heads), Head::nth(head, shape.heads));
        let (length, mask) = (spec.key_length(head.batch), operands.key_mask(head.batch));
        let own_keys = |token| own_keys(token, shape.queries, shape.keys, length).into_iter().flatten();
        let SplitScale { on_queries: scale, remainder } = SplitScale::new(spec.scale);
        let (biases, rows) = (operands.key_bias(head.batch), &mut [[0.0; MAX_HEAD_DIM]; 2]);
        let [query, key] = rows.each_mut().map(|row| &mut row[..shape.head_dim]);
        means.fill(0.0);
        for (leaf, (mean, found)) in
            means.chunks_exact_mut(shape.head_dim).zip(found.chunks_mut(LEAF)).enumerate()
        {
            let factor = scale / found.len() as f32;
            for (slot, found) in (first_slot + leaf * LEAF..).zip(found) {
                let (token, upcoming) =
                    (order.token(slot), order.token((slot + AHEAD).min(shape.queries - 1)));
                operands.q.prefetch(head, upcoming);
                own_keys(upcoming).for_each(|own| operands.k.prefetch(kv_head, own));
                operands.q.read(head, token, query);
                for (total, &value) in mean.as_chunks_mut().0.iter_mut().zip(query.as_chunks::<8>().0) {
                    *total = each(|lane| {
                        total[lane] + if value[lane].is_finite() { value[lane] * factor } else { 0.0 }
                    });
                }
                *found = OwnKey { slot: 0, score: f32::NEG_INFINITY };
                for own in own_keys(token).filter(|&own| mask.keeps(own)) {
                    operands.k.read(kv_head, own, key);
                    let mut sums = [0.0; 8];
                    for (query, key) in query.as_chunks::<8>().0.iter().zip(key.as_chunks::<8>().0) {
                        sums = each(|lane| sums[lane] + query[lane] * key[lane]);
                    }
                    let score = sum(sums) * scale + biases.of(own) / remainder;
                    if score > found.score {
                        *found = OwnKey { slot: key_slots[own], score };
                    }
                }
            }
        }
    }
}
