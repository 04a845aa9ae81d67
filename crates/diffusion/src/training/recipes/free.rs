//! FREE's drafter learns the frozen model's next feature and prediction, one stochastic step at a time.
//!
//! The loss is Eqs. 2–6 of FREE's paper.

use candle_core::Tensor;

use super::{Base, Recipe, curve, joined, mean_square_error};
use crate::error::Result;
use crate::noise::Seed;
use crate::rows::add_scaled;
use crate::solvers::exponential::ddim_mean;
use crate::trained::Drafter;
use crate::trained::free::drafter::Seen;
use crate::trained::frozen::Evaluation;
use crate::trained::params::{Params, Tensors};
use crate::training::draws::{Draws, Pool};
use crate::transformer::stages::Transformer;

const BATCH: usize = 6;
/// The steps of the runs that it is trained for, and the states in an example's stretch of such a run.
const STEPS: usize = 100;
const STRETCH: usize = 4;
const COSINE_WEIGHT: f64 = 0.5;
const SMOOTH_L1_WEIGHT: f64 = 0.005;

/// Neighbouring states of one run, with their times.
#[derive(Clone)]
struct Stretch {
    label: usize,
    states: Vec<(f64, Seen)>,
}

impl Stretch {
    /// `place` runs from 0 at the start of a run to 1 at the last stretch before its final step.
    fn new(base: Base<'_>, place: f64, draws: &mut Draws) -> Result<Self> {
        let time = |step: usize| (place * (STEPS - STRETCH - 1) as f64 + step as f64) / STEPS as f64;
        let (_, mut x, label) = base.noised(time(0), draws)?;
        let mut states = Vec::new();
        let process = base.model.transformer().convention().process;
        for step in 0..STRETCH {
            let seen = Seen::by_target(&Evaluation::new(base.model, &[label], &[time(step)])?, &x)?;
            let levels = [1.0 - time(step), 1.0 - time(step + 1)];
            let (mean, deviation) =
                ddim_mean(&process, &x, &add_scaled(&x, levels[0], &seen.prediction)?, levels, 1.0)?;
            x = add_scaled(&mean, deviation, &draws.normal_like(&x)?)?;
            states.push((time(step), seen));
        }
        Ok(Self { label, states })
    }
}

/// The drafter's guess and the truth, for a given step of each stretch.
fn guess(drafter: &Drafter<'_>, base: Base<'_>, steps: &[(&Stretch, usize)]) -> Result<[Seen; 2]> {
    let states = |offset: usize| {
        let rows: Vec<&Seen> = steps.iter().map(|(stretch, step)| &stretch.states[step + offset].1).collect();
        let x = joined(&rows, |row| &row.x)?;
        let features = joined(&rows, |row| &row.features)?;
        Ok::<_, crate::Error>(Seen { x, features, prediction: joined(&rows, |row| &row.prediction)? })
    };
    let (labels, times): (Vec<_>, Vec<_>) =
        steps.iter().map(|(stretch, step)| (stretch.label, stretch.states[step + 1].0)).unzip();
    let truth = states(1)?;
    Ok([drafter.draft(&Evaluation::new(base.model, &labels, &times)?, &states(0)?, &truth.x)?, truth])
}

pub(super) struct Drafting<'a> {
    base: Base<'a>,
    pool: Pool<Stretch>,
}

impl<'a> Drafting<'a> {
    pub fn new(base: Base<'a>, seed: Seed, steps: usize) -> Self {
        Self { base, pool: Pool::new(seed, steps / 2) }
    }
}

impl Recipe for Drafting<'_> {
    fn loss(&mut self, _: usize, params: &Params, draws: &mut Draws) -> Result<Tensor> {
        let base = self.base;
        let batch =
            self.pool.batch(BATCH, draws, |draws| Stretch::new(base, draws.between(0.0, 1.0), draws))?;
        let steps: Vec<_> = batch.iter().map(|stretch| (stretch, draws.below(STRETCH - 1))).collect();
        let [guess, truth] = guess(&Drafter::load(params, base.model)?, base, &steps)?;
        let lengths = (guess.features.sqr()?.sum(2)? * truth.features.sqr()?.sum(2)?)?.sqrt()?;
        let cosine = ((&guess.features * &truth.features)?.sum(2)? / lengths)?.mean_all()?;
        // With its clamped copy held constant, this has both the value and the gradient of the smooth L1 loss.
        let error = (&guess.features - &truth.features)?;
        let clamped = error.detach().clamp(-1.0, 1.0)?;
        let smooth_l1 = ((error - (&clamped / 2.0)?)? * clamped)?.mean_all()?;
        let loss = add_scaled(
            &mean_square_error(&guess.prediction, &truth.prediction)?,
            COSINE_WEIGHT,
            &(1.0 - cosine)?,
        )?;
        add_scaled(&loss, SMOOTH_L1_WEIGHT, &smooth_l1)
    }

    fn measure(&mut self, _: usize, params: &Params, draws: &mut Draws) -> Result<Tensors> {
        let drafter = Drafter::load(params, self.base.model)?;
        curve("deviations", |place| {
            let stretches = [Stretch::new(self.base, place, draws)?, Stretch::new(self.base, place, draws)?];
            let steps: Vec<_> = stretches
                .iter()
                .flat_map(|stretch| (0..STRETCH - 1).map(move |step| (stretch, step)))
                .collect();
            let [guess, truth] = guess(&drafter, self.base, &steps)?;
            Ok(mean_square_error(&guess.prediction, &truth.prediction)?.sqrt()?)
        })
    }
}
