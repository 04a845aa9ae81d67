//! FuseBatch: several samples through one pass of the backbone.
//!
//! Paper: "FuseBatch: Unlocking the Potential of Diffusion Models in Throughput Perspective", Eqs. 4–6 and its
//! timestep-fusion schedule.

use candle_core::Tensor;

use super::kind::Kind;
use super::params::Params;
use super::part::Part;
use super::small::{Labels, Size, SmallDit};
use crate::denoiser::{Calls, Denoiser, Query, Run};
use crate::error::{Error, Result, require};
use crate::process::{Convention, Direction};
use crate::schedule::Schedule;

/// A flow model of 8×8 shapes whose backbone serves one, two or four samples at once.
pub struct FusedModel(pub(crate) SmallDit);

impl FusedModel {
    /// The side of its pictures.
    pub const SIDE: usize = 8;

    /// Loads a part of one of FuseBatch's kinds on pixels.
    pub fn new(part: &Part) -> Result<Self> {
        let kinds = [Kind::FuseBatch1, Kind::FuseBatch2, Kind::FuseBatch4, Kind::FuseBatchShallow];
        Self::load(&part.params(&kinds, None)?, part.kind())
    }

    pub(crate) fn load(params: &Params, kind: Kind) -> Result<Self> {
        let (slots, blocks) = match kind {
            Kind::FuseBatch2 => (2, 4),
            Kind::FuseBatch4 => (4, 4),
            Kind::FuseBatchShallow => (1, 2),
            _ => (1, 4),
        };
        SmallDit::load(params, Size { slots, blocks, ..Size::plain(2) }).map(Self)
    }

    /// The samples that share a pass.
    pub fn factor(&self) -> usize {
        self.0.size.slots
    }
}

/// A denoiser with a fused model for each step. Neighbouring samples form a group, and affect each other.
///
/// It follows "FuseBatch: Unlocking the Potential of Diffusion Models in Throughput Perspective".
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::trained::{FuseBatch, FusedModel, Kind, Part};
/// use dit_kernels_diffusion::{Sampler, Schedule, Seed, Solver};
///
/// let model = |kind| FusedModel::new(&Part::built_in(kind)?);
/// let four = model(Kind::FuseBatch4)?;
/// let two = model(Kind::FuseBatch2)?;
/// let one = model(Kind::FuseBatch1)?;
/// let schedule = Schedule::uniform(40)?;
/// let mut fused = FuseBatch::scheduled([&four, &two, &one], &schedule, &[0, 1, 2, 3])?;
/// Sampler::new(Solver::Euler, schedule).run(&mut fused, &Seed(1).start(&[4, 1, 8, 8], &Device::Cpu)?)?;
/// assert_eq!(fused.passes(), 80);
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
pub struct FuseBatch<'a> {
    /// A model for each step, or one for all steps.
    models: Vec<&'a FusedModel>,
    scheduled: bool,
    labels: Labels,
    passes: usize,
}

impl<'a> FuseBatch<'a> {
    /// Uses the same model at every step, and a label for each sample.
    pub fn new(model: &'a FusedModel, labels: &[usize]) -> Result<Self> {
        Ok(Self { models: vec![model], scheduled: false, labels: Labels::of_shapes(labels)?, passes: 0 })
    }

    /// The timestep-fusion schedule: the first model takes the shorter half of the steps, and the others a quarter
    /// each. Of equal steps, the noisier counts as shorter.
    pub fn scheduled(models: [&'a FusedModel; 3], schedule: &Schedule, labels: &[usize]) -> Result<Self> {
        let models = tiers(schedule).into_iter().map(|tier| models[tier]).collect::<Vec<_>>();
        Ok(Self { models, scheduled: true, labels: Labels::of_shapes(labels)?, passes: 0 })
    }

    /// The passes of a backbone in the last run, over all samples.
    pub fn passes(&self) -> usize {
        self.passes
    }
}

/// Which of the three models each step takes.
fn tiers(schedule: &Schedule) -> Vec<usize> {
    // Lengths are rounded, so that those of an even grid tie.
    let mut by_length: Vec<_> =
        schedule.walk().map(|(step, from, to)| (((from - to) * 1e9).round() as u64, step)).collect();
    by_length.sort_unstable();
    let mut tiers = vec![0; schedule.steps()];
    for (rank, (_, step)) in by_length.into_iter().enumerate() {
        tiers[step] = [0, 0, 1, 2][(4 * rank + 2) / schedule.steps()];
    }
    tiers
}

impl Denoiser for FuseBatch<'_> {
    fn convention(&self) -> Convention {
        Convention::flow(Direction::NoiseAtOne)
    }

