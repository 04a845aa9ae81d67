//! Putting the stand-in driver in a GPU's place, in this process or in a child.
//!
//! Cargo builds this crate twice over: as the library that a test links, and as a shared library
//! whose soname is `libcuda.so`. Once that is loaded, asking the dynamic linker for the driver finds it.
//! Windows knows a library by its file's name, so there a copy named `nvcuda.dll` is loaded.

use crate::driver::{Recording, ThreadState};
use crate::settings::Settings;
use crate::survey::{Depth, Survey, Trace};
use libloading::Library;
use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fs, io};

/// When set, the stand-in is used even if there is a GPU.
const FORCE: &str = "PTX_SIM_FORCE";

const WINDOWS_DRIVER: &str = "nvcuda.dll";

/// Which driver answers the CUDA calls of this process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// NVIDIA's, with at least one GPU.
    Real,
    /// The stand-in.
    Simulated,
}

type StateOfThread = extern "C" fn() -> *const ThreadState;

/// Leaves a real GPU in place if there is one, and otherwise loads the stand-in driver.
///
/// Call it before anything looks for the driver. Further calls cost nothing.
///
/// # Panics
/// If the stand-in is needed and cannot be loaded: it works on Linux and Windows only.
pub fn gpu_or_simulator() -> Driver {
    if stand_in().is_some() { Driver::Simulated } else { Driver::Real }
}

fn stand_in() -> Option<StateOfThread> {
    static STAND_IN: OnceLock<Option<StateOfThread>> = OnceLock::new();
    *STAND_IN.get_or_init(|| {
        let needed = env::var_os(FORCE).is_some() || !has_gpu();
        needed.then(|| load().unwrap_or_else(|error| panic!("cannot load the stand-in CUDA driver: {error}")))
    })
}

fn has_gpu() -> bool {
    // SAFETY: this is the CUDA driver, and `cuInit` has this signature.
    unsafe {
        let Ok(driver) = Library::new(if cfg!(windows) { WINDOWS_DRIVER } else { "libcuda.so.1" }) else {
            return false;
        };
        let works = driver.get::<extern "C" fn(u32) -> u32>("cuInit").is_ok_and(|init| init(0) == 0);
        // An initialised driver has threads running in it.
        std::mem::forget(driver);
        works
    }
}

fn load() -> Result<StateOfThread, Box<dyn std::error::Error>> {
    // SAFETY: the library was built from this crate by the same compiler run, so the function has this
    // signature and `ThreadState` has the same layout. It is never unloaded.
    unsafe {
        let (path, name) = match cfg!(windows) {
            true => (folder_with_driver()?.join(WINDOWS_DRIVER), WINDOWS_DRIVER),
            false => (shared_library()?, "libcuda.so"),
        };
        std::mem::forget(Library::new(path.as_os_str())?);
        // Going through the driver's name proves that no other driver has taken it.
        Ok(*Library::new(name)?.get::<StateOfThread>("ptx_sim_thread_state")?)
    }
}

/// Finds the shared library in the `deps` folder of the build that this executable came from.
fn shared_library() -> io::Result<PathBuf> {
    let (executable, name) = (env::current_exe()?, format!("{DLL_PREFIX}ptx_sim{DLL_SUFFIX}"));
    let found =
        executable.ancestors().map(|folder| folder.join("deps").join(&name)).find(|path| path.is_file());
    found.ok_or_else(|| io::Error::other(format!("no deps/{name} near {}", executable.display())))
}

/// Makes `command` and its descendants use the stand-in driver. On Linux that holds even if there is a GPU.
pub fn simulate(command: &mut Command) -> io::Result<&mut Command> {
    let system = env::var_os("SystemRoot").map(|root| Path::new(&root).join("System32"));
    if cfg!(windows) && system.is_some_and(|folder| folder.join(WINDOWS_DRIVER).exists()) {
        return Err(io::Error::other("Windows would find NVIDIA's driver before the stand-in"));
    }
    let variable = if cfg!(windows) { "PATH" } else { "LD_LIBRARY_PATH" };
    let inherited = env::var_os(variable).filter(|paths| !paths.is_empty());
    let folders = [folder_with_driver()?].into_iter().chain(inherited.iter().flat_map(env::split_paths));
    Ok(command.env(variable, env::join_paths(folders).map_err(io::Error::other)?).env(FORCE, "1"))
}

