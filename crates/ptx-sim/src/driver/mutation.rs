//! What mutation testing needs of the driver: other PTX in a module's place, and a log of what ran.

use crate::global::lock;
use crate::kernel::Kernel;
use crate::order::mix;
use crate::profile::Counters;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::io::Write as _;
use std::path::Path;
use std::sync::Mutex;
use std::{env, fs};

/// The name by which `PTX_SIM_SUBSTITUTES` and `PTX_SIM_COVERAGE` know a module.
pub fn fingerprint(ptx: &str) -> String {
    format!("{:016x}", ptx.bytes().fold(1, |hash, byte| mix(hash ^ u64::from(byte))))
}

/// The text to load in place of `ptx`, if the folder of substitutes has a file named by its fingerprint.
pub(super) fn substitute(ptx: &str) -> Option<String> {
    fs::read_to_string(Path::new(&env::var_os("PTX_SIM_SUBSTITUTES")?).join(fingerprint(ptx))).ok()
}

/// Appends the module's fingerprint and the lines that ran for the first time in this process.
pub(super) fn log_coverage(kernel: &Kernel, counters: &[Counters]) {
    static SEEN: Mutex<BTreeMap<String, BTreeSet<usize>>> = Mutex::new(BTreeMap::new());
    let Some(path) = env::var_os("PTX_SIM_COVERAGE") else { return };
    let (module, mut seen, mut entry) = (kernel.fingerprint(), lock(&SEEN), String::new());
    let seen = seen.entry(module.into()).or_default();
    for (line, _) in kernel.lines.iter().zip(counters).filter(|(_, counters)| counters.instructions > 0) {
        if seen.insert(line.number) {
            _ = write!(entry, " {}", line.number);
        }
    }
    if !entry.is_empty() {
        let file = fs::OpenOptions::new().create(true).append(true).open(&path);
        if let Err(error) = file.and_then(|mut file| file.write_all(format!("{module}{entry}\n").as_bytes()))
        {
            eprintln!("ptx-sim: cannot write {}: {error}", path.display());
        }
    }
}
