//! What a trial's result is held to: the reference, the CPU's choices, `auto`'s promises, and a GPU's other loop.

use anyhow::{Context, Result, ensure};
use dit_kernels::reference::{Problem, Solution, Tensor};
use dit_kernels::{Budget, Cpu, DType, Device, Element, Isa, Selection, Snapshot};

use super::loops::check_agreement;
use super::rig::Rig;
use super::trial::{Layer, Trial, tokens};

/// Scores that differ by less may be ranked either way in 16 bits.
const SCORE_SLACK: f64 = 0.04;
/// `auto` estimates its error before the output is rounded, which in bf16 adds up to this.
const OUTPUT_ROUNDING: f64 = 0.005;

/// What one call gave.
pub struct Outcome {
    pub routing: Snapshot,
    pub out: Tensor,
    pub lse: Tensor,
}

impl Trial {
    /// Runs the trial and checks everything that it gives.
    pub fn verify<T: Element, D: Device>(&self, rig: &Rig<D>) -> Result<Layer<T, D>> {
        self.verify_on(rig.device, rig.ampere)
    }

    /// The same on `device`. With `ampere`, its result must also agree with that device's.
    pub fn verify_on<T: Element, D: Device>(&self, device: &D, ampere: Option<&D>) -> Result<Layer<T, D>> {
        let mut layer = self.layer::<T, D>(device)?;
        let found = layer.outcome()?;
        if !self.segments.is_empty() {
            return self.check_segments(&layer, &found).map(|()| layer);
        }
        let problem = layer.problem(&self.attention(), &[0..self.shape.queries, 0..self.shape.keys])?;
        let must_order_alike = self.has_exact_routing || self.has_exact_order;
        let run_on_the_cpu = || self.layer::<T, _>(&Cpu::new().with_isa(Isa::Portable)?)?.outcome();
        let on_the_cpu = (must_order_alike || self.rivals_the_cpu).then(run_on_the_cpu).transpose()?;
        if let Some(Outcome { routing: expected, .. }) = on_the_cpu.as_ref().filter(|_| must_order_alike) {
            ensure!(
                self.orders(&found.routing) == self.orders(expected),
                "the order differs from that of the portable CPU code"
            );
            ensure!(
                !self.has_exact_routing || found.routing.block_mask()? == expected.block_mask()?,
                "other blocks were kept than on the CPU"
            );
        }
        let exact = self.check_reference(T::DTYPE, &problem, &found.routing, [&found.out, &found.lse])?;
        if self.method.chosen_rows {
            self.check_rows(&found)?;
        }
        if let Selection::Auto(budget) = self.method.selection
            && self.shape.batch == 1
        {
            // The CPU's estimate at a density lies between rungs whose thresholds are a factor of two apart.
            let is_coarse = device.name().starts_with("cpu") && matches!(budget, Budget::Density(_));
            let most_understated = if is_coarse { 2.0 } else { 1.4 };
            check_auto(
                &problem,
                budget,
                &found,
                most_understated,
                on_the_cpu.filter(|_| self.rivals_the_cpu),
            )?;
        }
        if let Some(ampere) = ampere {
            let other = self.layer::<T, D>(ampere)?.outcome()?;
            self.compare_loops(T::DTYPE, &exact, &found, &other).context("against the Ampere loop")?;
        }
        Ok(layer)
    }

