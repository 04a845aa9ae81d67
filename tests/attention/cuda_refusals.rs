//! What a GPU or its driver turns away, and what the table of loops decides for each GPU.

use std::process::Command;

use dit_kernels::*;
use ptx_sim::{Driver, Settings, gpu_or_simulator, record, with_settings};

use crate::harness::*;

fn on_sm(sm: u32, test: impl FnOnce(Cuda)) {
    if gpu_or_simulator() == Driver::Real {
        return ptx_sim::say_skipped("only the simulator can be every GPU");
    }
    with_settings(Settings { compute_capability: (sm / 10, sm % 10), ..Settings::default() }, || test(gpu()));
}

/// Runs `check` in a new process with each of these environments, because a process loads each module only once.
fn in_processes(test: &str, environments: &[&[(&str, &str)]], check: impl FnOnce(Cuda)) {
    if std::env::var_os("IS_THE_CHILD").is_some() {
        return check(gpu());
    }
    for environment in environments {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child
            .arg(test)
            .envs([("IS_THE_CHILD", "1"), ("PTX_SIM_FORCE", "1")])
            .envs(environment.iter().copied());
        let printed = String::from_utf8(child.output().unwrap().stdout).unwrap();
        assert!(printed.contains("1 passed"), "with {environment:?}: {printed}");
    }
}

fn small_case() -> Case {
    Case::new(Shape::new([1, 1, 3, 8]).with_keys(5), DType::F16, 1)
}

#[test]
fn a_refused_module_brings_the_drivers_log_and_is_not_compiled_again() {
    in_processes(
        "a_refused_module_brings",
        &[&[("PTX_SIM_SM", "90"), ("PTX_SIM_REFUSE", ".entry")]],
        |gpu| {
            let plan = || small_case().attention.plan::<f16, _>(&gpu).unwrap_err();
            let (first, (second, recording)) = (plan(), record(plan));
            assert!(matches!(first, Error::Device(_)) && first.is_refusal(), "{first:?}");
            assert_refused(
                Err::<(), _>(first.clone()),
                &["attention_f16_64_64", "INVALID_PTX", "ptxas fatal"],
            );
            assert_eq!(first, second);
            assert!(!recording.calls.iter().any(ptx_sim::Call::stalls), "{:?}", recording.calls);
        },
    );
}

#[test]
fn a_refused_hopper_loop_gives_way_to_the_ampere_loop_unless_it_was_asked_for() {
    let environments: [&[_]; 2] = [
        &[("PTX_SIM_SM", "90"), ("PTX_SIM_REFUSE", "wgmma")],
        &[("PTX_SIM_SM", "90"), ("PTX_SIM_REGISTERS", "160")],
    ];
    in_processes("a_refused_hopper_loop", &environments, |gpu| {
        assert!(gpu.refusals().is_empty());
        // The two loops pack values differently, so in 8 bits the routing kernels must fall back too.
        small_case().verify(&gpu);
        small_case().method(Method::dense().with_precision(Precision::Int8)).verify(&gpu);
        assert!(gpu.refusals().iter().any(|refusal| refusal.to_string().contains("hopper_f16_64")));
        let insisting = gpu.with_loop("hopper").unwrap();
        assert_refused(small_case().attention.plan::<f16, _>(&insisting), &["hopper_f16_64"]);
    });
}

#[test]
fn a_loop_can_be_named_in_the_environment() {
    in_processes("a_loop_can_be_named", &[&[("PTX_SIM_SM", "90"), ("DIT_KERNELS_LOOP", "ampere")]], |gpu| {
        assert_eq!(Vec::from_iter(gpu.loops().map(|it| it.name)), ["ampere"]);
    });
    on_sm(89, |gpu| assert_refused(gpu.with_loop("hopper"), &["hopper", "ampere on sm_89"]));
}

#[test]
fn an_old_gpu_is_refused_without_a_context_and_a_failure_is_no_refusal() {
    on_sm(86, |_| {
        let volta = Settings { compute_capability: (7, 0), ..Settings::default() };
        let (outcome, recording) = with_settings(volta, || record(|| Cuda::new(0)));
        assert!(outcome.unwrap_err().is_refusal());
        assert!(recording.calls.iter().all(|call| !call.name.contains("Ctx")), "{:?}", recording.calls);
        let old = Settings { driver_version: 11_080, ..Settings::default() };
        assert!(with_settings(old, || Cuda::new(0)).unwrap_err().is_refusal());
    });
    assert!(!Error::Device("launching failed".into()).is_refusal());
}

