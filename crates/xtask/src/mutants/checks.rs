//! The tests and the checks of `doctor`, each as a command of its own, and what each one executes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::{Command, Output};
use std::sync::atomic::Ordering;
use std::time::Instant;

use anyhow::{Context, Result};
use ptx_sim::fingerprint;
use rayon::prelude::*;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::memory::{OUTCOMES, SURVEYS};
use super::mutated::Changed;
use super::programs::{Program, Programs};
use super::shipped::Shipped;
use crate::shell::output;

/// Tests that use a GPU have one of these words in their names.
const GPU_WORDS: [&str; 2] = ["cuda", "gpu"];
const DOCTOR: [&str; 4] = ["doctor", "--device", "cuda", "--json"];

/// The simulator's own default, at which CI runs the tests.
const CONSUMER: u32 = 86;
/// It is given every module but Hopper's.
pub const DATA_CENTRE: u32 = 80;
pub const HOPPER: u32 = 90;
/// After so many instructions, a block counts as hung.
pub const INSTRUCTION_LIMIT: &str = "10000000";
/// Longer tests are not repeated on Hopper: they are long for their routing, which is the same there.
const LONGEST_ON_HOPPER: f64 = 4.0;

/// The lines of PTX that ran, by the name of their module.
pub type Coverage = BTreeMap<String, BTreeSet<usize>>;

pub struct Check<'a> {
    name: String,
    program: &'a Program,
    shipped: &'a [Shipped],
    is_doctor: bool,
    capability: u32,
    /// Roughly: only the choice of checks depends on it.
    pub seconds: f64,
    pub coverage: Coverage,
}

/// A check that failed.
pub struct Failure {
    pub check: String,
    /// The kind of the simulator's own fault, if it was not the result that gave the mutant away.
    pub fault: Option<String>,
}

/// The GPU tests, also as Hopper if `shipped` has modules for it. A survey of an older program will do, while
/// the modules that it launched are the same.
pub fn tests<'a>(programs: &'a Programs, shipped: &'a [Shipped]) -> Result<Vec<Check<'a>>> {
    let (mut checks, has_hopper) = (Vec::new(), shipped.iter().any(|module| module.is_for_hopper));
    for suite in &programs.suites {
        let listing = output(suite.command().arg("--list").args(GPU_WORDS))?;
        let names: Vec<_> = listing.lines().filter_map(|line| line.strip_suffix(": test")).collect();
        let survey = |names: Vec<&str>, capability| -> Result<Vec<_>> {
            names.into_par_iter().map(|name| Check::new(name, suite, shipped, false, capability)).collect()
        };
        let usual = survey(names, CONSUMER)?;
        let is_repeated = |check: &&Check| {
            let attends = check.coverage.keys().any(|module| module.starts_with("attention"));
            has_hopper && attends && check.seconds <= LONGEST_ON_HOPPER
        };
        checks.extend(survey(usual.iter().filter(is_repeated).map(|it| it.name.as_str()).collect(), HOPPER)?);
        checks.extend(usual);
    }
    Ok(checks)
}

/// The checks of `doctor`. On Hopper it runs those of any data-centre GPU and more, and only the further ones are
/// taken from there.
pub fn doctor<'a>(programs: &'a Programs, shipped: &'a [Shipped]) -> Result<Vec<Check<'a>>> {
    let usual = names(programs, DATA_CENTRE, "")?;
    let mut further = names(programs, HOPPER, "")?;
    further.retain(|name| !usual.contains(name));
    let mut checks = of_doctor(programs, shipped, &usual, DATA_CENTRE)?;
    checks.extend(of_doctor(programs, shipped, &further, HOPPER)?);
    Ok(checks)
}

/// The names of the checks that `doctor --only` runs on a GPU of this capability.
pub fn names(programs: &Programs, capability: u32, only: &str) -> Result<Vec<String>> {
    // With no instruction allowed, every check fails at once, and is named.
    let mut listing = programs.ditk.command();
    listing.args(DOCTOR).args(["--only", only]);
    listing.env("PTX_SIM_INSTRUCTION_LIMIT", "0").env("PTX_SIM_SM", capability.to_string());
    let report: Value =
        serde_json::from_slice(&listing.output()?.stdout).context("doctor printed no report")?;
    let checks = report["checks"].as_array().into_iter().flatten();
    Ok(checks.filter_map(|check| Some(check["name"].as_str()?.into())).collect())
}

pub fn of_doctor<'a>(
    programs: &'a Programs,
    shipped: &'a [Shipped],
    names: &[String],
    capability: u32,
) -> Result<Vec<Check<'a>>> {
    names.par_iter().map(|name| Check::new(name, &programs.ditk, shipped, true, capability)).collect()
}

/// A folder for `PTX_SIM_SUBSTITUTES`.
pub fn substitutes_of<'a>(changed: impl IntoIterator<Item = &'a Changed<'a>>) -> Result<TempDir> {
    let folder = tempfile::tempdir()?;
    for Changed { module, ptx, .. } in changed {
        fs::write(folder.path().join(&module.fingerprint), ptx)?;
    }
    Ok(folder)
}

