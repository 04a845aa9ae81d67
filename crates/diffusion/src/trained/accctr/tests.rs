use std::cell::Cell;

use super::*;
use crate::process::{Betas, Convention, Direction, Prediction};
use crate::sampler::Sampler;
use crate::schedule::Spacing;
use crate::trained::small::FnDenoiser;
use crate::trained::testing::{gap, normal, numbers};

fn bent() -> impl Denoiser {
    FnDenoiser::new(Convention::flow(Direction::NoiseAtOne), |x, query| {
        assert!(!x.track_op(), "the model is asked for no gradient");
        Ok((x.sin()? * query.times[0])?)
    })
}

fn identity(x: &Tensor) -> Result<Tensor> {
    Ok((x * 1.0)?)
}

#[test]
fn no_corrections_or_idle_ones_are_the_ancestral_sampler() -> Result<()> {
    let start = normal(1, &[2, 6]);
    let usual = AccCtr::new(Schedule::uniform(7)?, Seed(2));
    let plain =
        Sampler::new(Solver::Ddpm, usual.schedule.clone()).noise(Seed(2)).run(&mut bent(), &start)?.sample;
    let idle = AccCtr { rate: 0.0, reprojection: Reprojection::Off, ..usual.clone() };
    for (settings, same) in [(AccCtr { corrections: 0, ..usual.clone() }, true), (idle, true), (usual, false)]
    {
        let sample = settings.run_with(&mut bent(), &identity, &normal(3, &[2, 6]), &start)?.sample;
        assert_eq!(gap(&sample, &plain) == 0.0, same);
    }
    Ok(())
}

#[test]
fn half_a_step_meets_an_orthonormal_condition_and_the_printed_sign_quadruples_the_loss() -> Result<()> {
    let rows = Tensor::new(&[[0.6f32, 0.8, 0.0], [0.0, 0.0, 1.0]], &Device::Cpu)?;
    let project = |u: &Tensor| Ok(u.matmul(&rows.t()?)?);
    let (u, y) = (normal(1, &[1, 3]), normal(2, &[1, 2]));
    let gradient = energy_gradient(&project, &u, &y)?;
    let after =
        |step: f64| numbers(&energy(&project, &add_scaled(&u, step, &gradient).unwrap(), &y).unwrap())[0];
    assert!(after(-0.5) < 1e-10 && (after(0.5) / after(0.0) - 4.0).abs() < 1e-5);
    assert_eq!(numbers(&energy_gradient(&project, &u, &project(&u)?)?), [0.0; 3]);
    Ok(())
}

#[test]
fn reprojection_through_an_oracle_of_the_noise_gives_the_estimate_back() -> Result<()> {
    let betas = Betas::linear(1e-3, 0.05, 100)?;
    let schedule = Schedule::ddpm(&betas, 2, Spacing::Trailing)?;
    let start = normal(1, &[1, 6]);
    let run = |corrections, level| {
        let mut calls = 0;
        // The calls are two estimates, and then the reprojection that follows step 1.
        let convention = Convention { process: Process::Ddpm(betas.clone()), prediction: Prediction::Noise };
        let mut oracle = FnDenoiser::new(convention, |x, _| {
            calls += 1;
            if calls == 3 {
                Seed(2).normal(Purpose::Reprojection, 1, &[1, 6], &Device::Cpu)
            } else {
                Ok(x.sin()?)
            }
        });
        let settings = AccCtr {
            every: 2,
            corrections,
            rate: 0.0,
            reprojection: Reprojection::Level(level),
            ..AccCtr::new(schedule.clone(), Seed(2))
        };
        settings.run_with(&mut oracle, &identity, &start, &start).unwrap().sample
    };
    for level in [0.1, 1.0, 3.0] {
        assert!(gap(&run(1, level), &run(0, level)) < 1e-5);
        // The paper divides by the signal of the run's level, here 1, and so leaves that of the reprojection in.
        let as_printed = (run(1, level) * Process::Ddpm(betas.clone()).input_scale(level))?;
        assert!(gap(&as_printed, &run(0, level)) > 1e-3);
    }
    Ok(())
}

#[test]
fn a_shift_of_the_estimate_reaches_the_next_state_with_the_posterior_weight() -> Result<()> {
    let (now, next): (f64, f64) = (0.4, 0.7);
    let process = Process::Ddpm(Betas::cosine(10)?);
    let levels = [now, next].map(|a| (1.0 / a - 1.0).sqrt());
    let y = normal(1, &[1, 4]);
    let clean = normal(2, &[1, 4]);
    let shift = normal(3, &[1, 4]);
    let moved = (ddim_mean(&process, &y, &(&clean + &shift)?, levels, 1.0)?.0
        - ddim_mean(&process, &y, &clean, levels, 1.0)?.0)?;
    let weight = next.sqrt() * (1.0 - now / next) / (1.0 - now);
    assert!(gap(&(moved * process.input_scale(levels[1]))?, &(shift * weight)?) < 1e-6);
    assert!((noise_share(&process, levels[0]) - (1.0 - now)).abs() < 1e-12);
    Ok(())
}

#[test]
fn calls_and_gradients_are_counted() -> Result<()> {
    let rounds = 4;
    let every = 3;
    let corrections = 2;
    let gradients = Cell::new(0);
    let usual = AccCtr::new(Schedule::uniform(rounds * every)?, Seed(1));
    let settings = AccCtr { every, corrections, reprojection: Reprojection::Level(0.3), ..usual };
    let counting = |x: &Tensor| {
        gradients.set(gradients.get() + 1);
        identity(x)
    };
    let outcome = settings.run_with(&mut bent(), &counting, &normal(1, &[2, 3]), &normal(2, &[2, 3]))?;
    assert_eq!((outcome.rounds, gradients.get()), (rounds * (every + corrections), rounds * corrections));
    Ok(())
}
