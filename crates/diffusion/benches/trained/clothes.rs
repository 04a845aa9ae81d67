//! The tables of the methods on the built-in model. Some need Fashion-MNIST's held-out pictures.

use anyhow::Result;
use candle_core::Tensor;
use cpu_time::ProcessTime;
use dit_kernels_diffusion::trained::{
    AccCtr, Caching, Drafter, Free, Kind, Reprojection, TimestepLora, TokenChoice,
};
use dit_kernels_diffusion::training::Pictures;
use dit_kernels_diffusion::{Schedule, Seed, Solver, TraCache};

use crate::table::Table;
use crate::trials::Weights::{Released, Trained, Untrained};
use crate::trials::{Clothes, GUIDANCE, SEED, STEPS, Trial, distance, solve, timed};
use crate::{nearest, row, table_of};

fn held_out(count: usize) -> Result<(Tensor, Vec<usize>)> {
    Ok(Pictures::test_set(Pictures::FASHION_MNIST)?.sample(Seed(1), count)?)
}

pub fn token_cache() -> Result<Table> {
    let clothes = Clothes::new(vec![0, 1, 3, 5, 7, 8])?;
    let full = clothes.plain((Solver::Euler, STEPS))?;
    let mut table = table_of(&["error"]);
    let mut add = |name: &str, trial: &Trial| {
        row(&mut table, name, &[distance(&trial.pictures, &full.pictures)?], Some(trial));
        anyhow::Ok(())
    };
    add("no cache", &full)?;
    for reuse in [0.9, 0.5] {
        let run = |weights, choice, repair| {
            let mut caching = Caching::default();
            caching.reuse = reuse;
            caching.choice = choice;
            caching.repair = repair;
            clothes.cached(weights, caching)
        };
        let learned = run(Trained, TokenChoice::Learned, true)?;
        add(&format!("**TokenCache, reuse {reuse}**"), &learned)?;
        add("without the LoRA", &run(Trained, TokenChoice::Learned, false)?)?;
        add("that, with a predictor blind to the cache", &run(Released, TokenChoice::Learned, false)?)?;
        add("that, with random tokens", &run(Trained, TokenChoice::Random, false)?)?;
        add("that, with an oracle's tokens", &run(Trained, TokenChoice::Oracle, false)?)?;
        let steps = (learned.evaluations / 2.0) as usize;
        add(&format!("rival: {steps} Euler steps"), &clothes.plain((Solver::Euler, steps))?)?;
    }
    let mut forecasting = clothes.model.runner(&clothes.labels)?.policy(TraCache::new(2, 1));
    // Both branches run their blocks on every other step.
    let trial = timed(|| {
        Ok((solve(&mut forecasting, &clothes.start, (Solver::Euler, STEPS), GUIDANCE)?.sample, STEPS as f64))
    })?;
    add("rival: TraCache at interval 2", &trial)?;
    Ok(table)
}

pub fn free() -> Result<Table> {
    let clothes = Clothes::new(vec![0, 7, 8])?;
    let schedule = Schedule::uniform(100)?;
    let mut table =
        Table::new(&["run", "drafts", "kept", "steps a round", "passes", "of the drafter", "ms a sample"]);
    let drafter =
        |weights| Ok::<_, anyhow::Error>(Drafter::new(&clothes.part(weights, Kind::Free)?, &clothes.model)?);
    let trained = drafter(Trained)?;
    let untrained = drafter(Untrained)?;
    let repeating = Drafter::repeating(&clothes.model);
    for (name, drafter, drafts, relaxed) in [
        ("plain DDPM", &repeating, 0, false),
        ("FREE", &trained, 2, false),
        ("FREE", &trained, 4, false),
        ("FREE", &trained, 8, false),
        ("FREE, relaxed (biased)", &trained, 4, true),
        ("rival: repeat the last prediction", &repeating, 4, false),
        ("FREE, untrained", &untrained, 4, false),
    ] {
        let mut free = Free::new(schedule.clone(), SEED);
        free.drafts = drafts;
        free.relaxation = relaxed.then(|| drafter.relaxation(&schedule));
        let started = ProcessTime::now();
        let run = clothes.speculate(drafter, &free)?;
        let milliseconds = 1e3 * started.elapsed().as_secs_f64() / clothes.labels.len() as f64;
        let kept = 100.0 * run.acceptance;
        let stride = schedule.steps() as f64 / run.rounds;
        let target = run.evaluations;
        let drafted = run.drafter_evaluations;
        table.line(&format!("| {name} | {drafts} | {kept:.0}% | {stride:.2} | {target:.0} | {drafted:.0} | {milliseconds:.0} |"));
    }
    Ok(table)
}

