//! The one loop that trains every [`Part`]: seeded, on the CPU, with atomic checkpoints and resume.
//!
//! ```
//! use std::ops::ControlFlow;
//!
//! use dit_kernels_diffusion::trained::{Deblurrer, Kind};
//! use dit_kernels_diffusion::training::Training;
//!
//! let part = Training::new(Kind::Bridge).steps(2).run(&mut |_| ControlFlow::Continue(()))?;
//! let model = Deblurrer::new(&part.expect("nothing stopped it"))?;
//! # Ok::<(), dit_kernels_diffusion::Error>(())
//! ```

mod draws;
mod optimiser;
mod pictures;
mod recipes;

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use candle_core::{DType, Tensor, Var};

use self::draws::{Draws, Use};
use self::optimiser::{Optimiser, rate_factor};
pub use self::pictures::Pictures;
use self::recipes::{Base, Recipe, Stage};
use crate::error::{Error, Result, require};
use crate::models::class_model::ClassModel;
use crate::noise::Seed;
use crate::rows::add_scaled;
use crate::trained::params::{Params, Tensors};
use crate::trained::part::Record;
use crate::trained::{Kind, Part};

const MOST_STEPS: usize = 100_000_000;

/// The settings of a training run.
#[derive(Clone)]
pub struct Training<'a> {
    kind: Kind,
    base: Option<Base<'a>>,
    steps: Option<usize>,
    seed: Seed,
    checkpoint: Option<(PathBuf, Duration)>,
}

/// What an observer is told. A part is trained in stages, each with its own weights and loss.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Progress<'a> {
    /// The run goes on from a checkpoint, with this many steps done.
    Resumed(usize),
    /// A stage begins.
    Began {
        /// The stage's name.
        stage: &'a str,
        /// The stage's loss on one fixed batch.
        loss: f32,
    },
    /// A step is done.
    Stepped {
        /// The steps done, in all stages.
        done: usize,
        /// The steps of all stages.
        steps: usize,
        /// The loss on this step's batch.
        loss: f32,
    },
    /// A stage has ended.
    Ended {
        /// The stage's name.
        stage: &'a str,
        /// The stage's loss on the same fixed batch.
        loss: f32,
    },
}

/// All that a checkpoint holds.
struct State {
    weights: Tensors,
    optimiser: Optimiser,
    done: usize,
}

impl<'a> Training<'a> {
    /// With the settings of the built-in part, and no checkpoints.
    pub fn new(kind: Kind) -> Self {
        Self { kind, base: None, steps: None, seed: Seed(0), checkpoint: None }
    }

    /// Sets the frozen model that the part serves, and pictures like those that it draws.
    pub fn model(self, model: &'a ClassModel, pictures: &'a Pictures) -> Self {
        Self { base: Some(Base { model, pictures }), ..self }
    }

    /// Sets the number of steps, which the stages share in their usual proportions. Each takes at least one.
    pub fn steps(self, steps: usize) -> Self {
        Self { steps: Some(steps), ..self }
    }

    /// Sets the seed of the first weights and of every batch.
    pub fn seed(self, seed: Seed) -> Self {
        Self { seed, ..self }
    }

    /// Saves the run to `path` at this `interval`, and goes on from there if the file exists.
    pub fn checkpoint(self, path: impl AsRef<Path>, interval: Duration) -> Self {
        Self { checkpoint: Some((path.as_ref().to_owned(), interval)), ..self }
    }

    /// The weights that a run starts from, for `model` if the kind needs one.
    pub fn untrained(kind: Kind, model: Option<&ClassModel>, seed: Seed) -> Result<Part> {
        let record = Record::new(kind, model.map(ClassModel::fingerprint).transpose()?, seed.0, 0, None);
        Ok(Part::new(kind, record, recipes::first_weights(kind, model, seed)?))
    }

