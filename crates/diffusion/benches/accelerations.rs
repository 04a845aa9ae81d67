//! Error against work for the methods that reuse earlier steps, on the built-in model. Rewrites a table in the docs.

mod common;
#[path = "common/demo.rs"]
mod demo;

use anyhow::Result;
use candle_core::Device;
use dit_kernels_diffusion::{
    ClassModel, EncoderPropagation, Guidance, Seed, Solver, TortoiseHare, TraCache, Transformer,
};

use crate::common::Arena;

const STEPS: usize = 30;

fn main() -> Result<()> {
    let model = ClassModel::demo(&Device::Cpu)?;
    let arena = Arena::new(demo::task(&model, Seed(1))?);
    let euler = arena.sampler(Solver::Euler, STEPS)?;
    let full = arena.plain(Solver::Euler, STEPS)?;
    let mut trials = vec![("none".to_owned(), full.clone())];
    let mut add = |flags: &str, sampler, runner| {
        let trial = arena.run(sampler, runner)?;
        trials.push((format!("`{flags}` ({:.4})", trial.distance(&full)?), trial));
        anyhow::Ok(())
    };

    let mut literal = TraCache::new(3, 1);
    literal.output_only = true;
    for (flags, policy) in [
        ("--tracache 2", TraCache::new(2, 1)),
        ("--tracache 3", TraCache::new(3, 1)),
        ("--tracache 3 --tracache-degree 0", TraCache::new(3, 0)),
        ("--tracache 3 --tracache-degree 2", TraCache::new(3, 2)),
        ("--tracache 3 --tracache-output", literal),
        ("--tracache 4", TraCache::new(4, 1)),
        ("--tracache 6", TraCache::new(6, 1)),
    ] {
        add(flags, &euler, arena.runner().policy(policy))?;
    }
    let tortoise = TortoiseHare::new(euler.schedule(), arena.task.guidance, vec![0, 3, 6, 9, 15, 21])?;
    let leaping = euler.clone().guidance(Guidance::TortoiseHare(tortoise));
    add("--tracache 3 --thg-steps 0,3,6,9,15,21", &leaping, arena.runner().policy(TraCache::new(3, 1)))?;

    let propagation = EncoderPropagation::published(model.transformer().geometry().blocks, STEPS);
    let injecting = euler.clone().prior_injection(0.003, 0.5);
    add("--propagate", &euler, arena.runner().policy(propagation.clone()))?;
    add("--propagate --inject-prior", &injecting, arena.runner().policy(propagation))?;
    arena.table(&trials)?.publish("accelerations.md", "accelerations")
}
