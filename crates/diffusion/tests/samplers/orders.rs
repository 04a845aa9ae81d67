//! Orders of convergence, and agreement between conventions.

use dit_kernels_diffusion::{Convention, Direction, Prediction, Process, Sampler, Schedule, Solver, Spacing};

use crate::oracle::*;

/// Simpson's rule on the density of the noisy mixture, up to `end`.
fn mass_below(mixture: Mixture, end: f64, signal: f64, noise: f64) -> f64 {
    let first = -12.0 * noise.max(1.0);
    let cells = 6000;
    let width = (end - first) / cells as f64;
    let density = |cell: f64| posterior(mixture, first + cell * width, signal, noise).0;
    let cell = |index| density(index) + 4.0 * density(index + 0.5) + density(index + 1.0);
    (0..cells).map(|index| cell(index as f64)).sum::<f64>() * width / 6.0
}

/// In one dimension the ODE maps each quantile to itself, which gives its solution without solving it.
fn transported(starts: &[f64], from: [f64; 2], to: [f64; 2]) -> Vec<f64> {
    let solve = |&start: &f64| {
        let mass = mass_below(TWO_MODES, start, from[0], from[1]);
        let mut low = -6.0;
        let mut high = 6.0;
        for _ in 0..48 {
            let middle = (low + high) / 2.0;
            *(if mass_below(TWO_MODES, middle, to[0], to[1]) < mass { &mut low } else { &mut high }) = middle;
        }
        low
    };
    starts.iter().map(solve).collect()
}

#[test]
fn solvers_show_their_order_on_a_flow() {
    let exact = transported(&STARTS, [0.0, 1.0], [1.0, 0.0]);
    for (solver, order) in [
        (Solver::Euler, 1.0),
        (Solver::Ddim { eta: 0.0 }, 1.0),
        (Solver::FlowCast { threshold: 0.0, window: Some(2) }, 1.0),
        (Solver::Midpoint, 2.0),
        (Solver::Heun, 2.0),
    ] {
        let error =
            |steps| distance(&solve(&uniform(solver, steps), &mut Model::flow(TWO_MODES), &STARTS), &exact);
        assert_order(solver, order, 100, error);
    }
}

#[test]
fn solvers_show_their_order_on_a_diffusion() {
    let highest = 10.0;
    let lowest = 0.05;
    let starts = STARTS.map(|start| start * highest);
    let exact = transported(&starts, [1.0, highest], [1.0, lowest]);
    let convention = Convention { process: Process::VarianceExploding, prediction: Prediction::Clean };
    for (solver, order) in [
        (Solver::Ddim { eta: 0.0 }, 1.0),
        (Solver::DpmSolver2M, 2.0),
        (Solver::Heun, 2.0),
        (Solver::Midpoint, 2.0),
    ] {
        assert_order(solver, order, 100, |steps| {
            let levels =
                Schedule::karras(steps + 1, lowest, highest, 7.0).unwrap().levels()[..=steps].to_vec();
            let sampler = Sampler::new(solver, Schedule::new(levels).unwrap());
            distance(
                &solve(&sampler, &mut Model::exact(convention.clone(), TWO_MODES, TWO_MODES), &starts),
                &exact,
            )
        });
    }
}

#[test]
fn ddpm_has_weak_order_one() {
    // On Gaussian data the sampler is affine, so unit impulses in each source of noise give its variance exactly.
    assert_order("DDPM's variance", 1.0, 125, |steps| {
        let impulses = Scripted(|step, row| f64::from(row == step + 2));
        let sampler = Sampler::new(Solver::Ddpm, Schedule::ddpm(&betas(), steps, Spacing::Trailing).unwrap());
        let starts: Vec<f64> = (0..steps + 2).map(|row| f64::from(row == 1)).collect();
        let mut model = Model::exact(ddpm(Prediction::Noise), GAUSSIAN, GAUSSIAN);
        let ends = solve(&sampler.noise(impulses), &mut model, &starts);
        assert_close(&[ends[0]], &[2.0], 1e-3);
        (ends.iter().map(|end| (end - ends[0]).powi(2)).sum::<f64>() - 0.25).abs()
    });
}

