//! `--help`.

use std::process::Command;

fn help(command: &str) -> String {
    let mut ditk = Command::new(env!("CARGO_BIN_EXE_ditk"));
    let output =
        ditk.args(command.split_terminator(' ')).arg("--help").env("COLUMNS", "100").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn help_is_wrapped_and_has_examples_with_real_flags() {
    for command in ["", "attend", "compare", "bench", "doctor", "compress", "decompress"] {
        let text = help(command);
        assert_eq!(text.lines().find(|line| line.chars().count() > 100), None);
        let examples = Vec::from_iter(text.lines().filter_map(|line| line.strip_prefix("  ditk ")));
        assert!(!examples.is_empty(), "{text}");
        for (command, words) in examples.into_iter().filter_map(|example| example.split_once(' ')) {
            for flag in words.split(' ').filter(|word| word.starts_with("--")) {
                let is_listed = |line: &str| line.trim_start().starts_with('-') && line.contains(flag);
                assert!(help(command).lines().any(is_listed), "{command} has no {flag}");
            }
        }
    }
}

#[test]
fn attend_explains_every_method() {
    let text = help("attend");
    for method in dit_kernels::Method::PRESETS {
        assert!(text.contains(&format!("\n  {method:<9}")), "{method}");
    }
}
