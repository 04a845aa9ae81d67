//! `ditk compress` and `ditk decompress`.

use std::fs;
use std::path::Path;
use std::process::Command;

use safetensors::Dtype;
use serde_json::Value;

use crate::support::{Folder, Stored};

const DITK: &str = env!("CARGO_BIN_EXE_ditk");
/// The stand-in driver exists for Linux only.
const DEVICES: &[&str] = if cfg!(target_os = "linux") { &["cpu", "cuda"] } else { &["cpu"] };

fn folder_with_model() -> Folder {
    let folder = Folder::new();
    let weight = Stored::wave::<dit_kernels::bf16>(Dtype::BF16, &[300, 201], 1);
    folder.write("model", &[("weight", &weight), ("scale", &Stored::new(Dtype::F32, &[], &[0.5f32]))], &[]);
    folder
}

/// Runs `verb` from `input` to the file `output` in `folder`, with the simulator as the GPU.
#[track_caller]
fn run_on(
    device: &str,
    folder: &Folder,
    verb: &str,
    input: &Path,
    output: &str,
    shapes: Option<&Path>,
) -> Value {
    let mut command = Command::new(DITK);
    command.arg(verb).arg(input).arg("-o").arg(folder.path(output)).args(["--json", "--device", device]);
    command.args(shapes.iter().flat_map(|model| [Path::new("--shapes"), model]));
    if device == "cuda" {
        ptx_sim::simulate(&mut command).unwrap();
    }
    let result = command.output().unwrap();
    assert!(result.status.success(), "{command:?}: {}", String::from_utf8_lossy(&result.stderr));
    serde_json::from_slice(&result.stdout).unwrap()
}

/// Compresses `input` to the file `packed`, and restores it on every device. Returns the compression's report.
fn round_trip(folder: &Folder, input: &Path) -> Value {
    let report = run_on("cpu", folder, "compress", input, "packed", None);
    for device in DEVICES {
        let report = run_on(device, folder, "decompress", &folder.path("packed"), device, None);
        assert!(
            report["device"].as_str().unwrap().starts_with(device) && report["ms"].as_f64().unwrap() > 0.0
        );
        assert!(fs::read(folder.path(device)).unwrap() == fs::read(input).unwrap(), "{input:?} on {device}");
    }
    report
}

#[test]
fn float32_is_named_and_rounded_only_on_request() {
    let folder = Folder::new();
    folder.write("model", &[("weight", &Stored::wave::<f32>(Dtype::F32, &[300, 201], 1))], &[]);
    let compress = |flags: &[&str]| {
        let mut command = Command::new(DITK);
        command.arg("compress").arg(folder.path("model")).arg("-o").arg(folder.path("packed")).args(flags);
        let result = command.output().unwrap();
        assert!(result.status.success(), "{command:?}");
        let is_named = String::from_utf8_lossy(&result.stderr).contains("float32, which does not shrink");
        (is_named, 2 * folder.path("packed").metadata().unwrap().len() < 4 * 300 * 201)
    };
    assert_eq!(compress(&[]), (true, false));
    assert_eq!(compress(&["--round-to-bf16"]), (false, true));
}

#[test]
fn a_file_comes_back_on_every_device_and_the_saving_is_reported() {
    let folder = folder_with_model();
    let report = round_trip(&folder, &folder.path("model"));
    assert_eq!((&report["tensors"], &report["coded_tensors"]), (&2.into(), &1.into()));
    assert_eq!(report["output_bytes"], folder.path("packed").metadata().unwrap().len());

    let text =
        String::from_utf8(folder.ditk("compress model -o again --threads 1 --repeat 3").stdout).unwrap();
    let saving = format!("saves {:.1}%", 100.0 * (1.0 - report["ratio"].as_f64().unwrap()));
    assert!(text.contains(&saving) && text.contains("1 of 2 tensors"), "{text}");
    assert!(fs::read(folder.path("again")).unwrap() == fs::read(folder.path("packed")).unwrap());
}

#[test]
#[cfg(target_os = "linux")]
fn compressing_with_a_gpu_says_what_ran_where() {
    let folder = folder_with_model();
    let report = run_on("cuda", &folder, "compress", &folder.path("model"), "packed", None);
    assert!(report["device"].as_str().unwrap().starts_with("cpu"));
    assert!(report["checked_on"].as_str().unwrap().starts_with("cuda"));
}

#[test]
fn refusals_are_clean() {
    let folder = folder_with_model();
    folder.assert_refused("compress model -o model", &["overwrite the input"]);
    folder.assert_refused("decompress model -o out", &["model", "not compressed"]);
    folder.json("compress model -o packed");
    folder.assert_refused("decompress packed -o out --shapes model", &["records its shapes"]);
    let bytes = fs::read(folder.path("packed")).unwrap();
    fs::write(folder.path("packed"), &bytes[..bytes.len() - 1]).unwrap();
    folder.assert_refused("decompress packed -o out", &["\"weight\"", "truncated"]);
}

/// A limit on file size stands for both: it kills the process in mid-write, or, with its signal ignored, fails
/// the write as a full disk does.
#[test]
#[cfg(target_os = "linux")]
fn a_killed_run_or_a_failed_write_leaves_nothing() {
    let folder = folder_with_model();
    fs::create_dir(folder.path("shards")).unwrap();
    fs::copy(folder.path("model"), folder.path("shards/model.safetensors")).unwrap();
    folder.json("compress model -o packed");
    for (setup, status) in [("ulimit -c 0", None), ("trap '' XFSZ", Some(1))] {
        for job in ["compress model", "compress shards", "decompress packed"] {
            let script = format!("{setup}; ulimit -f 20; exec \"$0\" {job} -o out");
            let output =
                Command::new("sh").args(["-c", &script, DITK]).current_dir(folder.path("")).output().unwrap();
            assert_eq!(output.status.code(), status, "{script}: {output:?}");
            assert!(status.is_none() || String::from_utf8_lossy(&output.stderr).contains("cannot write out"));
            assert_eq!(folder.path("").read_dir().unwrap().count(), 3, "{script}");
        }
    }
}

#[test]
#[ignore = "needs the samples: run .ci/data-tests"]
fn weights_shrink_and_come_back_on_samples() {
    for (name, most) in [("weights-fp8", 0.85), ("weights-bf16", 0.68)] {
        let input = crate::data::sample(name);
        let ratio = round_trip(&Folder::new(), &input)["ratio"].as_f64().unwrap();
        assert!(ratio <= most, "{name} shrinks to {ratio}");
    }
}

#[test]
#[ignore = "needs outside data: see data/README.md"]
fn every_device_decodes_the_authors_streams_on_outside_data() {
    for input in ["ecf8", "dfloat11"].map(crate::data::outside) {
        let (folder, model) = (Folder::new(), input.join("expected.safetensors"));
        let expected = folder.read(model.to_str().unwrap());
        for device in DEVICES {
            let report = run_on(device, &folder, "decompress", &input, "out.safetensors", Some(&model));
            assert_eq!(report["coded_tensors"], expected.len());
            assert!(folder.read("out.safetensors") == expected, "{input:?} on {device}");
        }
    }
}
