use candle_core::{DType, Device, Tensor};
use dit_kernels_diffusion::{
    Autoencoder, Branch, Convention, Denoiser, Direction, Elastic, Guidance, Pixels, Posterior, Prediction,
    Query, Result, Sampler, Schedule, Seed, Solver, Spacing,
};

use crate::oracle::*;

const NATIVE: [usize; 2] = [8, 8];
const SCALE: f64 = 3.0;
const LEVELS: [f64; 2] = [0.6, 0.2];

/// A flow given as a function of whole tensors, which records its inputs.
struct Spatial<F>(F, Vec<Tensor>);

impl<F: FnMut(&Tensor, &Query<'_>) -> Result<Tensor>> Denoiser for Spatial<F> {
    fn convention(&self) -> Convention {
        Convention::flow(Direction::NoiseAtZero)
    }

    fn predict(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Tensor> {
        self.1.push(x.clone());
        self.0(x, query)
    }
}

fn spatial(
    function: impl FnMut(&Tensor, &Query<'_>) -> Result<Tensor>,
) -> Spatial<impl FnMut(&Tensor, &Query<'_>) -> Result<Tensor>> {
    Spatial(function, Vec::new())
}

fn mixture() -> Model {
    Model::exact(Convention::flow(Direction::NoiseAtZero), RIGHT_MODE, TWO_MODES)
}

fn canvas([height, width]: [usize; 2]) -> Tensor {
    Seed(1).start(&[2, 1, height, width], &Device::Cpu).unwrap().to_dtype(DType::F64).unwrap()
}

fn elastic(resamplings: usize, share: f64, gain: f64) -> Guidance {
    let mut elastic = Elastic::new(NATIVE, SCALE);
    elastic.resamplings = resamplings;
    elastic.share = share;
    elastic.gain = gain;
    Guidance::Elastic(elastic)
}

fn one_step(guidance: Guidance, model: &mut dyn Denoiser, size: [usize; 2]) -> Vec<f64> {
    let sampler = Sampler::new(Solver::Euler, Schedule::new(LEVELS.to_vec()).unwrap()).guidance(guidance);
    values(&sampler.run(model, &canvas(size)).unwrap().sample)
}

fn plain_step(model: &mut dyn Denoiser, size: [usize; 2]) -> Vec<f64> {
    one_step(Guidance::ClassifierFree(SCALE), model, size)
}

#[test]
fn at_the_native_size_it_is_classifier_free_guidance() {
    assert_eq!(one_step(elastic(5, 0.3, 0.9), &mut mixture(), NATIVE), plain_step(&mut mixture(), NATIVE));
}

#[test]
fn every_pixel_is_in_one_core_and_every_call_is_native() {
    for (size, calls) in [([16, 16], 16 + 6), ([13, 19], 20 + 6), ([5, 30], 8 + 6), ([6, 3], 1 + 2)] {
        let mut identity = spatial(|x, _| Ok(x.clone()));
        let found = one_step(elastic(2, 0.3, 0.0), &mut identity, size);
        assert!(identity.1.iter().all(|x| x.dims()[2..] == NATIVE));
        assert_eq!(identity.1.len(), calls, "{size:?}");
        assert_eq!(found, plain_step(&mut identity, size));
    }
}

#[test]
fn tiles_are_exact_for_a_model_that_sees_no_further_than_their_margin() {
    for (radius, exact) in [(2, true), (3, false)] {
        let kernel = Tensor::ones((1, 1, 2 * radius + 1, 2 * radius + 1), DType::F64, &Device::Cpu).unwrap();
        let mut blur = spatial(|x, _| Ok(x.conv2d(&kernel, radius, 1, 1, 1)?));
        let gap =
            distance(&one_step(elastic(0, 0.0, 0.0), &mut blur, [13, 18]), &plain_step(&mut blur, [13, 18]));
        assert_eq!(gap < 1e-12, exact, "radius {radius}: {gap}");
    }
}

#[test]
fn a_difference_that_is_constant_in_space_survives_any_size() -> Result<()> {
    let sampler = Sampler::new(Solver::Ddim { eta: 0.0 }, Schedule::ddpm(&betas(), 6, Spacing::Trailing)?);
    for size in [[16, 24], [11, 9], [4, 12]] {
        let run = |guidance| {
            let mut gaussians = Model::exact(ddpm(Prediction::Noise), RIGHT_MODE, GAUSSIAN);
            values(&sampler.clone().guidance(guidance).run(&mut gaussians, &canvas(size)).unwrap().sample)
        };
        assert_close(&run(elastic(2, 0.3, 0.0)), &run(Guidance::ClassifierFree(SCALE)), 1e-9);
    }
    Ok(())
}

#[test]
fn the_difference_is_exact_at_every_pixel_that_a_view_has_shown() {
    let expected = plain_step(&mut mixture(), [16, 16]);
    for (resamplings, share, shown) in
        [(0, 1.0, 64), (1, 0.5, 96), (2, 1.0, 192), (3, 1.0, 256), (6, 1.0, 256)]
    {
        let found = one_step(elastic(resamplings, share, 0.0), &mut mixture(), [16, 16]);
        let exact = found.iter().zip(&expected).filter(|(a, b)| (*a - *b).abs() < 1e-12).count();
        assert_eq!(exact, 2 * shown, "{resamplings} resamplings of {share}");
    }
}

#[test]
fn reduced_resolution_guidance_is_the_gradient_of_a_mean_squared_error() -> Result<()> {
    let gain = 0.25;
    let level = LEVELS[0];
    let size = [16, 16];
    let mut recorded = spatial(|x, query| mixture().predict(x, query));
    let pulled = one_step(elastic(3, 1.0, gain), &mut recorded, size);
    let plain = one_step(elastic(3, 1.0, 0.0), &mut mixture(), size);
    let clean = |x: &Tensor| -> Result<Tensor> {
        let velocity =
            |branch| mixture().predict(x, &Query::new(&[1.0 - level; 2], &[0, 1]).with_branch(branch));
        let guided =
            (velocity(Branch::Conditional)? * SCALE - (velocity(Branch::Unconditional)? * (SCALE - 1.0))?)?;
        Ok((x + guided * level)?)
    };
    let last_view = &recorded.1[7];
    let target = values(&clean(last_view)?.upsample_nearest2d(16, 16)?);
    let estimate = values(&clean(&canvas(size))?);
    let count = estimate.len() as f64;
    let objective = |moved: usize, by: f64| {
        let square = |at: usize| (target[at] - estimate[at] - if at == moved { by } else { 0.0 }).powi(2);
        -(gain * count / 2.0) * (0..estimate.len()).map(square).sum::<f64>() / count
    };
    let gradient = (0..estimate.len()).map(|at| (objective(at, 1e-3) - objective(at, -1e-3)) / 2e-3);
    assert_close(&pulled, &plain.iter().zip(gradient).map(|(x, pull)| x + pull).collect::<Vec<_>>(), 1e-7);
    assert!(distance(&pulled, &plain) > 0.01);
    Ok(())
}

/// Encodes every picture as the latent 7.
struct Sevens;

impl Autoencoder for Sevens {
    fn posterior(&self, images: &Tensor) -> Result<Posterior> {
        Pixels.posterior(&images.affine(0.0, 7.0)?)
    }

    fn reconstruct(&self, latents: &Tensor) -> Result<Tensor> {
        Pixels.reconstruct(latents)
    }

    fn scale(&self) -> f64 {
        1.0
    }
}

#[test]
fn padding_is_a_flat_colour_at_the_noise_level_and_is_held_within_a_step() -> Result<()> {
    let guidance = Elastic::new([64, 64], SCALE).with_autoencoder(&Sevens, 1, &Device::Cpu)?;
    let mut identity = spatial(|x, _| Ok(x.clone()));
    one_step(Guidance::Elastic(guidance), &mut identity, [2, 64]);
    let margins: Vec<_> = identity.1.iter().map(|x| values(&x.narrow(2, 0, 31).unwrap())).collect();
    assert!(margins.iter().all(|margin| *margin == margins[0]));
    let mean = margins[0].iter().sum::<f64>() / margins[0].len() as f64;
    let variance = margins[0].iter().map(|x| (x - mean).powi(2)).sum::<f64>() / margins[0].len() as f64;
    assert_close(&[mean, variance.sqrt()], &[7.0 * (1.0 - LEVELS[0]), LEVELS[0]], 0.03);
    Ok(())
}
