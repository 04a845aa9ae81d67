//! The two decisions: what to try for a batch item, and what to take once it is measured.

use super::costs::Costs;
use super::glance::Glance;
use super::trial::{INT8_SAMPLES, most_samples, sampling};
use super::{Auto, Stage};
use crate::cpu::host::Operands;
use crate::cpu::workers::share;
use crate::methods::auto::decide::{
    CLEAR_GAIN, INT8_ALLOWANCE, Judge, KEPT_MARGIN, MARGIN, MOST_EXTENSIONS, MOST_GROWTH, Thresholds,
};
use crate::methods::auto::samples::ZONES;
use crate::methods::auto::{Verdict, rounding_error};
use crate::methods::method::{Budget, Precision};
use crate::spec::Spec;

/// Sparsity is tried unseen if routing takes less than this share of dense attention's time.
const CHEAP_ROUTING: f64 = 0.1;

/// Up to this share it is tried if a glance shows structure, and the budget leaves room for 8 bits to fall back on.
const DEAR_ROUTING: f64 = 0.36;
const ROOM_FOR_INT8: f64 = 0.005;

/// The value of [`Verdict::sparse`] for a sparse routing: only an error budget has guards.
pub(super) fn sparse_under(budget: Budget) -> u32 {
    if let Budget::Error(_) = budget { Verdict::WITH_EXACT_EDGES } else { 1 }
}

/// What was decided for a batch item. Its heads' thresholds are in [`Auto::thresholds`].
pub(super) struct Decision {
    pub verdict: Verdict,
    pub zones: [f32; ZONES],
}

impl Auto {
    /// Whether sparsity is worth trying for a batch item.
    pub(super) fn may_be_sparse(
        &mut self,
        spec: &Spec,
        operands: &Operands,
        batch: usize,
        budget: Budget,
    ) -> bool {
        if spec.query_blocks().scored.is_empty() || spec.key_blocks(batch).scored.is_empty() {
            return false;
        }
        let routing = Costs::new(self.kernels, spec, batch).routing_share(most_samples(self.kernels, spec));
        match budget {
            Budget::Error(max_error) if routing <= CHEAP_ROUTING => max_error > rounding_error(spec.dtype),
            Budget::Error(max_error) if routing > DEAR_ROUTING || max_error < ROOM_FOR_INT8 => false,
            Budget::Error(_) => {
                let heads = (batch * spec.shape().heads..).zip(self.glances.iter_mut());
                share(&mut self.workers, heads, |worker, (head, glance)| {
                    *glance = worker.glancer.glance(spec, operands, head)
                });
                Glance::show_structure(&self.glances)
            }
            budget => budget != Budget::Density(1.0),
        }
    }

    /// What to measure for a batch item.
    pub(super) fn propose(&self, spec: &Spec, batch: usize, budget: Budget, sparse: bool) -> Verdict {
        let costs = Costs::new(self.kernels, spec, batch);
        let int8 = match (spec.method().precision, budget) {
            (Precision::Auto, _) if sparse => costs.int8_is_faster(),
            (Precision::Auto, Budget::Error(max_error)) => {
                costs.int8_is_worth_trying(INT8_SAMPLES, max_error)
            }
            (precision, _) => precision == Precision::Int8,
        };
        Verdict {
            int8: int8.into(),
            sparse: if sparse { sparse_under(budget) } else { 0 },
            ..Verdict::default()
        }
    }

