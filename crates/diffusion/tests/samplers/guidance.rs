use dit_kernels_diffusion::{
    Branch, Calibration, Convention, Denoiser, Direction, Guidance, Prediction, Query, Sampler, Schedule,
    Solver, Spacing, TortoiseHare,
};

use crate::oracle::*;

const UNCONDITIONAL: Mixture = &[[1.0, 0.5, 0.5]];

fn labelled(convention: Convention) -> Model {
    Model::exact(convention, RIGHT_MODE, TWO_MODES)
}

fn labelled_flow() -> Model {
    labelled(Convention::flow(Direction::NoiseAtOne))
}

fn gaussian_branches() -> Model {
    Model::exact(Convention::flow(Direction::NoiseAtOne), GAUSSIAN, UNCONDITIONAL)
}

fn tortoise_hare(steps: usize, scale: f64, coarse: impl IntoIterator<Item = usize>) -> TortoiseHare {
    TortoiseHare::new(&Schedule::uniform(steps).unwrap(), scale, coarse.into_iter().collect()).unwrap()
}

fn euler_with(steps: usize, guidance: TortoiseHare) -> Sampler {
    uniform(Solver::Euler, steps).guidance(Guidance::TortoiseHare(guidance))
}

fn output(model: &mut Model, x: f64, time: f64, branch: Branch) -> f64 {
    values(&model.predict(&batch(&[x]), &Query::new(&[time], &[0]).with_branch(branch)).unwrap())[0]
}

#[test]
fn scales_one_and_zero_are_the_unguided_samplers() {
    for (scale, mixture) in [(1.0, RIGHT_MODE), (0.0, TWO_MODES)] {
        let outcome =
            guided(uniform(Solver::Heun, 9), scale).run(&mut labelled_flow(), &batch(&STARTS)).unwrap();
        let unguided = solve(&uniform(Solver::Heun, 9), &mut Model::flow(mixture), &STARTS);
        assert_close(&values(&outcome.sample), &unguided, 1e-12);
        assert_eq!(outcome.evaluations, 17.0);
    }
}

#[test]
fn guidance_extrapolates_the_mean_of_gaussian_branches() {
    let sampler = guided(uniform(Solver::DormandPrince { tolerance: 1e-10 }, 1), 3.0);
    let exact = STARTS.map(|start| 0.5 + 3.0 * 1.5 + 0.5 * start);
    assert_close(&solve(&sampler, &mut gaussian_branches(), &STARTS), &exact, 1e-8);
}

#[test]
fn a_guided_step_climbs_the_log_posterior_of_the_class() {
    let t = 0.6;
    let length = 0.1;
    let x = 0.2;
    let log_posterior =
        |x| (posterior(RIGHT_MODE, x, 1.0 - t, t).0 / posterior(TWO_MODES, x, 1.0 - t, t).0).ln();
    let gradient = (log_posterior(x + 1e-5) - log_posterior(x - 1e-5)) / 2e-5;
    let step = Sampler::new(Solver::Euler, Schedule::new(vec![t, t - length]).unwrap());
    let [plain, pushed] =
        [1.0, 2.0].map(|scale| solve(&guided(step.clone(), scale), &mut labelled_flow(), &[x])[0]);
    assert_close(&[(pushed - plain) / length], &[t / (1.0 - t) * gradient], 1e-8);
}

#[test]
fn neutral_settings_of_tortoise_and_hare_are_the_baselines() {
    let run = |sampler: Sampler| solve(&sampler, &mut labelled_flow(), &STARTS);
    let every_step = tortoise_hare(12, 3.0, 0..12).with_boost(1.3);
    assert_eq!(run(euler_with(12, every_step)), run(guided(uniform(Solver::Euler, 12), 3.0)));
    for unguided in [tortoise_hare(12, 1.0, [0, 5]), tortoise_hare(12, 3.0, [0, 5]).with_cutoff(0)] {
        assert_eq!(run(euler_with(12, unguided)), run(uniform(Solver::Euler, 12)));
    }
}

/// The paper's form, with a tortoise and a hare. `step(x, e, i, j)` is a first-order step in the model's own terms.
fn two_states(
    model: &mut Model,
    times: &[f64],
    step: impl Fn(f64, f64, usize, usize) -> f64,
    coarse: &[usize],
    boost: f64,
) -> f64 {
    let mut tortoise = STARTS[0];
    let mut hare = vec![0.0; times.len() + 1];
    for (i, &time) in times.iter().enumerate() {
        let x = tortoise + hare[i];
        let conditional = output(model, x, time, Branch::Conditional);
        tortoise = step(tortoise, conditional, i, i + 1);
        if coarse.contains(&i) {
            let difference = conditional - output(model, x, time, Branch::Unconditional);
            for j in i + 1..=coarse.iter().copied().find(|&next| next > i).unwrap_or(times.len()) {
                hare[j] = step(hare[i], 2.0 * boost.powi((j - i - 1) as i32) * difference, i, j);
            }
        }
    }
    tortoise + hare[times.len()]
}

