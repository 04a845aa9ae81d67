//! The two decisions: what to try for a batch item, and what to take once it is measured.

use super::Auto;
use super::costs::Costs;
use super::curve::Estimate;
use super::cuts::Threshold;
use super::probe::Glance;
use super::trial::{groups_per_head, samples_per_head};
use crate::cpu::host::Operands;
use crate::cpu::workers::share;
use crate::methods::auto::{Verdict, rounding_error};
use crate::methods::method::{Budget, Precision};
use crate::spec::Spec;

/// Sparsity is tried unseen if routing takes less than this share of dense attention's time.
const CHEAP_ROUTING: f64 = 0.1;

/// Up to this share it is tried if a glance shows structure, and the budget leaves room for bytes to fall back on.
const DEAR_ROUTING: f64 = 0.36;
const ROOM_FOR_BYTES: f64 = 0.005;

/// The estimate must stay this many standard errors below the budget.
const MARGIN: f64 = 1.5;

/// With a density, bytes may raise the error by this factor.
const BYTES_ALLOWANCE: f64 = 1.1;

impl Auto {
    /// What is worth trying for each batch item.
    pub(super) fn propose(&mut self, spec: &Spec, operands: &Operands, budget: Budget) {
        let shape = spec.shape();
        for (batch, verdict) in self.verdicts.iter_mut().enumerate() {
            let costs = Costs::new(self.kernels, spec, batch);
            let routing = costs.routing_share(samples_per_head(self.kernels, spec, true));
            let can_drop =
                !spec.query_blocks().scored.is_empty() && !spec.key_blocks(batch).scored.is_empty();
            let sparse = can_drop
                && match budget {
                    Budget::Error(max_error) if routing <= CHEAP_ROUTING => {
                        max_error > rounding_error(spec.dtype)
                    }
                    Budget::Error(max_error) if routing > DEAR_ROUTING || max_error < ROOM_FOR_BYTES => false,
                    Budget::Error(_) => {
                        let heads = (batch * shape.heads..).zip(self.glances.iter_mut());
                        share(&mut self.workers, heads, |worker, (head, glance)| {
                            *glance = worker.probe.glance(spec, operands, head)
                        });
                        Glance::show_structure(&self.glances)
                    }
                    budget => budget != Budget::Density(1.0),
                };
            let int8 = match spec.method().precision {
                Precision::Auto if sparse => costs.bytes_are_faster(),
                Precision::Auto => {
                    matches!(budget, Budget::Error(_))
                        && costs.bytes_are_worth_trying(samples_per_head(self.kernels, spec, false))
                }
                precision => precision == Precision::Int8,
            };
            *verdict = Verdict { int8: int8.into(), sparse: sparse.into(), ..Verdict::default() };
        }
    }

    /// The fastest of what was proposed that fits the budget. `fixed` is a density's threshold.
    pub(super) fn decide(
        &self,
        spec: &Spec,
        batch: usize,
        proposed: Verdict,
        budget: Budget,
        fixed: Option<Threshold>,
    ) -> (Threshold, Verdict) {
        let count = spec.shape().heads * groups_per_head(self.kernels, spec);
        let (curves, costs) = (&self.curves[batch * count..][..count], Costs::new(self.kernels, spec, batch));
        let estimate = |threshold: Threshold, precision| Estimate::at(curves, threshold.rank, precision);
        let dense = Threshold::at(f32::NEG_INFINITY);
        let (fallback, tried) = match spec.method().precision {
            Precision::Auto => (Precision::Full, proposed.precision()),
            precision => (precision, precision),
        };
        let (threshold, precision) = match budget {
            Budget::Error(max_error) => {
                let fits = |it: Estimate| {
                    (it.error + MARGIN * it.uncertainty).hypot(rounding_error(spec.dtype)) <= max_error
                };
                let mut best = (costs.dense(fallback), dense, fallback);
                for precision in [fallback, tried] {
                    if fits(estimate(dense, precision)) && costs.dense(precision) < best.0 {
                        best = (costs.dense(precision), dense, precision);
                    }
                    let sparse =
                        (proposed.sparse != 0).then(|| Estimate::highest_threshold(curves, precision, fits));
                    if let Some(threshold) = sparse.filter(|rank| rank.is_finite()).map(Threshold::at) {
                        let cost = costs.sparse(estimate(threshold, precision).rows, precision);
                        best = if cost < best.0 { (cost, threshold, precision) } else { best };
                    }
                }
                (best.1, best.2)
            }
            _ => {
                let threshold = fixed.unwrap_or(dense);
                let harmless =
                    estimate(threshold, tried).error <= BYTES_ALLOWANCE * estimate(threshold, fallback).error;
                (threshold, if harmless { tried } else { fallback })
            }
        };
        let verdict = Verdict {
            estimated_error: estimate(threshold, precision).error as f32,
            int8: (precision == Precision::Int8).into(),
            sparse: (fixed.is_some() || threshold.rank.is_finite()).into(),
            ..proposed
        };
        (threshold, verdict)
    }
}
