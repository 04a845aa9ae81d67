use super::*;
use crate::process::{Convention, Direction, Prediction, Process};
use crate::rows::scale_rows;
use crate::sampler::Sampler;
use crate::trained::small::FnDenoiser;
use crate::trained::testing::{gap, normal, numbers};

const SAMPLES: usize = 4000;
const STEPS: usize = 8;
const VARIANCE: f64 = 0.25;

/// The weight of the state in the clean estimate, for Gaussian data.
fn gain(level: f64) -> f64 {
    (1.0 - level) * VARIANCE / ((1.0 - level).powi(2) * VARIANCE + level * level)
}

/// The exact denoiser of N(`mean`, `VARIANCE`), off by `bias`.
fn gaussian(mean: f64, bias: f64) -> impl Denoiser {
    let convention =
        Convention { process: Process::Flow(Direction::NoiseAtOne), prediction: Prediction::Clean };
    FnDenoiser::new(convention, move |x, query| {
        let offsets = query.times.iter().map(|&level| mean * (1.0 - gain(level) * (1.0 - level)) + bias);
        Ok((scale_rows(x, query.times.iter().map(|&level| gain(level)))?
            + scale_rows(&x.ones_like()?, offsets)?)?)
    })
}

fn moments(values: &[f64]) -> [f64; 2] {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    [mean, values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64]
}

/// Whether both moments are within four standard errors.
fn has_moments(values: &[f64], [mean, variance]: [f64; 2]) -> bool {
    let [found_mean, found_variance] = moments(values);
    let count = values.len() as f64;
    (found_mean - mean).abs() < 4.0 * (variance / count).sqrt()
        && (found_variance / variance - 1.0).abs() < 4.0 * (2.0 / count).sqrt()
}

/// The two-sample Kolmogorov–Smirnov test at the level 0.001, for samples of equal size.
fn same_law(a: &[f64], b: &[f64]) -> bool {
    let mut all: Vec<(f64, i64)> =
        a.iter().map(|&value| (value, 1)).chain(b.iter().map(|&value| (value, -1))).collect();
    all.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (_, widest) =
        all.iter().fold((0, 0), |(lead, widest), (_, side)| (lead + side, i64::abs(lead + side).max(widest)));
    (widest as f64) < 1.95 * (2.0 * a.len() as f64).sqrt()
}

/// The mean and variance at the end of the chain, from the posterior of the forward Markov step.
fn closed_form(mean: f64) -> [f64; 2] {
    (0..STEPS).fold([0.0, 1.0], |[m, v], step| {
        let [from, to] = [step, step + 1].map(|step| 1.0 - step as f64 / STEPS as f64);
        let carried = (1.0 - from) / (1.0 - to);
        let added = from * from - (carried * to).powi(2);
        let on_state = carried * to * to / (from * from);
        let on_clean = (1.0 - to) * added / (from * from);
        let factor = on_state + on_clean * gain(from);
        let offset = on_clean * mean * (1.0 - gain(from) * (1.0 - from));
        [factor * m + offset, factor * factor * v + added * to * to / (from * from)]
    })
}

#[test]
fn a_wrong_drafter_keeps_the_law_and_the_misprinted_index_does_not() -> Result<()> {
    let free = Free::new(Schedule::uniform(STEPS)?, Seed(2));
    let plain = Sampler::new(Solver::Ddpm, free.schedule.clone()).noise(Seed(3));
    let plain = numbers(&plain.run(&mut gaussian(0.5, 0.0), &normal(4, &[SAMPLES, 1]))?.sample);
    let run = |advance| {
        free.run_with(&mut gaussian(0.5, 0.0), &mut gaussian(0.5, 0.7), &normal(1, &[SAMPLES, 1]), advance)
    };
    let exact = run(|settled| settled)?;
    assert!((0.3..0.9).contains(&exact.acceptance), "{}", exact.acceptance);
    let exact = numbers(&exact.sample);
    assert!(same_law(&exact, &plain) && has_moments(&exact, closed_form(0.5)), "{:?}", moments(&exact));
    // The paper goes on at the last step settled, not after it, and so draws that step again.
    let misprinted = numbers(&run(|settled| (settled - 1).max(1))?.sample);
    assert!(
        !same_law(&misprinted, &plain) && !has_moments(&misprinted, closed_form(0.5)),
        "{:?}",
        moments(&misprinted)
    );
    Ok(())
}

#[test]
fn the_target_as_drafter_or_no_drafts_give_the_plain_path() -> Result<()> {
    let schedule = Schedule::uniform(20)?;
    let start = normal(1, &[3, 5]);
    let plain =
        Sampler::new(Solver::Ddpm, schedule.clone()).noise(Seed(2)).run(&mut gaussian(0.5, 0.0), &start)?;
    for (drafts, bias, rounds, acceptance) in [(4, 0.0, 8.0, 1.0), (0, 9.0, 20.0, 0.0)] {
        let free = Free { drafts, ..Free::new(schedule.clone(), Seed(2)) };
        let run = free.run(&mut gaussian(0.5, 0.0), &mut gaussian(0.5, bias), &start)?;
        assert_eq!((gap(&run.sample, &plain.sample), run.rounds, run.acceptance), (0.0, rounds, acceptance));
    }
    Ok(())
}

#[test]
fn acceptance_follows_its_formula_and_only_the_exact_rule_keeps_the_step() {
    let mut random = Seed(1).stream(Purpose::Step, 0, 0);
    let count = 100_000;
    for (strictness, expected) in [(1.0, 0.6171), (0.5, 0.7498), (0.0, 1.0)] {
        let mut kept = 0;
        let step = |_| {
            let draft = [3.0 + 2.0 * random.sample::<f64, _>(StandardNormal)];
            let proposal = Proposal { mean: &[1.0], draft_mean: &[3.0], draft: &draft, deviation: 2.0 };
            let accepted = proposal.accepted(random.random(), strictness);
            kept += u32::from(accepted);
            if accepted { draft[0] } else { proposal.reflected()[0] }
        };
        let outputs: Vec<f64> = (0..count).map(step).collect();
        assert!((f64::from(kept) / f64::from(count) - expected).abs() < 0.006);
        assert_eq!(has_moments(&outputs, [1.0, 4.0]), strictness == 1.0);
    }
}

#[test]
fn the_reflection_is_an_involution_along_the_line_of_the_means() {
    let [mean, draft_mean, draft] = [1, 2, 3].map(|seed| numbers(&normal(seed, &[1, 6])));
    let mirrored =
        Proposal { mean: &mean, draft_mean: &draft_mean, draft: &draft, deviation: 1.0 }.reflected();
    let back =
        Proposal { mean: &draft_mean, draft_mean: &mean, draft: &mirrored, deviation: 1.0 }.reflected();
    let distance = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
    assert!(distance(&back, &draft) < 1e-12);
    assert!((distance(&mirrored, &mean) - distance(&draft, &draft_mean)).abs() < 1e-12);
    let moved = |axis: usize| (mirrored[axis] - draft[axis]) / (mean[axis] - draft_mean[axis]);
    assert!((1..6).all(|axis| (moved(axis) - moved(0)).abs() < 1e-9));
}

#[test]
fn the_deviation_curve_is_fitted_by_pooling() {
    assert_eq!(drafter::rising_fit(&[1.0, 4.0, 2.0, 5.0]), [1.0, 3.0, 3.0, 5.0]);
}