pub fn lora() -> Result<Table> {
    let (pictures, labels) = held_out(64)?;
    let many = Clothes::new(labels)?;
    let few = Clothes::new(vec![0, 7])?;
    let mut table = table_of(&["0 to ¼", "¼ to ½", "½ to ¾", "¾ to 1", "mean"]);
    for (name, weights, kind, routed) in [
        ("**TimeStep Master**, 720 updates a core expert", Trained, Kind::TimestepLora, true),
        ("its core experts alone", Trained, Kind::TimestepLora, false),
        ("rival: one LoRA, 720 updates", Trained, Kind::PlainLora, true),
        ("TimeStep Master, 720 updates in all", Released, Kind::TimestepLora, true),
        ("untrained", Untrained, Kind::TimestepLora, true),
    ] {
        let lora = TimestepLora::new(&many.part(weights, kind)?, &many.model)?;
        let lora = if routed { lora } else { lora.without_router() };
        let loss = |low: &f64| Ok(many.outline_loss(&lora, &pictures, [*low, low + 0.25])? as f32);
        let mut losses = [0.0, 0.25, 0.5, 0.75].iter().map(loss).collect::<Result<Vec<_>>>()?;
        losses.push(losses.iter().sum::<f32>() / 4.0);
        row(&mut table, name, &losses, Some(&few.outlined(&lora, STEPS)?));
    }
    Ok(table)
}

pub fn accctr() -> Result<Table> {
    const CONDITIONS: usize = 6;
    let (real, _) = held_out(5000 + CONDITIONS)?;
    let pictures = real.narrow(0, 0, CONDITIONS)?.repeat((2, 1, 1, 1))?;
    let real = real.narrow(0, CONDITIONS, 5000)?;
    let clothes = Clothes::new(vec![0; 2 * CONDITIONS])?;
    let mut table = table_of(&["edge error", "nearest picture", "diversity"]);
    let mut add = |name: &str, weights, kind, corrections, reprojection, rates: &[f64]| {
        let mut runs = Vec::new();
        for &rate in rates {
            let mut settings = AccCtr::new(Schedule::uniform(STEPS)?, SEED);
            settings.rate = rate;
            settings.corrections = corrections;
            settings.reprojection = reprojection;
            runs.push((rate, clothes.steered(weights, kind, &settings, &pictures)?));
        }
        runs.sort_by(|(_, (_, a)), (_, (_, b))| a.total_cmp(b));
        let (rate, (trial, error)) = &runs[0];
        let halves = trial.pictures.chunk(2, 0)?;
        let measures = [*error, nearest(&trial.pictures, &real)?, distance(&halves[0], &halves[1])?];
        row(&mut table, &format!("{name}, rate {rate}"), &measures, Some(trial));
        anyhow::Ok(())
    };
    // Each extractor is shown at the rate that gives it the least edge error.
    const RATES: [f64; 3] = [1.0, 2.0, 4.0];
    add("no corrections", Trained, Kind::AccCtr, 0, Reprojection::Off, &[0.0])?;
    add("**AccCtr**", Trained, Kind::AccCtr, 1, Reprojection::Off, &[1.0])?;
    add("AccCtr at its best", Trained, Kind::AccCtr, 1, Reprojection::Off, &RATES[1..])?;
    add("with the paper's reprojection", Trained, Kind::AccCtr, 1, Reprojection::Current, &[1.0])?;
    add("trained for the step alone", Trained, Kind::AccCtrStep, 1, Reprojection::Off, &RATES)?;
    add("rival: trained to extract", Trained, Kind::AccCtrPlain, 1, Reprojection::Off, &RATES)?;
    add("that, with five corrections a step", Trained, Kind::AccCtrPlain, 5, Reprojection::Off, &[1.0])?;
    add("untrained", Untrained, Kind::AccCtr, 1, Reprojection::Off, &[1.0])?;
    Ok(table)
}
