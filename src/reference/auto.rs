//! The policy of `auto` in f64: its ranks, and its promise as it holds when every query is measured.

use std::ops::Range;

use super::problem::Problem;
use super::row::{Term, dot, mean};
use super::solution::Mismatch;
use super::tensor::Tensor;
use super::tilt::TiltedGroup;
use crate::methods::method::{Budget, Precision};
use crate::snapshot::Snapshot;

/// The promise, in budgets.
const WHOLE: f64 = 1.25;
const HEAD: f64 = 4.0;
const SIGNAL: f64 = 4.0;
const END: f64 = 3.0;

/// The pairs that a head drops may have this many times the expected error of as many that rank lowest here. Devices
/// rank in fewer bits, a tree that is cut from the top misses some pairs, and the guards add others.
const RANK_SLACK: f64 = 1.3;

/// An estimate may be off by this factor either way: three standard errors of a sample of 128 queries.
const ESTIMATE_SLACK: f64 = 1.35;
/// What 8 bits may add to an estimate, since the output that is judged here has none: their error on noise.
const INT8_ERROR: f64 = 0.016;

impl Problem {
    /// Holds a routing of `auto` to its policy, on the inputs that it was made for.
    ///
    /// The exact blocks of each head must be about those that rank highest in f64, and the estimate about the true
    /// error. Under an error budget, the output that the routing gives must keep the whole promise. Rounding to 8 bits
    /// and to the output's type is left out.
    ///
    /// # Errors
    /// The first of these that does not hold.
    pub fn check_auto(&self, routing: &Snapshot) -> Result<(), Mismatch> {
        let as_mismatch = |error: crate::Error| Mismatch(error.to_string());
        let budget =
            self.settings.method.auto_budget().ok_or_else(|| Mismatch("the method is not auto".into()))?;
        let (found, dense) = (self.routed(routing).map_err(as_mismatch)?, self.dense());
        let (mask, [batches, heads, rows, columns]) =
            (routing.block_mask().map_err(as_mismatch)?, routing.mask_shape());
        for batch in 0..batches {
            let fault = |fault| Mismatch(format!("batch item {batch}: {fault}"));
            for head in 0..heads {
                let kept = &mask[(batch * heads + head) * rows * columns..][..rows * columns];
                check_ranks(&self.expected_errors(routing, batch, head), kept, head).map_err(fault)?;
            }
            let errors = Errors { found: found.o(), dense: dense.o(), batch };
            let allowance = if routing.precisions()[batch] == Precision::Int8 { INT8_ERROR } else { 0.0 };
            errors.check_estimate(routing.estimated_errors()[batch], allowance).map_err(fault)?;
            if let Budget::Error(max_error) = budget {
                errors.check_promise(max_error).map_err(fault)?;
            }
        }
        Ok(())
    }

    /// For each pair of blocks in a head, row after row: the error that its tail is expected to add, which is 2 to
    /// the power of its rank.
    fn expected_errors(&self, routing: &Snapshot, batch: usize, head: usize) -> Vec<f64> {
        let (anchor, key_order) = (self.anchor(batch, head), routing.key_order(batch, head));
        let keys = Vec::from_iter(key_order.iter().map(|&key| self.term(batch, head, key)));
        let [leaves, blocks] =
            [16, 64].map(|size| Vec::from_iter(keys.chunks(size).map(|keys| anchor.tilt(keys))));
        let logit = |query: &[f64], group: &TiltedGroup| {
            self.scale * dot(query, &group.centroid.key) + group.centroid.bias
        };
        let error = |log_share: f64, leaf: &TiltedGroup| (log_share.min(0.0) + 0.5 * leaf.log_spread).exp();
        let mut slots = vec![0; keys.len()];
        key_order.iter().enumerate().for_each(|(slot, &key)| slots[key] = slot);

        let (columns, mut errors) = (routing.mask_shape()[3], Vec::new());
        for block in routing.query_order(batch, head).chunks(64) {
            let (mut squares, mut of_own_keys) = (vec![0.0; columns], vec![0.0f64; columns]);
            for run in block.chunks(16) {
                let query = mean(run.iter().map(|&token| self.q.row(batch, head, token)), self.q.shape[3]);
                let total = log_sum(blocks.iter().map(|block| logit(&query, block)));
                for (index, leaf) in leaves.iter().enumerate() {
                    squares[index / 4] += error(logit(&query, leaf) - total, leaf).powi(2);
                }
                for (token, own) in
                    run.iter().flat_map(|&token| self.own_keys(batch, token).map(move |own| (token, own)))
                {
                    let (Term { key, bias, .. }, slot) = (keys[slots[own]], slots[own]);
                    let log_share = self.scale * dot(self.q.row(batch, head, token), key) + bias - total;
                    of_own_keys[slot / 64] = of_own_keys[slot / 64].max(error(log_share, &leaves[slot / 16]));
                }
            }
            errors.extend(squares.iter().zip(of_own_keys).map(|(squares, own)| squares.sqrt().max(own)));
        }
        errors
    }

