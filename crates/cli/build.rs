//! Finds the commit that is being built, for `doctor`'s report and the record of checked kernels.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

const VARIABLE: &str = "DIT_KERNELS_COMMIT";

fn main() {
    println!("cargo::rerun-if-env-changed={VARIABLE}");
    let commit = env::var(VARIABLE).ok().filter(|it| !it.is_empty()).or_else(of_package).or_else(of_checkout);
    println!("cargo::rustc-env={VARIABLE}={:.12}", commit.as_deref().unwrap_or("unknown"));
}

/// `cargo package` records the commit in this file.
fn of_package() -> Option<String> {
    let record = fs::read_to_string(".cargo_vcs_info.json").ok()?;
    Some(record.split_once("\"sha1\"")?.1.split('"').nth(1)?.into())
}

fn of_checkout() -> Option<String> {
    let git = |arguments: &[&str]| {
        let output = Command::new("git").args(arguments).output().ok().filter(|it| it.status.success())?;
        Some(String::from_utf8(output.stdout).ok()?.trim().to_owned())
    };
    // Sources that were copied into another project's repository must not take its commit.
    git(&["rev-parse", "--show-prefix"]).filter(|folder| folder == "crates/cli/")?;
    // The log of HEAD grows with every commit and checkout.
    let watched = ["HEAD", "logs/HEAD"].map(|name| git(&["rev-parse", "--git-path", name]));
    for path in watched.into_iter().flatten().filter(|path| Path::new(path).exists()) {
        println!("cargo::rerun-if-changed={path}");
    }
    git(&["rev-parse", "HEAD"])
}