    /// Returns the reference's result under the device's routing.
    fn check_reference<'a>(
        &self,
        dtype: DType,
        problem: &'a Problem,
        routing: &'a Snapshot,
        [out, lse]: [&Tensor; 2],
    ) -> Result<Solution<'a>> {
        problem.check_selection(routing, SCORE_SLACK)?;
        let exact = problem.routed(routing)?;
        match self.most_row_error {
            Some(limit) => self.check_each_row(&exact, routing, [out, lse], limit)?,
            None => exact.check(dtype, out, Some(lse))?,
        }
        if let Some(limit) = self.most_error {
            let error = exact.relative_l1(out);
            ensure!(error <= limit, "the relative error is {error:.4}, more than {limit}");
        }
        Ok(exact)
    }

    /// Each segment is held to the reference as a call of its own.
    fn check_segments<T: Element, D: Device>(&self, layer: &Layer<T, D>, found: &Outcome) -> Result<()> {
        let routings = found.routing.segments();
        ensure!(routings.len() == self.segments.len(), "the routing has {} segments", routings.len());
        for (segment @ [queries, keys], routing) in self.segments.iter().zip(routings) {
            let alone = self.resized(1, [queries.len(), keys.len()]);
            let [out, lse] = [&found.out, &found.lse].map(|all| tokens(all, queries));
            let problem = layer.problem(&alone.attention(), segment)?;
            let checked = alone.check_reference(T::DTYPE, &problem, routing, [&out, &lse]);
            checked.with_context(|| format!("in the segment of queries {queries:?}"))?;
        }
        let rest = self.segments.last().map_or(0, |[queries, _]| queries.end)..self.shape.queries;
        let are_all =
            |all: &Tensor, expected: f64| tokens(all, &rest).values().iter().all(|&it| it == expected);
        ensure!(
            are_all(&found.out, 0.0) && are_all(&found.lse, f64::NEG_INFINITY),
            "a row outside every segment is not that of a query without keys"
        );
        Ok(())
    }

    fn heads(&self, count: usize) -> impl Iterator<Item = (usize, usize)> {
        (0..self.shape.batch).flat_map(move |item| (0..count).map(move |head| (item, head)))
    }

    fn orders(&self, routing: &Snapshot) -> Vec<[Vec<usize>; 2]> {
        let of_head = |(item, head)| [routing.query_order(item, head), routing.key_order(item, head)];
        self.heads(self.shape.heads).map(of_head).collect()
    }

    fn check_each_row(
        &self,
        exact: &Solution,
        routing: &Snapshot,
        [out, lse]: [&Tensor; 2],
        limit: f64,
    ) -> Result<()> {
        for (item, head) in self.heads(self.shape.heads) {
            for row in routing.rows(item, head) {
                let [out, expected] = [out, exact.o()].map(|it| it.row(item, head, row));
                let apart: f64 = out.iter().zip(expected).map(|(out, expected)| (out - expected).abs()).sum();
                let error = apart / expected.iter().map(|value| value.abs()).sum::<f64>();
                let lse_error = (lse.row(item, head, row)[0] - exact.lse().row(item, head, row)[0]).abs();
                ensure!(
                    error <= limit && lse_error <= limit,
                    "row {:?} errs by {error:.4}, and its log-sum-exp by {lse_error:.4}, where {limit:.4} is allowed",
                    [item, head, row]
                );
            }
        }
        Ok(())
    }

    fn check_rows(&self, Outcome { routing, out, .. }: &Outcome) -> Result<()> {
        let listed = self.listed_rows();
        for (item, head) in self.heads(self.shape.heads) {
            ensure!(routing.rows(item, head) == listed, "other rows were chosen than were listed");
            let is_written = |&row: &usize| out.row(item, head, row).iter().any(|value| !value.is_nan());
            ensure!(
                (0..self.shape.queries).filter(is_written).eq(listed.iter().copied()),
                "a row that was not chosen was written"
            );
        }
        Ok(())
    }

    fn compare_loops(&self, dtype: DType, exact: &Solution, found: &Outcome, other: &Outcome) -> Result<()> {
        let choices = |it: &Snapshot| it.block_mask().map(|mask| (mask, it.precisions(), self.orders(it)));
        if choices(&found.routing)? != choices(&other.routing)? {
            // `auto` chooses for the loop, and then the two outputs are not meant to agree.
            ensure!(matches!(self.method.selection, Selection::Auto(_)), "the routing differs");
            return Ok(());
        }
        check_agreement(dtype, exact.o().values(), found.out.values(), other.out.values())
    }
}

/// Any blocks pass the reference, so those of `auto` are judged by their error against dense attention.
fn check_auto(
    problem: &Problem,
    budget: Budget,
    found: &Outcome,
    most_understated: f64,
    on_the_cpu: Option<Outcome>,
) -> Result<()> {
    let dense = problem.dense();
    let (error, estimate) = (dense.relative_l1(&found.out), found.routing.estimated_errors()[0]);
    // With so few queries it probes a large share of them.
    if found.out.shape()[2] <= 256 {
        let is_close = error <= most_understated * estimate + OUTPUT_ROUNDING
            && estimate <= 1.4 * error + OUTPUT_ROUNDING;
        ensure!(is_close, "the error is {error:.4}, but was estimated as {estimate:.4}");
    }
    if let Budget::Error(budget) = budget {
        let is_kept = estimate <= budget && error <= 1.25 * budget + OUTPUT_ROUNDING;
        ensure!(is_kept, "the error is {error:.4}, estimated as {estimate:.4}, under a budget of {budget}");
    }
    if let Some(rival) = on_the_cpu {
        let [own, least] = [found, &rival].map(|it| it.routing.density());
        ensure!(own == least, "the density is {own:.4}, but {least:.4} on the CPU");
        let least = dense.relative_l1(&rival.out);
        ensure!(error <= 1.25 * least, "the error is {error:.4}, but {least:.4} with the CPU's blocks");
    }
    Ok(())
}
