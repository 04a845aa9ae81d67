//! `dit-sample`: draw pictures with a diffusion transformer, through dit-kernels.

mod attention;
mod canvas;
mod flux;
mod job;
mod picture;
mod reuse;
mod solving;
mod subject;
mod trained;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use candle_core::{DType, Tensor};
use clap::Parser;
use dit_kernels_diffusion::Sampler;
use dit_kernels_weights::OutputFile;

use crate::attention::AttentionArgs;
use crate::canvas::CanvasArgs;
use crate::job::{Drawing, Job};
use crate::reuse::ReuseArgs;
use crate::solving::{BaselineArgs, SolvingArgs};
use crate::subject::{Subject, SubjectArgs};

const EXAMPLES: &str = "\
Examples:
  dit-sample --seed 1 -o clothes.png
  dit-sample --height 96 --width 96 --max-error 0.05 --compare
  dit-sample help train";

/// Draw pictures with a diffusion transformer. With no arguments, a grid of clothes from the built-in model.
#[derive(Parser)]
#[command(
    name = "dit-sample",
    version,
    allow_negative_numbers = true,
    args_conflicts_with_subcommands = true,
    subcommand_help_heading = "Commands for the methods that need training",
    after_help = EXAMPLES
)]
struct Args {
    #[command(subcommand)]
    trained: Option<trained::Command>,
    /// The PNG file to write
    #[arg(short, long, default_value = "samples.png")]
    output: PathBuf,
    /// Also write the images, in -1..1, and any labels to this safetensors file
    #[arg(long, value_name = "FILE")]
    tensors: Option<PathBuf>,
    #[command(flatten, next_help_heading = "What to draw")]
    subject: SubjectArgs,
    #[command(flatten, next_help_heading = "Solver and guidance")]
    solving: SolvingArgs,
    #[command(flatten, next_help_heading = "Attention")]
    attention: AttentionArgs,
    #[command(flatten, next_help_heading = "Reuse across steps")]
    reuse: ReuseArgs,
    #[command(flatten, next_help_heading = "Larger canvases")]
    canvas: CanvasArgs,
    #[command(flatten, next_help_heading = "Comparison")]
    baseline: BaselineArgs,
}

fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn warn(message: impl std::fmt::Display) {
    eprintln!("warning: {message}");
}

/// Warns that `flag` is accepted but changes nothing.
fn warn_idle(flag: &str, reason: impl std::fmt::Display) {
    warn(format_args!("{flag} has no effect: {reason}"));
}

fn run(args: &Args) -> Result<()> {
    if let Some(command) = &args.trained {
        return command.run();
    }
    // Tried first, so that a bad path does not cost a run, and dropped, so that an interrupt leaves no draft.
    for path in args.tensors.iter().chain([&args.output]) {
        OutputFile::create(path, args.subject.latents.as_deref().as_slice())?;
    }
    anyhow::ensure!(args.tensors.as_ref() != Some(&args.output), "--tensors and --output name the same file");
    let mut subject = Subject::open(&args.subject)?;
    // Loading and calibration are slow, so whatever can be refused is refused first.
    let mut dry_run = job(args, &subject, args.solving.uncalibrated(&subject)?)?;
    dry_run.sampler.check_with(&mut dry_run.runner)?;
    let steps = dry_run.sampler.schedule().steps();
    drop(dry_run);
    let baseline = args.baseline.sampler(&args.solving, &subject)?;
    args.solving.warn_of_idle_flags(&subject, steps);
    args.attention.warn_of_idle_flags(&subject, steps);
    args.reuse.warn_of_idle_flags(steps);
    args.canvas.warn_of_idle_flags(&subject);
    subject
        .load(args.solving.scale(&subject) != 1.0 || args.solving.has_tortoise() || args.canvas.elastic)?;

    let sampled = job(args, &subject, args.solving.sampler(&subject)?)?.sample(&subject)?;
    let drawing = sampled.decode(&mut subject)?;
    save(args, &subject, &[&drawing.images])?;
    if let Some(sampler) = baseline {
        subject.reload()?;
        let sampled = Job { name: "baseline", runner: subject.runner()?, sampler }.sample(&subject)?;
        let baseline = sampled.decode(&mut subject)?;
        save(args, &subject, &[&baseline.images, &drawing.images])?;
        report_comparison(&baseline, &drawing)?;
    }
    Ok(writeln!(std::io::stdout(), "wrote {}: {drawing}", args.output.display())?)
}

/// A run of `sampler` with every method that the flags ask for.
fn job<'a>(args: &Args, subject: &'a Subject, sampler: Sampler) -> Result<Job<'a>> {
    let mut job = Job { name: "sampling", runner: subject.runner()?, sampler };
    job.runner = args.attention.apply(job.runner, subject, job.sampler.schedule().steps())?;
    args.canvas.apply(args.reuse.apply(job, subject)?, subject, &args.solving, &args.attention)
}

/// Writes the `panels` side by side, and the tensors of the last.
fn save(args: &Args, subject: &Subject, panels: &[&Tensor]) -> Result<()> {
    let mut file = OutputFile::create(&args.output, &[])?;
    picture::write(&mut file, panels)?;
    file.commit()?;
    if let Some((path, &images)) = args.tensors.as_ref().zip(panels.last()) {
        let labels = subject.labels()?;
        let tensors = [("images", images)].into_iter().chain(labels.iter().map(|labels| ("labels", labels)));
        let mut file = OutputFile::create(path, &[])?;
        file.write_all(&safetensors::serialize(tensors, None)?)?;
        file.commit()?;
    }
    Ok(())
}

fn report_comparison(baseline: &Drawing, drawing: &Drawing) -> Result<()> {
    let squares = (&drawing.images - &baseline.images)?.to_dtype(DType::F64)?.sqr()?;
    let error = squares.mean_all()?.to_scalar::<f64>()?.sqrt();
    let psnr =
        if error > 0.0 { format!("PSNR {:.1} dB", 20.0 * (2.0 / error).log10()) } else { "identical".into() };
    let speed_up = baseline.seconds / drawing.seconds;
    let mut out = std::io::stdout();
    writeln!(out, "baseline, on the left: {baseline}")?;
    Ok(writeln!(out, "against it: RMS error {error:.4} ({psnr}), speed-up {speed_up:.2}×")?)
}