#[test]
fn a_held_difference_equals_two_states() {
    let coarse = [0, 1, 3, 7];
    for boost in [1.0, 1.2] {
        let run = |solver, schedule: &Schedule, model: &mut Model| {
            let guidance = TortoiseHare::new(schedule, 3.0, coarse.to_vec()).unwrap().with_boost(boost);
            solve(
                &Sampler::new(solver, schedule.clone()).guidance(Guidance::TortoiseHare(guidance)),
                model,
                &STARTS,
            )[0]
        };
        let schedule = Schedule::rational(10, 2.0).unwrap();
        let t = schedule.levels();
        let model = &mut labelled_flow();
        let expected = two_states(model, &t[..10], |x, e, i, j| x + (t[j] - t[i]) * e, &coarse, boost);
        assert_close(&[run(Solver::Euler, &schedule, model)], &[expected], 1e-12);

        let schedule = Schedule::ddpm(&betas(), 10, Spacing::Trailing).unwrap();
        let alpha = |i: usize| 1.0 / schedule.levels()[i].hypot(1.0);
        let sigma = |i: usize| alpha(i) * schedule.levels()[i];
        let ddim = |x, e, i, j| alpha(j) / alpha(i) * x + (sigma(j) - alpha(j) * sigma(i) / alpha(i)) * e;
        let times: Vec<f64> = (0..10).map(|i| 999.0 - 100.0 * i as f64).collect();
        let model = &mut labelled(ddpm(Prediction::Noise));
        let expected = two_states(model, &times, ddim, &coarse, boost);
        assert_close(&[run(Solver::Ddim { eta: 0.0 }, &schedule, model)], &[expected], 1e-10);
    }
}

#[test]
fn the_published_grids_cost_the_published_evaluations() {
    let grids: [(usize, usize, Vec<usize>, f64); 6] = [
        (50, 38, (0..8).chain((8..34).step_by(2)).chain(34..50).collect(), 75.0),
        (50, 38, (0..7).chain((7..37).step_by(2)).chain(37..50).collect(), 73.0),
        (
            50,
            38,
            (0..7).chain([8, 10, 12, 14, 17, 20, 23, 26, 28, 30, 32, 34, 36]).chain(38..50).collect(),
            70.0,
        ),
        (
            50,
            38,
            (0..6).chain([7, 9, 11, 14, 17, 20, 23, 26, 29, 31, 33, 35, 37, 39]).chain(41..50).collect(),
            69.0,
        ),
        (
            50,
            38,
            (0..5).chain([6, 8, 10, 13, 16, 19, 22, 25, 28, 31, 34, 36, 38, 40, 42]).chain(44..50).collect(),
            67.0,
        ),
        (28, 21, [0, 1, 2, 4, 6, 9, 12, 15, 18, 20].into_iter().chain(22..27).collect(), 38.0),
    ];
    for (steps, cutoff, coarse, evaluations) in grids {
        let sampler = euler_with(steps, tortoise_hare(steps, 3.5, coarse).with_cutoff(cutoff));
        assert_eq!(sampler.run(&mut labelled_flow(), &batch(&STARTS)).unwrap().evaluations, evaluations);
    }
}

#[test]
fn calibration_measures_the_errors_of_linear_fields() {
    let a = 7.0;
    let c = -2.0;
    let scale = 3.0;
    let slope = move |branch| if branch == Branch::Conditional { a } else { a - c / (scale - 1.0) };
    let mut model = Model::field(move |_, t, branch| slope(branch) * t);
    let schedule = Schedule::uniform(10).unwrap();
    let calibration = Calibration::measure(&mut model, &batch(&STARTS), &schedule, scale).unwrap();
    assert_close(calibration.errors().as_flattened(), &[7.0 * 0.0025, 2.0 * 0.0025].repeat(10), 1e-12);
    assert_eq!(model.calls.len(), 40);
    assert_eq!(calibration.guidance(1.0).unwrap().coarse_steps(), [0, 3, 6, 9]);
    assert_eq!(calibration.guidance(0.1).unwrap().coarse_steps().len(), 10);
    let unguided = Calibration::measure(&mut model, &batch(&STARTS), &schedule, 1.0).unwrap();
    assert_eq!(unguided.guidance(1.0).unwrap().coarse_steps(), [0]);
}

#[test]
fn a_boost_converges_to_stronger_guidance() {
    let boosted_scale = 1.0 + 2.0 * 1.1f64.powi(2);
    let limit = STARTS.map(|start| 0.5 + boosted_scale * 1.5 + 0.5 * start);
    assert_order("boosted leaps of three", 1.0, 300, |steps| {
        let sampler = euler_with(steps, tortoise_hare(steps, 3.0, (0..steps).step_by(3)).with_boost(1.1));
        distance(&solve(&sampler, &mut gaussian_branches(), &STARTS), &limit)
    });
}
