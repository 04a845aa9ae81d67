//! Finding the driver, and turning its status codes into errors.

use std::ffi::c_int;
use std::sync::{Mutex, PoisonError};

use cudarc::driver::sys::{CUcontext, CUresult};
use cudarc::driver::{DriverError, result};
use libloading::Library;

use super::alias;
use crate::error::{Error, Result};

/// The first version to load PTX ISA 8.0, as `cuDriverGetVersion` counts.
const OLDEST_VERSION: c_int = 12_000;

/// The name that cudarc asks for first. On Linux only toolkits and some drivers install it.
const FIRST_NAME: &str = if cfg!(windows) { "nvcuda.dll" } else { "libcuda.so" };
/// The name that every driver installs.
const OWN_NAME: &str = if cfg!(windows) { "nvcuda.dll" } else { "libcuda.so.1" };

/// The driver that cudarc will find. It starts threads and does not survive being unloaded, so it stays.
fn library() -> Result<&'static Library> {
    static FOUND: Mutex<Option<&Library>> = Mutex::new(None);
    let mut found = FOUND.lock().unwrap_or_else(PoisonError::into_inner);
    match *found {
        Some(library) => Ok(library),
        None => Ok(found.insert(Box::leak(Box::new(find_library()?)))),
    }
}

fn find_library() -> Result<Library> {
    // A stub is unloaded at once, because it also answers to the driver's own name.
    let open = |name: &str| {
        // SAFETY: the NVIDIA driver's initialisers have no preconditions.
        let library = unsafe { Library::new(name) }.ok()?;
        Some(version_of(&library).map(|_| library))
    };
    let first_is_stub = match open(FIRST_NAME) {
        Some(Some(driver)) => return Ok(driver),
        first => first.is_some(),
    };
    match open(OWN_NAME) {
        Some(Some(driver)) if !first_is_stub => Ok(driver),
        Some(Some(driver)) => {
            std::mem::forget(driver);
            alias::load(FIRST_NAME, OWN_NAME).then(|| open(FIRST_NAME)).flatten().flatten().ok_or_else(|| {
                Error::refusal(format_args!(
                    "a stub {FIRST_NAME} hides the NVIDIA driver: take the toolkit's stubs off the library path"
                ))
            })
        }
        None if !first_is_stub => {
            Err(Error::refusal(format_args!("no NVIDIA driver is installed: cannot load {OWN_NAME}")))
        }
        _ => Err(only_a_stub()),
    }
}

fn only_a_stub() -> Error {
    Error::refusal("no NVIDIA driver is installed: the CUDA library found is a stub")
}

/// `None` for a stub.
fn version_of(library: &Library) -> Option<c_int> {
    let mut version = 0;
    // SAFETY: this is the signature in cuda.h, and the pointer is to a live integer.
    let status = unsafe {
        library.get::<unsafe extern "system" fn(*mut c_int) -> c_int>("cuDriverGetVersion").ok()?(
            &mut version,
        )
    };
    (status == 0).then_some(version)
}

/// A function that we can do without, if the driver has it. cudarc would panic if it did not.
///
/// # Safety
/// `F` is its type.
pub unsafe fn optional<F: Copy>(name: &str) -> Option<F> {
    // SAFETY: the caller vouches for the type, and the library is never unloaded.
    unsafe { library().ok()?.get::<F>(name) }.ok().map(|function| *function)
}

/// The driver's CUDA version, if it is recent enough. cudarc panics on a missing library or symbol, so this
/// comes before any call through it.
pub fn version() -> Result<c_int> {
    let version = version_of(library()?).ok_or_else(only_a_stub)?;
    if version < OLDEST_VERSION {
        return Err(Error::refusal(format_args!(
            "the NVIDIA driver supports CUDA {}, but these kernels need CUDA 12.0 (driver R525) or later",
            version_name(version)
        )));
    }
    Ok(version)
}

pub fn version_name(version: c_int) -> String {
    format!("{}.{}", version / 1000, version % 1000 / 10)
}

/// Names the step that a driver call was part of.
pub trait During<T> {
    fn during(self, step: impl std::fmt::Display) -> Result<T>;
}

impl<T> During<T> for Result<T, DriverError> {
    fn during(self, step: impl std::fmt::Display) -> Result<T> {
        self.map_err(|error| Error::Device(failure(error, step)))
    }
}

/// The message for a driver call that failed as part of `step`.
pub fn failure(DriverError(code): DriverError, step: impl std::fmt::Display) -> String {
    let advice = match code {
        CUresult::CUDA_ERROR_NO_DEVICE => " (no GPU is visible)",
        CUresult::CUDA_ERROR_UNSUPPORTED_PTX_VERSION => {
            " (the kernels were built with a toolkit newer than the driver)"
        }
        _ => "",
    };
    format!("{step} failed: {code:?}{advice}")
}

/// Puts back the thread's context when dropped: an engine takes it for its own choice of GPU.
pub struct RestoreContext(Option<CUcontext>);

impl RestoreContext {
    /// Remembers the thread's context, unless it is `next`.
    pub fn unless(next: Option<CUcontext>) -> Result<Self> {
        let current = result::ctx::get_current().during("finding the current context")?;
        Ok(Self(current.filter(|&current| Some(current) != next)))
    }
}

impl Drop for RestoreContext {
    fn drop(&mut self) {
        if let Some(context) = self.0 {
            // SAFETY: this context was current on this thread when the guard was made.
            let _ = unsafe { result::ctx::set_current(context) };
        }
    }
}
