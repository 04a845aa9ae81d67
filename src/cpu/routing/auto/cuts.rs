//! Writing each query block's cut, at a threshold or at a density.

use std::ops::Range;

use super::descent::{Descent, QueryBlocks};
use super::trial::{sampling, zones_of_block};
use super::{Auto, Stage};
use crate::cpu::host::Operands;
use crate::cpu::routes::{Routes, is_kept, keep};
use crate::cpu::routing::select::keep_everything;
use crate::cpu::simd::eight::Eight;
use crate::cpu::workers::share;
use crate::methods::auto::decide::Thresholds;
use crate::methods::auto::samples::ZONES;
use crate::methods::auto::{LEVELS, Tree};
use crate::methods::method::Budget;
use crate::spec::Spec;

/// Ranks are counted in steps of 1/32, from −128 to 128.
pub(super) const BINS: usize = 8192;

fn bin(rank: f32) -> usize {
    (((rank * 32.0).floor() + (BINS / 2) as f32) as usize).min(BINS - 1)
}

/// The blocks whose ranks share the bin in which a density is reached.
#[derive(Clone, Copy)]
struct Ties {
    bin: usize,
    count: u64,
    /// How many of them are to be exact.
    wanted: u64,
}

impl Ties {
    /// Those among which the `wanted`th highest of the counted ranks lies.
    fn find(counts: impl Fn(usize) -> u64, mut wanted: u64) -> Option<Self> {
        for bin in (0..BINS).rev() {
            if counts(bin) >= wanted.max(1) {
                return Some(Self { bin, count: counts(bin), wanted });
            }
            wanted -= counts(bin);
        }
        None
    }

    fn threshold(&self) -> f32 {
        if self.bin == 0 { f32::NEG_INFINITY } else { (self.bin as f32 - (BINS / 2) as f32) / 32.0 }
    }

    /// Leaves exact the wanted number of a batch item's ties, evenly spread, and opens them all.
    fn settle<'a>(&self, blocks: usize, rows: impl Iterator<Item = (&'a mut [u32], &'a mut [u32])>) {
        let mut owed = 0;
        for (row, cut) in rows {
            for block in 0..blocks {
                if is_kept(row, block) && !is_kept(cut, block) {
                    keep(cut, block);
                    owed += self.wanted;
                    match owed.checked_sub(self.count) {
                        Some(rest) => owed = rest,
                        None => row[block / 32] &= !(1 << (block % 32)),
                    }
                }
            }
        }
    }
}

/// The query blocks of one descent, which have a lane each.
struct Task {
    /// Counted over the batch.
    head: usize,
    blocks: Range<usize>,
    /// The lanes, and the key blocks, that hold no text.
    free_lanes: Range<usize>,
    free_keys: Range<usize>,
}

impl Task {
    /// Those of a batch item, head after head.
    fn all(spec: &Spec, batch: usize, width: usize) -> impl Iterator<Item = Self> + Send {
        let (heads, queries) = (spec.shape().heads, spec.query_blocks());
        let firsts = move |head| (0..queries.count).step_by(width).map(move |first| (head, first));
        (batch * heads..(batch + 1) * heads).flat_map(firsts).map(move |(head, first)| {
            let blocks = first..queries.count.min(first + width);
            let lane = |block: usize| block.saturating_sub(first).min(blocks.len());
            let free_lanes = lane(queries.scored.start)..lane(queries.scored.end);
            Self { head, blocks, free_lanes, free_keys: spec.key_blocks(batch).scored }
        })
    }

    fn lanes(&self) -> [usize; 8] {
        std::array::from_fn(|lane| self.blocks.start + lane)
    }

    /// Adds what reaches each lane's threshold to the lanes' `rows` of the mask and to their `cuts`.
    ///
    /// A block that ties is marked as exact but not open, for [`Ties::settle`].
    fn write(
        &self,
        descent: &Descent,
        tree: Tree,
        thresholds: &Eight,
        ties: Option<Ties>,
        [rows, cuts]: [&mut [u32]; 2],
    ) {
        let lanes = 0..self.blocks.len();
        let (mask_words, cut_words) = (rows.len() / lanes.len(), tree.cut_words());
        for (node, ranks) in (1..LEVELS).flat_map(|level| descent.open_ranks(level)) {
            let bit = tree.bit(node);
            for lane in lanes.clone() {
                cuts[lane * cut_words + bit / 32] |= u32::from(ranks[lane] >= thresholds[lane]) << (bit % 32);
            }
        }
        for (block, ranks) in descent.exact_ranks() {
            for lane in lanes.clone().filter(|&lane| ranks[lane] >= thresholds[lane]) {
                keep(&mut rows[lane * mask_words..], block);
                let is_free = self.free_lanes.contains(&lane) && self.free_keys.contains(&block);
                if is_free && ties.is_some_and(|ties| bin(ranks[lane]) == ties.bin) {
                    cuts[lane * cut_words + block / 32] &= !(1 << (block % 32));
                }
            }
        }
    }
}

