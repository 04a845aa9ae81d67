//! The subcommands that draw with a frozen class model and a trained part.

use std::path::PathBuf;

use anyhow::Result;
use candle_core::{Device, Tensor};
use dit_kernels_diffusion::trained::{
    AccCtr, Caching, Drafter, Extractor, Free, Keys, Kind, Reprojection, TimestepLora, TokenCache, edges,
    outlines,
};
use dit_kernels_diffusion::{ClassModel, Schedule, Seed, Transformer};

use super::{Classes, Common, Drawn, class_model, euler};

const GUIDANCE: f64 = 2.0;
const STEPS: usize = 20;

#[derive(clap::Args)]
struct ModelArgs {
    /// The folder of the frozen model [default: the built-in Fashion-MNIST model]
    #[arg(long, value_name = "FOLDER")]
    model: Option<PathBuf>,
    #[command(flatten)]
    classes: Classes,
}

impl ModelArgs {
    /// The model, with a label and noise for each sample.
    fn load(&self, common: &Common) -> Result<(ClassModel, Vec<usize>, Tensor)> {
        let model = class_model(self.model.as_deref())?;
        let geometry = model.transformer().geometry();
        let [height, width] = geometry.native_grid.map(|tokens| tokens * geometry.patch);
        let noise = common.noise(&[common.count, geometry.channels, height, width])?;
        let labels = self.classes.labels(model.classes(), common.count)?;
        Ok((model, labels, noise))
    }

