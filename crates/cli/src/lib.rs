//! The `ditk` command line. Each subcommand is a module that parses, calls the libraries and reports.
//!
//! It is a library so that the Python package can hold it too. Only the command line is stable, and not these items.

mod attend;
mod bench;
mod canvas;
mod capture;
mod chart;
mod compare;
mod device;
mod doctor;
mod layer;
mod method;
mod report;
mod weights;
mod wheel;

use std::ffi::OsString;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

pub use crate::doctor::{FirstUse, is_shortage};
pub use crate::wheel::{Finding, Wheel};

const COMMIT: &str = env!("DIT_KERNELS_COMMIT");
/// The version and the commit.
const RELEASE: &str = concat!(env!("CARGO_PKG_VERSION"), " (commit ", env!("DIT_KERNELS_COMMIT"), ")");

const EXAMPLES: &str = "\
Examples:
  ditk compare data/cat.safetensors
  ditk doctor --device cuda
  ditk help attend";

/// Run, check and benchmark attention and weight decoding for diffusion transformers.
#[derive(Parser)]
#[command(name = "ditk", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run one attention method on the q, k and v of a safetensors file
    Attend(Box<attend::Args>),
    /// Measure error against time for every method, on the q, k and v of a safetensors file
    Compare(compare::Args),
    /// Time the methods on made-up inputs of real models' shapes
    Bench(bench::Args),
    /// Name the devices, check every kernel on them against the reference, and time it
    Doctor(doctor::Args),
    /// Compress the FP8, BF16 and F16 tensors of a safetensors file or a model folder, losslessly
    Compress(weights::CompressArgs),
    /// Restore a compressed file or folder, or one published in the ECF8 or DFloat11 format
    Decompress(weights::DecompressArgs),
}

/// Runs a command line, whose first word is the program's name, and returns the exit status.
pub fn run(words: impl IntoIterator<Item = OsString>, wheel: Option<&dyn Wheel>) -> u8 {
    let command = match parse(words, wheel.is_some()) {
        Ok(cli) => cli.command,
        // Help and the version come this way too, with status 0.
        Err(message) => {
            let _ = message.print();
            return message.exit_code() as u8;
        }
    };
    let outcome = match command {
        Command::Attend(args) => attend::run(&args),
        Command::Compare(args) => compare::run(&args),
        Command::Bench(args) => bench::run(&args),
        Command::Doctor(args) => doctor::run(&args, wheel),
        Command::Compress(args) => weights::compress(&args),
        Command::Decompress(args) => weights::decompress(&args),
    };
    outcome.inspect_err(|error| eprintln!("error: {error:#}")).is_err().into()
}

fn parse(words: impl IntoIterator<Item = OsString>, is_in_wheel: bool) -> Result<Cli, clap::Error> {
    // Only listed here: the package takes this command before it calls us.
    let run =
        clap::Command::new("run").about("Run an unchanged Python script with its attention switched to ours");
    let matches = Cli::command().subcommands(is_in_wheel.then_some(run)).try_get_matches_from(words)?;
    Cli::from_arg_matches(&matches)
}
