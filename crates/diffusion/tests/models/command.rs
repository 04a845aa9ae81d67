//! `dit-sample`, run as a user would.

use std::path::Path;
use std::process::{Command, Output};

pub fn dit_sample(folder: &Path, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dit-sample"));
    command.current_dir(folder).args(arguments.split_whitespace()).output().unwrap()
}

/// Checks that a run fails without a panic and names `cause`, and returns all that it said.
#[track_caller]
pub fn assert_fails(folder: &Path, arguments: &str, cause: &str) -> String {
    let output = dit_sample(folder, arguments);
    let message = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(matches!(output.status.code(), Some(1 | 2)) && message.contains(cause), "{arguments}: {message}");
    message
}

/// What a successful run prints, and the size and pixels of its picture.
fn drawn(arguments: &str) -> (String, [u32; 2], Vec<u8>) {
    let folder = tempfile::tempdir().unwrap();
    let output = dit_sample(folder.path(), &format!("--device cpu -o out.png {arguments}"));
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    let file = std::io::Cursor::new(std::fs::read(folder.path().join("out.png")).unwrap());
    let mut reader = png::Decoder::new(file).read_info().unwrap();
    let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
    let frame = reader.next_frame(&mut pixels).unwrap();
    (String::from_utf8(output.stdout).unwrap(), [frame.height, frame.width], pixels)
}

#[test]
fn it_draws_a_grid_from_anywhere_and_the_seed_decides_it() {
    let (line, size, pixels) = drawn("--seed 1 --count 11 --steps 2");
    assert!(line.starts_with("wrote out.png: 11 samples, 4 evaluations each in 2 rounds, "), "{line}");
    assert_eq!(size, [2 * 84, 10 * 84]);
    assert_eq!(drawn("--seed 1 --count 11 --steps 2").2, pixels);
    assert_ne!(drawn("--seed 2 --count 11 --steps 2").2, pixels);
}

#[test]
fn trousers_are_tall_and_sneakers_are_wide() {
    for (class, tall) in [("trouser", true), ("7", false)] {
        let (_, _, pixels) = drawn(&format!("--class {class} --count 1 --steps 8"));
        let lines_with_ink = |line: fn(usize) -> usize| {
            (0..84)
                .filter(|&index| pixels.iter().enumerate().any(|(at, &ink)| line(at) == index && ink > 90))
                .count()
        };
        let rows = lines_with_ink(|at| at / 84);
        let columns = lines_with_ink(|at| at % 84);
        assert!(
            if tall { 2 * rows > 3 * columns } else { 2 * columns > 3 * rows },
            "{class}: {rows}×{columns}"
        );
    }
}

#[test]
fn flags_choose_solver_and_guidance() {
    for (flags, evaluations) in [
        ("--solver heun --schedule sigmoid", 14),
        ("--solver midpoint --schedule karras --guidance 1", 8),
        ("--solver ddim --eta 0.5 --shift 3", 8),
        ("--solver flowcast --threshold 0 --drafts 2", 12),
        ("--thg-steps 0,2", 6),
        ("--thg 0.0001 --thg-cutoff 3", 7),
    ] {
        let (line, ..) = drawn(&format!("--count 1 --steps 4 {flags}"));
        assert!(line.contains(&format!("1 sample, {evaluations} evaluations")), "{flags}: {line}");
    }
}

#[test]
fn a_comparison_shows_both_runs() {
    let (lines, size, _) = drawn("--count 2 --steps 3 --attention pisa --density 0.25 --compare");
    assert!(lines.contains("PSNR") && lines.contains("speed-up"), "{lines}");
    assert_eq!(size, [84, 4 * 84 + 8]);
    assert!(drawn("--count 1 --steps 3 --attention pisa --dense-steps 3 --compare").0.contains("identical"));
}

