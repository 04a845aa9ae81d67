//! `cargo xtask mutants --first-use`: how many faults the check before first use finds.
//!
//! Mutants are drawn at random from the modules that the check launches. One that it misses goes on to the other checks
//! of `doctor`, and changes a result if any of them fails. The simulator's own checks are off throughout, as on a GPU.

use anyhow::{Result, ensure};

use super::checks::{self, DATA_CENTRE, HOPPER};
use super::mutated::Mutated;
use super::programs::Programs;
use super::rules::Tree;
use super::shipped::Shipped;
use super::tally::{describe, introduce};
use super::trial::{Search, Trial};
use super::{Args, Workshop};
use crate::ptx::source::digest;

const LEAST_CAUGHT: f64 = 0.8;
/// Most of `doctor`'s hard problems have narrow heads, so at this width it best knows whether a result has changed.
const CHECKED: &str = "first use, f16, dimension 64";

/// With a `method`, only its check is tried, and only `doctor`'s checks of that name decide what changes a result.
pub fn run(args: &Args, method: &str, tree: &Tree, shipped: &[Shipped]) -> Result<()> {
    let programs = Programs::of_ditk()?;
    let (capability, ending) =
        if args.hopper { (HOPPER, "Hopper loop, f16") } else { (DATA_CENTRE, ", f16") };
    let survey = |only: &str, ending: &str| {
        let mut names = checks::names(&programs, capability, only)?;
        names.retain(|name| name.contains(method) && name.ends_with(ending));
        ensure!(!names.is_empty(), "doctor has no check of {method:?}");
        checks::of_doctor(&programs, shipped, &names, capability)
    };
    let (first_uses, others) = (survey(CHECKED, "")?, survey("", ending)?);
    programs.ensure_sound()?;
    let is_covered = |module: &&Shipped| first_uses.iter().any(|it| it.coverage.contains_key(&module.name));
    let covered = Vec::from_iter(shipped.iter().filter(is_covered));
    println!("The check launches {}.", Vec::from_iter(covered.iter().map(|it| it.name.as_str())).join(", "));

    let mut workshop = Workshop::open(args, tree)?;
    workshop.mutants.sort_by_cached_key(|mutant| digest(&format!("{} {}", args.seed, mutant.id)));
    let (mut tried, mut caught, mut missed) = (0, 0, 0);
    for mutant in &workshop.mutants {
        if tried == args.count {
            break;
        }
        let Some(mutated) = Mutated::new(tree, mutant, &covered, &workshop.compiler)? else { continue };
        let mut trial = Trial { mutant, mutated, patience: args.patience };
        let by_first_use = trial.first_failure(&first_uses, Search::FirstUse)?;
        let by_others =
            if by_first_use.is_none() { trial.first_failure(&others, Search::Doctor)? } else { None };
        tried += 1;
        introduce(tried, mutant);
        match (&by_first_use, &by_others) {
            (Some(_), _) => println!("  {}", describe(&by_first_use)),
            (None, Some(_)) => println!("  MISSED, but {}", describe(&by_others)),
            (None, None) => println!("  no result is seen to change"),
        }
        caught += usize::from(by_first_use.is_some());
        missed += usize::from(by_others.is_some());
    }
    let changing = caught + missed;
    println!(
        "\nOf {tried} mutants {changing} change a result, and the check before first use catches {caught}."
    );
    ensure!(changing > 0 && caught as f64 >= LEAST_CAUGHT * changing as f64, "it catches too few");
    programs.ensure_sound()
}
