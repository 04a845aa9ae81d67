//! Finding the workspace and running other programs.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// The root of the checkout.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("xtask lives in crates/xtask")
}

/// Runs `command` and returns its standard output. A failure carries everything that it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let result = command.output().with_context(|| format!("cannot start {:?}", command.get_program()))?;
    let stdout = String::from_utf8_lossy(&result.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&result.stderr);
    ensure!(result.status.success(), "{command:?} failed ({}):\n{stdout}{stderr}", result.status);
    Ok(stdout)
}

/// The command that builds and runs the program of the package in `crates/<folder>`.
pub fn cargo_run(folder: &str, arguments: &[OsString]) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.args(["run", "--quiet", "--manifest-path"]);
    command.arg(workspace().join("crates").join(folder).join("Cargo.toml")).arg("--").args(arguments);
    command
}

/// Runs `command`, and exits with its status.
pub fn hand_over(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot start {:?}", command.get_program()))?;
    std::process::exit(status.code().unwrap_or(1))
}
