//! Printing the verdicts, and holding them to the targets.

use anyhow::{Result, ensure};

use super::checks::Failure;
use super::rules::Mutant;
use super::trial::Verdict;

/// Mutants that cannot change any result, each with the reason.
const HARMLESS: &str = include_str!("harmless.txt");
const LEAST_CAUGHT_BY_DOCTOR: f64 = 0.9;

#[derive(Default)]
pub struct Tally {
    tried: usize,
    caught: usize,
    harmless: usize,
    survivors: Vec<String>,
    change_a_result: usize,
    caught_by_doctor: usize,
}

pub fn why_harmless(mutant: &Mutant) -> Option<&'static str> {
    HARMLESS.lines().find_map(|line| line.strip_prefix(mutant.id.as_str())).map(str::trim)
}

pub fn describe(failure: &Option<Failure>) -> String {
    match failure {
        Some(Failure { check, fault: Some(kind) }) => format!("caught by {check} ({kind})"),
        Some(Failure { check, fault: None }) => format!("caught by {check}"),
        None => "MISSED".into(),
    }
}

pub fn introduce(number: usize, Mutant { id, path, line, before, after }: &Mutant) {
    let after = Some(after.trim()).filter(|after| !after.is_empty()).unwrap_or("(deleted)");
    println!("{number}. {id} {path}:{line}\n  - {}\n  + {after}", before.trim());
}

impl Tally {
    pub fn add(&mut self, mutant: &Mutant, Verdict { by_tests, by_doctor, changes_a_result }: &Verdict) {
        self.tried += 1;
        introduce(self.tried, mutant);
        let reason = why_harmless(mutant).filter(|_| !changes_a_result && by_tests.is_none());
        match reason {
            Some(reason) => println!("  harmless: {reason}"),
            None if by_tests.is_some() && !changes_a_result => {
                println!("  tests: {}\n  doctor: no result changes", describe(by_tests))
            }
            None => println!("  tests: {}\n  doctor: {}", describe(by_tests), describe(by_doctor)),
        }
        self.caught += usize::from(by_tests.is_some());
        self.harmless += usize::from(reason.is_some());
        self.survivors.extend((by_tests.is_none() && reason.is_none()).then(|| mutant.id.clone()));
        self.change_a_result += usize::from(*changes_a_result);
        self.caught_by_doctor += usize::from(by_doctor.is_some());
    }

    pub fn conclude(&self) -> Result<()> {
        let Self { tried, caught, harmless, survivors, change_a_result, caught_by_doctor } = self;
        println!("\nOf {tried} mutants the tests catch {caught}, and {harmless} are harmless.");
        println!(
            "Of {change_a_result} that change a result, doctor catches {caught_by_doctor} with the simulator's checks off."
        );
        ensure!(
            survivors.is_empty(),
            "{} survive: try more --patience, and then add a test, or a reason to harmless.txt",
            survivors.join(" ")
        );
        ensure!(
            *caught_by_doctor as f64 >= LEAST_CAUGHT_BY_DOCTOR * *change_a_result as f64,
            "doctor catches too few"
        );
        Ok(())
    }
}
