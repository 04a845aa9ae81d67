//! A model's two branches in the solvers' terms, with a count of the work done.

use candle_core::Tensor;

use crate::denoiser::{Branch, Calls, Denoiser, Query, Run};
use crate::error::{Result, require};
use crate::process::{Convention, Process};
use crate::rows::{add_scaled, is_finite, scale_rows};
use crate::schedule::Schedule;
use crate::solvers::field::Rows;

pub(crate) struct Branches<'a> {
    model: &'a mut dyn Denoiser,
    pub convention: Convention,
    /// The state at the first level, in the solver's scale.
    pub start: Tensor,
    /// The number of steps in the schedule.
    pub steps: usize,
    /// Rows given to the model so far.
    pub evaluated_rows: usize,
}

impl<'a> Branches<'a> {
    /// Checks the start and the schedule against the model, and begins its run.
    pub fn begin(
        model: &'a mut dyn Denoiser,
        start: &Tensor,
        schedule: &Schedule,
        calls: Calls,
    ) -> Result<Self> {
        let convention = model.convention();
        let first = schedule.levels()[0];
        let usable =
            start.rank() > 0 && start.elem_count() > 0 && start.dtype().is_float() && is_finite(start)?;
        require(usable, "the start", format_args!("{start:?}"), "a batch of finite floating-point samples")?;
        begin_run(model, schedule, calls)?;
        let start = (start / convention.process.input_scale(first))?;
        Ok(Self { model, convention, start, steps: schedule.steps(), evaluated_rows: 0 })
    }

    /// The model's own output.
    pub fn predict(&mut self, y: &Tensor, rows: &Rows, branch: Branch) -> Result<Tensor> {
        let process = &self.convention.process;
        let x = scale_rows(y, rows.levels.iter().map(|&level| process.input_scale(level)))?;
        let times: Vec<f64> = rows.levels.iter().map(|&level| process.time(level)).collect();
        let query = Query { times: &times, samples: &rows.samples, branch, step: rows.step };
        let output = self.model.predict(&x, &query)?;
        self.evaluated_rows += times.len();
        let fits = output.dims() == x.dims() && output.dtype() == x.dtype();
        let describe = |tensor: &Tensor| format!("{:?} of {:?}", tensor.dims(), tensor.dtype());
        require(fits, "the model's output", describe(&output), describe(&x))?;
        Ok(output)
    }

    pub fn slope(&mut self, y: &Tensor, rows: &Rows, branch: Branch) -> Result<Tensor> {
        let output = self.predict(y, rows, branch)?;
        let levels = rows.levels.iter().copied();
        match self.convention.process {
            Process::Bridge(bridge) => combine([y, &self.start, &output], levels.map(|t| bridge.slope(t))),
            _ => combine([y, &output], levels.map(|level| self.convention.slope_weights(level))),
        }
    }

    /// The conditional slope, and that less the unconditional one.
    pub fn slope_and_difference(&mut self, y: &Tensor, rows: &Rows) -> Result<(Tensor, Tensor)> {
        let conditional = self.slope(y, rows, Branch::Conditional)?;
        let difference = (&conditional - self.slope(y, rows, Branch::Unconditional)?)?;
        Ok((conditional, difference))
    }
}

/// Checks the schedule against the model, and tells the model of the run.
pub(crate) fn begin_run(model: &mut dyn Denoiser, schedule: &Schedule, calls: Calls) -> Result<()> {
    let convention = model.convention();
    convention.check_first_level(schedule.levels()[0])?;
    let times: Vec<f64> = schedule.walk().map(|(_, level, _)| convention.process.time(level)).collect();
    model.begin(&Run { times: &times, calls })
}

/// The sum of `terms`, with a set of weights for each row.
fn combine<const N: usize>(
    terms: [&Tensor; N],
    weights: impl Iterator<Item = [f64; N]> + Clone,
) -> Result<Tensor> {
    let weighted = |term: usize| scale_rows(terms[term], weights.clone().map(|row| row[term]));
    (1..N).try_fold(weighted(0)?, |sum, term| Ok((sum + weighted(term)?)?))
}

/// Classifier-free guidance, which skips a branch of no weight.
pub(super) fn extrapolate(scale: f64, mut evaluate: impl FnMut(Branch) -> Result<Tensor>) -> Result<Tensor> {
    if scale == 0.0 {
        return evaluate(Branch::Unconditional);
    }
    let conditional = evaluate(Branch::Conditional)?;
    if scale == 1.0 {
        return Ok(conditional);
    }
    add_scaled(&conditional, scale - 1.0, &(&conditional - evaluate(Branch::Unconditional)?)?)
}
