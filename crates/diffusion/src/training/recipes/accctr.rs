//! AccCtr's extractor learns to extract edges, and to have a gradient that leads to the clean picture.
//!
//! The losses are Eqs. 13 and 14 of AccCtr's paper, the second with the sign that its sampler uses.

use candle_core::{Device, Tensor};

use super::{Base, Recipe, joined};
use crate::error::Result;
use crate::noise::Seed;
use crate::rows::{add_scaled, scale_rows};
use crate::trained::accctr::{Extract, Extractor, energy, energy_gradient, noise_share};
use crate::trained::frozen::Evaluation;
use crate::trained::params::Params;
use crate::trained::{Kind, edges};
use crate::training::draws::{Draws, Pool};
use crate::transformer::stages::Transformer;

const BATCH: usize = 6;
/// The length of the central difference, as a share of the residual.
const DIFFERENCE: f64 = 0.02;

/// A picture, and the frozen model's estimate of it from some noise.
#[derive(Clone)]
struct Example {
    picture: Tensor,
    estimate: Tensor,
    step_length: f64,
}

pub(super) struct Extracting<'a> {
    base: Base<'a>,
    kind: Kind,
    pool: Pool<Example>,
}

impl<'a> Extracting<'a> {
    pub fn new(base: Base<'a>, kind: Kind, seed: Seed, steps: usize) -> Self {
        Self { base, kind, pool: Pool::new(seed, steps) }
    }
}

fn example(base: Base<'_>, draws: &mut Draws) -> Result<Example> {
    let time = draws.between(0.0, 1.0);
    let (picture, x, _) = base.noised(time, draws)?;
    let velocity = Evaluation::new(base.model, &[base.model.classes().len()], &[time])?.whole(&x, None)?;
    let step_length = noise_share(&base.model.transformer().convention().process, 1.0 - time);
    Ok(Example { picture, estimate: add_scaled(&x, 1.0 - time, &velocity)?, step_length })
}

/// The summed squared distance from `pictures` after one correction.
///
/// Its gradient by the weights is a mixed second derivative, which a central difference of two first ones gives.
fn step_loss(
    extract: Extract<'_>,
    [pictures, estimates, conditions]: [&Tensor; 3],
    lengths: &[f64],
    difference: f64,
) -> Result<Tensor> {
    let correction = scale_rows(&energy_gradient(extract, estimates, conditions)?, lengths.iter().copied())?;
    let residual = ((pictures - estimates)? + correction)?;
    let energy_at = |offset: f64| energy(extract, &add_scaled(estimates, offset, &residual)?, conditions);
    let weights = (Tensor::new(lengths, &Device::Cpu)? / difference)?.to_dtype(pictures.dtype())?;
    let surrogate = ((energy_at(difference)? - energy_at(-difference)?)? * weights)?.sum_all()?;
    Ok(((&surrogate - surrogate.detach())? + residual.sqr()?.sum_all()?)?)
}

impl Recipe for Extracting<'_> {
    fn loss(&mut self, _: usize, params: &Params, draws: &mut Draws) -> Result<Tensor> {
        let base = self.base;
        let extractor = Extractor::load(params)?;
        let batch = self.pool.batch(BATCH, draws, |draws| example(base, draws))?;
        let pictures = joined(&batch, |row| &row.picture)?;
        let estimates = joined(&batch, |row| &row.estimate)?;
        let conditions = edges(&pictures)?;
        let extract = |x: &Tensor| extractor.extract(x);
        let lengths: Vec<f64> = batch.iter().map(|row| row.step_length).collect();
        let extracting = || Ok::<_, crate::Error>(energy(&extract, &estimates, &conditions)?.sum_all()?);
        let stepping = || step_loss(&extract, [&pictures, &estimates, &conditions], &lengths, DIFFERENCE);
        let sum = match self.kind {
            Kind::AccCtrPlain => extracting()?,
            Kind::AccCtrStep => stepping()?,
            _ => (extracting()? + stepping()?)?,
        };
        Ok((sum / pictures.elem_count() as f64)?)
    }
}

#[cfg(test)]
mod tests {
    use candle_core::{DType, Var};

    use super::*;
    use crate::trained::params::Tensors;
    use crate::trained::testing::{normal, numbers};

    #[test]
    fn both_gradients_match_central_differences() -> Result<()> {
        let params = Params::fresh(Seed(0));
        let name = "extractor.1.weight";
        Extractor::load(&params)?;
        let wide = |x: &Tensor| x.to_dtype(DType::F64).unwrap();
        let weights: Tensors =
            params.tensors().into_iter().map(|(name, weight)| (name, wide(&weight))).collect();
        let with = |weight: &Tensor| {
            Extractor::load(&Params::of(
                weights.clone().into_iter().chain([(name.into(), weight.clone())]).collect(),
            ))
            .unwrap()
        };
        let [pictures, estimates, conditions] = [1, 2, 3].map(|seed| wide(&normal(seed, &[2, 1, 5, 4])));
        let check = |at: &Tensor, gradient: &Tensor, function: &dyn Fn(&Tensor) -> Tensor| {
            let direction = wide(&normal(4, at.dims()));
            let value =
                |by: f64| numbers(&function(&add_scaled(at, by, &direction).unwrap())).iter().sum::<f64>();
            let along: f64 = numbers(&(gradient * &direction).unwrap()).iter().sum();
            assert!(((value(1e-6) - value(-1e-6)) / 2e-6 / along - 1.0).abs() < 1e-6);
        };

        let extractor = with(&weights[name]);
        let extract = |x: &Tensor| extractor.extract(x);
        check(&estimates, &energy_gradient(&extract, &estimates, &conditions)?, &|x| {
            energy(&extract, x, &conditions).unwrap()
        });

        let loss = |weight: &Tensor| {
            step_loss(&|x| with(weight).extract(x), [&pictures, &estimates, &conditions], &[0.3, 0.8], 1e-5)
                .unwrap()
        };
        let tracked = Var::from_tensor(&weights[name])?;
        check(&weights[name], loss(&tracked).backward()?.get(&tracked).unwrap(), &loss);
        Ok(())
    }
}
