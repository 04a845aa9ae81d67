//! The bridge sampler: one random step off the given sample, then Heun's method.
//!
//! Paper: Wang et al., "An Ordinary Differential Equation Sampler with Stochastic Start for Diffusion Bridge Models",
//! Algorithm 1.

use candle_core::Tensor;

use super::field::Field;
use super::runge_kutta::heun;
use crate::bridge::Bridge;
use crate::error::{Result, require};
use crate::noise::NoiseSource;
use crate::rows::add_scaled;
use crate::schedule::Schedule;

/// The slope's gain is about `1 / (2 (1 − t))`, so a longer step inflates the spread by more than a tenth.
const MAX_STEP_PER_DISTANCE: f64 = 3.0;

pub(crate) fn check_grid(schedule: &Schedule) -> Result<()> {
    schedule.walk().skip(1).try_for_each(|(step, from, to)| {
        let longest = MAX_STEP_PER_DISTANCE * (1.0 - from);
        let expected =
            format_args!("at most {longest}: a bridge is stiff near time 1, so steps must grow gradually");
        require(from - to <= longest, &format!("the length of step {step}"), from - to, expected)
    })
}

/// With `denoise`, a last step to time 0 goes to the clean estimate. The paper's is an Euler step.
pub(crate) fn stochastic_start(
    field: &mut dyn Field,
    given: &Tensor,
    schedule: &Schedule,
    bridge: Bridge,
    noise: &dyn NoiseSource,
    denoise: bool,
) -> Result<Tensor> {
    let levels = schedule.levels();
    // The ODE is singular at the given sample, so the first state is drawn from the bridge's law instead.
    let clean = field.prediction(given, levels[0], 0)?;
    let kernel = bridge.kernel(levels[1]);
    let mean = add_scaled(&(given * kernel.given)?, kernel.clean, &clean)?;
    let start = field.settle(add_scaled(&mean, kernel.noise, &noise.step_noise(0, given)?)?, levels[1], 0)?;

    let last = schedule.steps() - 1;
    if !denoise || last == 0 || levels[last + 1] > 0.0 {
        return heun(field, start, schedule, 1..last + 1);
    }
    let y = heun(field, start, schedule, 1..last)?;
    let clean = field.prediction(&y, levels[last], last)?;
    field.settle(clean, 0.0, last)
}
