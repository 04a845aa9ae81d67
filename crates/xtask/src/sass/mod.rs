//! `cargo xtask sass`: assembles all shipped PTX for every architecture that loads it, with the newest ptxas and
//! the oldest that we support, holds the attention loops to their targets, and prints their counts beside
//! FlashAttention's.

pub mod annotated;
mod assembly;
mod hopper;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

use self::assembly::{Assembler, Counts, Loop};
use crate::peers::{Flash, FlashHopper, Peer, entry_of};
use crate::ptx::source::Source;
use crate::shell::{output, workspace};

const ARCHITECTURES: [u32; 6] = [80, 86, 89, 90, 100, 120];
/// What a block may have on consumer GPUs.
const MOST_SHARED_BYTES: usize = 99 * 1024;
/// The one pair that may spill: the host never launches it, as `consumer_gpus_take_tall_tiles…` tests.
const NEVER_LAUNCHED: (&str, u32) = ("_128_128", 120);
/// The oldest ptxas spills in these tiles' loops, up to these architectures. No change to the source has stopped the
/// first, and the second is two loads a round.
const KNOWN_SPILLS: [(&str, u32); 2] = [("f16_128_128", 89), ("f16_128_64", 80)];
/// FlashAttention-2's instructions per HMMA on sm_80, by the ending of our module's name.
const TARGETS: [(&str, f64); 2] = [("_128_128", 3.44), ("_128_64", 3.86)];
/// SageAttention2's instructions for each score on sm_89, for the 8-bit module with the same tile.
const INT8_TARGET: (&str, f64) = ("_128_128", 12.4);
const INT8: &str = "attention_int8";

#[derive(clap::Args)]
pub struct Args {
    /// Only modules whose names contain one of these.
    modules: Vec<String>,
    /// Only these architectures, as in `80,89`.
    #[arg(long, value_delimiter = ',', default_values_t = ARCHITECTURES)]
    sm: Vec<u32>,
    /// Check only our own kernels, without fetching and compiling FlashAttention.
    #[arg(long)]
    no_peer: bool,
}

struct Module {
    name: String,
    ptx: PathBuf,
    /// Its target is sm_90a.
    is_hopper: bool,
    kernels: Vec<Entry>,
}

struct Entry {
    name: String,
    threads: usize,
    dynamic_shared_bytes: usize,
}

struct Assembled<'a> {
    module: &'a str,
    architecture: u32,
    ptxas: &'static str,
    is_hopper: bool,
    threads: usize,
    shared_bytes: usize,
    counts: Counts,
    complaints: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let (assembler, mut modules) = (Assembler::new()?, shipped()?);
    modules.retain(|module| {
        args.modules.is_empty() || args.modules.iter().any(|part| module.name.contains(part))
    });
    ensure!(!modules.is_empty(), "no module's name contains any of {:?}", args.modules);
    eprintln!("assembling {} modules for {} architectures", modules.len(), args.sm.len());
    let ours = assemble(&assembler, &modules, &args.sm)?;
    let known_to_oldest: Vec<u32> =
        args.sm.iter().copied().filter(|&architecture| architecture <= 90).collect();
    let by_oldest = assemble(&Assembler::oldest()?, &modules, &known_to_oldest)?;
    let is_shown = |row: &&Assembled| {
        row.architecture == 80 && row.module.starts_with("attention_") && row.module.contains("bf16")
    };
    let shown: Vec<&Assembled> = ours.iter().filter(is_shown).collect();
    if !shown.is_empty() {
        let peers = if args.no_peer { Vec::new() } else { flash_attention_2()? };
        println!("Static counts for sm_80, not timings. Our modules are named type, head dimension, rows.\n");
        println!(
            "| kernel | registers | shared KB | spilled bytes | spills in loops | main loop ÷ MMA | with bias |"
        );
        println!("|---|---|---|---|---|---|---|");
        shown.into_iter().chain(&assemble(&assembler, &peers, &[80])?).for_each(print_row);
    }
    for row in ours.iter().filter(|row| row.architecture == 89 && row.module.starts_with(INT8)) {
        if let Some(count) = per_score(row) {
            println!("{} takes {count:.2} instructions a score on sm_89.", row.module);
        }
    }

    let shown: Vec<&Assembled> = ours.iter().chain(&by_oldest).filter(|row| row.is_hopper).collect();
    if !shown.is_empty() {
        let peers = if args.no_peer { Vec::new() } else { vec![flash_attention_3()?] };
        hopper::print_table(&Vec::from_iter(shown.into_iter().chain(&assemble(&assembler, &peers, &[90])?)));
    }

    let limits = ours.iter().chain(&by_oldest).map(check_limits);
    let misses =
        limits.chain(ours.iter().map(check_targets)).filter_map(|checked| Some(checked.err()?.to_string()));
    let misses: Vec<String> = misses.collect();
    ensure!(misses.is_empty(), "{}", misses.join("\n"));
    if args.modules.is_empty() {
        println!("\n{}", bank_conflicts()?);
    }
    println!(
        "All {} modules meet their targets on those of sm {:?} that load them, and with ptxas 12.0 assemble and keep their limits on sm {known_to_oldest:?}.",
        modules.len(),
        args.sm
    );
    Ok(())
}

