use dit_kernels_diffusion::{
    Convention, Direction, Error, Guidance, Prediction, Process, Result, Sampler, Schedule, Solver, Spacing,
    TortoiseHare,
};

use crate::bridge;
use crate::oracle::*;

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T>, cause: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(cause), "{message:?} does not name {cause:?}");
}

#[test]
fn bad_schedules_name_their_fault() {
    assert_refused(Schedule::uniform(0), "the number of steps is 0");
    assert_refused(Schedule::uniform(usize::MAX), "the number of steps is 1844");
    assert_refused(Schedule::karras(0, 0.1, 80.0, 7.0), "the number of steps is 0");
    assert_refused(Schedule::new(vec![]), "the number of steps is 0");
    assert_refused(
        Schedule::new(vec![1.0, 0.4, 0.6, 0.0]),
        "noise level 2 is 0.6, expected less than the 0.4",
    );
    assert_refused(Schedule::new(vec![1.0, f64::NAN]), "noise level 1 is NaN");
    assert_refused(Schedule::rational(4, 0.0), "the shift is 0");
    assert_refused(Schedule::ddpm(&betas(), 1001, Spacing::Even), "at most the 1000 trained");
    assert_refused(
        Schedule::ddpm(&betas(), 1000, Spacing::Leading { offset: 1 }),
        "first training step is 1000",
    );
}

#[test]
fn a_solver_must_suit_the_model() {
    let start = batch(&[0.7]);
    let flowcast = Solver::FlowCast { threshold: 0.1, window: None };
    let flow = &mut Model::flow(GAUSSIAN);
    let bridge = &mut bridge::model(bridge::BROWNIAN, GAUSSIAN);
    let diffusion = &mut Model::exact(ddpm(Prediction::Noise), GAUSSIAN, GAUSSIAN);
    assert_refused(
        uniform(Solver::Bridge, 4).run(flow, &start),
        "bridge sampler does not suit a model trained as a flow",
    );
    assert_refused(uniform(Solver::Heun, 4).run(bridge, &start), "Heun's method does not suit");
    assert_refused(
        uniform(flowcast, 4).run(diffusion, &start),
        "FlowCast does not suit a model trained as a DDPM",
    );
    assert_refused(bridge::sampler(0.999, 14, 1.0).run(bridge, &start), "the length of step 1");
    let karras = Sampler::new(Solver::Euler, Schedule::karras(4, 0.1, 80.0, 7.0).unwrap());
    assert_refused(karras.run(flow, &start), "at most 1 for a flow");
    let convention =
        Convention { process: Process::Flow(Direction::NoiseAtOne), prediction: Prediction::Noise };
    let predicts_noise = &mut Model::exact(convention, GAUSSIAN, GAUSSIAN);
    assert_refused(uniform(Solver::Euler, 4).run(predicts_noise, &start), "expected less than 1");
}

#[test]
fn bad_settings_are_refused() {
    let run = |sampler: Sampler| sampler.run(&mut Model::flow(GAUSSIAN), &batch(&STARTS));
    assert_refused(run(uniform(Solver::FlowCast { threshold: 0.1, window: Some(0) }, 4)), "window is 0");
    assert_refused(
        run(uniform(Solver::FlowCast { threshold: f64::NAN, window: None }, 4)),
        "threshold is NaN",
    );
    assert_refused(run(uniform(Solver::Ddim { eta: 2.0 }, 4)), "eta is 2");
    assert_refused(run(uniform(Solver::DormandPrince { tolerance: 1e-300 }, 1)), "cannot meet a tolerance");
    assert_refused(run(guided(uniform(Solver::Euler, 4), f64::NAN)), "the guidance scale is NaN");
    for start in [&[][..], &[f64::NAN]] {
        assert_refused(
            uniform(Solver::Euler, 4).run(&mut Model::flow(GAUSSIAN), &batch(start)),
            "the start is",
        );
    }

    let schedule = Schedule::uniform(4).unwrap();
    assert_refused(TortoiseHare::new(&schedule, 2.0, vec![1, 2]), "rise from 0");
    let guidance = Guidance::TortoiseHare(TortoiseHare::new(&schedule, 2.0, vec![0, 2]).unwrap());
    assert_refused(run(uniform(Solver::Euler, 5).guidance(guidance.clone())), "another schedule");
    for solver in [Solver::Ddpm, Solver::DpmSolver2M, Solver::Heun] {
        assert_refused(run(uniform(solver, 4).guidance(guidance.clone())), "deterministic first-order steps");
    }
}

#[test]
fn a_state_that_is_not_finite_stops_the_run_at_its_step() {
    let flowcast = Solver::FlowCast { threshold: 1.0, window: None };
    for solver in [Solver::Euler, Solver::Midpoint, Solver::Ddpm, Solver::DpmSolver2M, flowcast] {
        for poison in [f64::NAN, f64::INFINITY] {
            let mut model = Model::field(move |_, t, _| if t > 0.29 { poison } else { 1.0 });
            let error = uniform(solver, 10).run(&mut model, &batch(&STARTS)).unwrap_err();
            assert!(matches!(error, Error::NonFinite { step: 3 }), "{solver:?}: {error}");
        }
    }
    let mut model = Model::field(|_, t, _| if t > 0.35 { f64::NAN } else { 1.0 });
    let adaptive = uniform(Solver::DormandPrince { tolerance: 1e-3 }, 10);
    assert_refused(adaptive.run(&mut model, &batch(&STARTS)), "in step 3");
}