impl Auto {
    /// Decides for each batch item that is not done, and writes its mask and cuts. One whose kept routing fails its
    /// check is left to be routed afresh.
    pub(super) fn choose(
        &mut self,
        routes: Routes,
        operands: &Operands,
        budget: Budget,
        mask: &mut [u32],
        cuts: &mut [u32],
    ) {
        let (spec, [batches, heads, rows, _]) = (routes.spec, routes.spec.mask_shape());
        for batch in 0..batches {
            let item = |words: usize| batch * heads * rows * words..(batch + 1) * heads * rows * words;
            let (mask, cuts) = (&mut mask[item(spec.mask_words())], &mut cuts[item(spec.cut_words())]);
            let (stage, proposed) = (self.stages[batch], self.verdicts[batch]);
            let ties = match budget {
                _ if stage == Stage::Done => continue,
                Budget::Density(density) if proposed.sparse != 0 && stage != Stage::Kept => {
                    self.ties_at(routes, batch, density)
                }
                _ => None,
            };
            let Some(decision) = self.decide(spec, batch, budget, ties.map(|ties| ties.threshold())) else {
                self.begin(spec, operands, batch, budget, None, false);
                continue;
            };
            (self.stages[batch], self.verdicts[batch]) = (Stage::Done, decision.verdict);
            if decision.verdict.sparse == 0 {
                keep_everything(spec.key_blocks(batch).count, mask.chunks_mut(spec.mask_words().max(1)));
                continue;
            }
            if stage != Stage::Kept {
                mask.fill(0);
                cuts.fill(0);
            }
            let is_forced = |head| self.nodes.of(spec, batch * heads + head).force_blocks();
            if stage != Stage::Kept
                || decision.verdict.ordered > proposed.ordered
                || (0..heads).any(is_forced)
            {
                self.add_to_cuts(routes, batch, decision.zones, ties, [mask, cuts]);
            }
        }
    }

    fn add_to_cuts(
        &mut self,
        routes: Routes,
        batch: usize,
        zones: [f32; ZONES],
        ties: Option<Ties>,
        [mask, cuts]: [&mut [u32]; 2],
    ) {
        let (spec, width) = (routes.spec, Descent::width(self.kernels));
        let (rows, mask_words, cut_words) = (spec.mask_shape()[2], spec.mask_words(), spec.cut_words());
        let sampling = sampling(self.kernels, spec, self.verdicts[batch]);
        let (thresholds, has_zones) =
            (Thresholds { heads: &mut self.thresholds, zones }, zones != [f32::INFINITY; ZONES]);
        let heads = mask.chunks_mut(rows * mask_words).zip(cuts.chunks_mut(rows * cut_words));
        let outputs = heads.flat_map(|(mask, cuts)| {
            mask.chunks_mut(width * mask_words).zip(cuts.chunks_mut(width * cut_words))
        });
        share(
            &mut self.workers,
            Task::all(spec, batch, width).zip(outputs),
            |worker, (task, (mask, cuts))| {
                let (head, mut lanes) = (task.head, [f32::INFINITY; 8]);
                for (lane, block) in lanes.iter_mut().zip(task.blocks.clone()) {
                    let zones = if has_zones {
                        zones_of_block(spec, &sampling, routes.queries(head), block)
                    } else {
                        0
                    };
                    *lane = thresholds.of_block(head % sampling.heads, zones);
                }
                let blocks = &task.lanes()[..task.blocks.len()];
                let queries = QueryBlocks { spec, head, blocks, means: self.means.of(spec, head) };
                worker.descent.rank(
                    queries,
                    self.nodes.of(spec, head),
                    lanes.into_iter().fold(f32::INFINITY, f32::min),
                );
                task.write(&worker.descent, spec.tree(batch), &lanes, ties, [mask, cuts]);
            },
        );
        if let Some(ties) = ties {
            ties.settle(
                spec.key_blocks(batch).count,
                mask.chunks_mut(mask_words).zip(cuts.chunks_mut(cut_words)),
            );
        }
    }

    /// Counts the ranks of all pairs of blocks that hold no text.
    fn ties_at(&mut self, routes: Routes, batch: usize, density: f64) -> Option<Ties> {
        let spec = routes.spec;
        self.workers.iter_mut().for_each(|worker| worker.counts.fill(0));
        share(&mut self.workers, Task::all(spec, batch, Descent::width(self.kernels)), |worker, task| {
            let (head, blocks) = (task.head, &task.lanes()[..task.blocks.len()]);
            let queries = QueryBlocks { spec, head, blocks, means: self.means.of(spec, head) };
            worker.descent.rank(queries, self.nodes.of(spec, head), f32::NEG_INFINITY);
            for (_, ranks) in worker.descent.exact_ranks().filter(|(block, _)| task.free_keys.contains(block))
            {
                ranks[task.free_lanes.clone()].iter().for_each(|&rank| worker.counts[bin(rank)] += 1);
            }
        });
        let pairs = spec.shape().heads as f64
            * spec.query_blocks().scored.len() as f64
            * spec.key_blocks(batch).scored.len() as f64;
        Ties::find(
            |bin| self.workers.iter().map(|worker| worker.counts[bin]).sum(),
            (density * pairs + 1e-9) as u64,
        )
    }
}