    /// The keys as far from the start as a query is and, if the lengths differ, as far from the end.
    fn own_keys(&self, batch: usize, query: usize) -> impl Iterator<Item = usize> {
        let (queries, length) = (self.q.shape[2], self.key_length(batch));
        let from_end = length.checked_sub(queries - query).filter(|_| queries != self.k.shape[2]);
        from_end.into_iter().chain([query]).filter(move |&key| key < length)
    }
}

fn log_sum(logits: impl Iterator<Item = f64> + Clone) -> f64 {
    let top = logits.clone().fold(f64::MIN, f64::max);
    top + logits.map(|logit| (logit - top).exp()).sum::<f64>().ln()
}

fn check_ranks(errors: &[f64], kept: &[u8], head: usize) -> Result<(), String> {
    let dropped =
        Vec::from_iter(errors.iter().zip(kept).filter(|(_, kept)| **kept == 0).map(|(error, _)| *error));
    let mut ascending = errors.to_vec();
    ascending.sort_by(f64::total_cmp);
    let [found, least] = [&dropped[..], &ascending[..dropped.len()]].map(|errors| errors.iter().sum::<f64>());
    if found <= RANK_SLACK * least {
        return Ok(());
    }
    Err(format!("head {head} drops blocks with an expected error of {found}, where {least} was possible"))
}

/// The errors of one batch item.
struct Errors<'a> {
    found: &'a Tensor,
    dense: &'a Tensor,
    batch: usize,
}

impl Errors<'_> {
    /// The L1 norms of the error and of the dense output, the second less each head's mean if `is_centred`.
    fn norms(&self, heads: Range<usize>, tokens: Range<usize>, is_centred: bool) -> [f64; 2] {
        let [mut error, mut size] = [0.0; 2];
        for head in heads {
            let rows = || tokens.clone().map(|token| self.dense.row(self.batch, head, token));
            let centre = mean(rows().take(if is_centred { tokens.len() } else { 0 }), self.dense.shape[3]);
            for (token, dense) in tokens.clone().zip(rows()) {
                for ((found, dense), centre) in
                    self.found.row(self.batch, head, token).iter().zip(dense).zip(&centre)
                {
                    error += (found - dense).abs();
                    size += (dense - centre).abs();
                }
            }
        }
        [error, size]
    }

    fn check_estimate(&self, estimate: f64, allowance: f64) -> Result<(), String> {
        let [error, size] = self.norms(0..self.dense.shape[1], 0..self.dense.shape[2], false);
        let error = if error == 0.0 { 0.0 } else { error / size };
        if error <= ESTIMATE_SLACK * estimate + 1e-6
            && estimate <= (ESTIMATE_SLACK * error).hypot(allowance) + 1e-6
        {
            return Ok(());
        }
        Err(format!("an error of {error} was estimated as {estimate}"))
    }

    fn check_promise(&self, max_error: f64) -> Result<(), String> {
        let [_, heads, tokens, _] = self.dense.shape;
        let check = |name: &dyn std::fmt::Display, [error, size]: [f64; 2], budgets: f64| {
            let holds = error <= (budgets * max_error + 1e-12) * size;
            holds
                .then_some(())
                .ok_or_else(|| format!("{name} errs by {}, over {budgets} times {max_error}", error / size))
        };
        check(&"the whole", self.norms(0..heads, 0..tokens, false), WHOLE)?;
        check(&"the signal", self.norms(0..heads, 0..tokens, true), SIGNAL)?;
        for head in 0..heads {
            check(&format_args!("head {head}"), self.norms(head..head + 1, 0..tokens, false), HEAD)?;
        }
        let lengths = std::iter::successors(Some(64), |length| Some(length * 3 / 2))
            .take_while(|&length| length < tokens);
        for run in lengths.flat_map(|length| [0..length, tokens - length..tokens]) {
            check(&format_args!("the run of rows {run:?}"), self.norms(0..heads, run.clone(), false), END)?;
        }
        Ok(())
    }
}
