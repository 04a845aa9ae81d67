//! The handle of a device.

use std::ffi::{CString, c_char, c_void};

use dit_kernels_interop::{Engine, Error, Place, Result, Stream, default_threads};

use crate::pointers::{create, destroy, required, unless_zero};
use crate::status::{DitkStatus, c_string, guard};

/// A device, with the plans of its last 128 distinct calls, and a workspace for each stream and each CUDA graph.
pub struct DitkEngine {
    engine: Engine,
    name: CString,
}

impl DitkEngine {
    fn new(place: Place, threads: usize) -> Result<Self> {
        let engine = Engine::new(place, Some(unless_zero(threads).unwrap_or_else(default_threads)))?;
        Ok(Self { name: c_string(&engine.on_host(|| engine.name())), engine })
    }

    /// The engine behind null or a live handle.
    pub(crate) unsafe fn get<'a>(handle: *const Self) -> Result<&'a Engine> {
        // SAFETY: the caller vouches for the handle.
        required("the engine", unsafe { handle.as_ref() }).map(|handle| &handle.engine)
    }
}

/// The stream of a call on `engine`.
pub(crate) fn stream_for(engine: &Engine, stream: *mut c_void) -> Result<Stream> {
    if engine.place() == Place::Cpu && !stream.is_null() {
        return Err(Error::value("got a stream, but the engine is on the CPU"));
    }
    Ok(Stream::from_raw(stream))
}

/// An engine on the CPU, with `threads` of its own; 0 is one for each core.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_engine_new_cpu(threads: usize, out: *mut *mut DitkEngine) -> DitkStatus {
    // SAFETY: the caller vouches for `out`.
    unsafe { create(out, || DitkEngine::new(Place::Cpu, threads)) }
}

/// An engine on the primary context of a GPU. Without a driver this is `DITK_STATUS_DEVICE`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_engine_new_cuda(ordinal: u32, out: *mut *mut DitkEngine) -> DitkStatus {
    // SAFETY: the caller vouches for `out`.
    unsafe { create(out, || DitkEngine::new(Place::Cuda(ordinal as usize), 0)) }
}

/// A description of the device, valid as long as the engine; "" for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_engine_name(engine: *const DitkEngine) -> *const c_char {
    // SAFETY: the caller vouches for the handle.
    unsafe { engine.as_ref() }.map_or(c"".as_ptr(), |engine| engine.name.as_ptr())
}

/// Waits for the device, and reports a bad index in a row list, which a GPU's kernels can only skip.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_engine_check(engine: *const DitkEngine) -> DitkStatus {
    // SAFETY: the caller vouches for the handle.
    guard(|| unsafe { DitkEngine::get(engine) }?.check())
}

/// Frees the cached plans and workspaces. A CUDA graph that captured a call must not be launched afterwards.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_engine_clear(engine: *const DitkEngine) -> DitkStatus {
    // SAFETY: the caller vouches for the handle.
    guard(|| unsafe { DitkEngine::get(engine) }.map(Engine::clear))
}

/// Frees an engine, and ends its threads.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_engine_free(engine: *mut DitkEngine) {
    // SAFETY: the caller gives the handle up.
    unsafe { destroy(engine) }
}
