//! Routing for `auto`, as [`crate::methods::auto`] defines it.
//!
//! 1. From the shape, and perhaps a [`glance`], decide for each batch item whether to try sparsity, and 8 bits.
//! 2. Order its tokens, pack its heads, and compute sampled queries exactly and on a [`ladder`] of thresholds.
//! 3. Make the fastest [`choice`] that keeps the promise, and write the [`cuts`].
//!
//! A kept routing that is checked starts at the packing, with its cuts as the ladder's first rung.

mod choice;
mod costs;
mod cuts;
mod descent;
mod glance;
mod ladder;
mod means;
mod nodes;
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
use crate::methods::auto::decide::{MOST_EXTENSIONS, Reading};
use crate::methods::method::Budget;
use crate::spec::Spec;
use choice::sparse_under;
use cuts::BINS;
use descent::Descent;
use glance::{Glance, Glancer};
use ladder::Ladder;
use means::AllMeans;
use nodes::AllNodes;
use trial::most_samples;

/// How far a batch item has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Its kept routing is to be measured.
    Kept,
    /// It is to be routed, in a new order if it is sparse.
    Fresh,
    /// It is to be routed in the order that it has.
    InOrder,
    Done,
}

struct Worker {
    glancer: Glancer,
    tile: Tile,
    /// One with narrower strips, for the few queries that attend at full precision.
    short_tile: Tile,
    lists: Lists,
    descent: Descent,
    ladder: Ladder,
    counts: Aligned<u64>,
}

pub(crate) struct Auto {
    kernels: &'static Kernels,
    /// By query head of the batch item at hand.
    glances: Aligned<Glance>,
    thresholds: Aligned<f32>,
    /// By batch item, query head and sample.
    readings: Aligned<Reading>,
    /// Likewise the sampled queries' dense outputs, in the proposed precision.
    outputs: Aligned<f32>,
    nodes: AllNodes,
    means: AllMeans,
    /// By batch item.
    verdicts: Vec<Verdict>,
    stages: Vec<Stage>,
    workers: Vec<Worker>,
}

impl Auto {
    pub fn new(kernels: &'static Kernels, spec: &Spec, threads: usize) -> Result<Self> {
        let (shape, packing, samples) = (spec.shape(), Packing::new(spec), most_samples(kernels, spec));
        let worker = || {
            Ok(Worker {
                glancer: Glancer::new(kernels, shape.head_dim)?,
                tile: Tile::new(kernels, packing)?,
                short_tile: Tile::new(kernels.with_short_strips(), packing)?,
                lists: Lists::new(&packing)?,
                descent: Descent::new(kernels, spec)?,
                ladder: Ladder::new(kernels, spec, packing)?,
                counts: Aligned::zeros(&[BINS])?,
            })
        };
        Ok(Self {
            kernels,
            glances: Aligned::zeros(&[shape.heads])?,
            thresholds: Aligned::zeros(&[shape.heads])?,
            readings: Aligned::zeros(&[shape.batch, shape.heads, samples])?,
            outputs: Aligned::zeros(&[shape.batch, shape.heads, samples, shape.head_dim])?,
            nodes: AllNodes::new(spec)?,
            means: AllMeans::new(spec)?,
            verdicts: zeroed_vec(shape.batch)?,
            stages: vec![Stage::Done; shape.batch],
            workers: (0..threads).map(|_| worker()).collect::<Result<_>>()?,
        })
    }

    /// Orders, measures and chooses. `packed` keeps the heads of the last pass.
    ///
    /// # Safety
    /// As [`Backend::route`](crate::backend::Backend::route), for the spec that this was made for.
    pub unsafe fn route(
        &mut self,
        (spec, call, routing): (&Spec, &Call, &RawRouting),
        keep_order: bool,
        mut clusterer: Option<&mut Clusterer>,
        packed: &mut PackedHeads,
    ) {
        let Some(budget) = call.budget.or(spec.method().auto_budget()) else { return };
        let [batch, heads, query_blocks, _] = spec.mask_shape();
        // SAFETY: `Routing::new` gave the buffers these sizes. Each slice that is written ends before `routes` reads
        // that buffer again, and choosing reads neither the mask nor the cuts through it.
        unsafe {
            let (operands, routes) = (Operands::new(call), Routes::new(spec, routing));
            let verdicts = || slice_at_mut::<Verdict>(routing.verdicts, batch);
            for item in 0..batch {
                let old = routes.verdict(item).filter(|old| keep_order && old.ordered != 0);
                self.begin(spec, &operands, item, budget, old, call.checks_routing);
            }
            // A second round is for the kept routings that fail their check.
            while self.stages[..batch].iter().any(|&stage| stage != Stage::Done) {
                if let Some(clusterer) = clusterer.as_deref_mut() {
                    let wanted = |item: usize| {
                        (self.stages[item] == Stage::Fresh).then_some(self.verdicts[item].sparse != 0)
                    };
                    clusterer.order(self.kernels, spec, &operands, wanted, orders_of(spec, routing));
                }
                verdicts().copy_from_slice(&self.verdicts[..batch]);
                packed.forget();
                self.measure(routes, &operands, packed);
                let rows = batch * heads * query_blocks;
                let mask = slice_at_mut(routing.mask, rows * spec.mask_words());
                self.choose(
                    routes,
                    &operands,
                    budget,
                    mask,
                    slice_at_mut(routing.cuts, rows * spec.cut_words()),
                );
            }
            verdicts().copy_from_slice(&self.verdicts[..batch]);
        }
    }

    /// Sets a batch item's stage and what to measure for it. `old` is its last verdict, if its order is to be kept.
    fn begin(
        &mut self,
        spec: &Spec,
        operands: &Operands,
        item: usize,
        budget: Budget,
        old: Option<Verdict>,
        is_checked: bool,
    ) {
        let may_stay_dense =
            |old: Verdict| matches!(budget, Budget::Error(_)) && old.ordered <= MOST_EXTENSIONS;
        (self.stages[item], self.verdicts[item]) = match old.filter(|_| is_checked) {
            Some(old) if old.sparse != 0 => (Stage::Kept, Verdict { sparse: sparse_under(budget), ..old }),
            // Routing was in vain, and most likely would be again.
            Some(old) if may_stay_dense(old) => (
                Stage::InOrder,
                Verdict { ordered: old.ordered + 1, ..self.propose(spec, item, budget, false) },
            ),
            _ => {
                let (sparse, keeps) =
                    (self.may_be_sparse(spec, operands, item, budget), old.is_some() && !is_checked);
                let verdict =
                    Verdict { ordered: (sparse || keeps).into(), ..self.propose(spec, item, budget, sparse) };
                (if keeps { Stage::InOrder } else { Stage::Fresh }, verdict)
            }
        };
    }
}
