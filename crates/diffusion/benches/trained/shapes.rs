//! The tables of the small models.

use anyhow::Result;
use candle_core::{Device, Tensor};
use dit_kernels_diffusion::Solver::{self, Euler, Midpoint};
use dit_kernels_diffusion::trained::{
    Deblurrer, Distillation, JumpNoise, Kind, LatentModel, Part, PyramidSampler, VideoModel,
};
use dit_kernels_diffusion::training::Pictures;
use dit_kernels_diffusion::{Autoencoder, Denoiser, NoiseSource, Query, Seed};

use crate::table::Table;
use crate::trials::Weights::{Trained, Untrained};
use crate::trials::{
    self, SEED, Steps, Trial, distance, noise, sliced_wasserstein, speed_and_acceleration, timed,
};
use crate::{nearest, row, table_of};

const SAMPLES: usize = 400;
const STEPS: usize = 16;

/// Real shapes, and a table of distances from them.
struct Judge {
    pictures: Tensor,
    labels: Vec<usize>,
    many: Tensor,
    table: Table,
}

impl Judge {
    /// The first row is what other real shapes score.
    fn new(
        side: usize,
        more_measures: &[&str],
        of_real: impl Fn(&Tensor) -> Result<Vec<f32>>,
    ) -> Result<Self> {
        let shapes = Pictures::shapes(side)?;
        let (pictures, labels) = shapes.sample(Seed(1), SAMPLES)?;
        let (many, _) = shapes.sample(Seed(2), 20_000)?;
        let table = table_of(&[&["SWD", "nearest shape"], more_measures].concat());
        let mut judge = Self { pictures, labels, many, table };
        let (others, _) = shapes.sample(Seed(3), SAMPLES)?;
        judge.line("real shapes", &others, &of_real(&others)?, None)?;
        Ok(judge)
    }

    fn line(&mut self, name: &str, pictures: &Tensor, more: &[f32], trial: Option<&Trial>) -> Result<()> {
        let usual = [sliced_wasserstein(pictures, &self.pictures)?, nearest(pictures, &self.many)?];
        row(&mut self.table, name, &[&usual, more].concat(), trial);
        Ok(())
    }

    fn add(&mut self, name: &str, trial: &Trial, more: &[f32]) -> Result<()> {
        self.line(name, &trial.pictures, more, Some(trial))
    }
}

pub fn fusebatch() -> Result<Table> {
    const SCHEDULED: [Kind; 3] = [Kind::FuseBatch4, Kind::FuseBatch2, Kind::FuseBatch1];
    let mut judge = Judge::new(8, &["leak"], |_| Ok(vec![0.0]))?;
    let start = noise(SAMPLES, 8)?;
    // The same start, but for the second slot of every four.
    let quartered = |x: &Tensor| x.narrow(0, 0, 64)?.reshape((16, 4, 64))?.chunk(4, 1);
    let mut slots = quartered(&start)?;
    slots[1] = Seed(4).start(slots[1].dims(), &Device::Cpu)?;
    let reseeded = Tensor::cat(&slots, 1)?.reshape((64, 1, 8, 8))?;
    for (name, weights, kinds, steps) in [
        ("plain, Euler", Trained, &[Kind::FuseBatch1][..], (Euler, STEPS)),
        ("**fusion schedule**, Euler", Trained, &SCHEDULED, (Euler, STEPS)),
        ("fusion schedule, midpoint", Trained, &SCHEDULED, (Midpoint, STEPS / 2)),
        ("2 fused, midpoint", Trained, &[Kind::FuseBatch2], (Midpoint, STEPS / 2)),
        ("rival: plain, midpoint", Trained, &[Kind::FuseBatch1], (Midpoint, STEPS / 4)),
        ("rival: plain, Euler", Trained, &[Kind::FuseBatch1], (Euler, STEPS / 2)),
        ("rival: half the depth, midpoint", Trained, &[Kind::FuseBatchShallow], (Midpoint, STEPS / 2)),
        ("4 fused, midpoint", Trained, &[Kind::FuseBatch4], (Midpoint, STEPS / 2)),
        ("rival: plain, midpoint", Trained, &[Kind::FuseBatch1], (Midpoint, STEPS / 8)),
        ("fusion schedule, untrained", Untrained, &SCHEDULED, (Euler, STEPS)),
    ] {
        let mut trial = trials::fused(weights, kinds, &judge.labels, steps, &start)?;
        if kinds == [Kind::FuseBatchShallow] {
            trial.evaluations /= 2.0;
        }
        let other = trials::fused(weights, kinds, &judge.labels[..64], steps, &reseeded)?;
        judge.add(
            name,
            &trial,
            &[distance(&quartered(&trial.pictures)?[0], &quartered(&other.pictures)?[0])?],
        )?;
    }
    Ok(judge.table)
}

