//! Printing results and progress.

use std::io::{ErrorKind, Write};

use anyhow::{Context, Result};
use dit_kernels::{Candidate, Device, Element, Inputs, ReferenceFrames, Search, Trial};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

/// Prints a line. A reader that has gone away, such as `head`, is no error.
pub fn say(line: impl std::fmt::Display) -> Result<()> {
    match writeln!(std::io::stdout(), "{line}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// Runs a search with its progress on standard error: a bar on a terminal, and otherwise a line per trial.
pub fn search_with_progress<T: Element, D: Device>(
    search: &Search,
    device: &D,
    inputs: Inputs<T, D>,
) -> Result<Vec<Trial>> {
    let total = search.candidates.len() as u64 + 1;
    let bar = ProgressBar::new(total).with_style(ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}")?);
    bar.tick();
    let trials = search.run(device, inputs, |trial| {
        bar.inc(1);
        bar.set_message(flags(&trial.candidate));
        if bar.is_hidden() {
            eprintln!("{}/{total} {}", bar.position(), flags(&trial.candidate));
        }
    });
    bar.finish_and_clear();
    Ok(trials?)
}

/// The flags that make `ditk attend` run a search's candidate.
pub fn flags(Candidate { preset, options }: &Candidate) -> String {
    let count = match options.reference_frames {
        Some(ReferenceFrames::Count(count)) => Some(format!(" --reference-count {count}")),
        _ => None,
    };
    let changes = [
        options.density.map(|density| format!(" --density {density}")),
        options.top_p.map(|top_p| format!(" --top-p {top_p}")),
        options.window.map(|[height, width]| format!(" --window {height},{width}")),
        count,
        options.max_error.map(|error| format!(" --max-error {error}")),
        options.precision.as_ref().map(|precision| format!(" --precision {precision}")),
    ];
    format!("--method {preset}{}", changes.into_iter().flatten().collect::<String>())
}

pub fn milliseconds(trial: &Trial) -> f64 {
    trial.time.as_secs_f64() * 1e3
}

pub const TRIAL_HEADING: &str =
    "setting                                             density         ms  speed-up";

/// The columns under [`TRIAL_HEADING`].
pub fn trial_line(trial: &Trial, dense: &Trial) -> String {
    let (ms, speedup) = (milliseconds(trial), milliseconds(dense) / milliseconds(trial));
    format!("{:<51} {:>7.3} {ms:>10.2} {speedup:>8.2}×", flags(&trial.candidate), trial.density)
}

pub fn trial_json(trial: &Trial, dense: &Trial) -> Value {
    json!({
        "method": trial.candidate.preset,
        "precision": trial.method.precision.to_string(),
        "flags": flags(&trial.candidate),
        "density": trial.density,
        "ms": milliseconds(trial),
        "speedup": milliseconds(dense) / milliseconds(trial),
    })
}
