//! `cargo xtask mutants --first-use`: how many faults the check before first use finds.
//!
//! Mutants are drawn at random from the modules that the check launches. One that it misses still counts as changing a
//! result if any bit of the result on a real capture changes, or if another check of `doctor` fails. The simulator's own
//! checks are off throughout, as on a GPU.

use anyhow::{Result, ensure};

use super::checks::{self, DATA_CENTRE, Failure, HOPPER, INSTRUCTION_LIMIT};
use super::mutated::{Changed, Mutated};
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
/// It has that type and width.
const CAPTURE: &str = "data/cat.safetensors";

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
    let on_the_capture = |changed: &[Changed]| attend_to_the_capture(&programs, method, capability, changed);
    let sound_output = on_the_capture(&[])?;
    ensure!(sound_output.is_some(), "the method does not run on {CAPTURE} without a mutant");
    let (mut tried, mut caught, mut stopped, mut missed) = (0, 0, 0, 0);
    for mutant in &workshop.mutants {
        if tried == args.count {
            break;
        }
        let Some(mutated) = Mutated::new(tree, mutant, &covered, &workshop.compiler)? else { continue };
        let mut trial = Trial { mutant, mutated, patience: args.patience };
        let verdict = if let failure @ Some(Failure { fault, .. }) =
            &trial.first_failure(&first_uses, Search::FirstUse)?
        {
            caught += 1;
            stopped += usize::from(fault.is_some());
            describe(failure)
        } else if on_the_capture(&trial.mutated.changed)? != sound_output {
            missed += 1;
            "MISSED, though the result on the capture changes".into()
        } else if let failure @ Some(_) = trial.first_failure(&others, Search::Doctor)? {
            missed += 1;
            format!("MISSED, though {}", describe(&failure))
        } else {
            "no result is seen to change".into()
        };
        tried += 1;
        introduce(tried, mutant);
        println!("  {verdict}");
    }
    let changing = caught + missed;
    println!(
        "\nOf {tried} mutants {changing} change a result, and the check before first use catches {caught}."
    );
    println!("Of those, {stopped} stop the launch or never end, and the others give a wrong result.");
    ensure!(changing > 0 && caught as f64 >= LEAST_CAUGHT * changing as f64, "it catches too few");
    programs.ensure_sound()
}

/// The file that `ditk attend` writes, unless it fails. With no method, it runs `auto`.
fn attend_to_the_capture(
    programs: &Programs,
    method: &str,
    capability: u32,
    changed: &[Changed],
) -> Result<Option<Vec<u8>>> {
    let (substitutes, folder) = (checks::substitutes_of(changed)?, tempfile::tempdir()?);
    let (mut ditk, output) = (programs.ditk.command(), folder.path().join("output"));
    ditk.args([
        "attend",
        CAPTURE,
        "--device",
        "cuda",
        "--method",
        if method.is_empty() { "auto" } else { method },
    ]);
    ditk.arg("--output").arg(&output).env("PTX_SIM_SUBSTITUTES", substitutes.path());
    ditk.env("PTX_SIM_SM", capability.to_string());
    ditk.envs([("PTX_SIM_CHECKS", "0"), ("PTX_SIM_INSTRUCTION_LIMIT", INSTRUCTION_LIMIT)]);
    Ok(ditk.output()?.status.success().then(|| std::fs::read(output)).transpose()?)
}