    fn guidance(&self) -> f64 {
        self.classes.guidance.unwrap_or(GUIDANCE)
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum KeysName {
    Stored,
    Fresh,
    Recomputed,
}

#[derive(clap::Args)]
pub struct TokenCacheArgs {
    #[command(flatten)]
    pub common: Common,
    #[command(flatten)]
    model: ModelArgs,
    /// The number of Euler steps
    #[arg(long, default_value_t = STEPS)]
    steps: usize,
    /// The share of tokens that a cached step reuses
    #[arg(long, default_value_t = Caching::default().reuse)]
    reuse: f64,
    /// How many steps compute everything [default: three in ten]
    #[arg(long, value_name = "N")]
    full_steps: Option<usize>,
    /// Above 0, full steps crowd where the predictor's scores are high
    #[arg(long, default_value_t = 0.0, allow_negative_numbers = true)]
    beta: f64,
    /// What recomputed tokens attend to
    #[arg(long, value_enum, default_value_t = KeysName::Stored)]
    keys: KeysName,
    /// Leave out the LoRA
    #[arg(long)]
    no_repair: bool,
}

impl TokenCacheArgs {
    pub(super) fn draw(&self) -> Result<Drawn> {
        let (model, labels, noise) = self.model.load(&self.common)?;
        let mut caching = Caching::default();
        caching.reuse = self.reuse;
        caching.beta = self.beta;
        caching.repair = !self.no_repair;
        caching.full_steps = self.full_steps.unwrap_or(self.steps.saturating_mul(3).div_ceil(10));
        caching.keys = match self.keys {
            KeysName::Stored => Keys::Stored,
            KeysName::Fresh => Keys::Fresh,
            KeysName::Recomputed => Keys::Recomputed,
        };
        let cache = TokenCache::new(&self.common.part(Kind::TokenCache, Some(&model))?, &model)?;
        let mut denoiser = cache.denoiser(&labels, caching)?;
        let drawn = Drawn::of(euler(&mut denoiser, &noise, self.steps, self.model.guidance())?);
        Ok(drawn.noting(format_args!("{:.0}% of their work", 100.0 * denoiser.share_of_work())))
    }
}

#[derive(clap::Args)]
#[command(mut_arg("count", |count| count.default_value("2")))]
pub struct FreeArgs {
    #[command(flatten)]
    pub common: Common,
    #[command(flatten)]
    model: ModelArgs,
    /// The number of DDPM steps
    #[arg(long, default_value_t = 100)]
    steps: usize,
    /// The most steps drafted in a round
    #[arg(long, default_value_t = 4)]
    drafts: usize,
    /// Keep more drafts where the drafter is unsure, which biases the samples
    #[arg(long)]
    relaxed: bool,
}

impl FreeArgs {
    pub(super) fn draw(&self) -> Result<Drawn> {
        let (model, labels, noise) = self.model.load(&self.common)?;
        let drafter = Drafter::new(&self.common.part(Kind::Free, Some(&model))?, &model)?;
        let mut free = Free::new(Schedule::uniform(self.steps)?, self.common.seed());
        free.drafts = self.drafts;
        free.guidance = self.model.guidance();
        free.relaxation = self.relaxed.then(|| drafter.relaxation(&free.schedule));
        let (mut target, mut guesser) = drafter.denoisers(&labels)?;
        let run = free.run(&mut target, &mut guesser, &noise)?;
        let evaluations = run.evaluations;
        let rounds = run.rounds;
        let kept = 100.0 * run.acceptance;
        let cost =
            format!("{evaluations:.0} evaluations each in {rounds:.0} rounds, {kept:.0}% of drafts kept");
        Ok(Drawn { panels: vec![run.sample], cost })
    }
}

#[derive(clap::Args)]
pub struct LoraArgs {
    #[command(flatten)]
    pub common: Common,
    #[command(flatten)]
    model: ModelArgs,
    /// The number of Euler steps
    #[arg(long, default_value_t = STEPS)]
    steps: usize,
    /// Use the core experts alone
    #[arg(long)]
    no_router: bool,
    /// Use the rival: one LoRA for all steps
    #[arg(long, conflicts_with = "no_router")]
    plain: bool,
}

impl LoraArgs {
    pub(super) fn draw(&self) -> Result<Drawn> {
        let (model, labels, noise) = self.model.load(&self.common)?;
        let kind = if self.plain { Kind::PlainLora } else { Kind::TimestepLora };
        let lora = TimestepLora::new(&self.common.part(kind, Some(&model))?, &model)?;
        let lora = if self.no_router { lora.without_router() } else { lora };
        Ok(Drawn::of(euler(&mut lora.denoiser(&labels)?, &noise, self.steps, self.model.guidance())?))
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Losses {
    Both,
    /// Only the loss of extraction
    Plain,
    /// Only the loss after one correction
    Step,
}

#[derive(clap::Args)]
#[command(mut_arg("guidance", |guidance| guidance.help("The scale of classifier-free guidance [default: 0, no class; with --class, 2]")))]
pub struct AccCtrArgs {
    #[command(flatten)]
    pub common: Common,
    #[command(flatten)]
    model: ModelArgs,
    /// A picture of the model's size whose edges are the condition [default: plain samples from other noise]
    #[arg(long, value_name = "PNG")]
    like: Option<PathBuf>,
    /// The number of DDPM steps
    #[arg(long, default_value_t = STEPS)]
    steps: usize,
    /// Correct after this many steps
    #[arg(long, value_name = "STEPS", default_value_t = 1)]
    every: usize,
    /// Correct this many times in a row
    #[arg(long, value_name = "N", default_value_t = 1)]
    corrections: usize,
    /// The length of a correction
    #[arg(long, default_value_t = 1.0)]
    rate: f64,
    /// Before a correction, noise the estimate to this level and denoise it again. 0 leaves that out, which
    /// halves the passes and follows the edges better [default: the current one]
    #[arg(long, value_name = "LEVEL")]
    reproject: Option<f64>,
    /// The losses that the extractor was trained with
    #[arg(long, value_enum, default_value_t = Losses::Both)]
    extractor: Losses,
}

impl AccCtrArgs {
    pub(super) fn draw(&self) -> Result<Drawn> {
        let common = &self.common;
        let (model, labels, noise) = self.model.load(&self.common)?;
        let kind = match self.extractor {
            Losses::Both => Kind::AccCtr,
            Losses::Plain => Kind::AccCtrPlain,
            Losses::Step => Kind::AccCtrStep,
        };
        let extractor = Extractor::new(&common.part(kind, Some(&model))?, &model)?;
        let mut settings = AccCtr::new(Schedule::uniform(self.steps)?, common.seed());
        settings.every = self.every;
        settings.corrections = self.corrections;
        settings.rate = self.rate;
        let usual = if self.model.classes.classes.is_empty() { 0.0 } else { GUIDANCE };
        settings.guidance = self.model.classes.guidance.unwrap_or(usual);
        settings.reprojection = match self.reproject {
            None => Reprojection::Current,
            Some(0.0) => Reprojection::Off,
            Some(level) => Reprojection::Level(level),
        };
        let pictures = match &self.like {
            Some(path) => common.read_picture(path, noise.dim(3)?)?,
            None => {
                let other = Seed(!common.seed).start(noise.dims(), &Device::Cpu)?;
                euler(&mut model.runner(&labels)?, &other, STEPS / 2, GUIDANCE)?.sample.clamp(-1.0, 1.0)?
            }
        };
        let outcome = settings.run(&mut model.runner(&labels)?, &extractor, &edges(&pictures)?, &noise)?;
        Ok(Drawn::of(outcome).after(outlines(&pictures)?))
    }
}
