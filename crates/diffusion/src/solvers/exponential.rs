//! Solvers that step through an estimate of the clean sample: DDIM, DDPM and DPM-Solver++.
//!
//! DDIM is Eqs. 12 and 16 of Song et al., "Denoising Diffusion Implicit Models". At `eta` 1 it is the posterior step
//! of Ho et al., "Denoising Diffusion Probabilistic Models", Eq. 7. DPM-Solver++ 2M is Algorithm 2 of Lu et al.,
//! "DPM-Solver++: Fast Solver for Guided Sampling of Diffusion Probabilistic Models".

use candle_core::Tensor;

use super::field::Field;
use crate::error::Result;
use crate::noise::NoiseSource;
use crate::process::Process;
use crate::rows::add_scaled;
use crate::schedule::Schedule;

/// The state that holds `clean` at the level `to`, and `kept` of the noise that `y` holds at `from`.
fn remix(process: &Process, y: &Tensor, clean: &Tensor, [from, to]: [f64; 2], kept: f64) -> Result<Tensor> {
    let share = kept / from;
    add_scaled(&(y * share)?, process.signal(to) - share * process.signal(from), clean)
}

/// The mean of a DDIM step, and the standard deviation of its fresh noise.
pub(crate) fn ddim_mean(
    process: &Process,
    y: &Tensor,
    clean: &Tensor,
    [from, to]: [f64; 2],
    eta: f64,
) -> Result<(Tensor, f64)> {
    let snr_ratio = (process.signal(from) * to / (process.signal(to) * from)).powi(2);
    let fresh = eta * to * (1.0 - snr_ratio).sqrt();
    Ok((remix(process, y, clean, [from, to], (to * to - fresh * fresh).sqrt())?, fresh))
}

/// DDIM. `eta` is the share of DDPM's fresh noise: 0 is deterministic, and 1 is DDPM.
pub(crate) fn ddim(
    field: &mut dyn Field,
    mut y: Tensor,
    schedule: &Schedule,
    process: &Process,
    eta: f64,
    noise: &dyn NoiseSource,
) -> Result<Tensor> {
    for (step, from, to) in schedule.walk() {
        let clean = add_scaled(&y, -from, &field.slope(&y, from, step)?)?;
        let (mut next, fresh) = ddim_mean(process, &y, &clean, [from, to], eta)?;
        if fresh > 0.0 {
            next = add_scaled(&next, fresh, &noise.step_noise(step, &y)?)?;
        }
        y = field.settle(next, to, step)?;
    }
    Ok(y)
}

/// DPM-Solver++ 2M: the clean estimate is extrapolated to the middle of the step in log signal-to-noise ratio.
pub(crate) fn dpm_solver_2m(
    field: &mut dyn Field,
    mut y: Tensor,
    schedule: &Schedule,
    process: &Process,
) -> Result<Tensor> {
    let log_snr = |level: f64| (process.signal(level) / level).ln();
    let mut previous: Option<(Tensor, f64)> = None;
    for (step, from, to) in schedule.walk() {
        let clean = add_scaled(&y, -from, &field.slope(&y, from, step)?)?;
        let length = log_snr(to) - log_snr(from);
        let estimate = match &previous {
            // The step to level 0 is infinitely long, so it stays at first order.
            Some((before, last)) if to > 0.0 => {
                add_scaled(&clean, length / (2.0 * last), &(&clean - before)?)?
            }
            _ => clean.clone(),
        };
        y = field.settle(remix(process, &y, &estimate, [from, to], to)?, to, step)?;
        previous = Some((clean, length));
    }
    Ok(y)
}
