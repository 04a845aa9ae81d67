use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dit_kernels_diffusion::{Bridge, Convention, Prediction, Process, Sampler, Schedule, Solver};

use crate::oracle::*;

pub const BROWNIAN: Bridge = Bridge::Brownian { volatility: 1.0 };
const GIVEN: f64 = 0.7;

pub fn model(bridge: Bridge, clean: Mixture) -> Model {
    Model::new(
        Convention { process: Process::Bridge(bridge), prediction: Prediction::Clean },
        move |x, t, _| {
            let kernel = bridge.kernel(t);
            if t == 1.0 {
                return clean.iter().map(|[weight, mean, _]| weight * mean).sum();
            }
            posterior(clean, x - kernel.given * GIVEN, kernel.clean, kernel.noise).1
        },
    )
}

/// One step to `tau`, then `steps` even ones.
pub fn sampler(tau: f64, steps: usize, z: f64) -> Sampler {
    let levels = (0..=steps).rev().map(|left| tau * left as f64 / steps as f64);
    let schedule = Schedule::new([1.0].into_iter().chain(levels).collect()).unwrap();
    Sampler::new(Solver::Bridge, schedule).noise(Scripted(move |_, _| z))
}

fn gaussian_error(bridge: Bridge, steps: usize) -> f64 {
    let kernel = bridge.kernel(0.9);
    let exact = 2.0 + 0.5 * kernel.noise / kernel.noise.hypot(0.5 * kernel.clean);
    distance(&solve(&sampler(0.9, steps, 1.0), &mut model(bridge, GAUSSIAN), &[GIVEN]), &[exact])
}

#[test]
fn the_error_falls_at_order_two() {
    let errors = [40, 80, 160].map(|steps| gaussian_error(BROWNIAN, steps));
    assert_close(&[errors[0] / 1.22e-3, errors[1] / 3.13e-4, errors[2] / 7.94e-5], &[1.0; 3], 5e-3);
    let preserving = Bridge::VariancePreserving { beta_min: 0.1, beta_max: 2.0 };
    assert_order(preserving, 2.0, 160, |steps| gaussian_error(preserving, steps));
}

#[test]
fn the_order_is_two_on_a_mixture() {
    let end = |steps| solve(&sampler(0.9, steps, -0.8), &mut model(BROWNIAN, TWO_MODES), &[GIVEN]);
    assert_order("the bridge sampler", 2.0, 160, |steps| distance(&end(steps), &end(2 * steps)));
}

#[test]
fn a_start_without_noise_ends_at_the_mean() {
    for (tau, steps) in [(0.5, 1), (0.8, 3), (0.95, 19)] {
        assert_close(
            &solve(&sampler(tau, steps, 0.0), &mut model(BROWNIAN, GAUSSIAN), &[GIVEN]),
            &[2.0],
            1e-12,
        );
    }
}

#[test]
fn it_draws_once_and_calls_twice_a_step_but_never_at_zero() {
    let draws = Arc::new(AtomicUsize::new(0));
    let counter = draws.clone();
    let counting = Scripted(move |_, _| counter.fetch_add(1, Ordering::Relaxed) as f64);
    let mut model = model(BROWNIAN, TWO_MODES);
    solve(&uniform(Solver::Bridge, 20).noise(counting), &mut model, &[GIVEN]);
    assert_eq!((model.calls.len(), draws.load(Ordering::Relaxed)), (38, 1));
    assert_eq!(model.calls[0], [GIVEN, 1.0]);
    assert!(model.calls.iter().all(|[_, time]| *time > 0.0));
}

#[test]
fn ending_on_the_clean_estimate_leaves_no_noise_on_a_point_at_the_same_cost() {
    const POINT: Mixture = &[[1.0, 2.0, 0.0]];
    let run = |solver, steps| {
        let mut model = model(BROWNIAN, POINT);
        let end = solve(&uniform(solver, steps).noise(Scripted(|_, _| 1.0)), &mut model, &[GIVEN]);
        (distance(&end, &[2.0]), model.calls)
    };
    for steps in [2, 5, 20] {
        let euler = run(Solver::Bridge, steps);
        let denoised = run(Solver::BridgeDenoised, steps);
        assert!(euler.0 > 0.05 && denoised.0 < 1e-12, "{steps} steps: {} and {}", euler.0, denoised.0);
        assert_eq!(euler.1, denoised.1);
    }
    assert_eq!(run(Solver::BridgeDenoised, 1), run(Solver::Bridge, 1));
}
