//! The subcommands of the methods that need training.

mod on_class_model;
mod small;
mod train;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use candle_core::{Device, Tensor};
use clap::builder::RangedU64ValueParser;
use dit_kernels_diffusion::trained::{Kind, Part};
use dit_kernels_diffusion::training::Training;
use dit_kernels_diffusion::{ClassModel, Denoiser, Guidance, Outcome, Sampler, Schedule, Seed, Solver};
use dit_kernels_weights::OutputFile;

use crate::picture;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Train the weights, called parts, of the commands below
    Train(train::TrainArgs),
    /// Draw with a learned choice of the tokens to recompute
    Tokencache(on_class_model::TokenCacheArgs),
    /// Draw with speculative DDPM steps
    Free(on_class_model::FreeArgs),
    /// Draw outlines, with a LoRA expert for each interval of noise
    TimestepLora(on_class_model::LoraArgs),
    /// Draw pictures that have given edges
    Accctr(on_class_model::AccCtrArgs),
    /// Draw shapes, several in each pass
    Fusebatch(small::FuseBatchArgs),
    /// Draw shapes in an autoencoder's latent space
    Latent(small::LatentArgs),
    /// Draw shapes or videos with a pyramidal flow
    Pyramid(small::PyramidArgs),
    /// Sharpen blurred shapes with a bridge
    Bridge(small::BridgeArgs),
    /// Draw videos with a model that is distilled into four steps and tile masks
    EfficientVdit(small::EfficientVditArgs),
}

impl Command {
    pub fn run(&self) -> Result<()> {
        match self {
            Self::Train(args) => args.run(),
            Self::Tokencache(args) => args.common.report(|| args.draw()),
            Self::Free(args) => args.common.report(|| args.draw()),
            Self::TimestepLora(args) => args.common.report(|| args.draw()),
            Self::Accctr(args) => args.common.report(|| args.draw()),
            Self::Fusebatch(args) => args.common.report(|| args.draw()),
            Self::Latent(args) => args.common.report(|| args.draw()),
            Self::Pyramid(args) => args.common.report(|| args.draw()),
            Self::Bridge(args) => args.common.report(|| args.draw()),
            Self::EfficientVdit(args) => args.common.report(|| args.draw()),
        }
    }
}

#[derive(clap::Args)]
pub struct Common {
    /// The PNG file to write
    #[arg(short, long, default_value = "samples.png")]
    output: PathBuf,
    /// The number of samples
    #[arg(long, default_value_t = 10, value_parser = RangedU64ValueParser::<usize>::new().range(1..=4096))]
    count: usize,
    /// Decides all noise
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// A folder that `train` has written [default: the built-in parts]
    #[arg(long, value_name = "FOLDER")]
    parts: Option<PathBuf>,
    /// Use the weights that training starts from
    #[arg(long, conflicts_with = "parts")]
    untrained: bool,
}

/// Pictures to show side by side, the result last, and what they cost.
struct Drawn {
    panels: Vec<Tensor>,
    cost: String,
}

impl Drawn {
    fn of(outcome: Outcome) -> Self {
        Self { cost: format!("{} evaluations each", outcome.evaluations), panels: vec![outcome.sample] }
    }

    fn noting(self, more: impl std::fmt::Display) -> Self {
        Self { cost: format!("{}, {more}", self.cost), ..self }
    }

    /// Shows the `given` picture to the left of the result.
    fn after(self, given: Tensor) -> Self {
        Self { panels: [vec![given], self.panels].concat(), ..self }
    }
}

impl Common {
    fn report(&self, draw: impl FnOnce() -> Result<Drawn>) -> Result<()> {
        let mut file = OutputFile::create(&self.output, &[])?;
        let started = Instant::now();
        let Drawn { panels, cost } = draw()?;
        let seconds = started.elapsed().as_secs_f64();
        // Fused groups are drawn whole, so there may be more samples than were asked for.
        let panels = panels.iter().map(|panel| panel.narrow(0, 0, self.count)?.clamp(-1.0, 1.0));
        picture::write(&mut file, &panels.collect::<Result<Vec<_>, _>>()?.iter().collect::<Vec<_>>())?;
        file.commit()?;
        let path = self.output.display();
        let count = self.count;
        let noun = if self.count == 1 { "sample" } else { "samples" };
        Ok(writeln!(std::io::stdout(), "wrote {path}: {count} {noun}, {cost}, {seconds:.2} s")?)
    }

