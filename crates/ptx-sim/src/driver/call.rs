//! What every driver call shares: status codes, the log, and per-thread state.

use crate::fault::{Fault, FaultKind};
use crate::profile::Profile;
use crate::settings::Settings;
use crate::survey::Survey;
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, c_char};
use std::mem::MaybeUninit;

/// One call to the driver.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Call {
    /// The symbol, such as `cuLaunchKernel`.
    pub name: &'static str,
    /// The `CUstream` that it named, if it takes one. The default stream is 0.
    pub stream: Option<usize>,
}

impl Call {
    /// Whether the call allocates, frees, loads code, waits, or copies to or from the host.
    pub fn stalls(&self) -> bool {
        const STALLING: [&str; 7] = ["Alloc", "Free", "Create", "ModuleLoad", "Synchronize", "HtoD", "DtoH"];
        STALLING.iter().any(|part| self.name.contains(part))
    }
}

/// What one thread asked of the driver during [`record`](crate::record).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Recording {
    /// Every call, in order.
    pub calls: Vec<Call>,
    /// Every kernel that ran to its end, in order.
    pub launches: Vec<Profile>,
}

#[derive(Default)]
pub(crate) struct ThreadState {
    pub settings: Cell<Settings>,
    pub recording: RefCell<Option<Recording>>,
    pub survey: RefCell<Option<Survey>>,
    /// The kernels that this thread has run.
    pub(super) launches: Cell<u64>,
    pub(super) context: Cell<usize>,
    /// The graph captures that this thread has begun and not ended.
    pub(super) captures: Cell<usize>,
    /// Its `CUstreamCaptureMode`.
    pub(super) capture_mode: Cell<u32>,
    last_fault: RefCell<Option<(u32, &'static CStr)>>,
}

thread_local! {
    pub(super) static THREAD: ThreadState = ThreadState::default();
}

/// Lets the copy of this crate that a test links reach the copy that is loaded as the driver.
#[unsafe(no_mangle)]
extern "C" fn ptx_sim_thread_state() -> *const ThreadState {
    THREAD.with(std::ptr::from_ref)
}

pub(super) fn settings() -> Settings {
    THREAD.with(|thread| thread.settings.get())
}

pub(super) type Out<'a, T> = &'a mut MaybeUninit<T>;
pub(super) type Outcome<T = ()> = Result<T, Status>;

macro_rules! statuses {
    ($($variant:ident = $code:literal $name:literal,)*) => {
        #[derive(Clone, Copy)]
        pub(super) enum Status {
            $($variant = $code,)*
        }

        fn status_name(code: u32) -> &'static CStr {
            match code {
                0 => c"CUDA_SUCCESS",
                $($code => $name,)*
                _ => c"CUDA_ERROR_UNKNOWN",
            }
        }
    };
}

statuses! {
    InvalidValue = 1 c"CUDA_ERROR_INVALID_VALUE",
    OutOfMemory = 2 c"CUDA_ERROR_OUT_OF_MEMORY",
    NoDevice = 100 c"CUDA_ERROR_NO_DEVICE",
    InvalidDevice = 101 c"CUDA_ERROR_INVALID_DEVICE",
    InvalidContext = 201 c"CUDA_ERROR_INVALID_CONTEXT",
    InvalidPtx = 218 c"CUDA_ERROR_INVALID_PTX",
    UnsupportedPtxVersion = 222 c"CUDA_ERROR_UNSUPPORTED_PTX_VERSION",
    InvalidHandle = 400 c"CUDA_ERROR_INVALID_HANDLE",
    IllegalState = 401 c"CUDA_ERROR_ILLEGAL_STATE",
    NotFound = 500 c"CUDA_ERROR_NOT_FOUND",
    IllegalAddress = 700 c"CUDA_ERROR_ILLEGAL_ADDRESS",
    LaunchTimeout = 702 c"CUDA_ERROR_LAUNCH_TIMEOUT",
    MisalignedAddress = 716 c"CUDA_ERROR_MISALIGNED_ADDRESS",
    LaunchFailed = 719 c"CUDA_ERROR_LAUNCH_FAILED",
    NotSupported = 801 c"CUDA_ERROR_NOT_SUPPORTED",
    CaptureUnsupported = 900 c"CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED",
}

impl From<Fault> for Status {
    /// Prints the fault, and keeps it as this thread's `cuGetErrorString` for the status.
    fn from(fault: Fault) -> Self {
        eprintln!("ptx-sim: {fault}");
        let status = match fault.kind {
            FaultKind::Unsupported => Self::InvalidPtx,
            FaultKind::OutOfBounds => Self::IllegalAddress,
            FaultKind::Misaligned => Self::MisalignedAddress,
            FaultKind::LaunchLimit => Self::InvalidValue,
            FaultKind::Timeout => Self::LaunchTimeout,
            _ => Self::LaunchFailed,
        };
        // Callers may keep the driver's error strings for ever.
        let text = Box::leak(CString::new(fault.to_string()).unwrap_or_default().into_boxed_c_str());
        THREAD.with(|thread| thread.last_fault.replace(Some((status as u32, text))));
        status
    }
}

pub(super) fn ensure(condition: bool, otherwise: Status) -> Outcome {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// Logs a call and carries it out.
pub(super) fn serve(name: &'static str, stream: Option<usize>, work: impl FnOnce() -> Outcome) -> u32 {
    const WITHOUT_CONTEXT: [&str; 7] = [
        "cuInit",
        "cuDriver",
        "cuDevice",
        "cuGetError",
        "cuCtxSetCurrent",
        "cuCtxGetCurrent",
        "cuStreamGetCtx",
    ];
    /// Calls that name no stream, and that would spoil a capture or be left out of its graph.
    const OUTSIDE_CAPTURE: [&str; 6] = [
        "cuCtxSynchronize",
        "cuMemAlloc_v2",
        "cuMemFree_v2",
        "cuMemcpyHtoD_v2",
        "cuMemcpyDtoH_v2",
        "cuModuleLoadData",
    ];
    const RELAXED_CAPTURE: u32 = 2;
    let state = THREAD.try_with(|thread| {
        if let Some(recording) = &mut *thread.recording.borrow_mut() {
            recording.calls.push(Call { name, stream });
        }
        let is_excused = name == "cuMemAlloc_v2" && thread.capture_mode.get() == RELAXED_CAPTURE;
        (thread.context.get() != 0, thread.captures.get() > 0 && !is_excused)
    });
    // Handles that are dropped while their thread ends are simply leaked.
    let Ok((has_context, is_capturing)) = state else { return 0 };
    if is_capturing && OUTSIDE_CAPTURE.contains(&name) {
        return Status::CaptureUnsupported as u32;
    }
    let ready = has_context || WITHOUT_CONTEXT.iter().any(|prefix| name.starts_with(prefix));
    ensure(ready, Status::InvalidContext).and_then(|()| work()).map_or_else(|status| status as u32, |()| 0)
}

entry_points! {
    fn cuGetErrorName(code: u32, name: Out<*const c_char>) {
        name.write(status_name(code).as_ptr())
    }
    fn cuGetErrorString(code: u32, text: Out<*const c_char>) {
        let fault = THREAD.with(|thread| *thread.last_fault.borrow()).filter(|(status, _)| *status == code);
        text.write(fault.map_or(status_name(code), |(_, text)| text).as_ptr())
    }
}
