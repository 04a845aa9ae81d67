use candle_core::DType;

use super::*;
use crate::trained::small::FnDenoiser;
use crate::trained::testing::{gap, normal, numbers};

const THREE: Stages = Stages(3);

fn identity(side: usize) -> Result<Tensor> {
    Ok(Tensor::eye(side * side, DType::F64, &Device::Cpu)?.reshape(((), 1, side, side))?)
}

#[test]
fn one_stage_is_ordinary_flow_matching() -> Result<()> {
    let (data, noise) = (normal(1, &[2, 1, 4, 4]), normal(2, &[2, 1, 4, 4]));
    let [start, end] = Stages(1).ends(0, &data, &noise)?;
    assert_eq!((gap(&start, &noise), gap(&end, &data)), (0.0, 0.0));
    let mut model = FnDenoiser::new(convention(), |x, query| Ok((x.sin()? * query.times[0])?));
    let plain = Sampler::new(Solver::Euler, Schedule::uniform(5)?).run(&mut model, &noise)?;
    let staged = Stages(1).sample(&mut model, [2, 1, 4, 4], &PyramidSampler::new(5, Seed(2)), 0)?;
    assert_eq!(gap(&staged.sample, &plain.sample), 0.0);
    Ok(())
}

#[test]
fn a_jump_leaves_the_signal_and_white_noise_of_the_next_start() -> Result<()> {
    for (stage, scale, weight) in [(1, 0.6, 0.6928), (2, 0.75, 0.4330)] {
        let [start, _] = THREE.window(stage);
        let [_, end] = THREE.window(stage - 1);
        let one = identity(1)?;
        let units = identity(2)?;
        let zero = units.narrow(0, 0, 1)?.zeros_like()?;
        let carried = THREE.jump(stage, &one, &zero, JumpNoise::Corrective)?.reshape((1, 4))?;
        let added = THREE
            .jump(stage, &shrink(&units, 1)?.zeros_like()?, &units, JumpNoise::Corrective)?
            .reshape((4, 4))?;
        assert!(
            numbers(&carried)
                .iter()
                .all(|found| (found - scale).abs() < 1e-12 && (found - start / end).abs() < 1e-12)
        );
        assert!(numbers(&added.sum(1)?).iter().all(|sum| sum.abs() < 1e-12));
        let fresh = added.t()?.matmul(&added)?;
        assert!((numbers(&fresh)[0].sqrt() - weight).abs() < 1e-4);
        let covariance = add_scaled(&fresh, (1.0 - end).powi(2), &carried.t()?.matmul(&carried)?)?;
        assert!(gap(&covariance, &(units.reshape((4, 4))? * (1.0 - start).powi(2))?) < 1e-12);
    }
    Ok(())
}

/// The exact velocity for 4×4 fields `MEAN + Σ deviation · band of white noise`, whose three bands are the overall
/// mean, the rest of the 2×2 means, and the detail. Every matrix of the oracle is then a number in each band.
fn oracle(mean: Tensor, deviations: [f64; 3]) -> impl Denoiser {
    FnDenoiser::new(convention(), move |x, query| {
        let stage = x.dim(3)?.ilog2() as usize;
        let r = query.times[0];
        let [s, e] = THREE.window(stage);
        let level = THREE.level(stage);
        let c = 1.0 - s - r * (e - s);
        let mut velocity = x.zeros_like()?;
        for (index, deviation) in deviations.iter().enumerate().take(stage + 1) {
            let known = if index < stage { s } else { 0.0 };
            let a = r * e + (1.0 - r) * known;
            let b = e - known;
            let variance = deviation.powi(2) / 4f64.powi(level as i32);
            let gain = (b * variance * a + (s - e) * c) / (a * a * variance + c * c);
            let prior = (band(&shrink(&mean, level)?, index)? * (b - gain * a))?;
            velocity = add_scaled(&velocity, gain, &band(x, index)?)?.broadcast_add(&prior)?;
        }
        Ok(velocity)
    })
}

fn band(x: &Tensor, index: usize) -> Result<Tensor> {
    let side = x.dim(3)?;
    let smooth = |cells: usize| x.avg_pool2d(side / cells)?.upsample_nearest2d(side, side);
    Ok(if index == 0 { smooth(1)? } else { (smooth(1 << index)? - smooth(1 << (index - 1))?)? })
}

#[test]
fn the_chain_returns_a_gaussian_at_order_one_and_white_jumps_do_not() -> Result<()> {
    let mean = normal(1, &[1, 1, 4, 4]);
    let deviations = [2.0, 1.0, 0.5];
    let draw = |steps, jump| {
        let sampler = PyramidSampler { jump, ..PyramidSampler::new(steps, Seed(3)) };
        let sample =
            THREE.sample(&mut oracle(mean.clone(), deviations), [1500, 1, 4, 4], &sampler, 0)?.sample;
        Ok::<_, Error>(sample.broadcast_sub(&mean)?)
    };
    // The deviation of each band, over what it should be.
    let spreads = |x: &Tensor| {
        [(0, 1.0), (1, 3.0), (2, 12.0)].map(|(index, dimensions)| {
            let squares: f64 = numbers(&band(x, index).unwrap()).iter().map(|value| value * value).sum();
            (squares / 1500.0 / dimensions).sqrt() / deviations[index]
        })
    };
    let [coarse, middle, fine] = [16, 32, 64].map(|steps| draw(steps, JumpNoise::Corrective).unwrap());
    assert!(numbers(&fine.mean(0)?).iter().all(|error| error.abs() < 0.08));
    assert!(spreads(&fine).iter().all(|ratio| (ratio - 1.0).abs() < 0.06), "{:?}", spreads(&fine));
    assert!((1.7..2.3).contains(&(gap(&coarse, &middle) / gap(&middle, &fine))));
    assert!(spreads(&draw(64, JumpNoise::White)?).iter().any(|ratio| (ratio - 1.0).abs() > 0.12));
    Ok(())
}

#[test]
fn one_step_a_stage_returns_a_single_data_point() -> Result<()> {
    let point = normal(1, &[1, 1, 4, 4]);
    let outcome = THREE.sample(
        &mut oracle(point.clone(), [0.0; 3]),
        [1, 1, 4, 4],
        &PyramidSampler::new(1, Seed(2)),
        0,
    )?;
    assert!(gap(&outcome.sample, &point) < 1e-5);
    Ok(())
}

#[test]
fn a_long_history_is_compressed_to_the_published_count() -> Result<()> {
    let history = vec![Tensor::zeros((1, 1, 48, 80), DType::F32, &Device::Cpu)?; 30];
    assert_eq!(3840 + THREE.compress(2, &history)?.iter().map(Tensor::elem_count).sum::<usize>(), 15_360);
    Ok(())
}
