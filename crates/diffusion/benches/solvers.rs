//! Error against work for each solver, on the built-in model. Rewrites the table in docs/sampling.md.

mod common;
#[path = "common/demo.rs"]
mod demo;

use anyhow::Result;
use candle_core::Device;
use dit_kernels_diffusion::{Calibration, ClassModel, Guidance, Sampler, Schedule, Seed, Solver};

use crate::common::Arena;

const STEPS: usize = 20;

fn main() -> Result<()> {
    let model = ClassModel::demo(&Device::Cpu)?;
    let arena = Arena::new(demo::task(&model, Seed(1))?);
    let mut trials = Vec::new();
    for (name, solver, step_counts) in [
        ("Euler", Solver::Euler, &[5, 10, 20][..]),
        ("midpoint", Solver::Midpoint, &[5, 10]),
        ("Heun", Solver::Heun, &[5, 10]),
        ("DPM-Solver++ 2M", Solver::DpmSolver2M, &[10, 20]),
        ("FlowCast, threshold 0.01", Solver::FlowCast { threshold: 0.01, window: Some(4) }, &[STEPS]),
        ("FlowCast, threshold 0.05", Solver::FlowCast { threshold: 0.05, window: Some(4) }, &[STEPS]),
    ] {
        for &steps in step_counts {
            trials.push((format!("{name}, {steps} steps"), arena.plain(solver, steps)?));
        }
    }
    trials.push((
        "Dormand–Prince, tolerance 0.01".into(),
        arena.plain(Solver::DormandPrince { tolerance: 0.01 }, 1)?,
    ));

    let scale = arena.task.guidance;
    for (name, schedule) in
        [("sigmoid grid", Schedule::sigmoid(10)?), ("shift 2", Schedule::rational(10, 2.0)?)]
    {
        let sampler = Sampler::new(Solver::Euler, schedule).guidance(Guidance::ClassifierFree(scale));
        trials.push((format!("Euler, {name}, 10 steps"), arena.run(&sampler, arena.runner())?));
    }

    let euler = arena.sampler(Solver::Euler, STEPS)?;
    let other_noise = demo::task(&model, Seed(2))?.noise;
    let calibration = Calibration::measure(&mut arena.runner(), &other_noise, euler.schedule(), scale)?;
    for rho in [1.1, 3.0] {
        let sampler = euler.clone().guidance(Guidance::TortoiseHare(calibration.guidance(rho)?));
        trials.push((format!("THG, ρ = {rho}, {STEPS} steps"), arena.run(&sampler, arena.runner())?));
    }
    arena.table(&trials)?.publish("sampling.md", "solvers")
}
