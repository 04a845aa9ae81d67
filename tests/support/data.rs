//! Where the tests' data lies; data/README.md describes it. A test that asks for absent data fails.

use std::env;
use std::path::{Path, PathBuf};

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// A file that benches/samples.py makes.
pub fn sample(name: &str) -> PathBuf {
    let cache = variable("XDG_CACHE_HOME").unwrap_or_else(|| env::home_dir().unwrap().join(".cache"));
    let path = cache.join(format!("dit-kernels/samples/{name}.safetensors"));
    assert!(path.exists(), "{} is absent: run `python3 benches/samples.py {name}`", path.display());
    path
}

/// A file or folder from another project, which does not ship.
pub fn outside(name: &str) -> PathBuf {
    let mut folders = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    let repository = folders.find(|folder| folder.join("Cargo.lock").exists()).unwrap();
    let folder = variable("DIT_KERNELS_OUTSIDE_DATA").unwrap_or("../shared/data".into());
    let path = repository.join(folder).join(name);
    assert!(path.exists(), "{} is absent: see data/README.md", path.display());
    path
}
