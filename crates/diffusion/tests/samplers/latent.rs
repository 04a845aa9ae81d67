use std::f64::consts::PI;

use candle_core::{DType, Device, Tensor};
use dit_kernels_diffusion::{
    Autoencoder, Conditioned, Convention, Denoiser, Direction, Pixels, Posterior, Query, Result, Solver,
    flow_matching_loss,
};

use crate::oracle::*;

/// Halves each side, with latents `(mean − 1) · 0.25`.
struct Pooling;

impl Autoencoder for Pooling {
    fn posterior(&self, images: &Tensor) -> Result<Posterior> {
        let mean = images.avg_pool2d(2)?;
        Ok(Posterior { deviation: (mean.ones_like()? * 2.0)?, mean })
    }

    fn reconstruct(&self, unscaled: &Tensor) -> Result<Tensor> {
        Ok(unscaled.upsample_nearest2d(2 * unscaled.dim(2)?, 2 * unscaled.dim(3)?)?)
    }

    fn scale(&self) -> f64 {
        0.25
    }

    fn shift(&self) -> f64 {
        1.0
    }
}

/// Moves the first channel at the speed of the sum of the others.
struct FollowsCondition;

impl Denoiser for FollowsCondition {
    fn convention(&self) -> Convention {
        Convention::flow(Direction::NoiseAtZero)
    }

    fn predict(&mut self, x: &Tensor, _: &Query<'_>) -> Result<Tensor> {
        Ok(x.narrow(1, 1, x.dim(1)? - 1)?.sum_keepdim(1)?.broadcast_as(x.shape())?)
    }
}

fn images(levels: &[f64]) -> Tensor {
    batch(levels).reshape(((), 1, 1, 1)).unwrap().repeat((1, 1, 2, 4)).unwrap()
}

#[test]
fn the_exact_model_reaches_the_least_possible_loss() {
    // The loss is quadratic in the data and the noise, so one standard deviation either way gives its mean.
    let data = batch(&[1.5, 1.5, 2.5, 2.5]);
    let noise = batch(&[-1.0, 1.0, -1.0, 1.0]);
    for direction in [Direction::NoiseAtZero, Direction::NoiseAtOne] {
        let mut model = Model::exact(Convention::flow(direction), GAUSSIAN, GAUSSIAN);
        let mut average = 0.0;
        for t in (0..200).map(|cell| (cell as f64 + 0.5) / 200.0) {
            let loss =
                flow_matching_loss(&mut model, &data, &noise, &[t; 4]).unwrap().iter().sum::<f64>() / 4.0;
            assert_close(&[loss], &[0.25 / (0.25 * (1.0 - t).powi(2) + t * t)], 1e-10);
            average += loss / 200.0;
        }
        assert_close(&[average], &[PI * 0.5 / 2.0], 1e-4);
    }
}

#[test]
fn the_identity_autoencoder_gives_pixel_space() {
    let ends = uniform(Solver::Euler, 5).run(&mut Model::flow(TWO_MODES), &batch(&STARTS)).unwrap().sample;
    assert_eq!(values(&Pixels.decode(&ends).unwrap()), values(&ends));
    assert_eq!(values(&Pixels.encode(&ends, Some(&batch(&STARTS))).unwrap()), values(&ends));
}

#[test]
fn latents_are_shifted_and_scaled_both_ways() {
    let latents = Pooling.encode(&images(&[5.0]), None).unwrap();
    assert_eq!(values(&latents), [1.0; 2]);
    assert_eq!(values(&Pooling.encode(&images(&[5.0]), Some(&latents)).unwrap()), [1.5; 2]);
    assert_eq!(values(&Pooling.decode(&latents).unwrap()), [5.0; 8]);
}

#[test]
fn each_row_gets_the_condition_of_its_sample() {
    let start = Tensor::zeros((2, 1, 1, 2), DType::F64, &Device::Cpu).unwrap();
    let sampler = uniform(Solver::FlowCast { threshold: 0.0, window: None }, 4);
    let mut on_image = Conditioned::on_image(FollowsCondition, &Pooling, &images(&[5.0, 9.0])).unwrap();
    assert_eq!(values(&sampler.run(&mut on_image, &start).unwrap().sample), [1.0, 1.0, 2.0, 2.0]);

    let right_half =
        batch(&[0.0, 0.0, 1.0, 1.0]).reshape((1, 1, 1, 4)).unwrap().repeat((2, 1, 2, 1)).unwrap();
    let mut on_mask =
        Conditioned::on_mask(FollowsCondition, &Pooling, &images(&[5.0, 9.0]), &right_half).unwrap();
    assert_eq!(values(&sampler.run(&mut on_mask, &start).unwrap().sample), [1.0, 0.75, 2.0, 0.75]);

    let error = sampler.run(&mut on_mask, &start.repeat((2, 1, 1, 1)).unwrap()).unwrap_err().to_string();
    assert_eq!(error, "the condition's shape is [2, 2, 1, 2], expected [4, 2, 1, 2]");
}
