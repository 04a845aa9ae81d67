//! Routing for `auto`, as [`crate::methods::auto`] defines it.
//!
//! 1. From the shape, and perhaps a [`probe`], decide for each batch item whether to try sparsity, and bytes.
//! 2. Order its tokens, pack its heads, and compute sampled queries exactly and on a [`ladder`] of thresholds.
//! 3. Take the fastest choice whose error fits, by the [`curve`]s of all its heads, and write the [`cuts`].

mod choice;
mod costs;
mod curve;
mod cuts;
mod descent;
mod ladder;
mod nodes;
mod probe;
mod trial;

use super::cluster::Clusterer;
use crate::backend::RawRouting;
use crate::call::Call;
use crate::cpu::aligned::Aligned;
use crate::cpu::attention::packed::{PackedHeads, Packing};
use crate::cpu::attention::tile::Tile;
use crate::cpu::attention::work::Lists;
use crate::cpu::host::{Operands, slice_at_mut};
use crate::cpu::routes::{Routes, orders_of};
use crate::cpu::simd::Kernels;
use crate::error::Result;
use crate::memory::zeroed_vec;
use crate::methods::auto::Verdict;
use crate::spec::Spec;
use curve::Curve;
use cuts::BINS;
use descent::Descent;
use ladder::{Ladder, QUERIES};
use nodes::AllNodes;
use probe::{Glance, Probe};
use trial::groups_per_head;

struct Worker {
    probe: Probe,
    tile: Tile,
    lists: Lists,
    descent: Descent,
    ladder: Ladder,
    /// The sampled queries' dense outputs, in the proposed precision.
    outputs: Aligned<f32>,
    counts: Aligned<u64>,
}

pub(crate) struct Auto {
    kernels: &'static Kernels,
    /// By query head.
    glances: Aligned<Glance>,
    /// By query head, then by group of sampled queries.
    curves: Aligned<Curve>,
    nodes: AllNodes,
    /// By batch item.
    verdicts: Vec<Verdict>,
    workers: Vec<Worker>,
}

impl Auto {
    pub fn new(kernels: &'static Kernels, spec: &Spec, threads: usize) -> Result<Self> {
        let (shape, packing) = (spec.shape(), Packing::new(spec));
        let worker = || {
            Ok(Worker {
                probe: Probe::new(kernels, shape.head_dim)?,
                tile: Tile::new(kernels, packing)?,
                lists: Lists::new(&packing)?,
                descent: Descent::new(kernels, spec)?,
                ladder: Ladder::new(kernels, spec, packing)?,
                outputs: Aligned::zeros(&[QUERIES, shape.head_dim])?,
                counts: Aligned::zeros(&[BINS])?,
            })
        };
        Ok(Self {
            kernels,
            glances: Aligned::zeros(&[shape.heads])?,
            curves: Aligned::zeros(&[shape.batch, shape.heads, groups_per_head(kernels, spec)])?,
            nodes: AllNodes::new(spec)?,
            verdicts: zeroed_vec(shape.batch)?,
            workers: (0..threads).map(|_| worker()).collect::<Result<_>>()?,
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        let worker = |it: &Worker| {
            let parts = [
                it.probe.size_in_bytes(),
                it.tile.size_in_bytes(),
                it.lists.size_in_bytes(),
                it.descent.size_in_bytes(),
            ];
            parts.iter().sum::<usize>()
                + it.ladder.size_in_bytes()
                + size_of_val(&*it.outputs)
                + size_of_val(&*it.counts)
        };
        self.workers.iter().map(worker).sum::<usize>()
            + size_of_val(&*self.curves)
            + self.nodes.size_in_bytes()
    }

    /// Orders, measures and chooses. `packed` keeps the heads of the last pass.
    ///
    /// # Safety
    /// As [`Backend::route`](crate::backend::Backend::route), for the spec that this was made for.
    pub unsafe fn route(
        &mut self,
        (spec, call, routing): (&Spec, &Call, &RawRouting),
        keep_order: bool,
        clusterer: Option<&mut Clusterer>,
        packed: &mut PackedHeads,
    ) {
        let Some(budget) = call.budget.or(spec.method().auto_budget()) else { return };
        let [batch, heads, query_blocks, _] = spec.mask_shape();
        // SAFETY: `Routing::new` gave the buffers these sizes. Each slice that is written ends before `routes` reads
        // that buffer again, and choosing reads neither the mask nor the cuts through it.
        unsafe {
            let (operands, routes) = (Operands::new(call), Routes::new(spec, routing));
            let verdicts = || slice_at_mut::<Verdict>(routing.verdicts, batch);
            self.propose(spec, &operands, budget);
            let is_kept =
                |batch: usize| keep_order && routes.verdict(batch).is_some_and(|old| old.ordered != 0);
            if let Some(clusterer) = clusterer {
                let wanted = |batch: usize| (!is_kept(batch)).then_some(self.verdicts[batch].sparse != 0);
                clusterer.order(self.kernels, spec, &operands, wanted, orders_of(spec, routing));
            }
            for (batch, verdict) in self.verdicts.iter_mut().enumerate() {
                verdict.ordered = verdict.sparse | u32::from(is_kept(batch));
            }
            verdicts().copy_from_slice(&self.verdicts);
            self.measure(routes, &operands, packed);
            let rows = batch * heads * query_blocks;
            let written = [
                slice_at_mut(routing.mask, rows * spec.mask_words()),
                slice_at_mut(routing.cuts, rows * spec.cut_words()),
            ];
            self.choose(routes, &operands, budget, written);
            verdicts().copy_from_slice(&self.verdicts);
        }
    }
}