#[test]
fn every_flag_of_an_acceleration_changes_the_picture() {
    let picture = |flags: &str| drawn(&format!("--count 1 --steps 6 --height 28 --width 32 {flags}")).2;
    let mut seen = vec![picture("")];
    assert!(picture("--tracache 1 --rows 1 --inject-prior 0") == seen[0]);
    for flags in [
        "--tracache 2",
        "--tracache 2 --tracache-degree 0",
        "--tracache 2 --tracache-degree 2 --tracache-rule highest",
        "--tracache 2 --tracache-warm-up 1",
        "--tracache 2 --tracache-output",
        "--tracache 2 --rows --attention pisa --density 0.5 --thg-steps 0,3",
        "--propagate",
        "--propagate 0,3 --batched-decoding",
        "--propagate --encoder-blocks 1",
        "--propagate --inject-prior 0.05",
        "--rows 0.3",
        "--rows 0.3 --row-age 1",
        "--attention dfsattn --mask-schedule",
        "--attention pisa --mask-schedule 0.75,0.5 --mask-interval 3",
        "--context-drop",
        "--context-drop --context-drop-until 1",
        "--attention npa --window 8",
        "--attention npa --window 8 --jitter",
        "--rope-scaling interpolation",
        "--rope-scaling ntk",
        "--rope-scaling time-aware",
        "--elastic --elastic-resamplings 0",
        "--elastic --elastic-resamplings 0 --elastic-gain 0.5",
    ] {
        let drawn = picture(flags);
        assert!(!seen.contains(&drawn), "{flags}");
        seen.push(drawn);
    }
    // Even this model's fastest pair, counted from 1, has a wavelength beyond its trained length.
    assert!(picture("--rope-scaling frequency-aware") == picture("--rope-scaling interpolation"));
}