pub fn latent() -> Result<Table> {
    let mut judge = Judge::new(16, &[], |_| Ok(Vec::new()))?;
    let (others, _) = Pictures::shapes(16)?.sample(Seed(3), SAMPLES)?;
    for (name, kind) in [
        ("those, coded and decoded", Kind::Latent),
        ("those, coded and decoded in pairs", Kind::FuseBatchLatent),
    ] {
        let model = LatentModel::new(&Part::built_in(kind)?)?;
        judge.line(name, &model.decode(&model.encode(&others, None)?)?.clamp(-1.0, 1.0)?, &[], None)?;
    }
    for (name, weights, kind, steps) in [
        ("**latent flow**, Euler", Trained, Kind::Latent, (Euler, STEPS)),
        ("latent flow, midpoint", Trained, Kind::Latent, (Midpoint, STEPS / 2)),
        ("FuseBatch's autoencoder variant, midpoint", Trained, Kind::FuseBatchLatent, (Midpoint, STEPS / 2)),
        ("its rival: latent flow, midpoint", Trained, Kind::Latent, (Midpoint, STEPS / 4)),
        ("latent flow, untrained", Untrained, Kind::Latent, (Euler, STEPS)),
    ] {
        judge.add(name, &trials::latent(weights, kind, &judge.labels, steps)?, &[])?;
    }
    for (name, steps) in [
        ("rival: pixels, equal steps, Euler", (Euler, STEPS)),
        ("rival: pixels, equal work, midpoint", (Midpoint, STEPS / 8)),
    ] {
        let mut trial = trials::pyramid(Trained, Kind::PyramidFlat, &judge.labels, pyramid_sampler(steps))?;
        // A pass on pixels has 64 tokens, and one on latents 16.
        trial.evaluations *= 4.0;
        judge.add(name, &trial, &[])?;
    }
    Ok(judge.table)
}

fn pyramid_sampler((solver, steps): Steps) -> PyramidSampler {
    let mut sampler = PyramidSampler::new(steps, SEED);
    sampler.solver = solver;
    sampler
}

/// The mean difference of neighbouring pixels across the borders of 2×2 blocks, over that within them.
fn blockiness(pictures: &Tensor) -> Result<Vec<f32>> {
    let differences = (pictures.narrow(3, 1, 14)? - pictures.narrow(3, 0, 14)?)?.abs()?;
    let within_and_across: Vec<f32> = differences.reshape(((), 2))?.mean(0)?.to_vec1()?;
    Ok(vec![within_and_across[1] / within_and_across[0]])
}

pub fn pyramid() -> Result<Table> {
    let mut judge = Judge::new(16, &["blockiness"], blockiness)?;
    for (name, weights, kind, steps, jump) in [
        ("**three stages**, Euler", Trained, Kind::Pyramid, (Euler, 6), JumpNoise::Corrective),
        ("with white jump noise", Trained, Kind::Pyramid, (Euler, 6), JumpNoise::White),
        ("with no jump noise", Trained, Kind::Pyramid, (Euler, 6), JumpNoise::None),
        ("three stages, midpoint", Trained, Kind::Pyramid, (Midpoint, 3), JumpNoise::Corrective),
        ("rival: one stage, Euler", Trained, Kind::PyramidFlat, (Euler, 8), JumpNoise::Corrective),
        ("rival: one stage, midpoint", Trained, Kind::PyramidFlat, (Midpoint, 4), JumpNoise::Corrective),
        ("three stages, untrained", Untrained, Kind::Pyramid, (Euler, 6), JumpNoise::Corrective),
    ] {
        let mut sampler = pyramid_sampler(steps);
        sampler.jump = jump;
        let mut trial = trials::pyramid(weights, kind, &judge.labels, sampler)?;
        if kind == Kind::Pyramid {
            // The stages have 4, 16 and 64 tokens, and a whole pass 64.
            trial.evaluations *= (4.0 + 16.0 + 64.0) / (3.0 * 64.0);
        }
        judge.add(name, &trial, &blockiness(&trial.pictures)?)?;
    }
    Ok(judge.table)
}

