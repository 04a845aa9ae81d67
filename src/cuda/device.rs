//! A GPU and the stream that work is queued on.

use std::cell::Cell;
use std::env;
use std::ffi::{c_uint, c_void};
use std::mem::ManuallyDrop;
use std::ptr;
use std::sync::Arc;

use cudarc::driver::sys::{CUcontext, CUdevice, CUdevice_attribute, CUstream, CUstreamCaptureStatus};
use cudarc::driver::{CudaContext, CudaStream, result};

use super::driver::{self, During, RestoreContext};
use super::loan::hold_lenders;
use super::loops::{Loop, Pairing};
use crate::error::{Error, Result};

/// This does what [`Cuda::with_loop`] does, for programs that open the device for their users.
const LOOP: &str = "DIT_KERNELS_LOOP";
/// Set to 1, the same as naming the Ampere loop there.
const AMPERE_LOOP: &str = "DIT_KERNELS_AMPERE_LOOP";

/// An NVIDIA GPU of compute capability 8.0 or later, and the one stream that all its work is queued on.
///
/// Cheap to clone. Kernels are loaded when a plan first needs them, once for each context.
///
/// ```
/// use dit_kernels::{Cuda, Device};
///
/// match Cuda::new(0) {
///     Ok(gpu) => println!("{}", gpu.name()),
///     Err(reason) => println!("staying on the CPU: {reason}"),
/// }
/// ```
#[derive(Debug, Clone)]
pub struct Cuda {
    stream: Arc<HeldStream>,
    description: Arc<str>,
    capability: u32,
    /// The loop that plans use wherever it takes their heads.
    first_loop: &'static Loop,
    /// Whether that was asked for, so that no other may stand in if the driver refuses it.
    insists_on_loop: bool,
    pub(super) has_separate_buffers: bool,
}

/// cudarc makes a context current in order to release it or its stream, and leaves it so. This undoes that.
#[derive(Debug)]
struct HeldStream(ManuallyDrop<Arc<CudaStream>>);

impl Drop for HeldStream {
    fn drop(&mut self) {
        let _restore = RestoreContext::unless(Some(self.0.context().cu_ctx()));
        // SAFETY: the field is never used again.
        unsafe { ManuallyDrop::drop(&mut self.0) };
    }
}

thread_local! {
    /// The innermost [`Cuda::with_raw_stream`] on this thread.
    static REDIRECTED: Cell<Option<(CUcontext, CUstream)>> = const { Cell::new(None) };
}

impl Cuda {
    /// The GPU with this ordinal, on a new stream of its primary context.
    pub fn new(ordinal: usize) -> Result<Self> {
        let (context, _restore) = primary_context(ordinal)?;
        Self::on_stream(context.new_stream().during("creating a stream")?)
    }

    /// The GPU and stream of an engine that uses cudarc. See [`Self::lend`] for its memory.
    ///
    /// The per-thread default stream is another stream on each thread. With it, synchronise before handing
    /// buffers or workspaces to another thread.
    pub fn on_stream(stream: Arc<CudaStream>) -> Result<Self> {
        let version = driver::version_name(driver::version()?);
        let context = stream.context();
        let (ordinal, (name, capability, first_loop)) = (context.ordinal(), identify(context.cu_device())?);
        let device = Self {
            stream: Arc::new(HeldStream(ManuallyDrop::new(stream))),
            description: format!("cuda:{ordinal} {name} (sm_{capability}, CUDA {version})").into(),
            capability,
            first_loop,
            insists_on_loop: false,
            has_separate_buffers: false,
        };
        match loop_asked_for()? {
            Some(name) => device.with_loop(&name).map_err(|error| Error::Device(format!("{LOOP}: {error}"))),
            None => Ok(device),
        }
    }

    /// The GPU with this ordinal, on an engine's `CUstream` or `cudaStream_t`. Null is the default stream.
    ///
    /// # Safety
    ///
    /// `stream` must belong to that GPU's primary context, and outlive the device and all that is made on it.
    pub unsafe fn on_raw_stream(ordinal: usize, stream: *mut c_void) -> Result<Self> {
        let (context, _restore) = primary_context(ordinal)?;
        // SAFETY: the caller vouches for the stream's context and lifetime.
        Self::on_stream(unsafe { context.wrap_borrowed_stream(stream.cast()) })
    }

