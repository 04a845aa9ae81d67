//! Runs of the trained methods and their measures of quality, which the tables and the tests share.

use anyhow::Result;
use candle_core::{Device, Tensor};
use cpu_time::ProcessTime;
use dit_kernels_diffusion::trained::{
    AccCtr, Caching, Deblurrer, Distillation, Drafter, Extractor, Free, FuseBatch, FusedModel, Kind,
    LatentModel, Part, PyramidModel, PyramidSampler, Speculation, TimestepLora, TokenCache, VideoModel,
    edges, outlines,
};
use dit_kernels_diffusion::training::Training;
use dit_kernels_diffusion::{
    Autoencoder, ClassModel, Denoiser, Guidance, Outcome, Sampler, Schedule, Seed, Solver, flow_matching_loss,
};

pub const SEED: Seed = Seed(11);
pub const STEPS: usize = 20;
pub const GUIDANCE: f64 = 2.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Weights {
    Trained,
    Untrained,
    /// The parts that release 0.1 had built in, for the kinds that have since been trained anew.
    Released,
}

impl Weights {
    pub fn part(self, kind: Kind, model: Option<&ClassModel>) -> Result<Part> {
        Ok(match self {
            Self::Trained => Part::built_in(kind)?,
            Self::Untrained => Training::untrained(kind, model, Seed(0))?,
            Self::Released => Part::open(released_path(kind))?,
        })
    }
}

pub fn released_path(kind: Kind) -> String {
    format!("{}/tests/trained/released/{kind}.safetensors", env!("CARGO_MANIFEST_DIR"))
}

/// A solver and its number of even steps.
pub type Steps = (Solver, usize);

pub struct Trial {
    /// Clamped to −1..1.
    pub pictures: Tensor,
    /// For each picture, in whole passes of the model.
    pub evaluations: f64,
    /// The processor's time, which other programs hardly disturb.
    pub seconds: f64,
}

pub fn timed(run: impl FnOnce() -> Result<(Tensor, f64)>) -> Result<Trial> {
    let started = ProcessTime::now();
    let (pictures, evaluations) = run()?;
    Ok(Trial { seconds: started.elapsed().as_secs_f64(), pictures: pictures.clamp(-1.0, 1.0)?, evaluations })
}

pub fn counted(outcome: Outcome) -> (Tensor, f64) {
    (outcome.sample, outcome.evaluations)
}

pub fn noise(count: usize, side: usize) -> Result<Tensor> {
    Ok(SEED.start(&[count, 1, side, side], &Device::Cpu)?)
}

pub fn solve(
    model: &mut dyn Denoiser,
    start: &Tensor,
    (solver, steps): Steps,
    guidance: f64,
) -> Result<Outcome> {
    Ok(Sampler::new(solver, Schedule::uniform(steps)?)
        .guidance(Guidance::ClassifierFree(guidance))
        .run(model, start)?)
}

/// The root-mean-square difference of each picture, averaged over the batch.
pub fn distance(a: &Tensor, b: &Tensor) -> Result<f32> {
    Ok((a - b)?.flatten_from(1)?.sqr()?.mean(1)?.sqrt()?.mean(0)?.to_scalar()?)
}

/// The sliced 2-Wasserstein distance between two batches of equal size, over 512 directions.
pub fn sliced_wasserstein(a: &Tensor, b: &Tensor) -> Result<f32> {
    let directions = Seed(5).start(&[512, a.elem_count() / a.dim(0)?], &Device::Cpu)?;
    let directions = directions.broadcast_div(&directions.sqr()?.sum_keepdim(1)?.sqrt()?)?;
    let sorted = |x: &Tensor| {
        Ok::<_, anyhow::Error>(directions.matmul(&x.flatten_from(1)?.t()?)?.sort_last_dim(true)?.0)
    };
    Ok((sorted(a)? - sorted(b)?)?.sqr()?.mean_all()?.sqrt()?.to_scalar()?)
}

/// With one kind at every step, or with three on the fusion schedule.
pub fn fused(
    weights: Weights,
    kinds: &[Kind],
    labels: &[usize],
    steps: Steps,
    start: &Tensor,
) -> Result<Trial> {
    let models = kinds
        .iter()
        .map(|&kind| Ok(FusedModel::new(&weights.part(kind, None)?)?))
        .collect::<Result<Vec<_>>>()?;
    let mut batch = match &models[..] {
        [four, two, one] => FuseBatch::scheduled([four, two, one], &Schedule::uniform(steps.1)?, labels)?,
        _ => FuseBatch::new(&models[0], labels)?,
    };
    timed(|| Ok((solve(&mut batch, start, steps, 1.0)?.sample, batch.passes() as f64 / labels.len() as f64)))
}

pub fn latent(weights: Weights, kind: Kind, labels: &[usize], steps: Steps) -> Result<Trial> {
    let model = LatentModel::new(&weights.part(kind, None)?)?;
    let start = SEED.start(&model.latent_shape(labels.len() / model.factor()), &Device::Cpu)?;
    timed(|| {
        let outcome = solve(&mut model.denoiser(labels)?, &start, steps, 1.0)?;
        Ok((model.decode(&outcome.sample)?, outcome.evaluations / model.factor() as f64))
    })
}

pub fn pyramid(weights: Weights, kind: Kind, labels: &[usize], sampler: PyramidSampler) -> Result<Trial> {
    let model = PyramidModel::new(&weights.part(kind, None)?)?;
    timed(|| Ok(counted(model.pictures(labels, &sampler)?)))
}