/// The RMS error that a comparison of two steps reports.
fn error_of(flags: &str) -> f64 {
    let (lines, ..) = drawn(&format!("--count 1 --steps 2 --guidance 1 --compare {flags}"));
    lines.split_once("RMS error ").unwrap().1.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn int8_is_close_to_full_precision_and_reaches_every_dense_call() {
    let int8 = error_of("--precision int8");
    assert!(int8 > 0.0 && int8 < 0.02, "{int8}");
    assert_eq!(error_of("--precision full"), 0.0);
    for flags in ["--density 1", "--dense-layers 5", "--mask-schedule --dense-steps 2", "--mask-schedule 1"] {
        assert_eq!(error_of(&format!("--precision int8 --attention pisa {flags}")), int8, "{flags}");
    }
    assert_ne!(error_of("--attention cluster --precision int8"), error_of("--attention cluster"));
}

#[test]
fn auto_errs_more_under_a_looser_budget() {
    // Under an error, `auto` leaves short sequences exact. These have 2,304 tokens.
    let within = |budget| error_of(&format!("--height 96 --width 96 --max-error {budget}"));
    let [tight, loose] = [1e-4, 0.5].map(within);
    assert!(tight < 2e-4 && loose > 2e-4, "{tight}, {loose}");
    let auto = |flags: &str| error_of(&format!("--attention auto {flags}"));
    assert_eq!(auto(""), 0.0);
    let [many, few] = ["--density 0.5", "--density 0.1"].map(auto);
    assert!(0.0 < many && many < few, "{many}, {few}");
    assert!(auto("--mask-schedule 0.1 --mask-interval 2") > many);
}

#[test]
fn tracache_draws_a_straight_line_by_default() {
    let picture =
        |flags: &str| drawn(&format!("--count 1 --steps 8 --height 8 --width 8 --tracache 2 {flags}")).2;
    assert!(picture("") == picture("--tracache-degree 1") && picture("") != picture("--tracache-degree 2"));
}

/// What a successful run of two steps says on its standard error.
fn remarks(flags: &str) -> String {
    let output = dit_sample(tempfile::tempdir().unwrap().path(), &format!("--count 1 --steps 2 {flags}"));
    assert!(output.status.success(), "{flags}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_flag_that_does_nothing_is_named_and_one_that_works_is_not() {
    for (idle, warning, working) in [
        ("--thg --guidance 1", "--thg has no effect", "--thg"),
        ("--thg-steps 0 --guidance 1", "--thg-steps has no effect", "--thg-steps 0"),
        ("--thg-steps 0,1 --thg-cutoff 2", "--thg-cutoff has no effect", "--thg-steps 0,1 --thg-cutoff 1"),
        ("--elastic", "--elastic has no effect", "--elastic --elastic-resamplings 0 --width 26"),
        ("--rope-scaling ntk --width 26", "--rope-scaling has no effect", "--rope-scaling ntk --width 30"),
        ("--attention npa", "--attention npa has no effect", "--attention npa --window 8"),
        ("--dense-layers 1", "--dense-layers has no effect", "--dense-layers 1 --rows"),
        ("--dense-steps 1", "--dense-steps has no effect", "--dense-steps 1 --context-drop"),
        (
            "--attention pisa --dense-layers 5",
            "--dense-layers 5 covers all",
            "--attention pisa --dense-layers 4",
        ),
        (
            "--attention pisa --dense-steps 9",
            "--dense-steps 9 covers all",
            "--attention pisa --dense-steps 1",
        ),
        ("--tracache --tracache-warm-up 1", "--tracache has no effect", "--tracache"),
        (
            "--tracache --tracache-rule rms",
            "--tracache-rule has no effect",
            "--tracache --tracache-rule rms --tracache-degree 2",
        ),
    ] {
        let said = remarks(idle);
        assert!(said.contains(warning) && !said.contains("calibrating"), "{idle}: {said}");
        assert!(!remarks(working).contains("warning"), "{working}");
    }
}

#[test]
#[cfg(not(feature = "cuda"))]
fn the_automatic_device_says_why_it_is_the_cpu() {
    assert!(remarks("").contains("runs on the CPU, because this build lacks the feature `cuda`"));
    assert_eq!(remarks("--device cpu"), "");
}

#[test]
fn bad_arguments_name_their_cause_and_leave_no_file() {
    for (arguments, cause) in [
        ("--steps 0", "the number of steps is 0"),
        ("--count 0", "--count"),
        ("--class hat", "\"hat\""),
        ("--guidance nan", "the guidance scale is NaN"),
        ("--guidance 1e39 --count 1", "not finite after step 0"),
        ("--eta 1", "--eta needs --solver ddim"),
        ("--solver heun --thg", "first-order"),
        ("--attention pisa --density 2", "the density is 2"),
        ("--attention dense --density 0.5", "no use for a density"),
        ("--attention dense --max-error 0.1", "no use for a largest error"),
        ("--attention auto --max-error -1", "the largest error is -1"),
        ("--attention auto --max-error 0.1 --density 0.5", "not both"),
        ("--attention auto --max-error 0.1 --mask-schedule", "cannot be used with"),
        ("--precision half", "int8"),
        ("--precision int8 --context-drop", "only full precision"),
        ("--prompt boot", "--prompt needs --model"),
        ("--model .", "model_index.json"),
        ("--height 29", "--height is 29"),
        ("--latents none.safetensors", "none.safetensors"),
        ("--tracache --propagate", "choose one"),
        ("--tracache-degree 1", "--tracache"),
        ("--tracache --solver flowcast", "FlowCast calls it on several steps"),
        ("--tracache --elastic", "many views"),
        ("--rows --elastic", "one canvas"),
        ("--rows --solver flowcast", "different steps"),
        ("--rows --propagate --batched-decoding", "different steps"),
        ("--rows --attention pisa --mask-schedule", "fixes its rows"),
        ("--rows 0", "--rows is 0"),
        ("--mask-schedule", "needs a top-k method"),
        ("--context-drop --attention pisa", "cannot be combined"),
        ("--jitter", "NPA, which no layer uses"),
        ("--elastic --thg", "choose one"),
        ("--elastic --rope-scaling ntk", "native size only"),
        ("--elastic --elastic-core 29", "the core of a tile"),
        ("--inject-prior --solver dopri", "unlike Dormand–Prince"),
        ("--model nowhere", "nowhere: no such folder"),
        ("-o nowhere/out.png", "nowhere/out.png"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        assert_fails(folder.path(), arguments, cause);
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
    }
}
