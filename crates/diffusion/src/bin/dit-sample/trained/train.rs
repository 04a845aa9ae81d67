//! `dit-sample train`.

use std::io::Write;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use dit_kernels_diffusion::Seed;
use dit_kernels_diffusion::trained::Kind;
use dit_kernels_diffusion::training::{Pictures, Progress, Training};
use dit_kernels_weights::OutputFile;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{class_model, part_path};

#[derive(clap::Args)]
pub struct TrainArgs {
    /// The parts to train, one after another
    #[arg(
        required = true,
        value_name = "PART",
        value_parser = PossibleValuesParser::new(Kind::ALL.iter().map(|kind| kind.name())).try_map(|name| name.parse::<Kind>())
    )]
    kinds: Vec<Kind>,
    /// The folder for parts and checkpoints. A run goes on from its checkpoint if that is there
    #[arg(short, long, value_name = "FOLDER", default_value = "parts")]
    output: PathBuf,
    /// The steps of all stages together [default: those of the built-in part]
    #[arg(long)]
    steps: Option<usize>,
    /// Decides the first weights and every batch
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The time between checkpoints
    #[arg(long, value_name = "SECONDS", default_value_t = 10)]
    checkpoint_every: u64,
    /// The folder of the frozen model [default: the built-in Fashion-MNIST model]
    #[arg(long, value_name = "FOLDER")]
    model: Option<PathBuf>,
    /// Its pictures, in MNIST's format [default: where Debian's dataset-fashion-mnist puts them]
    #[arg(long, value_name = "FOLDER")]
    data: Option<PathBuf>,
}

impl TrainArgs {
    pub fn run(&self) -> Result<()> {
        let base = if self.kinds.iter().any(|kind| kind.needs_model()) {
            let data = self.data.as_deref().unwrap_or(Path::new(Pictures::FASHION_MNIST));
            Some((class_model(self.model.as_deref())?, Pictures::training_set(data)?))
        } else {
            let unused = self.model.is_none() && self.data.is_none();
            ensure!(
                unused,
                "--model and --data are for parts that serve a frozen model; these train on made-up shapes"
            );
            None
        };
        std::fs::create_dir_all(&self.output)
            .with_context(|| format!("cannot create {}", self.output.display()))?;
        self.kinds.iter().try_for_each(|&kind| {
            let mut training = Training::new(kind).seed(Seed(self.seed));
            if let Some((model, pictures)) = base.as_ref().filter(|_| kind.needs_model()) {
                training = training.model(model, pictures);
            }
            if let Some(steps) = self.steps {
                training = training.steps(steps);
            }
            self.train(kind, training)
        })
    }

    fn train(&self, kind: Kind, training: Training<'_>) -> Result<()> {
        let path = part_path(&self.output, kind);
        let started = Instant::now();
        let checkpoint = path.with_extension("checkpoint");
        OutputFile::create(&path, &[])?;
        let style = ProgressStyle::with_template("{prefix} {wide_bar} {pos}/{len} {msg}, {eta} left")?;
        let bar = ProgressBar::new(1)
            .with_style(style)
            .with_prefix(kind.name())
            .with_finish(ProgressFinish::AndClear);
        // A closed terminal is no reason to lose a run.
        let say = |line: String| bar.suspend(|| drop(writeln!(std::io::stderr(), "{kind}: {line}")));
        let training = training.checkpoint(&checkpoint, Duration::from_secs(self.checkpoint_every));
        let part = training.run(&mut |progress| {
            match progress {
                Progress::Resumed(done) => {
                    say(format!("going on after step {done} of {}", checkpoint.display()))
                }
                Progress::Began { stage, loss } => say(format!("{stage} begins at loss {loss:.5}")),
                Progress::Ended { stage, loss } => say(format!("{stage} ends at loss {loss:.5}")),
                Progress::Stepped { done, steps, loss } => {
                    bar.set_length(steps as u64);
                    bar.set_position(done as u64);
                    bar.set_message(format!("loss {loss:.4}"));
                }
                _ => {}
            }
            ControlFlow::Continue(())
        })?;
        drop(bar);
        part.context("the run was stopped")?.save(&path)?;
        if checkpoint.exists() {
            std::fs::remove_file(&checkpoint)
                .with_context(|| format!("cannot remove {}", checkpoint.display()))?;
        }
        Ok(writeln!(std::io::stdout(), "wrote {}: {:.0} s", path.display(), started.elapsed().as_secs_f64())?)
    }
}