    /// Trains. If the observer breaks after a step, the checkpoint is saved and there is no part.
    pub fn run(&self, observer: &mut dyn FnMut(Progress<'_>) -> ControlFlow<()>) -> Result<Option<Part>> {
        let model = self.base.map(|base| base.model);
        let weights = recipes::first_weights(self.kind, model, self.seed)?;
        let revision = self.revision()?;
        let stages = self.stages(revision)?;
        let steps = stages.iter().map(|stage| stage.steps).sum();
        let mut recipe = recipes::of(self.kind, self.base, self.seed, &stages)?;
        let pictures = self.base.and_then(|base| base.pictures.checksum());
        let mut record = Record::new(
            self.kind,
            model.map(ClassModel::fingerprint).transpose()?,
            self.seed.0,
            steps,
            pictures,
        );
        record.revision = revision;
        let mut state = self.resume(&record, weights)?;
        if state.done > 0 {
            let _ = observer(Progress::Resumed(state.done));
        }
        let mut first = 0;
        let mut saved = Instant::now();
        for (index, stage) in stages.iter().enumerate() {
            let probe = |recipe: &mut dyn Recipe, weights: &Tensors| {
                let mut draws = Draws::new(self.seed, Use::Probe, 0);
                Ok::<_, Error>(
                    recipe.loss(index, &Params::of(weights.clone()), &mut draws)?.to_scalar::<f32>()?,
                )
            };
            if state.done == first {
                let _ = observer(Progress::Began {
                    stage: &stage.name,
                    loss: probe(&mut *recipe, &state.weights)?,
                });
            }
            while state.done < first + stage.steps {
                let step = state.done - first;
                let loss =
                    self.step(&mut state, stage, step, |params, draws| recipe.loss(index, params, draws))?;
                if step + 1 == stage.steps {
                    let _ = observer(Progress::Ended {
                        stage: &stage.name,
                        loss: probe(&mut *recipe, &state.weights)?,
                    });
                    let mut draws = Draws::new(self.seed, Use::Measurement, index);
                    state.weights.extend(recipe.measure(
                        index,
                        &Params::of(state.weights.clone()),
                        &mut draws,
                    )?);
                    state.optimiser = Optimiser::default();
                }
                let stop = observer(Progress::Stepped { done: state.done, steps, loss }).is_break();
                if let Some((path, _)) =
                    self.checkpoint.as_ref().filter(|(_, interval)| stop || saved.elapsed() >= *interval)
                {
                    self.save(path, &record, &state)?;
                    saved = Instant::now();
                }
                if stop {
                    return Ok(None);
                }
            }
            first += stage.steps;
        }
        Ok(Some(Part::new(self.kind, record, state.weights)))
    }

    fn stages(&self, revision: u32) -> Result<Vec<Stage>> {
        let mut stages = recipes::stages(self.kind, revision);
        if let Some(steps) = self.steps {
            require(
                (1..=MOST_STEPS).contains(&steps),
                "the number of steps",
                steps,
                format_args!("1 to {MOST_STEPS}"),
            )?;
            let (usual, mut reached): (usize, usize) = (stages.iter().map(|stage| stage.steps).sum(), 0);
            for stage in &mut stages {
                let before = reached * steps / usual;
                reached += stage.steps;
                stage.steps = (reached * steps / usual - before).max(1);
            }
        }
        Ok(stages)
    }

    /// The plan of stages: the checkpoint's if there is one, and else the newest.
    fn revision(&self) -> Result<u32> {
        let newest = recipes::revision(self.kind);
        match &self.checkpoint {
            Some((path, _)) if path.exists() => Ok(Part::open(path)?.record.revision.min(newest)),
            _ => Ok(newest),
        }
    }

    /// Takes `step` of `stage`, and returns its loss.
    fn step(
        &self,
        state: &mut State,
        stage: &Stage,
        step: usize,
        loss: impl FnOnce(&Params, &mut Draws) -> Result<Tensor>,
    ) -> Result<f32> {
        let mut tracked = state.weights.clone();
        for (_, weight) in tracked.iter_mut().filter(|(name, _)| name.starts_with(&stage.trains)) {
            *weight = Var::from_tensor(weight)?.into_inner();
        }
        let loss = loss(&Params::of(tracked.clone()), &mut Draws::new(self.seed, Use::Step, state.done))?;
        let value = loss.to_scalar::<f32>()?;
        if !value.is_finite() {
            return Err(Error::NonFinite { step: state.done });
        }
        let gradients = loss.backward()?;
        let rate = stage.rate * rate_factor(step, stage.steps);
        for (name, weight) in tracked.into_iter().filter(|(_, weight)| weight.is_variable()) {
            if let Some(gradient) = gradients.get(&weight) {
                let direction = state.optimiser.direction(&name, &gradient.detach(), step)?;
                state.weights.insert(name, add_scaled(&weight.detach(), -rate, &direction)?);
            }
        }
        state.done += 1;
        Ok(value)
    }

    fn save(&self, path: &Path, record: &Record, state: &State) -> Result<()> {
        let tensors = state.weights.clone().into_iter().chain(state.optimiser.moments.clone()).collect();
        let mut checkpoint = Part::new(self.kind, record.clone(), tensors);
        checkpoint.record.done = Some(state.done);
        checkpoint.write(path, DType::F32)
    }

    fn resume(&self, record: &Record, weights: Tensors) -> Result<State> {
        let Some((path, _)) = self.checkpoint.as_ref().filter(|(path, _)| path.exists()) else {
            return Ok(State { weights, optimiser: Optimiser::default(), done: 0 });
        };
        let mut checkpoint = Part::open(path)?;
        let done = checkpoint
            .record
            .done
            .take()
            .ok_or_else(|| Error::file(path, "a finished part, not a checkpoint"))?;
        if checkpoint.record != *record {
            let found = checkpoint.record.describe();
            let asked = record.describe();
            return Err(Error::file(
                path,
                format_args!("a checkpoint of another run ({found}; this one is {asked})"),
            ));
        }
        let (moments, weights) =
            checkpoint.tensors.into_iter().partition(|(name, _)| name.starts_with(optimiser::PREFIX));
        Ok(State { weights, optimiser: Optimiser { moments }, done })
    }
}
