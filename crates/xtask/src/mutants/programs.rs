//! The programs that hold the checks, copied so that work in the checkout cannot disturb a run.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use crate::shell::{output, workspace};

/// The root crate's suites that have tests on a GPU.
const SUITES: [&str; 2] = ["attention", "ecf8"];
const SIMULATOR: &str = "libptx_sim.so";

pub struct Program {
    path: PathBuf,
    /// Of the program and the simulator.
    pub digest: String,
    /// Whether one of its checks has failed with no mutant. The run goes on without that one, and then fails.
    pub has_failed: AtomicBool,
}

pub struct Programs {
    pub suites: Vec<Program>,
    pub ditk: Program,
    _folder: TempDir,
}

impl Program {
    /// With the simulator as its driver, and on one thread.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.current_dir(workspace()).env("LD_LIBRARY_PATH", self.path.with_file_name(""));
        command.envs([("PTX_SIM_FORCE", "1"), ("RAYON_NUM_THREADS", "1")]);
        command
    }
}

impl Programs {
    /// With the features of the whole workspace, so that `cargo test --workspace` has built most of it.
    pub fn build() -> Result<Self> {
        Self::from_cargo(&["--workspace", "--bin=ditk"], &SUITES)
    }

    /// With no suites.
    pub fn of_ditk() -> Result<Self> {
        Self::from_cargo(&["--package=dit-kernels-cli", "--package=ptx-sim"], &[])
    }

    pub fn ensure_sound(&self) -> Result<()> {
        let has_failed =
            self.suites.iter().chain([&self.ditk]).any(|it| it.has_failed.load(Ordering::Relaxed));
        ensure!(!has_failed, "a check fails without any mutant");
        Ok(())
    }

    fn from_cargo(targets: &[&str], suites: &[&str]) -> Result<Self> {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--message-format=json"]).args(targets).current_dir(workspace());
        let messages = output(cargo.args(suites.iter().map(|suite| format!("--test={suite}"))))?;
        let messages: Vec<Value> =
            messages.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
        let executable = |name: &str, source: &str| {
            let is_it = |message: &&Value| {
                let (target, folder) = (&message["target"], workspace().join(source));
                target["name"] == name
                    && target["src_path"].as_str().is_some_and(|path| Path::new(path).starts_with(folder))
            };
            let path = messages.iter().filter(is_it).find_map(|message| message["executable"].as_str());
            path.map(PathBuf::from).with_context(|| format!("cargo built no {name}"))
        };
        let suites: Vec<_> = suites.iter().map(|suite| executable(suite, "tests")).collect::<Result<_>>()?;
        let ditk = executable("ditk", "crates/cli")?;

        // Tests look for the simulator in `deps`, and `ditk` under the driver's names.
        let folder = tempfile::tempdir()?;
        let deps = folder.path().join("deps");
        fs::create_dir(&deps)?;
        fs::copy(ditk.with_file_name("deps").join(SIMULATOR), deps.join(SIMULATOR))?;
        for name in ["libcuda.so", "libcuda.so.1"] {
            fs::hard_link(deps.join(SIMULATOR), deps.join(name))?;
        }
        let simulator = Sha256::new_with_prefix(fs::read(deps.join(SIMULATOR))?);
        let copy = |built: &PathBuf| {
            let path = deps.join(built.file_name().context("a program has no name")?);
            fs::copy(built, &path)?;
            let digest = format!("{:x}", simulator.clone().chain_update(fs::read(&path)?).finalize());
            anyhow::Ok(Program { path, digest, has_failed: false.into() })
        };
        let (suites, ditk) = (suites.iter().map(copy).collect::<Result<_>>()?, copy(&ditk)?);
        Ok(Self { suites, ditk, _folder: folder })
    }
}
