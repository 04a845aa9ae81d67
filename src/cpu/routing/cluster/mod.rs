//! Ordering tokens by content, as [`crate::methods::cluster`] defines it.

mod features;
mod tree;

use std::ops::Range;

use rayon::prelude::*;

use crate::cpu::aligned::Aligned;
use crate::cpu::host::{Head, KeyMask, Operands, Tensor};
use crate::cpu::sample::Sample;
use crate::cpu::simd::{Features, Kernels};
use crate::cpu::workers::share;
use crate::error::Result;
use crate::spec::Spec;
use features::Describer;
use tree::{Node, Tree};

/// Tokens described by one task.
const CHUNK: usize = 1024;

/// What ordering works in: room for all the queries, and afterwards for all the keys.
pub(crate) struct Clusterer {
    features: Aligned<Features>,
    projections: Aligned<i32>,
    spare: Aligned<u32>,
    describers: Vec<Describer>,
}

impl Clusterer {
    pub fn new(spec: &Spec, threads: usize) -> Result<Self> {
        let shape = spec.shape();
        let tokens = [shape.batch, (shape.heads * shape.queries).max(shape.kv_heads * shape.keys)];
        Ok(Self {
            features: Aligned::zeros(&tokens)?,
            projections: Aligned::zeros(&tokens)?,
            spare: Aligned::zeros(&tokens)?,
            describers: (0..threads).map(|_| Describer::new(shape.head_dim)).collect::<Result<_>>()?,
        })
    }

    /// Fills the tables from slot to token of every head's queries and every key head's keys.
    ///
    /// A batch item for which `wanted` is false keeps its tokens as they are, and one for which it is `None` its tables.
    pub fn order(
        &mut self,
        kernels: &Kernels,
        spec: &Spec,
        operands: &Operands,
        wanted: impl Fn(usize) -> Option<bool> + Sync,
        orders: [&mut [u32]; 2],
    ) {
        let (shape, [query_order, key_order]) = (spec.shape(), orders);
        let body = |index| {
            wanted(index / shape.heads).map(|wanted| if wanted { spec.query_blocks().body } else { 0..0 })
        };
        self.order_side(kernels, spec, (query_order, &operands.q, |_| KeyMask(None)), body, |index| {
            let head = Head::nth(index, shape.heads);
            let probes = Sample::of_keys(spec, operands, Head::nth(index / shape.group(), shape.kv_heads));
            Sequence { tokens: Sample::of_queries(spec, operands, head), probes, centres_probes: true }
        });
        let body = |index| {
            let batch = index / shape.kv_heads;
            wanted(batch).map(|wanted| if wanted { spec.key_blocks(batch).body } else { 0..0 })
        };
        self.order_side(
            kernels,
            spec,
            (key_order, &operands.k, |batch| operands.key_mask(batch)),
            body,
            |index| {
                let head = Head::nth(index, shape.kv_heads);
                let probes = Sample::of_group(spec, operands, head);
                Sequence {
                    tokens: Sample::of_keys(spec, operands, head),
                    probes,
                    centres_probes: spec.tilts(),
                }
            },
        );
    }

    /// `body` gives the slots of a sequence that are ordered, unless its table stays.
    fn order_side<'a>(
        &mut self,
        kernels: &Kernels,
        spec: &Spec,
        (orders, tensor, mask): (&mut [u32], &Tensor, impl Fn(usize) -> KeyMask<'a> + Sync),
        body: impl Fn(usize) -> Option<Range<usize>> + Sync,
        sequence: impl Fn(usize) -> Sequence<'a> + Sync,
    ) {
        if orders.is_empty() {
            return;
        }
        let [_, heads, tokens, _] = tensor.shape();
        let features = &mut self.features[..orders.len()];
        self.describers.iter_mut().for_each(Describer::forget);
        let chunks = features.chunks_mut(tokens).enumerate().flat_map(|(index, features)| {
            let body = body(index).unwrap_or(0..0);
            (body.start..)
                .step_by(CHUNK)
                .zip(features[body].chunks_mut(CHUNK))
                .map(move |chunk| (index, chunk))
        });
        share(&mut self.describers, chunks, |describer, (index, (first_token, features))| {
            describer.describe(
                kernels,
                index,
                &sequence,
                (tensor, Head::nth(index, heads), mask(index / heads)),
                first_token,
                features,
            );
        });

        let scratch = self.projections.par_chunks_mut(tokens).zip(self.spare.par_chunks_mut(tokens));
        let sequences = orders.par_chunks_mut(tokens).zip(features.par_chunks(tokens)).zip(scratch);
        sequences.enumerate().for_each(|(index, ((order, features), (projections, spare)))| {
            let Some(body) = body(index) else { return };
            order.iter_mut().zip(0..).for_each(|(token, slot)| *token = slot);
            Tree { kernels, features, block: spec.cluster_unit() }.split(Node {
                first_slot: body.start,
                order: &mut order[body.clone()],
                projections: &mut projections[body.clone()],
                spare: &mut spare[body],
            });
        });
    }
}

/// The queries of one head or the keys of one key head, and the other side, which tells them apart.
struct Sequence<'a> {
    tokens: Sample<'a>,
    probes: Sample<'a>,
    centres_probes: bool,
}