fn assemble<'a>(
    assembler: &Assembler,
    modules: &'a [Module],
    architectures: &[u32],
) -> Result<Vec<Assembled<'a>>> {
    let pairs = modules.iter().flat_map(|module| architectures.iter().map(move |&a| (module, a)));
    let jobs: Vec<_> =
        pairs.filter(|&(module, architecture)| !module.is_hopper || architecture == 90).collect();
    let kernels = jobs.par_iter().map(|&(module, architecture)| {
        let report = assembler.assemble(&module.ptx, architecture)?;
        let assembled = |kernel: &Entry| {
            let counts = report.counts(&kernel.name)?;
            let shared_bytes = kernel.dynamic_shared_bytes + counts.static_shared_bytes;
            Ok(Assembled {
                module: &module.name,
                architecture,
                ptxas: assembler.version,
                is_hopper: module.is_hopper,
                threads: kernel.threads,
                shared_bytes,
                counts,
                complaints: report.complaints(),
            })
        };
        module.kernels.iter().map(assembled).collect::<Result<Vec<_>>>()
    });
    Ok(kernels.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
}

/// What must hold under every driver.
fn check_limits(
    row @ Assembled { module, architecture, ptxas, shared_bytes, counts, .. }: &Assembled,
) -> Result<()> {
    if row.is_hopper {
        return hopper::check_limits(row);
    }
    let name = format!("{module} on sm_{architecture} with ptxas {ptxas}");
    ensure!(*shared_bytes <= MOST_SHARED_BYTES, "{name} needs {shared_bytes} bytes of shared memory");
    if !module.starts_with("attention_") {
        return Ok(());
    }
    ensure!(
        counts.loops.len() == 2,
        "{name} has {} attention loops, not a plain and a biased one",
        counts.loops.len()
    );
    let is_launched = !(module.ends_with(NEVER_LAUNCHED.0) && *architecture == NEVER_LAUNCHED.1);
    let is_known = *ptxas == "12.0"
        && KNOWN_SPILLS.iter().any(|&(tile, last)| module.ends_with(tile) && *architecture <= last);
    ensure!(
        !is_launched || is_known || counts.loops.iter().all(|found| found.spills == 0),
        "{name} spills in its loop"
    );
    Ok(())
}

/// The instructions of the main loop for each score of a thread: a round takes 64 keys, on 128 threads.
fn per_score(Assembled { module, counts, .. }: &Assembled) -> Option<f64> {
    let rows: f64 = module.rsplit('_').next()?.parse().ok()?;
    Some(counts.loops.first()?.instructions as f64 / (rows * 64.0 / 128.0))
}

