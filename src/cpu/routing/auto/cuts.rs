//! Writing each query block's cut, at a threshold or at a density.

use std::ops::Range;

use super::descent::{Descent, QueryBlocks};
use super::{Auto, Worker};
use crate::cpu::host::Operands;
use crate::cpu::routes::{Routes, is_kept, keep};
use crate::cpu::routing::select::keep_everything;
use crate::cpu::workers::share;
use crate::methods::auto::{LEVELS, Tree};
use crate::methods::method::Budget;

/// Ranks are counted in steps of 1/32, from −128 to 128.
pub(super) const BINS: usize = 8192;

fn bin(rank: f32) -> usize {
    (((rank * 32.0).floor() + (BINS / 2) as f32) as usize).min(BINS - 1)
}

/// What is opened and made exact for one batch item.
#[derive(Clone, Copy)]
pub(super) struct Threshold {
    pub rank: f32,
    /// For a density: the bin of the ranks that tie, how many blocks are in it, and how many of those to make exact.
    ties: Option<(usize, [u64; 2])>,
}

impl Threshold {
    pub fn at(rank: f32) -> Self {
        Self { rank, ties: None }
    }

    /// That which makes exact `wanted` of the blocks that [`count`] counted.
    fn for_count(counts: impl Fn(usize) -> u64, mut wanted: u64) -> Self {
        for bin in (0..BINS).rev() {
            if counts(bin) >= wanted.max(1) {
                let rank = if bin == 0 { f32::NEG_INFINITY } else { (bin as f32 - (BINS / 2) as f32) / 32.0 };
                return Self { rank, ties: Some((bin, [counts(bin), wanted])) };
            }
            wanted -= counts(bin);
        }
        Self::at(f32::NEG_INFINITY)
    }

    /// Writes the rows of the mask and the cuts of a descent's query blocks.
    ///
    /// A block that ties is marked as exact but not open, for [`Self::settle_ties`].
    fn write(
        &self,
        descent: &Descent,
        tree: Tree,
        free: [Range<usize>; 2],
        rows: &mut [u32],
        cuts: &mut [u32],
    ) {
        let blocks = cuts.len() / tree.cut_words();
        let (mask_words, cut_words) = (rows.len() / blocks, tree.cut_words());
        rows.fill(0);
        cuts.fill(0);
        for (node, ranks) in (1..LEVELS).flat_map(|level| descent.open_ranks(level)) {
            for lane in (0..blocks).filter(|&lane| ranks[lane] >= self.rank) {
                keep(&mut cuts[lane * cut_words..], tree.bit(node));
            }
        }
        for (block, ranks) in descent.exact_ranks() {
            for lane in (0..blocks).filter(|&lane| ranks[lane] >= self.rank) {
                keep(&mut rows[lane * mask_words..], block);
                let is_free = free[0].contains(&lane) && free[1].contains(&block);
                if is_free && self.ties.is_some_and(|(tied, _)| bin(ranks[lane]) == tied) {
                    cuts[lane * cut_words + block / 32] &= !(1 << (block % 32));
                }
            }
        }
    }

    /// Leaves exact the wanted number of a batch item's ties, evenly spread, and opens them all.
    fn settle_ties(&self, blocks: usize, rows: impl Iterator<Item = (impl AsMut<[u32]>, impl AsMut<[u32]>)>) {
        let Some((_, [tied, wanted])) = self.ties else { return };
        let mut owed = 0;
        for (mut row, mut cut) in rows {
            let (row, cut) = (row.as_mut(), cut.as_mut());
            for block in 0..blocks {
                if is_kept(row, block) && !is_kept(cut, block) {
                    keep(cut, block);
                    owed += wanted;
                    match owed.checked_sub(tied) {
                        Some(rest) => owed = rest,
                        None => row[block / 32] &= !(1 << (block % 32)),
                    }
                }
            }
        }
    }
}

/// Counts a descent's ranks for being exact. `free` are its lanes and the key blocks that hold no text.
fn count(descent: &Descent, free: [Range<usize>; 2], counts: &mut [u64]) {
    for (_, ranks) in descent.exact_ranks().filter(|(block, _)| free[1].contains(block)) {
        ranks[free[0].clone()].iter().for_each(|&rank| counts[bin(rank)] += 1);
    }
}