    /// Runs `calls` with this thread's work on this GPU sent to `stream`, whichever stream its plans were made on.
    ///
    /// This makes no driver call. It suits engines, such as PyTorch, whose current stream changes between calls.
    ///
    /// # Safety
    ///
    /// `stream` must be a live stream of this device's context. The caller orders the work queued here against
    /// work on other streams that uses the same tensors, workspace or routing.
    pub unsafe fn with_raw_stream<R>(&self, stream: *mut c_void, calls: impl FnOnce() -> R) -> R {
        struct Restore(Option<(CUcontext, CUstream)>);
        impl Drop for Restore {
            fn drop(&mut self) {
                REDIRECTED.set(self.0);
            }
        }
        let _restore = Restore(REDIRECTED.replace(Some((self.context().cu_ctx(), stream.cast()))));
        calls()
    }

    /// The same GPU and stream, whose workspaces have an allocation for each buffer in place of one block.
    ///
    /// This is for debugging: a checker such as compute-sanitizer sees an overrun only where an allocation ends.
    #[must_use]
    pub fn with_separate_buffers(self) -> Self {
        Self { has_separate_buffers: true, ..self }
    }

    /// If the stream is capturing a CUDA graph, the driver's number for that capture, or 0 if it gives none.
    pub fn capture(&self) -> Result<Option<u64>> {
        type Describe = unsafe extern "system" fn(
            CUstream,
            *mut c_uint,
            *mut u64,
            *mut c_void,
            *mut c_void,
            *mut c_void,
        ) -> c_uint;
        self.enter(|stream| {
            // SAFETY: `enter` gives a live stream. This is the signature in cuda.h, whose last three outputs may be null.
            unsafe {
                let active = Ok(CUstreamCaptureStatus::CU_STREAM_CAPTURE_STATUS_ACTIVE);
                if stream.is_null() || result::stream::is_capturing(stream) != active {
                    return Ok(None);
                }
                let (mut status, mut number, null) = (0, 0, ptr::null_mut());
                if let Some(describe) = driver::optional::<Describe>("cuStreamGetCaptureInfo_v2") {
                    describe(stream, &mut status, &mut number, null, null, null);
                }
                Ok(Some(number))
            }
        })
    }

    /// The stream, for an engine to queue its own work on.
    pub fn stream(&self) -> &Arc<CudaStream> {
        &self.stream.0
    }

    pub(super) fn context(&self) -> &Arc<CudaContext> {
        self.stream().context()
    }

    pub(super) fn description(&self) -> &str {
        &self.description
    }

    /// Runs `call` with this GPU's context current, and gives it the stream to use.
    pub(super) fn enter<R>(&self, call: impl FnOnce(CUstream) -> Result<R>) -> Result<R> {
        let context = self.context().cu_ctx();
        let _restore = RestoreContext::unless(Some(context))?;
        self.context().bind_to_thread().during("entering the GPU's context")?;
        let redirected = REDIRECTED.get().filter(|&(of, _)| of == context);
        let stream = redirected.map_or(self.stream().cu_stream(), |(_, stream)| stream);
        let result = call(stream)?;
        hold_lenders(self, stream).map(|()| result)
    }

    pub(super) fn wait(&self) -> Result<()> {
        // SAFETY: `enter` gives a live stream of the current context.
        self.enter(|stream| unsafe { result::stream::synchronize(stream) }.during("waiting for the GPU"))
    }
}

/// The choice of attention loop.
impl Cuda {
    /// The compute capability, written as in `sm_86`.
    pub fn capability(&self) -> u32 {
        self.capability
    }

