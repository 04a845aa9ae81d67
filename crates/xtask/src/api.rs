//! The listings in api/: every public Rust item and every flag. A line that disappears from one is a broken promise.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::{output, workspace};

const LIBRARIES: [&str; 5] = [
    "dit_kernels",
    "dit_kernels_candle",
    "dit_kernels_diffusion",
    "dit_kernels_interop",
    "dit_kernels_weights",
];
const COMMANDS: [&str; 2] = ["ditk", "dit-sample"];

#[derive(clap::Args)]
pub struct Args {
    /// Fail if a listing is stale, and write nothing.
    #[arg(long)]
    check: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let mut changes = String::new();
    for (name, listing) in libraries()?.into_iter().chain(commands()?) {
        let path = workspace().join("api").join(name).with_extension("txt");
        let stored = fs::read_to_string(&path).unwrap_or_default();
        for (sign, from, other) in [('-', &stored, &listing), ('+', &listing, &stored)] {
            for line in from.lines().filter(|&line| !other.lines().any(|kept| kept == line)) {
                writeln!(changes, "{name}: {sign} {line}")?;
            }
        }
        if !args.check {
            fs::write(&path, listing).with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    ensure!(!args.check || changes.is_empty(), "{changes}api/ is stale: run `cargo xtask api`");
    print!("{changes}");
    Ok(())
}

fn cargo(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.args(arguments.split(' ')).current_dir(workspace());
    command
}

fn libraries() -> Result<Vec<(&'static str, String)>> {
    let metadata: Value =
        serde_json::from_str(&output(&mut cargo("metadata --no-deps --format-version 1"))?)?;
    let target = Path::new(metadata["target_directory"].as_str().context("cargo names no target folder")?);
    let rustdoc = Path::new(env!("CARGO_MANIFEST_DIR")).join("rustdoc-json");
    output(cargo("doc --workspace --no-deps").env("RUSTDOC", rustdoc))?;
    let list = |name| {
        let api =
            public_api::Builder::from_rustdoc_json(target.join("doc").join(name).with_extension("json"))
                .omit_blanket_impls(true)
                .omit_auto_trait_impls(true)
                .build()
                .context("rustdoc's JSON is unreadable; the listings are made with Rust 1.95")?;
        // A method of a trait adds nothing to the line of its `impl`.
        let is_derived = |line: &String| {
            ["fmt", "clone", "eq", "hash", "cmp", "partial_cmp"].iter().any(|name| {
                line.starts_with("pub fn")
                    && (line.contains(&format!("::{name}(")) || line.contains(&format!("::{name}<")))
            })
        };
        Ok((name, api.items().map(|item| format!("{item}\n")).filter(|line| !is_derived(line)).collect()))
    };
    LIBRARIES.into_iter().map(list).collect()
}

fn commands() -> Result<Vec<(&'static str, String)>> {
    // The tests' build has the binaries too, and asking for it spares another with other features.
    let messages = output(&mut cargo("test --workspace --no-run --message-format json"))?;
    let messages = messages.lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
    let list = |name| {
        let is_it =
            |message: &&Value| message["target"]["name"] == name && message["profile"]["test"] == false;
        let binary = messages.iter().filter(is_it).find_map(|message| message["executable"].as_str());
        Ok((name, flags(binary.with_context(|| format!("cargo built no {name}"))?, &[name])?))
    };
    COMMANDS.into_iter().map(list).collect()
}

/// A line for each flag, each of its named values and its default, in the command `words` and those below it.
fn flags(binary: &str, words: &[&str]) -> Result<String> {
    // So wide that no entry is wrapped.
    let help = output(Command::new(binary).args(&words[1..]).arg("-h").env("COLUMNS", "10000"))?;
    let (mut listing, mut section) = (String::new(), "");
    for line in help.lines() {
        let Some(entry) = line.strip_prefix("  ").map(str::trim) else {
            section = line;
            continue;
        };
        let name = entry.split("  ").next().unwrap_or(entry);
        let bracketed = |label| entry.split_once(label).and_then(|(_, rest)| rest.split(']').next());
        if section.starts_with("Commands") && name != "help" {
            listing += &flags(binary, &[words, &[name]].concat())?;
        } else if name.starts_with(['-', '<', '[']) {
            let flag = format!("{} {name}", words.join(" "));
            writeln!(listing, "{flag}")?;
            for value in bracketed("[possible values: ").into_iter().flat_map(|values| values.split(", ")) {
                writeln!(listing, "{flag} = {value}")?;
            }
            if let Some(default) = bracketed("[default: ") {
                writeln!(listing, "{flag} defaults to {default}")?;
            }
        }
    }
    Ok(listing)
}