impl Auto {
    /// Writes the masks and the cuts, and the verdicts.
    pub(super) fn choose(
        &mut self,
        routes: Routes,
        operands: &Operands,
        budget: Budget,
        [mask, cuts]: [&mut [u32]; 2],
    ) {
        let (spec, [batches, heads, rows, _]) = (routes.spec, routes.spec.mask_shape());
        let (mask_words, cut_words) = (spec.mask_words(), spec.cut_words());
        for batch in 0..batches {
            let item = |words: usize| batch * heads * rows * words..(batch + 1) * heads * rows * words;
            let (mask, cuts) = (&mut mask[item(mask_words)], &mut cuts[item(cut_words)]);
            let proposed = routes.verdict(batch).unwrap_or_default();
            let fixed = match budget {
                Budget::Density(density) if proposed.sparse != 0 => {
                    Some(self.threshold_for(routes, operands, batch, density))
                }
                _ => None,
            };
            let (threshold, verdict) = self.decide(spec, batch, proposed, budget, fixed);
            self.verdicts[batch] = verdict;
            if verdict.sparse == 0 {
                keep_everything(spec.key_blocks(batch).count, mask.chunks_mut(mask_words.max(1)));
                continue;
            }
            let width = Descent::width(self.kernels);
            let heads = mask.chunks_mut(rows * mask_words).zip(cuts.chunks_mut(rows * cut_words));
            let outputs = heads.flat_map(|(mask, cuts)| {
                mask.chunks_mut(width * mask_words).zip(cuts.chunks_mut(width * cut_words))
            });
            self.descend(routes, operands, (batch, threshold.rank), outputs, |worker, free, (mask, cuts)| {
                threshold.write(&worker.descent, spec.tree(batch), free, mask, cuts);
            });
            threshold.settle_ties(
                spec.key_blocks(batch).count,
                mask.chunks_mut(mask_words).zip(cuts.chunks_mut(cut_words)),
            );
        }
    }

    /// Ranks the nodes for each few query blocks of a batch item, then calls `visit` with the next of `outputs`, and
    /// with the lanes and the key blocks that hold no text.
    fn descend<T: Send>(
        &mut self,
        routes: Routes,
        operands: &Operands,
        (batch, threshold): (usize, f32),
        outputs: impl Iterator<Item = T> + Send,
        visit: impl Fn(&mut Worker, [Range<usize>; 2], T) + Sync,
    ) {
        let (spec, width, queries) = (routes.spec, Descent::width(self.kernels), routes.spec.query_blocks());
        let heads = batch * spec.shape().heads..(batch + 1) * spec.shape().heads;
        let tasks = heads.flat_map(|head| (0..queries.count).step_by(width).map(move |first| (head, first)));
        share(&mut self.workers, tasks.zip(outputs), |worker, ((head, first), output)| {
            let (blocks, count): ([usize; 8], _) =
                (std::array::from_fn(|lane| first + lane), width.min(queries.count - first));
            worker.descent.rank(
                QueryBlocks { routes, operands, head, blocks: &blocks[..count] },
                self.nodes.of(spec, head),
                threshold,
            );
            let lane = |block: usize| block.saturating_sub(first).min(count);
            visit(
                worker,
                [lane(queries.scored.start)..lane(queries.scored.end), spec.key_blocks(batch).scored],
                output,
            );
        });
    }

    fn threshold_for(
        &mut self,
        routes: Routes,
        operands: &Operands,
        batch: usize,
        density: f64,
    ) -> Threshold {
        let spec = routes.spec;
        self.workers.iter_mut().for_each(|worker| worker.counts.fill(0));
        self.descend(
            routes,
            operands,
            (batch, f32::NEG_INFINITY),
            std::iter::repeat(()),
            |worker, free, ()| {
                count(&worker.descent, free, &mut worker.counts);
            },
        );
        let pairs = spec.shape().heads as f64
            * spec.query_blocks().scored.len() as f64
            * spec.key_blocks(batch).scored.len() as f64;
        Threshold::for_count(
            |bin| self.workers.iter().map(|worker| worker.counts[bin]).sum(),
            (density * pairs + 1e-9) as u64,
        )
    }
}