fn check_targets(row @ Assembled { module, architecture, counts, .. }: &Assembled) -> Result<()> {
    let (found, unit, targets) = match (module.starts_with(INT8), architecture) {
        _ if row.is_hopper => return hopper::check_target(row),
        (true, 89) => (per_score(row), "score", &[INT8_TARGET][..]),
        (false, 80) if module.starts_with("attention_") => {
            (counts.loops.first().map(Loop::per_product), "HMMA", &TARGETS[..])
        }
        _ => return Ok(()),
    };
    if let Some((found, (_, most))) = found.zip(targets.iter().find(|(ending, _)| module.ends_with(ending))) {
        ensure!(
            found <= *most,
            "{module} on sm_{architecture} takes {found:.2} instructions per {unit}, more than {most}"
        );
    }
    Ok(())
}

fn print_row(Assembled { module, shared_bytes, counts, .. }: &Assembled) {
    let Counts { registers, spill_bytes, loops, .. } = counts;
    let ratio =
        |found: &Loop| format!("{} ÷ {} = {:.2}", found.instructions, found.products, found.per_product());
    let (main, biased) =
        (loops.first().map(ratio), loops.get(1).filter(|_| module.starts_with("attention_")));
    println!(
        "| {module} | {registers} | {:.1} | {spill_bytes} | {} | {} | {} |",
        *shared_bytes as f64 / 1024.0,
        loops.iter().map(|found| found.spills).sum::<usize>(),
        main.unwrap_or_default(),
        biased.map(|found| format!("{:.2}", found.per_product())).unwrap_or_default(),
    );
}

/// Conflicts depend on addresses, so a test counts them while the simulator runs every variant.
fn bank_conflicts() -> Result<String> {
    let test = [
        "test",
        "--quiet",
        "--package=dit-kernels",
        "--test=attention",
        "--",
        "--nocapture",
        "bank_conflicts",
    ];
    let printed = output(Command::new(env!("CARGO")).args(test).current_dir(workspace()))?;
    // The dot of a test that ended sooner may start the line.
    let line = printed.lines().find_map(|line| Some(&line[line.find("Bank conflicts")?..]));
    Ok(line.context("the test of bank conflicts printed no count")?.into())
}

fn shipped() -> Result<Vec<Module>> {
    let mut modules: Vec<Module> = Vec::new();
    for source in Source::all(workspace())? {
        let folder = source.output_folder(workspace());
        for line in fs::read_to_string(folder.join("manifest"))?.lines() {
            match (&line.split_whitespace().collect::<Vec<_>>()[..], modules.last_mut()) {
                (["kernel", name, threads, shared, ..], Some(module)) => {
                    module.kernels.push(Entry {
                        name: name.to_string(),
                        threads: threads.trim_start_matches("threads=").parse()?,
                        dynamic_shared_bytes: shared.trim_start_matches("shared=").parse()?,
                    });
                }
                (["module", name, ..], _) => {
                    let ptx = folder.join(format!("{name}.ptx"));
                    let is_hopper = source.target == "sm_90a";
                    modules.push(Module { name: name.to_string(), ptx, is_hopper, kernels: Vec::new() });
                }
                _ => {}
            }
        }
    }
    Ok(modules)
}

fn flash_attention_2() -> Result<Vec<Module>> {
    let module = |&flash: &Flash| {
        let kernels = vec![Entry {
            name: Flash::ENTRY.into(),
            threads: 128,
            dynamic_shared_bytes: flash.shared_bytes(),
        }];
        Ok(Module {
            name: Peer::Flash(flash).name(),
            ptx: Peer::Flash(flash).ptx()?,
            is_hopper: false,
            kernels,
        })
    };
    Flash::ALL.par_iter().map(module).collect()
}

fn flash_attention_3() -> Result<Module> {
    let (peer, dynamic_shared_bytes) =
        (Peer::FlashHopper(FlashHopper::SQUARE), FlashHopper::SQUARE.shared_bytes());
    let kernel =
        Entry { name: entry_of(&fs::read_to_string(peer.ptx()?)?)?, threads: 384, dynamic_shared_bytes };
    Ok(Module { name: peer.name(), ptx: peer.ptx()?, is_hopper: true, kernels: vec![kernel] })
}
