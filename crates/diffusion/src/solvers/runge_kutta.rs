//! Explicit Runge–Kutta methods with fixed steps.
//!
//! Heun's method is Algorithm 1 of Karras et al., "Elucidating the Design Space of Diffusion-Based Generative
//! Models". The midpoint method is Algorithm 1 of Zhuo et al., "Lumina-Next".

use std::ops::Range;

use candle_core::Tensor;

use super::field::Field;
use crate::error::Result;
use crate::rows::add_scaled;
use crate::schedule::Schedule;

pub(crate) fn euler(field: &mut dyn Field, mut y: Tensor, schedule: &Schedule) -> Result<Tensor> {
    for (step, from, to) in schedule.walk() {
        let slope = field.slope(&y, from, step)?;
        y = field.settle(add_scaled(&y, to - from, &slope)?, to, step)?;
    }
    Ok(y)
}

pub(crate) fn midpoint(field: &mut dyn Field, mut y: Tensor, schedule: &Schedule) -> Result<Tensor> {
    for (step, from, to) in schedule.walk() {
        let half = (to - from) / 2.0;
        let middle = add_scaled(&y, half, &field.slope(&y, from, step)?)?;
        let slope = field.slope(&middle, from + half, step)?;
        y = field.settle(add_scaled(&y, to - from, &slope)?, to, step)?;
    }
    Ok(y)
}

/// Heun's method on `steps` of the schedule.
pub(crate) fn heun(
    field: &mut dyn Field,
    mut y: Tensor,
    schedule: &Schedule,
    steps: Range<usize>,
) -> Result<Tensor> {
    for (step, from, to) in schedule.walk().filter(|(step, ..)| steps.contains(step)) {
        let slope = field.slope(&y, from, step)?;
        let mut next = add_scaled(&y, to - from, &slope)?;
        // Most models have no slope at level 0, and one Euler step leaves the order at two.
        if to > 0.0 {
            next = add_scaled(&y, (to - from) / 2.0, &(slope + field.slope(&next, to, step)?)?)?;
        }
        y = field.settle(next, to, step)?;
    }
    Ok(y)
}
