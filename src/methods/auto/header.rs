//! Generates the header through which the GPU's kernels take the policy's constants, and fails if it is stale.

use std::fmt::Write;

use super::decide::*;
use super::rank::OUTSIZED;
use super::samples::{PARTNER_HASH, ZONE_STARTS};
use super::{GPU, Ladder};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/csrc/routing/auto/policy.cuh");
const OVERWRITE: &str = "DIT_KERNELS_WRITE_PARAMS";

fn header() -> Result<String, std::fmt::Error> {
    let Ladder::Densities(densities) = GPU.ladder else { panic!("a GPU's rungs are densities") };
    let mut text =
        String::from("// Generated from src/methods/auto/, which explains each constant.\n#pragma once\n\n");
    let floats = [
        ("Margin", MARGIN),
        ("KeptMargin", KEPT_MARGIN),
        ("HeadLimit", HEAD_LIMIT),
        ("SignalLimit", SIGNAL_LIMIT),
        ("GuardShare", GUARD_SHARE),
        ("EdgeTrigger", ZONE_TRIGGERS[0]),
        ("EdgeAim", ZONE_AIMS[0]),
        ("ZoneTrigger", ZONE_TRIGGERS[1]),
        ("ZoneAim", ZONE_AIMS[1]),
        ("QuietZone", QUIET_ZONE),
        ("LeastSignal", LEAST_SIGNAL),
        ("ClearGain", CLEAR_GAIN),
        ("Int8Allowance", INT8_ALLOWANCE),
        ("MostGrowth", MOST_GROWTH),
        ("Outsized", OUTSIZED.into()),
    ];
    for (name, value) in floats {
        writeln!(text, "constexpr float k{name} = {:?}f;", value as f32)?;
    }
    let counts = [
        ("LeastZoneSamples", LEAST_ZONE_SAMPLES),
        ("MostExtensions", MOST_EXTENSIONS as usize),
        ("PartnerHash", PARTNER_HASH as usize),
        ("Rungs", densities.len()),
        ("ZoneStarts", ZONE_STARTS.len()),
    ];
    for (name, value) in counts {
        writeln!(text, "constexpr unsigned k{name} = {value}u;")?;
    }
    let densities = Vec::from_iter(densities.iter().map(|density| format!("{density:?}f")));
    writeln!(text, "#define AUTO_DENSITIES {{{}}}", densities.join(", "))?;
    writeln!(text, "#define AUTO_ZONE_STARTS {{{}}}", ZONE_STARTS.map(|start| start.to_string()).join(", "))?;
    Ok(text)
}

#[test]
fn the_kernels_have_these_constants() {
    let header = header().unwrap();
    if std::env::var_os(OVERWRITE).is_some() {
        std::fs::write(PATH, &header).unwrap();
    }
    let found = std::fs::read_to_string(PATH).unwrap();
    assert!(found == header, "{PATH} is stale: run this test with {OVERWRITE}=1, and then `cargo xtask ptx`");
}