pub fn video() -> Result<Table> {
    let mut table = table_of(&["speed (true: 2)", "acceleration (true: 0)"]);
    for (name, weights, history) in [
        ("compressed history", Trained, true),
        ("no history", Trained, false),
        ("untrained", Untrained, true),
    ] {
        let trial = trials::videos(weights, 24, history)?;
        row(&mut table, name, &speed_and_acceleration(&trial.pictures)?, Some(&trial));
    }
    Ok(table)
}

/// The same random start, then one call a step that keeps the state's own noise.
fn first_order(blurred: &Tensor, steps: usize, seed: Seed) -> Result<Trial> {
    let model = Deblurrer::new(&Part::built_in(Kind::Bridge)?)?;
    let mut denoiser = model.denoiser(blurred)?;
    let samples = Vec::from_iter(0..SAMPLES);
    timed(|| {
        let mut x = blurred.clone();
        let mut noise = seed.step_noise(0, blurred)?;
        for step in 0..steps {
            let [from, to] = [step, step + 1].map(|done| 1.0 - done as f64 / steps as f64);
            let clean = denoiser.predict(&x, &Query::new(&[from; SAMPLES], &samples))?;
            let [now, next] = [from, to].map(|time| Deblurrer::BRIDGE.kernel(time));
            if step > 0 {
                noise = (((x - (blurred * now.given)?)? - (&clean * now.clean)?)? / now.noise)?;
            }
            x = (((blurred * next.given)? + (clean * next.clean)?)? + (&noise * next.noise)?)?;
        }
        Ok((x, steps as f64))
    })
}

pub fn bridge() -> Result<Table> {
    let mut judge = Judge::new(16, &["error", "diversity"], |_| Ok(vec![0.0; 2]))?;
    let (sharp, _) = Pictures::shapes(16)?.sample(Seed(3), SAMPLES)?;
    let blurred = Deblurrer::blur(&sharp)?;
    judge.line("those, blurred", &blurred, &[distance(&blurred, &sharp)?, 0.0], None)?;
    let mut add = |name: &str, run: &dyn Fn(Seed) -> Result<Trial>| {
        let trial = run(SEED)?;
        judge.add(
            name,
            &trial,
            &[distance(&trial.pictures, &sharp)?, distance(&trial.pictures, &run(Seed(4))?.pictures)?],
        )
    };
    add("one estimate", &|seed| first_order(&blurred, 1, seed))?;
    for steps in [5, 20] {
        add("**ending on the clean estimate**", &|seed| {
            trials::bridge(Trained, &blurred, (Solver::BridgeDenoised, steps), seed)
        })?;
        add("ending on an Euler step", &|seed| {
            trials::bridge(Trained, &blurred, (Solver::Bridge, steps), seed)
        })?;
        add("rival: first order", &|seed| first_order(&blurred, 2 * steps - 2, seed))?;
    }
    add("untrained", &|seed| trials::bridge(Untrained, &blurred, (Solver::BridgeDenoised, 5), seed))?;
    Ok(judge.table)
}

pub fn efficient_vdit() -> Result<Table> {
    const VIDEOS: usize = 96;
    const SEGMENTS: usize = VideoModel::SEGMENTS;
    let real = |seed, count| Pictures::moving_dots(Seed(seed), count, VideoModel::FRAMES, VideoModel::SIDE);
    let few = real(1, VIDEOS)?;
    let many = real(2, 5000)?;
    let run = |distillation, steps| trials::distilled(Trained, distillation, VIDEOS, steps);
    let reference = run(Distillation::Teacher, (Midpoint, 10))?;
    let mut table = table_of(&["error", "SWD", "nearest video", "acceleration", "attention kept"]);
    for (name, (trial, density)) in [
        ("teacher, midpoint", &reference),
        ("consistency distillation", &run(Distillation::Consistent, (Euler, SEGMENTS))?),
        ("then tile masks", &run(Distillation::Masked, (Euler, SEGMENTS))?),
        ("**then distillation into them**", &run(Distillation::Sparse, (Euler, SEGMENTS))?),
        ("rival: teacher, Euler", &run(Distillation::Teacher, (Euler, SEGMENTS))?),
        ("rival: teacher, DPM-Solver++", &run(Distillation::Teacher, (Solver::DpmSolver2M, SEGMENTS))?),
        ("rival: teacher, midpoint", &run(Distillation::Teacher, (Midpoint, SEGMENTS / 2))?),
    ] {
        let videos = &trial.pictures;
        let measures = [
            distance(videos, &reference.0.pictures)?,
            sliced_wasserstein(videos, &few)?,
            nearest(videos, &many)?,
            speed_and_acceleration(videos)?[1],
            *density,
        ];
        row(&mut table, name, &measures, Some(trial));
    }
    Ok(table)
}
