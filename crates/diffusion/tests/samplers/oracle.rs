//! Exact denoisers of one-dimensional data, and helpers. Each row of a batch holds one f64.

use candle_core::{Device, Tensor};
use dit_kernels_diffusion::{
    Betas, Branch, Convention, Denoiser, Direction, Guidance, NoiseSource, Prediction, Process, Query,
    Result, Sampler, Schedule, Solver,
};

/// Weight, mean and standard deviation of each component.
pub type Mixture = &'static [[f64; 3]];

pub const TWO_MODES: Mixture = &[[0.4, -1.0, 0.6], [0.6, 1.5, 0.5]];
pub const RIGHT_MODE: Mixture = &[[1.0, 1.5, 0.5]];
pub const GAUSSIAN: Mixture = &[[1.0, 2.0, 0.5]];
pub const STARTS: [f64; 4] = [-1.4, -0.6, 0.5, 1.3];

/// The density of `x = signal · data + noise · z`, up to a constant, and the mean of the data given `x`.
pub fn posterior(mixture: Mixture, x: f64, signal: f64, noise: f64) -> (f64, f64) {
    let mut density = 0.0;
    let mut mean = 0.0;
    for [weight, centre, deviation] in mixture {
        let variance = (signal * deviation).powi(2) + noise * noise;
        let offset = x - signal * centre;
        let likelihood = weight * (-offset * offset / (2.0 * variance)).exp() / variance.sqrt();
        density += likelihood;
        mean += likelihood * (centre + signal * deviation * deviation * offset / variance);
    }
    (density, mean / density)
}

/// A model given as a function of a value, its time and the branch.
pub struct Model {
    convention: Convention,
    function: Box<dyn Fn(f64, f64, Branch) -> f64>,
    /// The first value and time of each call.
    pub calls: Vec<[f64; 2]>,
}

impl Model {
    pub fn new(convention: Convention, function: impl Fn(f64, f64, Branch) -> f64 + 'static) -> Self {
        Self { convention, function: Box::new(function), calls: Vec::new() }
    }

    /// A velocity field from noise at 0 to data at 1.
    pub fn field(function: impl Fn(f64, f64, Branch) -> f64 + 'static) -> Self {
        Self::new(Convention::flow(Direction::NoiseAtZero), function)
    }

    pub fn flow(mixture: Mixture) -> Self {
        Self::exact(Convention::flow(Direction::NoiseAtZero), mixture, mixture)
    }

    pub fn exact(convention: Convention, conditional: Mixture, unconditional: Mixture) -> Self {
        Self::new(convention.clone(), move |x, time, branch| {
            let mixture = if branch == Branch::Conditional { conditional } else { unconditional };
            let (signal, noise) = weights(&convention.process, time);
            let clean = posterior(mixture, x, signal, noise).1;
            let added = if noise > 0.0 { (x - signal * clean) / noise } else { 0.0 };
            match (convention.prediction, &convention.process) {
                (Prediction::Clean, _) => clean,
                (Prediction::Velocity, Process::Flow(Direction::NoiseAtZero)) => clean - added,
                (Prediction::Velocity, Process::Flow(Direction::NoiseAtOne)) => added - clean,
                (Prediction::Velocity, Process::Ddpm(_)) => signal * added - noise * clean,
                _ => added,
            }
        })
    }
}

fn weights(process: &Process, time: f64) -> (f64, f64) {
    match process {
        Process::Flow(Direction::NoiseAtZero) => (time, 1.0 - time),
        Process::Flow(Direction::NoiseAtOne) => (1.0 - time, time),
        Process::Ddpm(betas) => {
            let [low, high] = [time.floor(), time.ceil()].map(|step| betas.levels()[step as usize]);
            let ratio = low * (high / low).powf(time.fract());
            let signal = 1.0 / (1.0 + ratio * ratio).sqrt();
            (signal, signal * ratio)
        }
        _ => (1.0, time),
    }
}

impl Denoiser for Model {
    fn convention(&self) -> Convention {
        self.convention.clone()
    }

    fn predict(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Tensor> {
        let inputs = values(x);
        let per_row = x.elem_count() / x.dim(0)?;
        self.calls.push([inputs[0], query.times[0]]);
        let output =
            |(index, &x): (usize, &f64)| (self.function)(x, query.times[index / per_row], query.branch);
        Ok(Tensor::from_iter(inputs.iter().enumerate().map(output), x.device())?.reshape(x.shape())?)
    }
}

/// Noise given as a function of the step and the row.
pub struct Scripted<F>(pub F);

impl<F: Fn(usize, usize) -> f64> NoiseSource for Scripted<F> {
    fn step_noise(&self, step: usize, like: &Tensor) -> Result<Tensor> {
        Ok(Tensor::from_iter((0..like.dim(0)?).map(|row| self.0(step, row)), like.device())?)
    }
}

pub fn betas() -> Betas {
    Betas::linear(1e-4, 0.02, 1000).unwrap()
}

pub fn ddpm(prediction: Prediction) -> Convention {
    Convention { process: Process::Ddpm(betas()), prediction }
}

pub fn uniform(solver: Solver, steps: usize) -> Sampler {
    Sampler::new(solver, Schedule::uniform(steps).unwrap())
}

pub fn guided(sampler: Sampler, scale: f64) -> Sampler {
    sampler.guidance(Guidance::ClassifierFree(scale))
}

pub fn batch(values: &[f64]) -> Tensor {
    Tensor::new(values, &Device::Cpu).unwrap()
}

pub fn values(tensor: &Tensor) -> Vec<f64> {
    tensor.flatten_all().unwrap().to_vec1().unwrap()
}

pub fn solve(sampler: &Sampler, model: &mut dyn Denoiser, starts: &[f64]) -> Vec<f64> {
    values(&sampler.run(model, &batch(starts)).unwrap().sample)
}

/// The largest difference; infinite if any is NaN.
pub fn distance(a: &[f64], b: &[f64]) -> f64 {
    assert_eq!(a.len(), b.len());
    a.iter()
        .zip(b)
        .map(|(a, b)| if (a - b).is_nan() { f64::INFINITY } else { (a - b).abs() })
        .fold(0.0, f64::max)
}

#[track_caller]
pub fn assert_close(a: &[f64], b: &[f64], tolerance: f64) {
    assert!(distance(a, b) <= tolerance, "{a:?} is not within {tolerance} of {b:?}");
}

/// Checks that doubling `steps` divides the error by about `2^order`.
#[track_caller]
pub fn assert_order(name: impl std::fmt::Debug, order: f64, steps: usize, error: impl Fn(usize) -> f64) {
    let found = (error(steps) / error(2 * steps)).log2();
    assert!((found - order).abs() < 0.15 * order, "{name:?} shows order {found}, expected {order}");
}