fn printed(result: &Output) -> String {
    format!("{}{}", String::from_utf8_lossy(&result.stdout), String::from_utf8_lossy(&result.stderr))
}

impl<'a> Check<'a> {
    fn new(
        name: &str,
        program: &'a Program,
        shipped: &'a [Shipped],
        is_doctor: bool,
        capability: u32,
    ) -> Result<Self> {
        let (name, coverage) = (name.into(), Coverage::new());
        let mut check = Self { name, program, shipped, is_doctor, capability, seconds: 0.0, coverage };
        let will_do = |survey: &Value| {
            survey["modules"] == json!(check.fingerprints(|name| survey["coverage"].get(name).is_some()))
        };
        check.adopt(SURVEYS.get(&check.label()).filter(will_do).map_or_else(|| check.survey(), Ok)?)?;
        Ok(check)
    }

    /// Makes the coverage that of this very program.
    pub fn refresh(&mut self) -> Result<()> {
        self.adopt(self.survey()?)
    }

    fn adopt(&mut self, mut survey: Value) -> Result<()> {
        self.seconds = survey["seconds"].as_f64().context("a survey has no time")?;
        self.coverage = serde_json::from_value(survey["coverage"].take())?;
        Ok(())
    }

    pub fn is_on_hopper(&self) -> bool {
        self.capability == HOPPER
    }

    pub fn label(&self) -> String {
        format!("{} as sm_{}", self.name, self.capability)
    }

    /// Runs it on the shipped PTX, unless this very program has passed there before. A failure covers nothing and
    /// names no program.
    fn survey(&self) -> Result<Value> {
        let is_current = |survey: &Value| survey["program"] == *self.program.digest;
        if let Some(survey) = SURVEYS.get(&self.label()).filter(is_current) {
            return Ok(survey);
        }
        let (log, start) = (tempfile::NamedTempFile::new()?, Instant::now());
        let result = self.command(!self.is_doctor).env("PTX_SIM_COVERAGE", log.path()).output()?;
        if !result.status.success() {
            println!("{} fails without any mutant:\n{}", self.label(), printed(&result));
            self.program.has_failed.store(true, Ordering::Relaxed);
            return Ok(json!({ "seconds": 0.0, "coverage": {} }));
        }
        let (seconds, mut coverage) = (start.elapsed().as_secs_f64(), Coverage::new());
        for (module, lines) in fs::read_to_string(log)?.lines().filter_map(|entry| entry.split_once(' ')) {
            if let Some(module) = self.shipped.iter().find(|shipped| shipped.fingerprint == module) {
                let lines = lines.split(' ').flat_map(str::parse::<usize>);
                coverage.entry(module.name.clone()).or_default().extend(lines);
            }
        }
        let survey = json!({ "label": self.label(), "program": self.program.digest, "seconds": seconds,
            "modules": self.fingerprints(|name| coverage.contains_key(name)),
            "coverage": coverage });
        SURVEYS.put(&self.label(), &survey)?;
        Ok(survey)
    }

    fn fingerprints(&self, is_launched: impl Fn(&str) -> bool) -> Vec<&'a str> {
        self.shipped.iter().filter(|it| is_launched(&it.name)).map(|it| it.fingerprint.as_str()).collect()
    }

    fn command(&self, strict: bool) -> Command {
        let mut command = self.program.command();
        match self.is_doctor {
            true => command.args(DOCTOR).args(["--only", &self.name]),
            false => command.args(["--exact", "--nocapture", &self.name]),
        };
        command.env("PTX_SIM_SM", self.capability.to_string()).envs([
            ("PTX_SIM_CHECKS", if strict { "1" } else { "0" }),
            ("PTX_SIM_INSTRUCTION_LIMIT", INSTRUCTION_LIMIT),
            ("PROPTEST_RNG_SEED", "1"),
            ("PROPTEST_MAX_SHRINK_ITERS", "0"),
            ("PROPTEST_DISABLE_FAILURE_PERSISTENCE", "1"),
        ]);
        command
    }

    /// Runs it with `changed` in place of the shipped modules. Unless `strict`, the simulator's own checks are off.
    pub fn run(&self, changed: &[&Changed], strict: bool) -> Result<Option<Failure>> {
        let substitutes: BTreeSet<_> = changed.iter().map(|it| fingerprint(&it.ptx)).collect();
        let key = format!("{} {} {strict} {substitutes:?}", self.program.digest, self.label());
        let outcome = OUTCOMES.get_or(&key, || {
            let folder = substitutes_of(changed.iter().copied())?;
            let result = self.command(strict).env("PTX_SIM_SUBSTITUTES", folder.path()).output()?;
            let text = printed(&result);
            let fault =
                text.split_once("ptx-sim: ").and_then(|(_, message)| Some(message.split_once(':')?.0));
            Ok(json!({ "passed": result.status.success(), "fault": fault }))
        })?;
        if outcome["passed"] == true {
            return Ok(None);
        }
        // A failure counts only if the mutant causes it.
        let fault = outcome["fault"].as_str().map(Into::into);
        Ok(self.survey()?.get("program").map(|_| Failure { check: self.label(), fault }))
    }
}