/// A folder that holds the stand-in under the driver's names.
fn folder_with_driver() -> io::Result<PathBuf> {
    let library = shared_library()?;
    let folder = library.with_file_name("stand-in-driver");
    fs::create_dir_all(&folder)?;
    place(&library, &folder).map(|()| folder)
}

#[cfg(target_os = "linux")]
fn place(library: &Path, folder: &Path) -> io::Result<()> {
    let target = Path::new("..").join(library.file_name().unwrap_or_default());
    for name in ["libcuda.so", "libcuda.so.1"] {
        match std::os::unix::fs::symlink(&target, folder.join(name)) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

/// A symbolic link needs a privilege here, so this copies. A copy that is up to date may be loaded, and stays.
#[cfg(windows)]
fn place(library: &Path, folder: &Path) -> io::Result<()> {
    let (driver, bytes) = (folder.join(WINDOWS_DRIVER), fs::read(library)?);
    let is_current = || fs::read(&driver).is_ok_and(|found| found == bytes);
    if is_current() {
        return Ok(());
    }
    let partial = folder.join(format!("{}-{:?}", std::process::id(), std::thread::current().id()));
    fs::write(&partial, &bytes)?;
    fs::rename(&partial, &driver)
        .or_else(|error| if is_current() { fs::remove_file(&partial) } else { Err(error) })
}

#[cfg(not(any(target_os = "linux", windows)))]
fn place(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::Error::other("the stand-in driver works on Linux and Windows only"))
}

fn with_thread_state<T>(action: impl FnOnce(&ThreadState) -> T) -> T {
    let state =
        stand_in().expect("this needs the simulator: check `gpu_or_simulator()`, or set PTX_SIM_FORCE");
    // SAFETY: the pointer is to a thread-local of the calling thread, which outlives this call.
    action(unsafe { &*state() })
}

/// Runs `work`, and returns the driver calls and kernel counters of this thread meanwhile.
///
/// # Panics
/// If the driver is [`Driver::Real`].
pub fn record<T>(work: impl FnOnce() -> T) -> (T, Recording) {
    with_thread_state(|state| {
        let outer = state.recording.replace(Some(Recording::default()));
        (work(), state.recording.replace(outer).unwrap_or_default())
    })
}

/// Runs `work`, and returns the counts of each kernel that this thread launches meanwhile.
///
/// Only blocks whose inputs were written run: write one head, and the others are counted as its twins.
/// Clearing a new allocation does not count as writing it. The simulator's checks are off.
///
/// # Panics
/// If the driver is [`Driver::Real`].
pub fn survey<T>(depth: Depth, work: impl FnOnce() -> T) -> (T, Vec<Trace>) {
    with_thread_state(|state| {
        let outer = state.survey.replace(Some(Survey::new(depth)));
        (work(), state.survey.replace(outer).map_or(Vec::new(), |survey| survey.traces))
    })
}

/// Runs `work` while this thread sees a device and a driver as `settings` describes them.
///
/// # Panics
/// If the driver is [`Driver::Real`].
pub fn with_settings<T>(settings: Settings, work: impl FnOnce() -> T) -> T {
    with_thread_state(|state| {
        let outer = state.settings.replace(settings);
        let result = work();
        state.settings.set(outer);
        result
    })
}

/// Says why the running test checks less than it could. The test runner would hide what `eprintln!` writes.
pub fn say_skipped(reason: impl std::fmt::Display) {
    let line = format!("skipped in {}: {reason}\n", std::thread::current().name().unwrap_or("a test"));
    let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
}
