//! What each kind of part adds to the loop: its stages and its loss.

mod accctr;
mod efficient_vdit;
mod free;
mod lora;
mod small;
mod token_cache;

use candle_core::Tensor;

use super::draws::Draws;
use super::pictures::Pictures;
use crate::error::{Error, Result};
use crate::models::class_model::ClassModel;
use crate::noise::Seed;
use crate::rows::scale_rows;
use crate::trained::accctr::Extractor;
use crate::trained::frozen::{TIME_BINS, sample_shape};
use crate::trained::params::{Params, Tensors};
use crate::trained::{
    Deblurrer, Drafter, FusedModel, Kind, LatentModel, PyramidModel, TimestepLora, TokenCache, VideoModel,
};

/// The frozen model that a part serves, and pictures like its own.
#[derive(Clone, Copy)]
pub(super) struct Base<'a> {
    pub model: &'a ClassModel,
    pub pictures: &'a Pictures,
}

impl Base<'_> {
    /// Pictures with their labels, of which some are dropped.
    fn labelled(self, count: usize, draws: &mut Draws) -> Result<(Tensor, Vec<usize>)> {
        let (pictures, labels) = self.pictures.draw(draws, count)?;
        Ok((pictures, draws.drop_labels(labels, 1, self.model.classes().len())))
    }

    /// One picture, its state at the model's `time`, and its label.
    fn noised(self, time: f64, draws: &mut Draws) -> Result<(Tensor, Tensor, usize)> {
        let (picture, labels) = self.labelled(1, draws)?;
        let state = between(&draws.normal_like(&picture)?, &picture, &[time])?;
        Ok((picture, state, labels[0]))
    }
}

pub(super) struct Stage {
    pub name: String,
    /// It trains the weights whose names start with this.
    pub trains: String,
    pub steps: usize,
    /// Adam's peak rate.
    pub rate: f64,
}

impl Stage {
    fn new(name: &str, trains: &str, steps: usize, rate: f64) -> Self {
        Self { name: name.into(), trains: trains.into(), steps, rate }
    }
}

pub(super) trait Recipe {
    /// The loss of a stage on a batch that it draws.
    fn loss(&mut self, stage: usize, params: &Params, draws: &mut Draws) -> Result<Tensor>;

    /// Tensors of the part that are set, not learned, when a stage ends.
    fn measure(&mut self, _stage: usize, _params: &Params, _draws: &mut Draws) -> Result<Tensors> {
        Ok(Tensors::new())
    }
}

/// Rivals have the steps that take about the same time as their method's.
pub(super) fn stages(kind: Kind, revision: u32) -> Vec<Stage> {
    let whole = |name, steps, rate| vec![Stage::new(name, "", steps, rate)];
    match kind {
        Kind::FuseBatch1 | Kind::FuseBatch2 | Kind::FuseBatch4 => whole("flow", 2000, 0.005),
        Kind::FuseBatchShallow => whole("flow", 3600, 0.005),
        Kind::Latent | Kind::FuseBatchLatent => {
            vec![
                Stage::new("autoencoder", "autoencoder.", 2000, 0.005),
                Stage::new("flow", "flow.", 2000, 0.005),
            ]
        }
        Kind::Pyramid => whole("flow", 1600, 0.005),
        Kind::PyramidFlat => whole("flow", 1450, 0.005),
        Kind::PyramidVideo => whole("flow", 1600, 0.005),
        Kind::Bridge => whole("bridge", 2000, 0.005),
        Kind::TokenCache => {
            vec![Stage::new("predictor", "predictor.", 600, 0.003), Stage::new("LoRA", "repair.", 800, 0.003)]
        }
        Kind::Free => vec![Stage::new("drafter", "drafter.", 2000, 0.003)],
        Kind::TimestepLora | Kind::PlainLora => lora::stages(kind, revision),
        Kind::AccCtr | Kind::AccCtrPlain | Kind::AccCtrStep => whole("extractor", 1000, 0.01),
        Kind::EfficientVdit => efficient_vdit::stages(),
    }
}

/// The newest plan of stages of a kind. A checkpoint goes on under the plan that it began with.
pub(super) fn revision(kind: Kind) -> u32 {
    u32::from(kind == Kind::TimestepLora)
}