    /// The fastest of what was proposed that fits the budget. `fixed` is a density's threshold.
    ///
    /// `None` says that a kept routing must be made anew.
    pub(super) fn decide(
        &mut self,
        spec: &Spec,
        batch: usize,
        budget: Budget,
        fixed: Option<f32>,
    ) -> Option<Decision> {
        let (proposed, heads) = (self.verdicts[batch], spec.shape().heads);
        if proposed.sparse + proposed.int8 == 0 || heads * spec.shape().queries == 0 {
            return Some(Decision { verdict: proposed, zones: [f32::INFINITY; ZONES] });
        }
        let sampling = sampling(self.kernels, spec, proposed);
        let judge = Judge {
            readings: &self.readings[batch * heads * most_samples(self.kernels, spec)..]
                [..heads * sampling.count()],
            sampling: &sampling,
            dtype: spec.dtype,
            precision: proposed.precision(),
            max_error: if let Budget::Error(max_error) = budget { max_error } else { f64::INFINITY },
            margin: MARGIN,
        };
        let mut choice = Choice {
            judge,
            may_be_full: spec.method().precision == Precision::Auto,
            costs: Costs::new(self.kernels, spec, batch),
            keys: spec.key_length(batch),
            thresholds: Thresholds { heads: &mut self.thresholds, zones: [f32::INFINITY; ZONES] },
        };
        let mut verdict = proposed;
        match (self.stages[batch], budget) {
            (Stage::Kept, _) => {
                verdict.ordered += u32::from(choice.extend(proposed.ordered <= MOST_EXTENSIONS)?)
            }
            (_, Budget::Error(_)) if choice.within_budget(proposed.sparse != 0) => {}
            (_, Budget::Error(_)) => verdict.sparse = 0,
            _ => choice.at_threshold(fixed.unwrap_or(f32::NEG_INFINITY)),
        }
        verdict.estimated_error = choice.judge.error(&choice.thresholds) as f32;
        verdict.int8 = (choice.judge.precision == Precision::Int8).into();
        Some(Decision { verdict, zones: choice.thresholds.zones })
    }
}

/// Starts with the proposed precision in `judge`, and ends with the chosen one and its `thresholds`.
struct Choice<'a> {
    judge: Judge<'a>,
    may_be_full: bool,
    costs: Costs,
    keys: usize,
    thresholds: Thresholds<'a>,
}

impl Choice<'_> {
    fn sparse_cost(&self) -> f64 {
        self.costs.sparse(self.judge.rows(&self.thresholds, self.keys), self.judge.precision)
    }

    fn search_in(&mut self, precision: Precision) -> f64 {
        self.judge.precision = precision;
        self.judge.search(&mut self.thresholds);
        self.sparse_cost()
    }

    /// Returns whether the choice is sparse.
    fn within_budget(&mut self, may_be_sparse: bool) -> bool {
        let is_optional = self.may_be_full && self.judge.precision == Precision::Int8;
        let fits = |share: f64| {
            Judge { max_error: share * self.judge.max_error, ..self.judge }.accepts(f32::NEG_INFINITY)
        };
        let dense = if is_optional && !fits(1.0) { Precision::Full } else { self.judge.precision };
        // Full precision could save enough blocks to pay only where 8 bits take much of the budget.
        let tries_both = is_optional && dense == Precision::Int8 && !fits(0.5);
        if may_be_sparse {
            let in_full = if tries_both { self.search_in(Precision::Full) } else { f64::INFINITY };
            let mut cost = self.search_in(dense);
            if in_full < cost {
                cost = self.search_in(Precision::Full);
            }
            if cost < CLEAR_GAIN * self.costs.dense(dense) {
                return true;
            }
        }
        self.judge.precision = dense;
        self.thresholds.set_all(f32::NEG_INFINITY);
        false
    }

    fn at_threshold(&mut self, threshold: f32) {
        self.thresholds.set_all(threshold);
        let in_full = Judge { precision: Precision::Full, ..self.judge };
        let is_harmless =
            self.judge.error(&self.thresholds) <= INT8_ALLOWANCE * in_full.error(&self.thresholds);
        if self.may_be_full && !is_harmless {
            self.judge = in_full;
        }
    }

    /// For a kept routing, which is the ladder's first rung: whether it needs more blocks, or `None` if that will not do.
    fn extend(&mut self, may_extend: bool) -> Option<bool> {
        self.thresholds.set_all(f32::INFINITY);
        // A density promises no error.
        if self.judge.max_error == f64::INFINITY
            || (Judge { margin: KEPT_MARGIN, ..self.judge }).accepts(f32::INFINITY)
        {
            return Some(false);
        }
        let (kept, precision) = (self.sparse_cost(), self.judge.precision);
        let most = (MOST_GROWTH * kept).min(CLEAR_GAIN * self.costs.dense(precision));
        (may_extend && self.search_in(precision) <= most).then_some(true)
    }
}
