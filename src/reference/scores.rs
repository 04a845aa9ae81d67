//! Block scores, and the check of a device's selection against them.

use super::problem::Problem;
use super::row::{Term, dot, log_weight, mean, unmasked};
use super::solution::Mismatch;
use super::tail::add_covariance;
use super::tilt::{Anchor, TiltedGroup};
use crate::methods::method::{Budget, Score, Selection};
use crate::methods::prism::Prism;
use crate::snapshot::Snapshot;

/// Masses below this underflow in f32, where they all tie.
const SMALLEST_MASS: f64 = 1e-30;

/// One head's tokens in slot order.
struct Ordered<'a> {
    queries: Vec<&'a [f64]>,
    keys: Vec<Term<'a>>,
    /// Which blocks hold text.
    text_rows: Vec<bool>,
    text_columns: Vec<bool>,
    anchor: Anchor,
    block: usize,
    tail_group: usize,
    dim: usize,
    scale: f64,
}

fn softmax(logits: Vec<f64>) -> Vec<f64> {
    let max = logits.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let total: f64 = logits.iter().map(|logit| (logit - max).exp()).sum();
    logits.iter().map(|logit| (logit - max).exp() / total).collect()
}

impl Ordered<'_> {
    fn means(&self, run: usize) -> [Vec<Vec<f64>>; 2] {
        let queries = self.queries.chunks(run).map(|rows| mean(rows.iter().copied(), self.dim));
        let keys =
            self.keys.chunks(run).map(|terms| mean(unmasked(terms).iter().map(|term| term.key), self.dim));
        [queries.collect(), keys.collect()]
    }

    fn logits(&self, run: usize) -> Vec<Vec<f64>> {
        let [queries, keys] = self.means(run);
        let row =
            |query: &Vec<f64>| self.with_biases(run, keys.iter().map(|key| self.scale * dot(query, key)));
        queries.iter().map(row).collect()
    }

    /// The logits of runs of keys, with the bias that gives each its keys' mean weight, or −∞ if all are masked.
    fn with_biases(&self, run: usize, logits: impl Iterator<Item = f64>) -> Vec<f64> {
        let biased = |(logit, live): (f64, Vec<Term>)| match live.len() {
            0 => f64::NEG_INFINITY,
            count => logit + (log_weight(&live) - (count as f64).ln()),
        };
        logits.zip(self.keys.chunks(run).map(unmasked)).map(biased).collect()
    }

    /// `[query block][key block]`, on the scale of logits.
    fn scores(&self, score: Score) -> Vec<Vec<f64>> {
        match score {
            Score::Mean => self.logits(self.block),
            Score::Covariance => {
                let log_norm = |block: &[Term]| {
                    let mut matrix = vec![vec![0.0; self.dim]; self.dim];
                    add_covariance(&mut matrix, &unmasked(block));
                    (matrix.iter().map(|row| dot(row, row)).sum::<f64>().sqrt() + 1e-5).ln()
                };
                let log_norms: Vec<f64> = self.keys.chunks(self.block).map(log_norm).collect();
                let add_norms =
                    |row: Vec<f64>| row.iter().zip(&log_norms).map(|(logit, norm)| logit + norm).collect();
                self.logits(self.block).into_iter().map(add_norms).collect()
            }
            Score::Hierarchical { sub_block } => self.log_masses(self.logits(sub_block), sub_block),
            Score::TailError => {
                let groups: Vec<_> =
                    self.keys.chunks(self.tail_group).map(|keys| self.anchor.tilt(keys)).collect();
                let log_errors = |query: &Vec<f64>| {
                    let log_error = |TiltedGroup { centroid, log_spread, .. }: &TiltedGroup| {
                        self.scale * dot(query, &centroid.key) + centroid.bias + log_spread
                    };
                    groups.iter().map(log_error).collect()
                };
                let [queries, _] = self.means(self.tail_group);
                self.log_masses(queries.iter().map(log_errors).collect(), self.tail_group)
            }
        }
    }

    /// The logarithm of each block pair's share of the softmax over sub-blocks.
    fn log_masses(&self, logits: Vec<Vec<f64>>, sub_block: usize) -> Vec<Vec<f64>> {
        let parts = self.block / sub_block;
        let mut masses = vec![vec![SMALLEST_MASS; self.text_columns.len()]; self.text_rows.len()];
        for (row, logits) in logits.into_iter().enumerate() {
            for (column, mass) in softmax(logits).into_iter().enumerate() {
                masses[row / parts][column / parts] += mass;
            }
        }
        masses.into_iter().map(|row| row.into_iter().map(f64::ln).collect()).collect()
    }

    /// A band's probabilities `[query block][key block]`, unless it has no energy.
    fn band(&self, channels: &[usize], calibrate: bool) -> Option<Vec<Vec<f64>>> {
        let whole = self.means(self.block);
        let band = whole.each_ref().map(|means| {
            means
                .iter()
                .map(|mean| channels.iter().map(|&channel| mean[channel]).collect())
                .collect::<Vec<Vec<f64>>>()
        });
        let rms = |rows: &[Vec<f64>]| {
            (rows.iter().map(|row| dot(row, row)).sum::<f64>()
                / rows.iter().map(Vec::len).sum::<usize>() as f64)
                .sqrt()
        };
        let (width, dim) = (channels.len() as f64, self.dim as f64);
        let ratios: f64 =
            band.iter().zip(&whole).map(|(band, whole)| rms(band) / rms(whole).max(1e-6)).product();
        let temperature = if calibrate { (width / dim).sqrt() * ratios } else { 1.0 };
        let factor = self.scale * dim.sqrt() / (temperature * width.sqrt());
        let row = |query: &Vec<f64>| {
            softmax(self.with_biases(self.block, band[1].iter().map(|key| factor * dot(query, key))))
        };
        (ratios > 0.0).then(|| band[0].iter().map(row).collect())
    }

    fn check_top_k(&self, score: Score, budget: Budget, kept: &[&[u8]], slack: f64) -> Result<(), String> {
        let columns = self.text_columns.len();
        let free: Vec<usize> = (0..columns).filter(|&column| !self.text_columns[column]).collect();
        let allowed = match budget {
            Budget::Density(density) => {
                (1..=free.len()).filter(|&k| k as f64 <= density * free.len() as f64 + 1e-9).count()
            }
            Budget::Error(_) => free.len(),
            Budget::Blocks(count) => count.saturating_sub(columns - free.len()),
        };
        let wanted = allowed.max(1).min(free.len());
        for (row, scores) in self.scores(score).iter().enumerate().filter(|(row, _)| !self.text_rows[*row]) {
            let (chosen, dropped): (Vec<usize>, Vec<usize>) =
                free.iter().partition(|&&column| kept[row][column] != 0);
            if chosen.len() != wanted {
                return Err(format!("row {row} keeps {} blocks by score, expected {wanted}", chosen.len()));
            }
            let worst = chosen.iter().map(|&column| scores[column]).fold(f64::INFINITY, f64::min);
            if let Some(&better) = dropped.iter().find(|&&column| scores[column] > worst + slack) {
                return Err(format!(
                    "row {row} drops block {better}, scoring {}, but keeps one at {worst}",
                    scores[better]
                ));
            }
        }
        Ok(())
    }

    fn check_top_p(&self, prism: &Prism, kept: &[&[u8]], slack: f64) -> Result<(), String> {
        let bands =
            [prism.bands.high(), prism.bands.low()].map(|channels| self.band(channels, prism.calibrate));
        let columns = self.text_columns.len();
        for row in (0..self.text_rows.len()).filter(|&row| !self.text_rows[row]) {
            // With a negative margin, the blocks that must be kept; with a positive one, those that may be.
            let keeps = |column: usize, margin: f64| {
                let by_band = |(band, top_p): (&Option<Vec<Vec<f64>>>, f64)| {
                    let before = |masses: &Vec<f64>| -> f64 {
                        let ahead = |&other: &usize| {
                            other != column && masses[other] > masses[column] * (1.0 + margin)
                        };
                        (0..columns).filter(ahead).map(|other| masses[other]).sum()
                    };
                    top_p >= 1.0
                        || band.as_ref().is_some_and(|band| before(&band[row]) < top_p * (1.0 + margin))
                };
                self.text_columns[column]
                    || (prism.force_diagonal && column == row)
                    || (prism.force_first && column == 0)
                    || bands.iter().zip(prism.top_p).any(by_band)
            };
            let count = kept[row].iter().filter(|&&kept| kept != 0).count();
            if count == 0 && columns > 0 {
                return Err(format!("row {row} keeps nothing"));
            }
            for (column, &kept) in kept[row].iter().enumerate().take(columns) {
                let fallback = count == 1 && column == row.min(columns - 1);
                match kept != 0 {
                    true if !keeps(column, slack) && !fallback => {
                        return Err(format!("row {row} keeps block {column}"));
                    }
                    false if keeps(column, -slack) => return Err(format!("row {row} drops block {column}")),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn check_text(&self, kept: &[&[u8]]) -> Result<(), String> {
        for (row, &text_row) in self.text_rows.iter().enumerate() {
            let forced = |&column: &usize| text_row || self.text_columns[column];
            if let Some(column) =
                (0..self.text_columns.len()).filter(forced).find(|&column| kept[row][column] == 0)
            {
                return Err(format!("row {row} drops block {column}, though one of them holds text"));
            }
        }
        Ok(())
    }
}

impl Problem {
    /// Checks that a routing's orders are permutations that leave text in place, that text is exact, and that its
    /// blocks are those that the planned selection picks from f64 scores.
    ///
    /// Scores within `slack` of each other count as tied: an absolute difference of logits, or a relative one of masses.
    pub fn check_selection(&self, routing: &Snapshot, slack: f64) -> Result<(), Mismatch> {
        if routing.spec.settings != self.settings {
            return Err(Mismatch("the routing was made by a plan with other settings".to_owned()));
        }
        let mask = routing.block_mask().map_err(|error| Mismatch(error.to_string()))?;
        let [batches, heads, rows, columns] = routing.mask_shape();
        for (batch, head) in (0..batches * heads).map(|index| (index / heads, index % heads)) {
            let first = (batch * heads + head) * rows;
            let kept: Vec<&[u8]> =
                (first..first + rows).map(|row| &mask[row * columns..][..columns]).collect();
            self.check_head(routing, batch, head, &kept, slack)
                .map_err(|fault| Mismatch(format!("batch item {batch}, head {head}: {fault}")))?;
        }
        Ok(())
    }

    fn check_head(
        &self,
        routing: &Snapshot,
        batch: usize,
        head: usize,
        kept: &[&[u8]],
        slack: f64,
    ) -> Result<(), String> {
        let (queries, keys) = (routing.query_order(batch, head), routing.key_order(batch, head));
        let method = &self.settings.method;
        let text_blocks = |order: &[usize], tokens: usize| {
            let is_text = |token: usize| self.text_index(token, tokens).is_some();
            let mut sorted = order.to_vec();
            sorted.sort_unstable();
            let text_moved = order.iter().enumerate().any(|(slot, &token)| is_text(token) && slot != token);
            if text_moved || !sorted.into_iter().eq(0..order.len()) {
                return Err("an order is not a permutation that leaves text in place".to_owned());
            }
            Ok(order.chunks(method.block).map(|block| block.iter().any(|&token| is_text(token))).collect())
        };
        let ordered = Ordered {
            text_rows: text_blocks(&queries, self.q.shape[2])?,
            text_columns: text_blocks(&keys, self.k.shape[2])?,
            queries: queries.iter().map(|&token| self.q.row(batch, head, token)).collect(),
            keys: keys.iter().map(|&token| self.term(batch, head, token)).collect(),
            anchor: self.anchor(batch, head),
            block: method.block,
            tail_group: method.tail_group.unwrap_or(method.block),
            dim: self.q.shape[3],
            scale: self.scale,
        };
        ordered.check_text(kept)?;
        match &method.selection {
            Selection::TopK(score, budget) => ordered.check_top_k(*score, *budget, kept, slack),
            Selection::Prism(prism) => ordered.check_top_p(prism, kept, slack),
            _ => Ok(()),
        }
    }
}