    /// The loops that plans made on this device may use, fastest first.
    ///
    /// A plan takes the first that is compiled for its head dimension, and the next if the driver refuses that one.
    pub fn loops(&self) -> impl Iterator<Item = &'static Loop> + use<> {
        let first = self.first_loop.name;
        loops_at(self.capability).skip_while(move |it| it.name != first)
    }

    /// The same GPU and stream, whose new plans use the loop of this name wherever it takes their heads, and fail if
    /// the driver refuses it. The variable `DIT_KERNELS_LOOP` does the same for every device that is opened.
    ///
    /// Buffers serve both devices, but routings and workspaces only plans with the same loop.
    pub fn with_loop(self, name: &str) -> Result<Self> {
        let Some(first_loop) = loops_at(self.capability).find(|it| it.name == name) else {
            let names = Vec::from_iter(loops_at(self.capability).map(|it| it.name)).join(" or ");
            return Err(Error::invalid("the loop", name, format_args!("{names} on sm_{}", self.capability)));
        };
        Ok(Self { first_loop, insists_on_loop: true, ..self })
    }

    /// Whether the first of [`Self::loops`] is the one written for Hopper.
    pub fn has_hopper_loop(&self) -> bool {
        self.first_loop.name == "hopper"
    }

    /// [`Self::with_loop`] for the Ampere loop, which every supported GPU runs.
    #[must_use]
    pub fn with_ampere_loop(self) -> Self {
        self.clone().with_loop("ampere").unwrap_or(self)
    }

    pub(super) fn first_loop(&self) -> &'static Loop {
        self.first_loop
    }

    /// The device to plan on when the driver has refused a module.
    pub(super) fn with_next_loop(&self) -> Option<Self> {
        let first_loop = self.loops().nth(1).filter(|_| !self.insists_on_loop)?;
        Some(Self { first_loop, ..self.clone() })
    }

    pub(super) fn pairing_for(&self, head_dim: usize) -> &'static Pairing {
        let fitting = self.loops().find(|it| it.head_dims.iter().any(|&dim| dim >= head_dim));
        Pairing::of(fitting.unwrap_or(self.first_loop), self.capability)
    }
}

fn loops_at(capability: u32) -> impl Iterator<Item = &'static Loop> {
    Loop::ALL.iter().filter(move |it| it.capabilities.contains(&capability))
}

fn loop_asked_for() -> Result<Option<String>> {
    let named = env::var_os(LOOP).filter(|name| !name.is_empty()).map(|name| name.to_string_lossy().into());
    let ampere = env::var_os(AMPERE_LOOP).unwrap_or_default();
    match ampere.to_str() {
        Some("" | "0") => Ok(named),
        Some("1") => Ok(named.or(Some("ampere".into()))),
        _ => Err(Error::Device(format!("{AMPERE_LOOP} is {ampere:?}, but must be 0 or 1"))),
    }
}

/// A GPU's name, compute capability and fastest loop. This needs no context, so a refusal is quick and leaves nothing.
fn identify(gpu: CUdevice) -> Result<(String, u32, &'static Loop)> {
    let name = result::device::get_name(gpu).during("naming the GPU")?;
    // SAFETY: the driver gave out this handle.
    let query =
        |attribute| unsafe { result::device::get_attribute(gpu, attribute) }.during("querying the GPU");
    let major = query(CUdevice_attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?;
    let minor = query(CUdevice_attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
    let capability = (10 * major + minor) as u32;
    let fastest = loops_at(capability).next().ok_or_else(|| {
        Error::refusal(format_args!(
            "{name} has compute capability {major}.{minor}, but these kernels need 8.0 (Ampere) or later"
        ))
    })?;
    Ok((name, capability, fastest))
}

/// The context is current until the guard is dropped.
fn primary_context(ordinal: usize) -> Result<(Arc<CudaContext>, RestoreContext)> {
    driver::version()?;
    let count = CudaContext::device_count().during("starting the NVIDIA driver").map_err(Error::refusal)?;
    if ordinal >= count as usize {
        return Err(Error::refusal(format_args!("there is no GPU {ordinal}: the driver sees {count}")));
    }
    let step = format!("opening GPU {ordinal}");
    identify(result::device::get(ordinal as i32).during(&step)?)?;
    let restore = RestoreContext::unless(None)?;
    Ok((CudaContext::new(ordinal).during(&step)?, restore))
}
