use candle_core::{Device, Tensor};
use dit_kernels_diffusion::{
    Betas, ClassModel, Convention, Denoiser, Event, NextDit, Prediction, Process, Prompt, Query, Result,
    Runner, Sampler, Schedule, Solver, Spacing,
};

use super::cases::{self, assert_matches, numbers};

const STEPS: usize = 8;

#[test]
#[ignore = "needs diffusers: run crates/diffusion/peers/check"]
fn next_dit_gives_the_same_output() -> Result<()> {
    let folder = cases::folder();
    for name in ["grouped", "plain"] {
        let model = NextDit::open(folder.join(name), &Device::Cpu)?;
        let case = cases::load(&folder, name);
        let lengths = numbers(&case["lengths"]).iter().map(|&length| length as usize).collect();
        let mut runner = Runner::new(&model, Prompt::new(case["prompt"].clone())?.with_lengths(lengths)?);
        let output = runner.predict(&case["x"], &Query::new(&numbers(&case["times"]), &[0, 1, 2]))?;
        assert_matches(name, &output, &case["output"], 1e-4);
    }
    Ok(())
}

/// A flow network, declared to be a DDPM.
struct AsDdpm<'a>(Runner<'a>, Convention);

impl Denoiser for AsDdpm<'_> {
    fn convention(&self) -> Convention {
        self.1.clone()
    }

    fn predict(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Tensor> {
        self.0.predict(x, &Query::new(&[1.0 - query.times[0] / 1000.0], query.samples))
    }
}

#[test]
#[ignore = "needs diffusers: run crates/diffusion/peers/check"]
fn solvers_take_the_same_steps() -> Result<()> {
    let folder = cases::folder();
    let model = ClassModel::demo(&Device::Cpu)?;
    let case = cases::load(&folder, "trajectories");
    let compare = |name: &str, solver, schedule, denoiser: &mut dyn Denoiser| -> Result<()> {
        let mut states = Vec::new();
        Sampler::new(solver, schedule).run_observed(denoiser, &case["noise"], &mut |event| {
            if let Event::Stepped(state) = event {
                states.push(state.clone());
            }
        })?;
        // A network that is no noise predictor lets the state grow, and f32 rounding with it.
        let size = numbers(&case[name]).into_iter().map(f64::abs).fold(1.0, f64::max);
        assert_matches(name, &Tensor::cat(&states, 0)?, &case[name], 1e-4 * size);
        Ok(())
    };
    compare("flow euler", Solver::Euler, Schedule::uniform(STEPS)?.shifted(3.0)?, &mut model.runner(&[9])?)?;
    let their_levels = Schedule::new(numbers(&case["flow heun.levels"]))?;
    compare("flow heun", Solver::Heun, their_levels, &mut model.runner(&[9])?)?;

    let betas = Betas::scaled_linear(0.00085, 0.012, 1000)?;
    let ddim = Solver::Ddim { eta: 0.0 };
    let as_ddpm = |prediction| -> Result<_> {
        Ok(AsDdpm(model.runner(&[9])?, Convention { process: Process::Ddpm(betas.clone()), prediction }))
    };
    for (output, prediction) in [("epsilon", Prediction::Noise), ("v_prediction", Prediction::Velocity)] {
        for (name, solver) in
            [("euler", Solver::Euler), ("heun", Solver::Heun), ("ddim", ddim), ("dpm", Solver::DpmSolver2M)]
        {
            let schedule = Schedule::ddpm(&betas, STEPS, Spacing::Trailing)?;
            compare(&format!("{output} {name}"), solver, schedule, &mut as_ddpm(prediction)?)?;
        }
    }
    let leading = Schedule::ddpm(&betas, STEPS, Spacing::Leading { offset: 1 })?;
    compare("leading ddim", ddim, leading, &mut as_ddpm(Prediction::Noise)?)?;
    let karras = Schedule::karras(STEPS, betas.levels()[0], betas.levels()[999], 7.0)?;
    compare("karras euler", Solver::Euler, karras, &mut as_ddpm(Prediction::Noise)?)
}
