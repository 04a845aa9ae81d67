//! Dormand–Prince 5(4) with step-size control.
//!
//! The tableau is RK5(4)7M of Dormand and Prince, "A family of embedded Runge-Kutta formulae" (1980).

use candle_core::Tensor;

use super::field::Field;
use crate::error::{Error, Result};
use crate::rows::{add_scaled, mean_squares, require_finite_state};
use crate::schedule::Schedule;

/// The node and the weights of each stage after the first. The last stage is the solution.
const STAGES: [(f64, &[f64]); 6] = [
    (0.2, &[0.2]),
    (0.3, &[3.0 / 40.0, 9.0 / 40.0]),
    (0.8, &[44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0]),
    (8.0 / 9.0, &[19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0]),
    (1.0, &[9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0]),
    (1.0, &[35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0]),
];
/// The weights of the fifth-order solution less those of the fourth-order one.
const ERROR_WEIGHTS: [f64; 7] =
    [71.0 / 57600.0, 0.0, -71.0 / 16695.0, 71.0 / 1920.0, -17253.0 / 339200.0, 22.0 / 525.0, -1.0 / 40.0];
/// Trial steps within one step of the schedule, beyond which the tolerance is taken to be out of reach.
const MAX_TRIALS: usize = 1000;

struct Trial {
    y: Tensor,
    slope: Tensor,
    /// The estimated error of the worst sample, in tolerances.
    error: f64,
}

/// Lands on every level of the schedule, in as many steps as `tolerance` needs. Below `lowest`, where the field has
/// no slope, it takes one Euler step.
pub(crate) fn dormand_prince(
    field: &mut dyn Field,
    mut y: Tensor,
    schedule: &Schedule,
    tolerance: f64,
    lowest: f64,
) -> Result<Tensor> {
    let mut slope = field.slope(&y, schedule.levels()[0], 0)?;
    let mut length = f64::INFINITY;
    for (step, mut level, to) in schedule.walk() {
        let stop = to.max(lowest);
        let mut trials = 0;
        require_finite_state(&slope, step)?;
        while level > stop {
            trials += 1;
            let next = (level - length).max(stop);
            if trials > MAX_TRIALS || next >= level {
                return Err(Error::incompatible(format_args!(
                    "Dormand–Prince cannot meet a tolerance of {tolerance:e} in step {step}, at noise level {level}: \
                     the model is too rough there, or not finite"
                )));
            }
            let trial = attempt(field, &y, &slope, [level, next], step, tolerance)?;
            length = (level - next) * (0.9 * trial.error.powf(-0.2)).clamp(0.2, 10.0);
            if trial.error <= 1.0 {
                y = trial.y;
                slope = trial.slope;
                level = next;
            }
        }
        y = field.settle(add_scaled(&y, to - level, &slope)?, to, step)?;
    }
    Ok(y)
}

fn attempt(
    field: &mut dyn Field,
    y: &Tensor,
    first_slope: &Tensor,
    [from, to]: [f64; 2],
    step: usize,
    tolerance: f64,
) -> Result<Trial> {
    let advance = |start: Tensor, weights: &[f64], slopes: &[Tensor]| {
        weights
            .iter()
            .zip(slopes)
            .try_fold(start, |sum, (weight, slope)| add_scaled(&sum, weight * (to - from), slope))
    };
    let mut slopes = vec![first_slope.clone()];
    let mut next = y.clone();
    for (node, weights) in STAGES {
        next = advance(y.clone(), weights, &slopes)?;
        slopes.push(field.slope(&next, (1.0 - node) * from + node * to, step)?);
    }
    let allowed = y.abs()?.maximum(&next.abs()?)?.affine(tolerance, tolerance)?;
    let squares = mean_squares(&(advance(y.zeros_like()?, &ERROR_WEIGHTS, &slopes)? / allowed)?)?;
    let worst = squares
        .iter()
        .map(|&square| if square.is_nan() { f64::INFINITY } else { square })
        .fold(0.0, f64::max);
    Ok(Trial { y: next, slope: slopes.swap_remove(STAGES.len()), error: worst.sqrt() })
}
