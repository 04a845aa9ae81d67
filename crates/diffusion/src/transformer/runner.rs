//! A transformer as a denoiser, with state for each guidance branch.

use std::collections::HashMap;

use candle_core::Tensor;

use super::attention::{SelfAttention, Site};
use super::layer_attention::LayerMemory;
use super::pass::{Cache, Pass, Policy, Setup};
use super::prompt::Prompt;
use super::rotary::RopeScaling;
use super::stages::Transformer;
use crate::denoiser::{Branch, Calls, Denoiser, Query, Run};
use crate::error::{Error, Result, require};
use crate::noise::Seed;
use crate::process::Convention;

/// A transformer with its prompts, attention methods and caches: what a [`Sampler`](crate::Sampler) runs.
///
/// Its prompts are fixed, and every run and every change of shape empties its caches.
pub struct Runner<'a> {
    setup: Setup<'a>,
    conditional: Prompt,
    unconditional: Option<Prompt>,
    policy: Option<Box<dyn Policy + 'a>>,
    /// The times and calls of the present run.
    run: Option<(Vec<f64>, Calls)>,
    memories: HashMap<Branch, Memory>,
}

/// All that one branch carries from call to call, with the batch that it is valid for.
struct Memory {
    shape: Vec<usize>,
    samples: Vec<usize>,
    cache: Option<Box<dyn Cache>>,
    layers: Vec<LayerMemory>,
}

impl<'a> Runner<'a> {
    /// A runner with dense attention, no caches, and no unconditional branch.
    pub fn new(model: &'a dyn Transformer, prompt: Prompt) -> Self {
        Self {
            setup: Setup {
                model,
                attention: Box::new(|_| SelfAttention::default()),
                scaling: RopeScaling::None,
                jitter: None,
            },
            conditional: prompt,
            unconditional: None,
            policy: None,
            run: None,
            memories: HashMap::new(),
        }
    }

    /// Sets the empty or negative prompt, which guidance needs.
    pub fn unconditional(self, prompt: Prompt) -> Self {
        Self { unconditional: Some(prompt), ..self }.without_memories()
    }

    /// Chooses the self-attention of each layer and step.
    pub fn attention(mut self, choose: impl Fn(Site) -> SelfAttention + 'a) -> Self {
        self.setup.attention = Box::new(choose);
        self.without_memories()
    }

    /// Sets how positions are scaled on a canvas larger than the model's own.
    pub fn rope_scaling(mut self, scaling: RopeScaling) -> Self {
        self.setup.scaling = scaling;
        self.without_memories()
    }

    /// Shifts the patches of neighbourhood patch attention (NPA) at random in every layer and step, which hides
    /// their seams.
    pub fn jitter(mut self, seed: Seed) -> Self {
        self.setup.jitter = Some(seed);
        self.without_memories()
    }

    /// Lets `policy` decide which stages run at each step.
    pub fn policy(self, policy: impl Policy + 'a) -> Self {
        Self { policy: Some(Box::new(policy)), ..self }.without_memories()
    }

    fn without_memories(self) -> Self {
        Self { memories: HashMap::new(), ..self }
    }

    fn empty_cache(&self) -> Result<Option<Box<dyn Cache>>> {
        let Some(policy) = &self.policy else { return Ok(None) };
        let (times, calls) =
            self.run.as_ref().ok_or_else(|| Error::incompatible("a policy needs a run to have begun"))?;
        policy.start(&Run { times, calls: *calls }, self.setup.model.geometry()).map(Some)
    }

    /// Takes out the memory of the query's branch, or makes an empty one if that was of another batch.
    fn take_memory(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Memory> {
        match self.memories.remove(&query.branch) {
            Some(memory) if memory.shape == x.dims() && memory.samples == query.samples => Ok(memory),
            _ => Ok(Memory {
                shape: x.dims().to_vec(),
                samples: query.samples.to_vec(),
                cache: self.empty_cache()?,
                layers: (0..self.setup.model.geometry().blocks).map(|_| LayerMemory::default()).collect(),
            }),
        }
    }

    fn prompt(&self, branch: Branch) -> Result<&Prompt> {
        let missing = || Error::incompatible("guidance needs an unconditional prompt, and none was given");
        match branch {
            Branch::Conditional => Ok(&self.conditional),
            Branch::Unconditional => self.unconditional.as_ref().ok_or_else(missing),
        }
    }
}

impl Denoiser for Runner<'_> {
    fn convention(&self) -> Convention {
        self.setup.model.convention()
    }

    fn predict(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Tensor> {
        let grid = self.setup.model.geometry().grid(x.dims())?;
        let rows = x.dim(0)?;
        let counts = [query.times.len(), query.samples.len()];
        let expected = format_args!("one of each for the {rows} rows, and at least one row");
        require(
            rows > 0 && counts == [rows; 2],
            "the count of times and samples",
            format_args!("{counts:?}"),
            expected,
        )?;
        if let Some((times, _)) = self.run.as_ref().filter(|_| self.policy.is_some()) {
            require(query.step < times.len(), "the step", query.step, "one of the run's")?;
        }
        let prompt = self.prompt(query.branch)?.select(query.samples)?;
        let mut memory = self.take_memory(x, query)?;
        let mut pass = Pass::new(&self.setup, &mut memory.layers, prompt, query.times, grid, query.step)?;
        let output = match &mut memory.cache {
            Some(cache) => cache.forward(&mut pass, x)?,
            None => pass.whole(x)?,
        };
        self.memories.insert(query.branch, memory);
        Ok(output.to_dtype(x.dtype())?)
    }

    fn begin(&mut self, run: &Run<'_>) -> Result<()> {
        self.memories.clear();
        self.run = Some((run.times.to_vec(), run.calls));
        let mut has_windows = false;
        for layer in 0..self.setup.model.geometry().blocks {
            let choices: Vec<_> =
                (0..run.times.len()).map(|step| (self.setup.attention)(Site { layer, step })).collect();
            let batched = self.policy.as_ref().is_some_and(|policy| policy.batches_steps_in(layer));
            SelfAttention::check(&choices, if batched { Calls::AcrossSteps } else { run.calls })?;
            has_windows |= choices.iter().any(SelfAttention::has_windows);
        }
        if self.setup.jitter.is_some() && !has_windows {
            return Err(Error::incompatible("jitter moves the patches of NPA, which no layer uses"));
        }
        self.empty_cache().map(drop)
    }
}
