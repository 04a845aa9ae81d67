//! `cargo xtask sim -- COMMAND…`: runs a command with the stand-in driver in place of a GPU.

pub mod cross_check;

use std::ffi::OsString;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{cargo_run, hand_over};

#[derive(clap::Args)]
pub struct Args {
    /// The program and its arguments. `ditk` means the one in this checkout, which is built first.
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    command: Vec<OsString>,
}

pub fn run(args: &Args) -> Result<()> {
    let (program, arguments) = args.command.split_first().context("no command was given")?;
    match program == "ditk" {
        true => hand_over(ptx_sim::simulate(&mut cargo_run("cli", arguments))?),
        false => hand_over(ptx_sim::simulate(Command::new(program).args(arguments))?),
    }
}
