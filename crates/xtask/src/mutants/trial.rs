//! One mutant on trial: the search for a check that it fails.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::json;

use super::checks::{Check, Failure};
use super::memory::{CATCHERS, strings};
use super::mutated::{Changed, Mutated};
use super::rules::Mutant;

const SECONDS_TO_COMPILE: f64 = 3.0;

pub struct Trial<'a> {
    pub mutant: &'a Mutant,
    pub mutated: Mutated<'a>,
    /// The seconds of checks that one search may take, as they were surveyed.
    pub patience: f64,
}

/// Who searches, and whether the simulator's own checks are on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Search {
    StrictTests,
    LenientTests,
    Doctor,
    FirstUse,
}

pub struct Verdict {
    pub by_tests: Option<Failure>,
    pub by_doctor: Option<Failure>,
    pub changes_a_result: bool,
}

impl Trial<'_> {
    pub fn verdict(mut self, tests: &[Check], doctor: &[Check]) -> Result<Verdict> {
        let by_tests = self.first_failure(tests, Search::StrictTests)?;
        let by_doctor = self.first_failure(doctor, Search::Doctor)?;
        let changes_a_result = match &by_tests {
            _ if by_doctor.is_some() => true,
            Some(Failure { fault: Some(_), .. }) => {
                self.first_failure(tests, Search::LenientTests)?.is_some()
            }
            failure => failure.is_some(),
        };
        Ok(Verdict { by_tests, by_doctor, changes_a_result })
    }

    /// First the check that caught it last time. Then one variant is tried alone, since it usually gives the mutant
    /// away, and compiling the others takes longer than most checks.
    pub fn first_failure(&mut self, checks: &[Check], search: Search) -> Result<Option<Failure>> {
        let last = CATCHERS.get(&format!("{search:?} {}", self.mutant.id)).unwrap_or_default();
        if let Some(check) = checks.iter().find(|check| last["check"] == check.label()) {
            for module in strings(&last["modules"]) {
                self.mutated.compile(&module)?;
            }
            if let Some(failure) = self.run(check, &self.mutated.changed, search)? {
                return Ok(Some(failure));
            }
        }
        if let Some(failure) = self.search(checks, &self.mutated.changed[..1], search, self.patience / 3.0)? {
            return Ok(Some(failure));
        }
        self.mutated.compile_the_rest((self.patience / SECONDS_TO_COMPILE) as usize)?;
        self.search(checks, &self.mutated.changed, search, self.patience)
    }

    fn search(
        &self,
        checks: &[Check],
        changed: &[Changed],
        search: Search,
        mut seconds: f64,
    ) -> Result<Option<Failure>> {
        for check in by_promise(checks, changed, &self.catchers_of_the_file()) {
            if let Some(failure) = self.run(check, changed, search)? {
                return Ok(Some(failure));
            }
            seconds -= check.seconds;
            if seconds <= 0.0 {
                break;
            }
        }
        Ok(None)
    }

    fn catchers_of_the_file(&self) -> BTreeSet<String> {
        strings(&CATCHERS.get(&self.mutant.path).unwrap_or_default()).into_iter().collect()
    }

    fn run(&self, check: &Check, changed: &[Changed], search: Search) -> Result<Option<Failure>> {
        let launched: Vec<_> =
            changed.iter().filter(|it| check.coverage.contains_key(&it.module.name)).collect();
        let failure = check.run(&launched, search == Search::StrictTests)?;
        if failure.is_some() {
            let modules: Vec<_> = launched.iter().map(|it| &it.module.name).collect();
            let key = format!("{search:?} {}", self.mutant.id);
            CATCHERS.put(&key, &json!({ "check": check.label(), "modules": modules }))?;
            let mut of_the_file = self.catchers_of_the_file();
            of_the_file.insert(check.label());
            CATCHERS.put(&self.mutant.path, &json!(of_the_file))?;
        }
        Ok(failure)
    }
}

/// The checks that launch a changed module. What counts most is how much of the change one executes. Then come its time,
/// whether it is one of `catchers`, and how unlike those before it it is.
fn by_promise<'c, 'p>(
    checks: &'c [Check<'p>],
    changed: &[Changed],
    catchers: &BTreeSet<String>,
) -> impl Iterator<Item = &'c Check<'p>> + use<'c, 'p> {
    let describe = |check: &'c Check<'p>| {
        let launched = || changed.iter().filter_map(|it| Some((it, check.coverage.get(&it.module.name)?)));
        let reach = |(it, ran): (&Changed, &BTreeSet<usize>)| {
            it.lines.iter().filter(|line| ran.contains(line)).count() as f64 / it.lines.len().max(1) as f64
        };
        let mut worth =
            1e4f64.powf(launched().map(reach).max_by(f64::total_cmp)?.sqrt()) / check.seconds.sqrt();
        if catchers.contains(&check.label()) {
            worth *= 4.0;
        }
        // It then mostly repeats itself on another GPU.
        if check.is_on_hopper() && !launched().any(|(it, _)| it.module.is_for_hopper) {
            worth /= 100.0;
        }
        let of_module = |(index, it): (usize, &Changed)| {
            check.coverage.get(&it.module.name).into_iter().flatten().map(move |&line| (index, line))
        };
        Some((check, worth, Vec::from_iter(changed.iter().enumerate().flat_map(of_module))))
    };
    let (mut left, mut seen): (Vec<_>, BTreeSet<_>) =
        (checks.iter().filter_map(describe).collect(), BTreeSet::new());
    std::iter::from_fn(move || {
        let promise = |&index: &usize| {
            let (_, worth, lines) = &left[index];
            let new = lines.iter().filter(|&line| !seen.contains(line)).count();
            // Positive floats sort as their bits do.
            (worth * (1.0 + new as f64).powf(0.3)).to_bits()
        };
        let (check, _, lines) = left.swap_remove((0..left.len()).max_by_key(promise)?);
        seen.extend(lines);
        Some(check)
    })
}
