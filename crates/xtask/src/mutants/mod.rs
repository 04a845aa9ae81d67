//! `cargo xtask mutants`: puts single faults into csrc/, and sees whether the tests and `doctor` find them.
//!
//! No Rust is rebuilt for a mutant: the stand-in driver loads its PTX in place of the shipped module.

mod checks;
mod first_use;
mod memory;
mod mutated;
mod programs;
mod rules;
mod shipped;
mod tally;
mod trial;

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Mutex;

use anyhow::{Result, ensure};
use rayon::prelude::*;
use tempfile::TempDir;

use self::checks::Check;
use self::mutated::Mutated;
use self::programs::Programs;
use self::rules::{Mutant, Tree};
use self::shipped::Shipped;
use self::tally::{Tally, why_harmless};
use self::trial::Trial;
use crate::ptx::nvrtc;
use crate::shell::workspace;

const LEAST_EXECUTED_BY_DOCTOR: f64 = 0.95;
/// The share of the patience for a mutant that is listed as harmless, whose reason is the proof.
const DOUBT: f64 = 0.1;

#[derive(clap::Args)]
pub struct Args {
    /// Only mutants with one of these ids, in files whose paths contain one of these, or at a `file:line`.
    only: Vec<String>,
    /// How many mutants to try. With 0, only the instructions that `doctor` executes are counted.
    #[arg(long, default_value_t = 64)]
    count: usize,
    /// Count a mutant as missed after this many seconds of tests, and as many of `doctor`.
    #[arg(long, value_name = "SECONDS", default_value_t = 60.0)]
    patience: f64,
    /// Checks to run at once [default: one per core].
    #[arg(long, short)]
    jobs: Option<usize>,
    /// Try the check before first use instead: that of one method, or those of all.
    #[arg(long, value_name = "METHOD", num_args = 0..=1, default_missing_value = "")]
    first_use: Option<String>,
    /// Chooses the sample of mutants for --first-use.
    #[arg(long, default_value_t = 0, requires = "first_use")]
    seed: u64,
    /// Run --first-use as sm_90, with the Hopper loop.
    #[arg(long, requires = "first_use")]
    hopper: bool,
}

/// The mutants that were asked for, and their compiler.
struct Workshop {
    mutants: Vec<Mutant>,
    compiler: nvrtc::Compiler,
    /// NVRTC looks for headers under the working directory first, and in the checkout would find them unmutated.
    _working_directory: TempDir,
}

impl Workshop {
    fn open(args: &Args, tree: &Tree) -> Result<Self> {
        let (mut mutants, compiler) = (rules::all(tree), nvrtc::Compiler::load()?);
        println!("The rules give {} mutants.\n", mutants.len());
        let is_asked = |Mutant { id, path, line, .. }: &Mutant| {
            args.only.iter().any(|it| {
                id == it || path.contains(it) || format!("{path}:{line}").ends_with(it) && it.contains(':')
            })
        };
        mutants.retain(|mutant| args.only.is_empty() || is_asked(mutant));
        ensure!(!mutants.is_empty(), "no mutant matches {:?}", args.only);
        let elsewhere = tempfile::tempdir()?;
        std::env::set_current_dir(elsewhere.path())?;
        Ok(Self { mutants, compiler, _working_directory: elsewhere })
    }
}

impl Drop for Workshop {
    fn drop(&mut self) {
        let _ = std::env::set_current_dir(workspace());
    }
}

pub fn run(args: &Args) -> Result<()> {
    rayon::ThreadPoolBuilder::new().num_threads(args.jobs.unwrap_or(0)).build_global()?;
    let (tree, shipped) = (rules::read_tree(workspace(), "csrc")?, Shipped::all(workspace())?);
    if let Some(method) = &args.first_use {
        return first_use::run(args, method, &tree, &shipped);
    }
    let programs = Programs::build()?;
    let mut doctor = checks::doctor(&programs, &shipped)?;
    if args.count > 0 {
        try_mutants(args, &tree, &shipped, &checks::tests(&programs, &shipped)?, &doctor)?.conclude()?;
    }
    if args.only.is_empty() {
        doctor.par_iter_mut().try_for_each(Check::refresh)?;
        let executed = report_coverage(&shipped, &doctor)?;
        ensure!(executed >= LEAST_EXECUTED_BY_DOCTOR, "doctor executes too few of the shipped instructions");
    }
    programs.ensure_sound()
}

fn try_mutants(
    args: &Args,
    tree: &Tree,
    shipped: &[Shipped],
    tests: &[Check],
    doctor: &[Check],
) -> Result<Tally> {
    let Workshop { mutants, compiler, .. } = &Workshop::open(args, tree)?;
    let mut by_use: Vec<_> = shipped.iter().collect();
    by_use.sort_by_cached_key(|module| {
        Reverse(tests.iter().filter(|test| test.coverage.contains_key(&module.name)).count())
    });

    // First the first usable mutant of each file, and then the others.
    let (mut files, mut looked_at) = (BTreeSet::new(), BTreeSet::new());
    let passes =
        [true, false].into_iter().flat_map(|first| mutants.iter().map(move |mutant| (first, mutant)));
    let usable = passes.filter_map(|(is_first_pass, mutant)| {
        if is_first_pass && files.contains(&mutant.path) || !looked_at.insert((&mutant.path, &mutant.id)) {
            return None;
        }
        let mutated = Mutated::new(tree, mutant, &by_use, compiler).transpose()?;
        files.insert(&mutant.path);
        let patience = args.patience * if why_harmless(mutant).is_some() { DOUBT } else { 1.0 };
        Some(mutated.map(|mutated| Trial { mutant, mutated, patience }))
    });
    let (queue, tally) = (Mutex::new(usable.take(args.count)), Mutex::new(Tally::default()));
    let next = || queue.lock().expect("no worker panics").next();
    let work = |_: rayon::BroadcastContext| {
        while let Some(trial) = next().transpose()? {
            let (mutant, verdict) = (trial.mutant, trial.verdict(tests, doctor)?);
            tally.lock().expect("no worker panics").add(mutant, &verdict);
        }
        Ok(())
    };
    rayon::broadcast(work).into_iter().collect::<Result<()>>()?;
    Ok(tally.into_inner().expect("no worker panics"))
}

/// Returns the share of the shipped instructions that `doctor` executes.
fn report_coverage(shipped: &[Shipped], doctor: &[Check]) -> Result<f64> {
    let (mut executed, mut total) = (0, 0);
    for module in shipped {
        let runs: Vec<_> = doctor.iter().filter_map(|check| check.coverage.get(&module.name)).collect();
        let lines: Vec<usize> =
            module.decode(&module.ptx)?.iter().flat_map(ptx_sim::Kernel::line_numbers).collect();
        let own = lines.iter().filter(|line| runs.iter().any(|run| run.contains(line))).count();
        if (own as f64) < LEAST_EXECUTED_BY_DOCTOR * lines.len() as f64 {
            println!("  {}: {own} of {}", module.name, lines.len());
        }
        (executed, total) = (executed + own, total + lines.len());
    }
    let share = executed as f64 / total as f64;
    println!("doctor executes {executed} of {total} shipped instructions: {:.1}%.", 100.0 * share);
    Ok(share)
}