    fn part(&self, kind: Kind, model: Option<&ClassModel>) -> Result<Part> {
        Ok(match &self.parts {
            Some(folder) => Part::open(part_path(folder, kind))?,
            None if self.untrained => Training::untrained(kind, model, Seed(0))?,
            None => Part::built_in(kind)?,
        })
    }

    fn seed(&self) -> Seed {
        Seed(self.seed)
    }

    fn noise(&self, shape: &[usize]) -> Result<Tensor> {
        Ok(self.seed().start(shape, &Device::Cpu)?)
    }

    /// A PNG file of this side, in grey, once for each sample.
    fn read_picture(&self, path: &Path, side: usize) -> Result<Tensor> {
        OutputFile::create(&self.output, &[path])?;
        let read = || {
            let mut decoder = png::Decoder::new(std::io::BufReader::new(std::fs::File::open(path)?));
            decoder.set_transformations(png::Transformations::normalize_to_color8());
            let mut reader = decoder.read_info()?;
            let (width, height) = reader.info().size();
            let channels = reader.output_color_type().0.samples();
            ensure!([height, width] == [side as u32; 2], "it is {height}×{width}, expected {side}×{side}");
            let mut bytes = vec![0; side * side * channels];
            reader.next_frame(&mut bytes)?;
            // What is transparent becomes the black background.
            let grey = |pixel: &[u8]| {
                let (colours, alpha) = pixel.split_at(if channels < 3 { 1 } else { 3 });
                let mean = colours.iter().map(|&byte| f32::from(byte)).sum::<f32>() / colours.len() as f32;
                mean * alpha.first().map_or(1.0, |&alpha| f32::from(alpha) / 255.0) / 127.5 - 1.0
            };
            let picture = Tensor::from_iter(bytes.chunks(channels).map(grey), &Device::Cpu)?;
            Ok(picture.reshape((1, 1, side, side))?.repeat((self.count, 1, 1, 1))?)
        };
        anyhow::Context::with_context(read(), || format!("cannot use the picture {}", path.display()))
    }
}

/// The flags of a class-conditional run.
#[derive(clap::Args)]
struct Classes {
    /// The classes to draw in turn, by name or number [default: all]
    #[arg(long = "class", value_name = "CLASSES", value_delimiter = ',')]
    classes: Vec<String>,
    /// The scale of classifier-free guidance; 1 is none [default: 2 for clothes, 1 for shapes]
    #[arg(long)]
    guidance: Option<f64>,
}

impl Classes {
    fn labels(&self, known: &[String], count: usize) -> Result<Vec<usize>> {
        let names = if self.classes.is_empty() { known } else { &self.classes };
        let chosen =
            names.iter().map(|name| crate::subject::label(name, known)).collect::<Result<Vec<_>>>()?;
        Ok(chosen.into_iter().cycle().take(count).collect())
    }
}

fn euler(model: &mut dyn Denoiser, noise: &Tensor, steps: usize, guidance: f64) -> Result<Outcome> {
    Ok(Sampler::new(Solver::Euler, Schedule::uniform(steps)?)
        .guidance(Guidance::ClassifierFree(guidance))
        .run(model, noise)?)
}

fn part_path(folder: &Path, kind: Kind) -> PathBuf {
    folder.join(format!("{kind}.safetensors"))
}

fn class_model(folder: Option<&Path>) -> Result<ClassModel> {
    let Some(folder) = folder else { return Ok(ClassModel::demo(&Device::Cpu)?) };
    let model = ClassModel::open(folder, &Device::Cpu)?;
    crate::subject::warn_of_unused(model.unused_tensors());
    Ok(model)
}