#[test]
fn dormand_prince_has_order_five() {
    // A tolerance this loose accepts every step of the schedule whole.
    let fixed = |steps| uniform(Solver::DormandPrince { tolerance: 1e3 }, steps);
    assert_order("x' = x", 5.0, 16, |steps| {
        distance(&solve(&fixed(steps), &mut Model::field(|x, _, _| x), &[1.0]), &[1f64.exp()])
    });
    // Its leading error term is so small that on the mixture higher ones prevail down to rounding.
    let exact = transported(&STARTS, [0.0, 1.0], [1.0, 0.0]);
    let errors = [8, 16, 32, 64]
        .map(|steps| distance(&solve(&fixed(steps), &mut Model::flow(TWO_MODES), &STARTS), &exact));
    assert!(errors.is_sorted_by(|coarse, fine| *coarse > 32.0 * fine), "{errors:?}");
}

#[test]
fn dormand_prince_follows_its_tolerance() {
    let exact = transported(&STARTS, [0.0, 1.0], [1.0, 0.0]);
    let evaluations = [1e-4, 1e-9].map(|tolerance| {
        let sampler = uniform(Solver::DormandPrince { tolerance }, 1);
        let outcome = sampler.run(&mut Model::flow(TWO_MODES), &batch(&STARTS)).unwrap();
        assert_close(&values(&outcome.sample), &exact, 30.0 * tolerance);
        outcome.evaluations
    });
    assert!(evaluations[0] < evaluations[1] && evaluations[1] < 12.0 * evaluations[0], "{evaluations:?}");
}

#[test]
fn a_gaussian_flow_ends_at_its_mean_plus_the_scaled_noise() {
    let exact = STARTS.map(|start| 2.0 + 0.5 * start);
    let error = |solver, steps| {
        distance(&solve(&uniform(solver, steps), &mut Model::flow(GAUSSIAN), &STARTS), &exact)
    };
    assert_order("Euler", 1.0, 50, |steps| error(Solver::Euler, steps));
    // Here the midpoint method gains an order by cancellation; x' = x shows its true one.
    assert_order("midpoint", 3.0, 50, |steps| error(Solver::Midpoint, steps));
    assert_order("midpoint on x' = x", 2.0, 50, |steps| {
        distance(
            &solve(&uniform(Solver::Midpoint, steps), &mut Model::field(|x, _, _| x), &[1.0]),
            &[1f64.exp()],
        )
    });
}

#[test]
fn one_euler_step_gives_the_mean_of_the_data() {
    assert_close(&solve(&uniform(Solver::Euler, 1), &mut Model::flow(TWO_MODES), &STARTS), &[0.5; 4], 1e-12);
}

#[test]
fn every_convention_of_a_process_gives_the_same_samples() {
    let flows = [Direction::NoiseAtZero, Direction::NoiseAtOne].map(Process::Flow).to_vec();
    let families = [
        (flows, Schedule::karras(12, 0.02, 40.0, 7.0).and_then(Schedule::for_flow)),
        (vec![Process::Ddpm(betas())], Schedule::ddpm(&betas(), 12, Spacing::Even)),
        (vec![Process::VarianceExploding], Schedule::karras(12, 0.02, 2.0, 7.0)),
    ];
    for (processes, schedule) in families {
        let schedule = schedule.unwrap();
        for solver in [Solver::Euler, Solver::Heun, Solver::Ddpm, Solver::DpmSolver2M] {
            let sampler = Sampler::new(solver, schedule.clone());
            let mut first = None;
            for process in &processes {
                for prediction in [Prediction::Velocity, Prediction::Noise, Prediction::Clean] {
                    let convention = Convention { process: process.clone(), prediction };
                    let ends = solve(&sampler, &mut Model::exact(convention, TWO_MODES, TWO_MODES), &STARTS);
                    assert_close(first.get_or_insert(ends.clone()), &ends, 1e-9);
                }
            }
        }
    }
}

#[test]
fn dormand_prince_stops_short_of_a_singular_end() {
    let sampler = uniform(Solver::DormandPrince { tolerance: 1e-7 }, 1);
    let convention =
        Convention { process: Process::Flow(Direction::NoiseAtOne), prediction: Prediction::Clean };
    let ends = solve(&sampler, &mut Model::exact(convention, GAUSSIAN, GAUSSIAN), &STARTS);
    assert_close(&ends, &STARTS.map(|start| 2.0 + 0.5 * start), 1e-4);
}
