//! `cargo xtask mutants`: puts single faults into csrc/, and sees whether the tests and `doctor` find them.
//!
//! No Rust is rebuilt for a mutant: the stand-in driver loads its PTX in place of the shipped module.

mod checks;
mod rules;
mod trial;

use std::sync::Mutex;

use anyhow::{Result, ensure};

use self::checks::{Check, Failure, Programs};
use self::rules::Mutant;
use self::trial::{Shipped, Trial};
use crate::ptx::nvrtc;
use crate::shell::workspace;

/// Mutants that cannot change any result, each with the reason.
const HARMLESS: &str = include_str!("harmless.txt");
const LEAST_CAUGHT_BY_DOCTOR: f64 = 0.9;
const LEAST_EXECUTED_BY_DOCTOR: f64 = 0.95;

#[derive(clap::Args)]
pub struct Args {
    /// Only mutants with one of these ids, or in files whose paths contain one of these.
    only: Vec<String>,
    /// How many mutants to try at least. With 0, only the instructions that `doctor` executes are counted.
    #[arg(long, default_value_t = 64)]
    count: usize,
    /// Leave out this many first, to go on with a run that was stopped.
    #[arg(long, default_value_t = 0)]
    skip: usize,
    /// Give up on a mutant after this many tests, and as many checks of `doctor`. A miss then proves little.
    #[arg(long, value_name = "N")]
    quick: Option<usize>,
}

#[derive(Default)]
struct Tally {
    begun: usize,
    tried: usize,
    caught: usize,
    harmless: usize,
    survivors: Vec<String>,
    change_a_result: usize,
    caught_by_doctor: usize,
}

pub fn run(args: &Args) -> Result<()> {
    let (root, programs) = (workspace(), Programs::build()?);
    let (shipped, doctor) = (Shipped::all(root)?, programs.doctor()?);
    let executed = report_coverage(&shipped, &doctor)?;
    if args.count > 0 {
        let (tests, compiler) = (programs.tests()?, nvrtc::Compiler::load()?);
        let uses = |module: &Shipped| {
            tests.iter().filter(|test| test.coverage.contains_key(&module.fingerprint)).count()
        };
        let mut mutants = rules::all(root)?;
        println!("The rules give {} mutants.\n", mutants.len());
        mutants.retain(|mutant| {
            args.only.is_empty()
                || args.only.iter().any(|part| mutant.id == *part || mutant.path.contains(part))
        });
        ensure!(!mutants.is_empty(), "no mutant matches {:?}", args.only);
        let (queue, tally) =
            (Mutex::new(mutants.iter().zip(1..).skip(args.skip)), Mutex::new(Tally::default()));
        let tallied = || tally.lock().expect("no worker panics");
        let next = || queue.lock().expect("no worker panics").next().filter(|_| tallied().begun < args.count);
        let work = |_: rayon::BroadcastContext| {
            while let Some((mutant, place)) = next() {
                let Some(mut trial) = Trial::new(root, mutant, &shipped, &compiler, uses)? else { continue };
                trial.most_checks = args.quick;
                tallied().begun += 1;
                let verdict = Verdict::new(trial, &tests, &doctor)?;
                tallied().add(mutant, place, &verdict);
            }
            Ok(())
        };
        rayon::broadcast(work).into_iter().collect::<Result<()>>()?;
        tallied().conclude()?;
    }
    ensure!(executed >= LEAST_EXECUTED_BY_DOCTOR, "doctor executes too few of the shipped instructions");
    Ok(())
}

/// Returns the share of the shipped instructions that `doctor` executes.
fn report_coverage(shipped: &[Shipped], doctor: &[Check]) -> Result<f64> {
    let (mut executed, mut total) = (0, 0);
    for module in shipped {
        let runs: Vec<_> =
            doctor.iter().filter_map(|check| check.coverage.get(&module.fingerprint)).collect();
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

fn describe(failure: &Option<Failure>) -> String {
    match failure {
        Some(Failure { check, fault: Some(kind) }) => format!("caught by {check} ({kind})"),
        Some(Failure { check, fault: None }) => format!("caught by {check}"),
        None => "MISSED".into(),
    }
}

struct Verdict {
    by_tests: Option<Failure>,
    by_doctor: Option<Failure>,
    changes_a_result: bool,
}

impl Verdict {
    fn new(mut trial: Trial, tests: &[Check], doctor: &[Check]) -> Result<Self> {
        let (by_tests, by_doctor) = (trial.first_failure(tests, true)?, trial.first_failure(doctor, false)?);
        let changes_a_result = match &by_tests {
            _ if by_doctor.is_some() => true,
            Some(Failure { fault: Some(_), .. }) => trial.first_failure(tests, false)?.is_some(),
            failure => failure.is_some(),
        };
        Ok(Self { by_tests, by_doctor, changes_a_result })
    }
}

impl Tally {
    fn add(&mut self, Mutant { id, path, line, before, after }: &Mutant, place: usize, verdict: &Verdict) {
        let (Verdict { by_tests, by_doctor, .. }, changes_a_result) = (verdict, verdict.changes_a_result);
        let after = Some(after.trim()).filter(|after| !after.is_empty()).unwrap_or("(deleted)");
        println!("{place}. {id} {path}:{line}\n  - {}\n  + {after}", before.trim());
        let reason = HARMLESS
            .lines()
            .find_map(|line| line.strip_prefix(id.as_str()))
            .filter(|_| !changes_a_result && by_tests.is_none());
        match reason {
            Some(reason) => println!("  harmless:{reason}"),
            None if by_tests.is_some() && !changes_a_result => {
                println!("  tests: {}\n  doctor: no result changes", describe(by_tests))
            }
            None => println!("  tests: {}\n  doctor: {}", describe(by_tests), describe(by_doctor)),
        }
        self.tried += 1;
        self.caught += usize::from(by_tests.is_some());
        self.harmless += usize::from(reason.is_some());
        self.survivors.extend((by_tests.is_none() && reason.is_none()).then(|| id.into()));
        self.change_a_result += usize::from(changes_a_result);
        self.caught_by_doctor += usize::from(by_doctor.is_some());
    }

    fn conclude(&self) -> Result<()> {
        let Self { tried, caught, harmless, survivors, change_a_result, caught_by_doctor, .. } = self;
        println!("\nOf {tried} mutants the tests catch {caught}, and {harmless} are harmless.");
        println!(
            "Of {change_a_result} that change a result, doctor catches {caught_by_doctor} with the simulator's checks off."
        );
        ensure!(
            survivors.is_empty(),
            "{} survive: add a test, or a reason to harmless.txt",
            survivors.join(" ")
        );
        ensure!(
            *caught_by_doctor as f64 >= LEAST_CAUGHT_BY_DOCTOR * *change_a_result as f64,
            "doctor catches too few"
        );
        Ok(())
    }
}