    fn predict(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Tensor> {
        let labels = self.labels.of_rows(x, &[1, FusedModel::SIDE, FusedModel::SIDE], query)?;
        let model = self.models[query.step.min(self.models.len() - 1)];
        self.passes += labels.len() / model.factor();
        Ok(model.0.forward(std::slice::from_ref(x), &labels, query.times)?.to_dtype(x.dtype())?)
    }

    fn begin(&mut self, run: &Run<'_>) -> Result<()> {
        if run.calls == Calls::AcrossSteps {
            return Err(Error::incompatible(
                "FuseBatch cannot serve a batch whose rows are at different steps",
            ));
        }
        let steps = run.times.len();
        let planned = self.models.len();
        self.passes = 0;
        require(
            !self.scheduled || steps == planned,
            "the number of steps",
            steps,
            format_args!("the {planned} of the fusion schedule"),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trained::testing::{gap, normal};
    use crate::{Sampler, Solver};

    fn model(kind: Kind) -> Result<FusedModel> {
        FusedModel::new(&Part::built_in(kind)?)
    }

    #[test]
    fn the_shortest_steps_are_fused_most_and_ties_go_to_noise() -> Result<()> {
        assert_eq!(tiers(&Schedule::uniform(12)?), [0, 0, 0, 0, 0, 0, 1, 1, 1, 2, 2, 2]);
        assert_eq!(tiers(&Schedule::uniform(4)?.shifted(0.3)?), [2, 1, 0, 0]);
        Ok(())
    }

    #[test]
    fn passes_are_counted_and_a_schedule_of_single_samples_is_the_base_model() -> Result<()> {
        let one = model(Kind::FuseBatch1)?;
        let two = model(Kind::FuseBatch2)?;
        let four = model(Kind::FuseBatch4)?;
        let schedule = Schedule::uniform(40)?;
        let labels = [0, 1, 2, 3];
        let run = |mut fused: FuseBatch<'_>| {
            let outcome =
                Sampler::new(Solver::Euler, schedule.clone()).run(&mut fused, &normal(1, &[4, 1, 8, 8]));
            (outcome.unwrap().sample, fused.passes())
        };
        let (plain, passes) = run(FuseBatch::new(&one, &labels)?);
        assert_eq!(
            (passes, run(FuseBatch::scheduled([&four, &two, &one], &schedule, &labels)?).1),
            (160, 80)
        );
        assert_eq!(gap(&run(FuseBatch::scheduled([&one; 3], &schedule, &labels)?).0, &plain), 0.0);
        Ok(())
    }

    #[test]
    fn an_edit_reaches_its_own_group_only() -> Result<()> {
        let two = model(Kind::FuseBatch2)?;
        let run = |seed: u64| {
            let x = Tensor::cat(&[normal(1, &[3, 1, 8, 8]), normal(seed, &[1, 1, 8, 8])], 0)?;
            FuseBatch::new(&two, &[0; 4])?.predict(&x, &Query::new(&[0.5; 4], &[0, 1, 2, 3]))
        };
        let before = run(2)?;
        let after = run(3)?;
        assert_eq!(gap(&before.narrow(0, 0, 2)?, &after.narrow(0, 0, 2)?), 0.0);
        assert!(gap(&before.get(2)?, &after.get(2)?) > 0.0);
        Ok(())
    }
}
