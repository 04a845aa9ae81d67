//! The tests and the checks of `doctor`, each as a command of its own, and what each one executes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::ptx::source::digest;
use crate::shell::{output, workspace};

/// The root crate's suites. Their tests that use a GPU have one of these words in their names.
const SUITES: [&str; 2] = ["attention", "ecf8"];
const GPU_WORDS: [&str; 2] = ["cuda", "gpu"];
const DOCTOR: [&str; 4] = ["doctor", "--device", "cuda", "--json"];

/// The lines of PTX that ran, by the fingerprint of their module.
pub type Coverage = BTreeMap<String, BTreeSet<usize>>;

pub struct Check {
    pub name: String,
    program: PathBuf,
    is_doctor: bool,
    /// Roughly: only the order of checks depends on it.
    pub seconds: f64,
    pub coverage: Coverage,
    /// The files in which it has caught a mutant during this run.
    pub catches: Mutex<BTreeSet<String>>,
}

/// A check that failed.
pub struct Failure {
    pub check: String,
    /// The kind of the simulator's own fault, if it was not the result that gave the mutant away.
    pub fault: Option<String>,
}

pub struct Programs {
    suites: Vec<PathBuf>,
    ditk: PathBuf,
}

impl Programs {
    /// With the features of the whole workspace, so that `cargo test --workspace` has built most of it.
    pub fn build() -> Result<Self> {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--workspace", "--message-format=json", "--bin=ditk"]).current_dir(workspace());
        let messages = output(cargo.args(SUITES.map(|suite| format!("--test={suite}"))))?;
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
        let suites = SUITES.iter().map(|suite| executable(suite, "tests")).collect::<Result<_>>()?;
        Ok(Self { suites, ditk: executable("ditk", "crates/cli")? })
    }

    pub fn tests(&self) -> Result<Vec<Check>> {
        let mut checks = Vec::new();
        for suite in &self.suites {
            let listing = output(Command::new(suite).arg("--list").args(GPU_WORDS))?;
            checks.extend(surveyed(
                suite,
                false,
                listing.lines().filter_map(|line| line.strip_suffix(": test")),
            )?);
        }
        Ok(checks)
    }

    pub fn doctor(&self) -> Result<Vec<Check>> {
        // With no instruction allowed, every check fails at once, and is named.
        let mut listing = Command::new(&self.ditk);
        let printed =
            ptx_sim::simulate(listing.args(DOCTOR).env("PTX_SIM_INSTRUCTION_LIMIT", "0"))?.output()?.stdout;
        let report: Value = serde_json::from_slice(&printed).context("doctor printed no report")?;
        let names =
            report["checks"].as_array().into_iter().flatten().filter_map(|check| check["name"].as_str());
        surveyed(&self.ditk, true, names)
    }
}

/// Runs each check once on the shipped PTX, unless this very program has done so before.
fn surveyed<'a>(program: &Path, is_doctor: bool, names: impl Iterator<Item = &'a str>) -> Result<Vec<Check>> {
    let folder =
        workspace().join("target/mutants").join(digest(&format!("{:?}", Sha256::digest(fs::read(program)?))));
    fs::create_dir_all(&folder)?;
    let survey = |name: &str| {
        let mut check = Check {
            name: name.into(),
            program: program.into(),
            is_doctor,
            seconds: 0.0,
            coverage: Coverage::new(),
            catches: Mutex::default(),
        };
        let (log, time) = (folder.join(digest(name)), folder.join(digest(name) + ".seconds"));
        if !time.exists() {
            fs::write(&log, "")?;
            let start = Instant::now();
            let result = check.command(true)?.env("PTX_SIM_COVERAGE", &log).output()?;
            ensure!(result.status.success(), "{name} fails without any mutant:\n{}", printed(&result));
            fs::write(&time, start.elapsed().as_secs_f64().to_string())?;
        }
        check.seconds = fs::read_to_string(time)?.parse()?;
        for (module, lines) in fs::read_to_string(log)?.lines().filter_map(|entry| entry.split_once(' ')) {
            check
                .coverage
                .entry(module.into())
                .or_default()
                .extend(lines.split(' ').flat_map(str::parse::<usize>));
        }
        Ok(check)
    };
    names.map(survey).collect()
}

fn printed(result: &Output) -> String {
    format!("{}{}", String::from_utf8_lossy(&result.stdout), String::from_utf8_lossy(&result.stderr))
}

impl Check {
    fn command(&self, strict: bool) -> Result<Command> {
        let mut command = Command::new(&self.program);
        match self.is_doctor {
            // A data-centre GPU is given every module.
            true => command.args(DOCTOR).args(["--only", &self.name]).env("PTX_SIM_SM", "80"),
            false => command.args(["--exact", "--nocapture", &self.name]),
        };
        command.current_dir(workspace()).envs([
            ("PTX_SIM_CHECKS", if strict { "1" } else { "0" }),
            ("PTX_SIM_INSTRUCTION_LIMIT", "10000000"),
            ("PROPTEST_RNG_SEED", "1"),
            ("PROPTEST_MAX_SHRINK_ITERS", "0"),
            ("PROPTEST_DISABLE_FAILURE_PERSISTENCE", "1"),
        ]);
        ptx_sim::simulate(&mut command)?;
        Ok(command)
    }

    /// Runs it with the modules in `substitutes`. Unless `strict`, the simulator's own checks are off.
    pub fn run(&self, substitutes: &Path, strict: bool) -> Result<Option<Failure>> {
        let result = self.command(strict)?.env("PTX_SIM_SUBSTITUTES", substitutes).output()?;
        let text = printed(&result);
        let fault =
            text.split_once("ptx-sim: ").and_then(|(_, message)| Some(message.split_once(':')?.0.into()));
        Ok((!result.status.success()).then(|| Failure { check: self.name.clone(), fault }))
    }
}
