//! `ditk doctor`, on the CPU and under the simulator.

use std::process::{Command, Output};

use dit_kernels::Method;
use serde_json::Value;

use crate::support::Folder;

fn simulated(arguments: &[&str], setting: (&str, &str)) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ditk"));
    ptx_sim::simulate(command.arg("doctor").args(arguments).envs([setting])).unwrap().output().unwrap()
}

/// The checks of a report, all of which passed, and among which is every method.
fn passed_checks(report: &Value) -> &[Value] {
    let checks = report["checks"].as_array().unwrap();
    assert!(checks.iter().all(|check| check["ok"] == true), "{report:#}");
    let named = || checks.iter().chain(report["skipped"].as_array().unwrap());
    for kernel in Method::PRESETS.iter().chain(&["merge", "row policy", "decode weights"]) {
        assert!(named().any(|check| check["name"].as_str().unwrap().starts_with(kernel)), "{kernel}");
    }
    checks
}

#[test]
fn every_kernel_passes_on_the_cpu_and_is_timed() {
    let report = Folder::new().json("doctor");
    assert!(report["device"].as_str().unwrap().starts_with("cpu"));
    assert_eq!(report["skipped"], Value::Array(Vec::new()));
    assert!(passed_checks(&report).iter().all(|check| check["ms"].as_f64().unwrap() > 0.0));
}

#[test]
fn every_kernel_passes_in_the_simulator_and_none_is_timed() {
    let output = simulated(&["--device", "cuda", "--json"], ("PTX_SIM_SM", "80"));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(passed_checks(&report).iter().all(|check| check["ms"].is_null()));
    assert!(report["device"].as_str().unwrap().contains("not a GPU") && output.status.success());
}

/// The whole of it on Hopper is left to `cargo xtask mutants`.
#[test]
fn hopper_is_checked_with_both_loops() {
    let checks = |only, capability| {
        let output = simulated(&["--device", "cuda", "--json", "--only", only], ("PTX_SIM_SM", capability));
        assert!(output.status.success(), "{output:?}");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        Vec::from_iter(report["checks"].as_array().unwrap().iter().map(|check| check["name"].clone()))
    };
    let names =
        ["f16", "bf16", "Hopper loop, f16", "Hopper loop, bf16"].map(|end| format!("extremes, {end}"));
    assert_eq!(checks("extremes,", "90"), names);
    assert_eq!(checks("extremes,", "100"), names[..2]);
    assert_eq!(checks("a busy GPU, Hopper loop, f16", "90").len(), 1);
}

#[test]
fn failing_kernels_are_each_reported_and_fail_the_command() {
    let output = simulated(&["--device", "cuda"], ("PTX_SIM_INSTRUCTION_LIMIT", "10"));
    let report = String::from_utf8_lossy(&output.stdout);
    for words in
        ["nothing is timed", "FAILED  cluster", "FAILED  decode weights", "LAUNCH_TIMEOUT", "\n0 passed"]
    {
        assert!(report.contains(words), "{report} does not say {words:?}");
    }
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn checks_can_be_chosen_by_name() {
    let output = simulated(&["--device", "cuda", "--json", "--only", "merge"], ("PTX_SIM_SM", "86"));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let names = report["checks"].as_array().unwrap().iter().map(|check| check["name"].as_str().unwrap());
    assert_eq!(Vec::from_iter(names), ["merge, f16", "merge, bf16"]);

    let output = simulated(&["--device", "cuda", "--only", "nothing"], ("PTX_SIM_SM", "86"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("no check has \"nothing\""), "{output:?}");
    assert_eq!(output.status.code(), Some(1));
}

/// A false alarm would turn the kernels off for every user of that method.
#[test]
fn the_check_before_first_use_passes_for_every_method() {
    for (only, capability, count) in [
        ("first use, f16, dimension 64", "86", Method::PRESETS.len()),
        ("first use, bf16, dimension 128, auto", "86", 1),
        ("first use, bf16, dimension 128, auto", "90", 1),
    ] {
        let output = simulated(&["--device", "cuda", "--json", "--only", only], ("PTX_SIM_SM", capability));
        assert!(output.status.success(), "{output:?}");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["checks"].as_array().unwrap().len(), count);
    }
}

/// With the simulator's own checks off, as on a GPU.
#[test]
fn a_wrong_exponential_in_the_loop_is_found() {
    let (folder, shipped) =
        (tempfile::tempdir().unwrap(), concat!(env!("CARGO_MANIFEST_DIR"), "/../../ptx/attention"));
    let ptx = std::fs::read_to_string(format!("{shipped}/attention_f16_64_64.ptx")).unwrap();
    // The first is the factor by which a row is rescaled when its maximum rises.
    let broken = ptx.replacen("ex2.approx.ftz.f32", "abs.ftz.f32", 1);
    std::fs::write(folder.path().join(ptx_sim::fingerprint(&ptx)), broken).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_ditk"));
    command.args(["doctor", "--device", "cuda", "--only", "hard inputs, dimension 40, 64 rows, f16"]);
    command.env("PTX_SIM_SUBSTITUTES", folder.path()).env("PTX_SIM_CHECKS", "0");
    let output = ptx_sim::simulate(&mut command).unwrap().output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("FAILED  hard inputs"), "{output:?}");
}

#[test]
fn a_gpu_that_was_asked_for_and_cannot_be_used_is_an_error() {
    let output = simulated(&["--device", "cuda"], ("PTX_SIM_SM", "75"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("compute capability 7.5"), "{output:?}");
    assert_eq!(output.status.code(), Some(1));
}
