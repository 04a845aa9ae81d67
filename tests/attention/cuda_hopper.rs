//! The Hopper loops: who gets them, and their seams. With `PTX_SIM_SM=90`, every other GPU test runs on them too.

use std::collections::BTreeSet;
use std::process::Command;

use dit_kernels::*;
use ptx_sim::{Driver, Settings, gpu_or_simulator, record, with_settings};

use crate::harness::*;

const PRECISIONS: [Precision; 2] = [Precision::Full, Precision::Int8];
const SWITCH: &str = "DIT_KERNELS_AMPERE_LOOP";

fn simulating(compute_capability: (u32, u32), test: impl FnOnce(Cuda)) {
    with_settings(Settings { compute_capability, ..Settings::default() }, || test(gpu()));
}

/// Skips, with a note, on any other real GPU.
fn on_hopper(test: impl FnOnce(Cuda)) {
    simulating((9, 0), |device| match device.has_hopper_loop() {
        true => test(device),
        false => ptx_sim::say_skipped("this needs the Hopper loop"),
    });
}

fn uses_wgmma(case: &Case, device: &Cuda) -> bool {
    let (_, recording) = record(|| case.verify(device));
    recording.launches.iter().flat_map(|launch| &launch.lines).any(|line| line.text.starts_with("wgmma"))
}

#[test]
fn only_capability_9_0_takes_the_hopper_loop_and_only_unless_asked_not_to() {
    if gpu_or_simulator() == Driver::Real {
        return ptx_sim::say_skipped("only the simulator can be every GPU");
    }
    let case = |dim| Case::new(Shape::new([1, 1, 3, dim]).with_keys(5), DType::F16, 1);
    on_hopper(|h100| {
        assert!(uses_wgmma(&case(8), &h100) && uses_wgmma(&case(128), &h100));
        assert!(!uses_wgmma(&case(136), &h100));
        assert!(!uses_wgmma(&case(8), &h100.with_ampere_loop()));
    });
    for capability in [(8, 0), (8, 6), (8, 9), (9, 1), (10, 0), (12, 0)] {
        simulating(capability, |device| assert!(!uses_wgmma(&case(8), &device), "on {capability:?}"));
    }
}

/// The test runs itself, because a process's environment belongs to all of its tests.
#[test]
fn the_environment_can_ask_for_the_ampere_loop() {
    if std::env::var_os("PRINT_THE_LOOP").is_some() {
        gpu_or_simulator();
        return println!("{:?}", Cuda::new(0).map(|device| device.has_hopper_loop()));
    }
    let refusal = format!("{SWITCH} is \\\"yes\\\", but must be 0 or 1");
    for (value, expected) in [("", "Ok(true)"), ("0", "Ok(true)"), ("1", "Ok(false)"), ("yes", &refusal)] {
        let mut test = Command::new(std::env::current_exe().unwrap());
        test.args(["--nocapture", "the_environment_can_ask_for_the_ampere_loop"]);
        test.envs([("PRINT_THE_LOOP", "1"), ("PTX_SIM_FORCE", "1"), ("PTX_SIM_SM", "90"), (SWITCH, value)]);
        let printed = String::from_utf8(test.output().unwrap().stdout).unwrap();
        assert!(printed.contains(expected), "with {value:?}: {printed}");
    }
}

#[test]
fn a_workspace_of_the_other_loop_is_refused() {
    on_hopper(|device| {
        let attention = Attention::new(Shape::new([1, 1, 4, 8]));
        let other = attention.plan::<f16, _>(&device.clone().with_ampere_loop()).unwrap();
        let place =
            |seed| Placed::<f16, _>::new(&device, &Random(seed).tensor([1, 1, 4, 8]), Storage::CONTIGUOUS);
        let (x, mut out, mut workspace) = (place(1), place(2), other.workspace().unwrap());
        let inputs = || Inputs::new(x.view(), x.view(), x.view());
        let plan = attention.plan::<f16, _>(&device).unwrap();
        assert_refused(plan.run(inputs(), out.view_mut(), &mut workspace), &["workspace", "another device"]);
        other.run(inputs(), out.view_mut(), &mut workspace).unwrap();
    });
}

/// With one computing warpgroup and with two: both forms of the loop, more rounds than the ring has slots, the
/// first-order term and both kinds of store.
#[test]
fn every_hopper_module_is_right_and_has_no_bank_conflicts() {
    on_hopper(|device| {
        let kinds =
            [(Precision::Full, DType::F16), (Precision::Full, DType::BF16), (Precision::Int8, DType::BF16)];
        let verify = |precision, dtype, dim, rows: usize| {
            let case = Case::new(Shape::new([1, 1, rows + 3, dim]).with_keys(5 * 128 + 5), dtype, 1);
            let with_tail = Method::mask().with_block(rows).with_tail(Tail::Hybrid).with_tail_group(32);
            case.masked(with_tail.with_precision(precision), |row, column| column != 1 + row).verify(&device);
            let few_rows = Case::new(Shape::new([1, 1, rows - 5, dim - 8]).with_keys(1024), dtype, 2);
            let dense = Method::dense().with_precision(precision);
            few_rows.with(|attention| attention.method(dense).scale(-0.1)).verify(&device);
        };
        let mut distinct = BTreeSet::new();
        for ((precision, dtype), dim) in kinds.into_iter().flat_map(|kind| [(kind, 64), (kind, 128)]) {
            let (_, recording) = record(|| [64, 128].map(|rows| verify(precision, dtype, dim, rows)));
            for launch in recording.launches.iter().filter(|launch| launch.kernel == "attend") {
                distinct.insert((dtype == DType::F16, launch.lines.len()));
                assert_eq!(launch.total().bank_conflicts, 0, "{precision:?} in {dtype} at dimension {dim}");
            }
        }
        let manifests =
            [include_str!("../../ptx/hopper/manifest"), include_str!("../../ptx/hopper_int8/manifest")];
        let shipped = manifests.into_iter().flat_map(str::lines).filter(|line| line.starts_with("module"));
        assert!(
            gpu_or_simulator() == Driver::Real || distinct.len() == shipped.count(),
            "some module was never chosen"
        );
    });
}

/// The rescaling waits for the P·V that is under way. Here every tile raises some rows' maxima, and leaves others.
#[test]
fn maxima_that_rise_while_products_run_lose_nothing() {
    on_hopper(|device| {
        let mut case = Case::new(Shape::new([1, 1, 128, 16]).with_keys(900), DType::F16, 3);
        let slope = |row: usize| [0.0, 4.0, -4.0][row / 5 % 3];
        case.q = map(&case.q, |[_, _, row, c], q| if c == 0 { slope(row) } else { q / 2.0 });
        case.k = map(&case.k, |[_, _, key, c], k| if c == 0 { (key / 128 * 7) as f64 } else { k });
        for precision in PRECISIONS {
            case.method(Method::dense().with_precision(precision)).verify(&device);
        }
    });
}

/// Values are stored with 128 added, which must come off again without a trace.
#[test]
fn in_8_bits_a_channel_of_zeros_stays_zero() {
    on_hopper(|device| {
        let mut case = Case::new(Shape::new([1, 1, 70, 16]).with_keys(1000), DType::BF16, 4);
        case.v = map(&case.v, |[_, _, key, c], v| if c == 5 { 0.0 } else { v * (1 + key % 300) as f64 });
        let outcome = case.method(Method::dense().with_precision(Precision::Int8)).verify(&device);
        assert!((0..70).all(|row| outcome.o.row(0, 0, row)[5] == 0.0));
    });
}
