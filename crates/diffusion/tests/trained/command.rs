//! The subcommands of `dit-sample`, run as a user would.

use std::io::Write;
use std::path::Path;
use std::process::Command;

/// What it prints, on success or on an error that is no panic.
fn run(folder: &Path, arguments: &str) -> Result<String, String> {
    let output = Command::new(env!("CARGO_BIN_EXE_dit-sample"))
        .current_dir(folder)
        .args(arguments.split(' '))
        .output()
        .unwrap();
    let [printed, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(matches!(output.status.code(), Some(0..=2)), "{arguments}: {errors}");
    if output.status.success() { Ok(printed) } else { Err(errors) }
}

fn write_png(path: &Path, side: u32) {
    let mut encoder = png::Encoder::new(std::fs::File::create(path).unwrap(), side, side);
    encoder.set_color(png::ColorType::Rgba);
    encoder
        .write_header()
        .unwrap()
        .write_image_data(&Vec::from_iter((0..4 * side * side).map(|at| at as u8)))
        .unwrap();
}

#[test]
fn every_method_draws_and_reports_its_cost() {
    let folder = tempfile::tempdir().unwrap();
    write_png(&folder.path().join("16.png"), 16);
    write_png(&folder.path().join("28.png"), 28);
    for (arguments, cost) in [
        ("tokencache --steps 2 --reuse 1", "4 evaluations each, 70% of their work"),
        ("free --steps 3 --drafts 1 --relaxed --guidance 1", "3 evaluations each in 3 rounds"),
        ("timestep-lora --steps 1 --class boot", "2 evaluations"),
        ("accctr --steps 2 --like 28.png", "3 evaluations"),
        ("accctr --steps 2 --like 28.png --reproject 0", "2 evaluations"),
        ("accctr --steps 2 --like 28.png --reproject 0.5", "4 evaluations"),
        ("efficient-vdit --stage teacher --steps 3", "3 evaluations each, 100% of their attention"),
        ("efficient-vdit --stage consistent", "4 evaluations each, 100% of their attention"),
        ("efficient-vdit", "4 evaluations each"),
        ("bridge --steps 3 --last-step euler", "4 evaluations"),
        ("fusebatch --steps 4 --class cross", "4 evaluations each, 2 passes each"),
        ("fusebatch --steps 4 --fuse latent", "2 evaluations"),
        ("latent --steps 2 --guidance 2 --untrained", "4 evaluations"),
        ("pyramid --steps 2", "6 evaluations"),
        ("pyramid --steps 1 --frames 3", "9 evaluations"),
        ("bridge --input 16.png", "18 evaluations"),
    ] {
        let line = run(folder.path(), &format!("{arguments} --count 1")).unwrap();
        assert!(line.starts_with(&format!("wrote samples.png: 1 sample, {cost}")), "{arguments}: {line}");
        std::fs::remove_file(folder.path().join("samples.png")).unwrap();
    }
}

#[test]
fn a_part_trained_on_given_pictures_is_used_for_sampling() {
    let folder = tempfile::tempdir().unwrap();
    for (name, header, bytes) in
        [("images-idx3", &[0x803u32, 2, 28, 28][..], 2 * 784), ("labels-idx1", &[0x801, 2], 2)]
    {
        let file = std::fs::File::create(folder.path().join(format!("train-{name}-ubyte.gz"))).unwrap();
        let contents: Vec<u8> =
            header.iter().flat_map(|word| word.to_be_bytes()).chain((0..bytes).map(|at| at as u8)).collect();
        flate2::write::GzEncoder::new(file, flate2::Compression::fast()).write_all(&contents).unwrap();
    }
    run(folder.path(), "train bridge accctr-plain --steps 1 --data . --checkpoint-every 0").unwrap();
    assert_eq!(std::fs::read_dir(folder.path().join("parts")).unwrap().count(), 2);
    run(folder.path(), "bridge --parts parts --steps 2").unwrap();
    run(folder.path(), "accctr --parts parts --extractor plain --steps 2 --count 1").unwrap();
}

#[test]
fn bad_input_is_named_and_leaves_no_picture() {
    let folder = tempfile::tempdir().unwrap();
    write_png(&folder.path().join("9.png"), 9);
    for (arguments, cause) in [
        ("train free --data nowhere", "dataset-fashion-mnist"),
        ("train bridge --steps 0", "the number of steps is 0"),
        ("train bridge --data .", "made-up shapes"),
        ("train nothing", "tokencache"),
        ("tokencache --reuse 1.5", "the share reused is 1.5"),
        ("tokencache --steps 4 --full-steps 5", "full steps is 5"),
        ("free --parts .", "free.safetensors: no such file"),
        ("free --steps 0", "the number of steps is 0"),
        ("timestep-lora --class hat", "sneaker"),
        ("accctr --like 9.png", "expected 28×28"),
        ("bridge --input 9.png -o 9.png", "9.png"),
        ("efficient-vdit --steps 5", "needs --stage teacher"),
        ("pyramid --frames 9", "the number of frames is 9"),
        ("latent --guidance nan", "the guidance scale is NaN"),
    ] {
        let message = run(folder.path(), arguments).unwrap_err();
        assert!(message.contains(cause), "{arguments}: {message}");
    }
    assert!(!folder.path().join("samples.png").exists());
}