/// Videos of four frames. Without `history`, each frame is drawn as if it were the first.
pub fn videos(weights: Weights, count: usize, history: bool) -> Result<Trial> {
    let model = PyramidModel::new(&weights.part(Kind::PyramidVideo, None)?)?;
    let sampler = PyramidSampler::new(6, SEED);
    let runs = if history { 1 } else { PyramidModel::FRAMES };
    timed(|| {
        let outcome = model.videos(count * runs, PyramidModel::FRAMES / runs, &sampler)?;
        Ok((
            outcome.sample.reshape((count, (), PyramidModel::SIDE, PyramidModel::SIDE))?,
            outcome.evaluations * runs as f64,
        ))
    })
}

/// Videos from one of Efficient-vDiT's models, and the share of attention that it keeps.
pub fn distilled(
    weights: Weights,
    distillation: Distillation,
    count: usize,
    steps: Steps,
) -> Result<(Trial, f32)> {
    let mut model = VideoModel::new(&weights.part(Kind::EfficientVdit, None)?, distillation)?;
    let start = SEED.start(&[count, VideoModel::FRAMES, VideoModel::SIDE, VideoModel::SIDE], &Device::Cpu)?;
    Ok((timed(|| Ok(counted(solve(&mut model, &start, steps, 1.0)?)))?, model.density()? as f32))
}

/// The mean length, in pixels, of the first and the second difference of each video's centre of brightness.
pub fn speed_and_acceleration(videos: &Tensor) -> Result<[f32; 2]> {
    let ink = (videos + 1.0)?.sqr()?;
    let places = Tensor::arange(0.0, videos.dim(3)? as f32, &Device::Cpu)?;
    let centre = |across: usize| ink.sum(across)?.broadcast_mul(&places)?.sum(2)? / ink.sum((2, 3))?;
    let difference = |x: &Tensor| x.narrow(1, 1, x.dim(1)? - 1)? - x.narrow(1, 0, x.dim(1)? - 1)?;
    let velocity = difference(&Tensor::stack(&[centre(2)?, centre(3)?], 2)?)?;
    let length = |x: &Tensor| x.sqr()?.sum(2)?.sqrt()?.mean_all()?.to_scalar();
    Ok([length(&velocity)?, length(&difference(&velocity)?)?])
}

pub fn bridge(weights: Weights, blurred: &Tensor, (solver, steps): Steps, seed: Seed) -> Result<Trial> {
    let model = Deblurrer::new(&weights.part(Kind::Bridge, None)?)?;
    let sampler = Sampler::new(solver, Schedule::uniform(steps)?).noise(seed);
    timed(|| Ok(counted(sampler.run(&mut model.denoiser(blurred)?, blurred)?)))
}

/// The built-in model, with a label and noise for each sample.
pub struct Clothes {
    pub model: ClassModel,
    pub labels: Vec<usize>,
    pub start: Tensor,
}

impl Clothes {
    pub fn new(labels: Vec<usize>) -> Result<Self> {
        Ok(Self { model: ClassModel::demo(&Device::Cpu)?, start: noise(labels.len(), 28)?, labels })
    }

    pub fn part(&self, weights: Weights, kind: Kind) -> Result<Part> {
        weights.part(kind, Some(&self.model))
    }

    pub fn plain(&self, steps: Steps) -> Result<Trial> {
        timed(|| Ok(counted(solve(&mut self.model.runner(&self.labels)?, &self.start, steps, GUIDANCE)?)))
    }

    pub fn cached(&self, weights: Weights, caching: Caching) -> Result<Trial> {
        let cache = TokenCache::new(&self.part(weights, Kind::TokenCache)?, &self.model)?;
        let mut denoiser = cache.denoiser(&self.labels, caching)?;
        timed(|| {
            let outcome = solve(&mut denoiser, &self.start, (Solver::Euler, STEPS), GUIDANCE)?;
            Ok((outcome.sample, outcome.evaluations * denoiser.share_of_work()))
        })
    }

    pub fn speculate(&self, drafter: &Drafter<'_>, free: &Free) -> Result<Speculation> {
        let (mut target, mut guesser) = drafter.denoisers(&self.labels)?;
        Ok(free.run(&mut target, &mut guesser, &self.start)?)
    }

    pub fn outlined(&self, lora: &TimestepLora<'_>, steps: usize) -> Result<Trial> {
        timed(|| {
            Ok(counted(solve(
                &mut lora.denoiser(&self.labels)?,
                &self.start,
                (Solver::Euler, steps),
                GUIDANCE,
            )?))
        })
    }

    /// The flow-matching loss on the outlines of `pictures`, at levels spread over a range.
    pub fn outline_loss(
        &self,
        lora: &TimestepLora<'_>,
        pictures: &Tensor,
        [low, high]: [f64; 2],
    ) -> Result<f64> {
        let count = self.labels.len() as f64;
        let levels: Vec<f64> =
            (0..self.labels.len()).map(|row| low + (high - low) * (row as f64 + 0.5) / count).collect();
        let losses = flow_matching_loss(
            &mut lora.denoiser(&self.labels)?,
            &outlines(pictures)?,
            &self.start,
            &levels,
        )?;
        Ok(losses.iter().sum::<f64>() / count)
    }

    /// A run towards the edges of `pictures`, and its distance from them by the true edge operator.
    pub fn steered(
        &self,
        weights: Weights,
        kind: Kind,
        settings: &AccCtr,
        pictures: &Tensor,
    ) -> Result<(Trial, f32)> {
        let extractor = Extractor::new(&self.part(weights, kind)?, &self.model)?;
        let condition = edges(pictures)?;
        let trial = timed(|| {
            Ok(counted(settings.run(
                &mut self.model.runner(&self.labels)?,
                &extractor,
                &condition,
                &self.start,
            )?))
        })?;
        let error = distance(&edges(&trial.pictures)?, &condition)?;
        Ok((trial, error))
    }
}
