//! The subcommands that draw with a small model of their own.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use candle_core::Tensor;
use dit_kernels_diffusion::trained::{
    Deblurrer, Distillation, FuseBatch, FusedModel, JumpNoise, Kind, LatentModel, PyramidModel,
    PyramidSampler, SHAPES, VideoModel,
};
use dit_kernels_diffusion::training::Pictures;
use dit_kernels_diffusion::{Autoencoder, Sampler, Schedule, Solver};

use super::{Classes, Common, Drawn, euler};

/// Strips of video are enlarged by this factor.
const ZOOM: usize = 3;

impl Classes {
    fn shapes(&self, count: usize) -> Result<Vec<usize>> {
        self.labels(&SHAPES.map(String::from), count)
    }

    fn shape_guidance(&self) -> f64 {
        self.guidance.unwrap_or(1.0)
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Fusion {
    /// 4 on half of the steps, then 2, then 1
    Scheduled,
    #[value(name = "1")]
    One,
    #[value(name = "2")]
    Two,
    #[value(name = "4")]
    Four,
    /// 1, with half of the blocks
    Shallow,
    /// 2, fused by an autoencoder
    Latent,
}

#[derive(clap::Args)]
pub struct FuseBatchArgs {
    #[command(flatten)]
    pub common: Common,
    #[command(flatten)]
    classes: Classes,
    /// The number of Euler steps
    #[arg(long, default_value_t = 20)]
    steps: usize,
    /// How many samples share a pass
    #[arg(long, value_enum, default_value_t = Fusion::Scheduled)]
    fuse: Fusion,
}

impl FuseBatchArgs {
    pub(super) fn draw(&self) -> Result<Drawn> {
        let kinds: &[Kind] = match self.fuse {
            Fusion::Scheduled => &[Kind::FuseBatch4, Kind::FuseBatch2, Kind::FuseBatch1],
            Fusion::One => &[Kind::FuseBatch1],
            Fusion::Two => &[Kind::FuseBatch2],
            Fusion::Four => &[Kind::FuseBatch4],
            Fusion::Shallow => &[Kind::FuseBatchShallow],
            Fusion::Latent => {
                return draw_latents(Kind::FuseBatchLatent, &self.common, &self.classes, self.steps);
            }
        };
        let load = |&kind: &Kind| Ok(FusedModel::new(&self.common.part(kind, None)?)?);
        let models = kinds.iter().map(load).collect::<Result<Vec<_>>>()?;
        let labels = self.classes.shapes(self.common.count.next_multiple_of(models[0].factor()))?;
        let mut fused = match &models[..] {
            [four, two, one] => {
                FuseBatch::scheduled([four, two, one], &Schedule::uniform(self.steps)?, &labels)?
            }
            _ => FuseBatch::new(&models[0], &labels)?,
        };
        let noise = self.common.noise(&[labels.len(), 1, FusedModel::SIDE, FusedModel::SIDE])?;
        let outcome = euler(&mut fused, &noise, self.steps, self.classes.shape_guidance())?;
        Ok(Drawn::of(outcome)
            .noting(format_args!("{} passes each", fused.passes() as f64 / labels.len() as f64)))
    }
}

#[derive(clap::Args)]
pub struct LatentArgs {
    #[command(flatten)]
    pub common: Common,
    #[command(flatten)]
    classes: Classes,
    /// The number of Euler steps
    #[arg(long, default_value_t = 20)]
    steps: usize,
}

impl LatentArgs {
    pub(super) fn draw(&self) -> Result<Drawn> {
        draw_latents(Kind::Latent, &self.common, &self.classes, self.steps)
    }
}

fn draw_latents(kind: Kind, common: &Common, classes: &Classes, steps: usize) -> Result<Drawn> {
    let model = LatentModel::new(&common.part(kind, None)?)?;
    let latents = common.count.div_ceil(model.factor());
    let labels = classes.shapes(latents * model.factor())?;
    let noise = common.noise(&model.latent_shape(latents))?;
    let mut outcome = euler(&mut model.denoiser(&labels)?, &noise, steps, classes.shape_guidance())?;
    outcome.sample = model.decode(&outcome.sample)?;
    outcome.evaluations /= model.factor() as f64;
    Ok(Drawn::of(outcome))
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Jump {
    Corrective,
    White,
    None,
}

#[derive(clap::Args)]
pub struct PyramidArgs {
    #[command(flatten)]
    pub common: Common,
    #[command(flatten)]
    classes: Classes,
    /// The number of Euler steps in each stage
    #[arg(long, default_value_t = 8)]
    steps: usize,
    /// The noise added between stages
    #[arg(long, value_enum, default_value_t = Jump::Corrective)]
    jump: Jump,
    /// Use the rival with one stage
    #[arg(long, conflicts_with = "jump")]
    flat: bool,
    /// Draw videos of a moving dot, with this many frames
    #[arg(long, conflicts_with_all = ["flat", "classes", "guidance"])]
    frames: Option<usize>,
}

impl PyramidArgs {
    pub(super) fn draw(&self) -> Result<Drawn> {
        let mut sampler = PyramidSampler::new(self.steps, self.common.seed());
        sampler.guidance = self.classes.shape_guidance();
        sampler.jump = match self.jump {
            Jump::Corrective => JumpNoise::Corrective,
            Jump::White => JumpNoise::White,
            Jump::None => JumpNoise::None,
        };
        let model = |kind| Ok::<_, anyhow::Error>(PyramidModel::new(&self.common.part(kind, None)?)?);
        let Some(frames) = self.frames else {
            let model = model(if self.flat { Kind::PyramidFlat } else { Kind::Pyramid })?;
            return Ok(Drawn::of(model.pictures(&self.classes.shapes(self.common.count)?, &sampler)?));
        };
        let mut outcome = model(Kind::PyramidVideo)?.videos(self.common.count, frames, &sampler)?;
        outcome.sample = strips(&outcome.sample)?;
        Ok(Drawn::of(outcome))
    }
}

/// Each of `[videos, frames, height, width]` as one enlarged picture, with a grey line after each frame.
fn strips(videos: &Tensor) -> Result<Tensor> {
    let frames = videos.pad_with_zeros(3, 0, 1)?.chunk(videos.dim(1)?, 1)?;
    let strips = Tensor::cat(&frames, 3)?.pad_with_zeros(2, 0, 1)?;
    Ok(strips.upsample_nearest2d(ZOOM * strips.dim(2)?, ZOOM * strips.dim(3)?)?.pad_with_zeros(3, 0, 16)?)
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum StageName {
    /// The flow that is distilled
    Teacher,
    /// After consistency distillation
    Consistent,
    /// The consistent model under the tile masks, with no more training
    Masked,
    /// After distillation into the tile masks
    Sparse,
}

#[derive(clap::Args)]
pub struct EfficientVditArgs {
    #[command(flatten)]
    pub common: Common,
    /// The model to draw with
    #[arg(long, value_enum, default_value_t = StageName::Sparse)]
    stage: StageName,
    /// The teacher's number of Euler steps; the other models take 4 [default: 20]
    #[arg(long)]
    steps: Option<usize>,
}

impl EfficientVditArgs {
    pub(super) fn draw(&self) -> Result<Drawn> {
        let distillation = match self.stage {
            StageName::Teacher => Distillation::Teacher,
            StageName::Consistent => Distillation::Consistent,
            StageName::Masked => Distillation::Masked,
            StageName::Sparse => Distillation::Sparse,
        };
        let is_teacher = self.stage == StageName::Teacher;
        let steps = self.steps.unwrap_or(if is_teacher { 20 } else { VideoModel::SEGMENTS });
        ensure!(
            is_teacher || steps == VideoModel::SEGMENTS,
            "--steps {steps} needs --stage teacher: the other models are distilled for {} steps",
            VideoModel::SEGMENTS
        );
        let mut model = VideoModel::new(&self.common.part(Kind::EfficientVdit, None)?, distillation)?;
        let noise = self.common.noise(&[
            self.common.count,
            VideoModel::FRAMES,
            VideoModel::SIDE,
            VideoModel::SIDE,
        ])?;
        let mut outcome = euler(&mut model, &noise, steps, 1.0)?;
        outcome.sample = strips(&outcome.sample)?;
        Ok(Drawn::of(outcome).noting(format_args!("{:.0}% of their attention", 100.0 * model.density()?)))
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LastStep {
    /// To the model's clean estimate
    Clean,
    /// The paper's Euler step, which leaves some noise
    Euler,
}

#[derive(clap::Args)]
pub struct BridgeArgs {
    #[command(flatten)]
    pub common: Common,
    /// The number of steps
    #[arg(long, default_value_t = 10)]
    steps: usize,
    /// A blurred 16×16 picture [default: blurred random shapes]
    #[arg(long, value_name = "PNG")]
    input: Option<PathBuf>,
    /// How the last step is taken
    #[arg(long, value_enum, value_name = "STEP", default_value_t = LastStep::Clean)]
    last_step: LastStep,
}

impl BridgeArgs {
    pub(super) fn draw(&self) -> Result<Drawn> {
        let common = &self.common;
        let model = Deblurrer::new(&self.common.part(Kind::Bridge, None)?)?;
        let blurred = match &self.input {
            Some(path) => common.read_picture(path, Deblurrer::SIDE)?,
            None => {
                Deblurrer::blur(&Pictures::shapes(Deblurrer::SIDE)?.sample(common.seed(), common.count)?.0)?
            }
        };
        let solver = match self.last_step {
            LastStep::Clean => Solver::BridgeDenoised,
            LastStep::Euler => Solver::Bridge,
        };
        let sampler = Sampler::new(solver, Schedule::uniform(self.steps)?).noise(common.seed());
        Ok(Drawn::of(sampler.run(&mut model.denoiser(&blurred)?, &blurred)?).after(blurred))
    }
}