#[test]
fn auto_takes_8_bits_only_where_they_are_faster() {
    // Flat attention over alike values, which 8 bits cannot get wrong.
    let flat = |value| reference::Tensor::from_fn([1, 1, 64, 8], |_| value);
    let case = Case::of(DType::F16, flat(0.0), flat(0.0), flat(1.0)).method(Method::auto_at_density(0.5));
    for (sm, may) in
        [(80, true), (89, true), (90, false), (100, true), (103, false), (120, true), (130, false)]
    {
        on_sm(sm, |gpu| {
            let launches = record(|| case.run(&gpu)).1.launches;
            let in_bytes = |text: &str| text.contains("mma") && text.contains(".s32.");
            let loops = launches.iter().filter(|launch| launch.kernel == "attend");
            let mut lines = loops.flat_map(|launch| &launch.lines);
            assert_eq!(lines.any(|line| in_bytes(&line.text)), may, "on sm_{sm}");
        });
    }
}

#[test]
fn only_if_faster_refuses_what_the_stock_kernel_does_sooner_before_any_driver_call() {
    let (dense, auto) = (Method::dense(), Method::auto(0.02));
    let in_bytes = Method::dense().with_precision(Precision::Int8);
    let rows = [
        (89, &dense, [4096, 128], true),
        (89, &auto, [512, 128], true),
        (90, &dense, [4096, 128], true),
        (90, &dense, [4096, 256], false),
        (90, &in_bytes, [4096, 128], false),
        (100, &dense, [32_768, 128], false),
        (100, &auto, [512, 128], false),
        (100, &auto, [4608, 128], false),
        (100, &auto, [32_768, 128], true),
        (103, &in_bytes, [32_768, 128], false),
        (103, &Method::rows(), [512, 128], true),
        (120, &dense, [4096, 128], true),
    ];
    for (sm, method, [tokens, dim], is_taken) in rows {
        on_sm(sm, |gpu| {
            let attention = Attention::new(Shape::new([1, 2, tokens, dim])).method(method.clone());
            let (plan, recording) = record(|| attention.only_if_faster(true).plan::<f16, _>(&gpu));
            match plan {
                Err(Error::Unsupported(reason)) if !is_taken => {
                    assert!(
                        reason.contains("stock kernel is faster") && recording.calls.is_empty(),
                        "{reason}"
                    );
                }
                other => {
                    assert!(other.is_ok() && is_taken, "sm_{sm}, {method:?}, {tokens} × {dim}: {other:?}")
                }
            }
        });
    }
}

/// The toolkit's stub has the driver's own name inside, as this one does.
#[cfg(target_os = "linux")]
#[test]
fn a_stub_does_not_hide_the_driver() {
    if std::env::var_os("IS_THE_CHILD").is_some() {
        return println!("{}", Cuda::new(9).unwrap_err());
    }
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("stub-beside-driver");
    std::fs::create_dir_all(&folder).unwrap();
    let printed_with = |name: &str, status: u32| {
        let source = format!(
            "int cuInit(int flags) {{ return {status}; }} int cuDeviceGetCount(int *count) {{ *count = 7; return 0; }}
             int cuDriverGetVersion(int *version) {{ *version = 12000; return {status}; }}"
        );
        std::fs::write(folder.join("driver.c"), source).unwrap();
        let flags = ["-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "driver.c", "-o", name];
        assert!(Command::new("cc").args(flags).current_dir(&folder).status().unwrap().success());
        let mut child = Command::new(std::env::current_exe().unwrap());
        child
            .args(["--nocapture", "a_stub_does_not_hide"])
            .env("IS_THE_CHILD", "1")
            .env("LD_LIBRARY_PATH", &folder);
        String::from_utf8(child.output().unwrap().stdout).unwrap()
    };
    printed_with("libcuda.so", 34);
    assert!(printed_with("libcuda.so.1", 34).contains("the CUDA library found is a stub"));
    assert!(printed_with("libcuda.so.1", 0).contains("the driver sees 7"));
}