/// Building a network from empty weights makes them.
pub(super) fn first_weights(kind: Kind, model: Option<&ClassModel>, seed: Seed) -> Result<Tensors> {
    if model.is_some() && !kind.needs_model() {
        return Err(Error::incompatible(format_args!(
            "the {kind} part is a whole model, and serves no other"
        )));
    }
    let params = Params::fresh(seed);
    let model = || model.ok_or_else(|| needs_model(kind));
    match kind {
        Kind::FuseBatch1 | Kind::FuseBatch2 | Kind::FuseBatch4 | Kind::FuseBatchShallow => {
            FusedModel::load(&params, kind).map(drop)
        }
        Kind::Latent | Kind::FuseBatchLatent => LatentModel::load(&params, kind).map(drop),
        Kind::Pyramid | Kind::PyramidFlat | Kind::PyramidVideo => PyramidModel::load(&params, kind).map(drop),
        Kind::Bridge => Deblurrer::load(&params).map(drop),
        Kind::TokenCache => TokenCache::load(&params, model()?).map(drop),
        Kind::Free => Drafter::load(&params, model()?).map(drop),
        Kind::TimestepLora | Kind::PlainLora => TimestepLora::load(&params, kind, model()?).map(drop),
        Kind::AccCtr | Kind::AccCtrPlain | Kind::AccCtrStep => {
            model().and_then(|_| Extractor::load(&params)).map(drop)
        }
        Kind::EfficientVdit => {
            efficient_vdit::MODELS.iter().try_for_each(|&model| VideoModel::load(&params, model).map(drop))
        }
    }?;
    Ok(params.tensors())
}

pub(super) fn of<'a>(
    kind: Kind,
    base: Option<Base<'a>>,
    seed: Seed,
    stages: &[Stage],
) -> Result<Box<dyn Recipe + 'a>> {
    let base = || {
        let base = base.ok_or_else(|| needs_model(kind))?;
        base.pictures.check(sample_shape(base.model), base.model.classes().len()).map(|()| base)
    };
    Ok(match kind {
        Kind::FuseBatch1 | Kind::FuseBatch2 | Kind::FuseBatch4 | Kind::FuseBatchShallow => {
            Box::new(small::Fused(kind))
        }
        Kind::Latent | Kind::FuseBatchLatent => Box::new(small::Latent(kind)),
        Kind::Pyramid | Kind::PyramidFlat | Kind::PyramidVideo => Box::new(small::Pyramidal(kind)),
        Kind::Bridge => Box::new(small::Deblurring),
        Kind::EfficientVdit => Box::new(efficient_vdit::Distilling),
        Kind::TokenCache => Box::new(token_cache::Gating::new(base()?, seed, stages)),
        Kind::Free => Box::new(free::Drafting::new(base()?, seed, stages[0].steps)),
        Kind::TimestepLora | Kind::PlainLora => Box::new(lora::Outlining { base: base()?, kind }),
        Kind::AccCtr | Kind::AccCtrPlain | Kind::AccCtrStep => {
            Box::new(accctr::Extracting::new(base()?, kind, seed, stages[0].steps))
        }
    })
}

fn needs_model(kind: Kind) -> Error {
    Error::incompatible(format_args!("the {kind} part serves a frozen model, and none was given"))
}

/// Each row of `from`, moved its own share of the way to `to`.
fn between(from: &Tensor, to: &Tensor, shares: &[f64]) -> Result<Tensor> {
    Ok((from + scale_rows(&(to - from)?, shares.iter().copied())?)?)
}

fn mean_square_error(found: &Tensor, expected: &Tensor) -> Result<Tensor> {
    Ok((found - expected)?.sqr()?.mean_all()?)
}

/// One tensor of each example, as a batch.
fn joined<T>(examples: &[T], tensor: impl Fn(&T) -> &Tensor) -> Result<Tensor> {
    Ok(Tensor::cat(&examples.iter().map(tensor).collect::<Vec<_>>(), 0)?)
}

/// A constant with a value for the middle of each bin of time.
fn curve(name: &str, value: impl FnMut(f64) -> Result<Tensor>) -> Result<Tensors> {
    let values = (0..TIME_BINS).map(|bin| (bin as f64 + 0.5) / TIME_BINS as f64).map(value);
    Ok(Tensors::from([(name.to_owned(), Tensor::stack(&values.collect::<Result<Vec<_>>>()?, 0)?)]))
}
