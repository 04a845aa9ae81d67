//! Loading the embedded kernels and launching them.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_uint, c_void};
use std::ptr;
use std::sync::{Arc, Mutex, PoisonError};

use cudarc::driver::sys::{CUfunction, CUfunction_attribute, CUjit_option, CUmodule, CUresult};
use cudarc::driver::{CudaContext, DriverError, result};

use super::device::Cuda;
use super::driver::{self, During};
use super::loops::Loop;
use crate::error::{Error, Result};

/// One variant of a source in csrc/.
struct Module {
    name: &'static str,
    /// Ends with a NUL.
    ptx: &'static str,
}

/// A kernel and its launch settings, from the manifest.
struct Entry {
    module: usize,
    name: &'static CStr,
    threads: u32,
    shared_bytes: u32,
    parameter_bytes: &'static [usize],
}

mod table {
    use super::{Entry, Module};
    include!(concat!(env!("OUT_DIR"), "/modules.rs"));
}

const MOST_PARAMETERS: usize = 48;
const MOST_BLOCKS: [usize; 3] = [i32::MAX as usize, 65_535, 65_535];
const LOG_BYTES: usize = 2048;

/// A loaded kernel.
#[derive(Clone, Copy)]
pub(crate) struct Kernel {
    entry: &'static Entry,
    function: Handle<CUfunction>,
}

#[derive(Clone, Copy)]
struct Handle<T>(T);

// SAFETY: the driver's module and function handles may be used from any thread, and are never unloaded.
unsafe impl<T> Send for Handle<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Handle<T> {}

/// What has been loaded into one context. It keeps the context alive, since compiling PTX again is slow.
struct Loaded {
    context: Arc<CudaContext>,
    modules: BTreeMap<usize, Handle<CUmodule>>,
    kernels: BTreeMap<(usize, &'static CStr), Kernel>,
    /// By module, since a second try would take as long and end the same.
    refusals: BTreeMap<usize, Error>,
}

static LOADED: Mutex<Vec<Loaded>> = Mutex::new(Vec::new());

/// A value passed to a kernel: a number, a device address as `u64`, or a struct from `params`.
pub(crate) trait Argument {}

impl<T: Copy> Argument for T {}

impl Cuda {
    /// The kernel `name` of a module in ptx/, which is loaded on first use. Call this when planning.
    pub(crate) fn kernel(&self, module: &str, name: &str) -> Result<Kernel> {
        let is_it = |entry: &&Entry| {
            table::MODULES[entry.module].name == module && entry.name.to_bytes() == name.as_bytes()
        };
        let entry = table::ENTRIES.iter().find(is_it);
        let entry =
            entry.ok_or_else(|| Error::Unsupported(format!("no kernel {name} in a module {module}")))?;

        let mut all = LOADED.lock().unwrap_or_else(PoisonError::into_inner);
        let known = all.iter().position(|loaded| loaded.context.cu_ctx() == self.context().cu_ctx());
        let index = known.unwrap_or_else(|| {
            let context = self.context().clone();
            all.push(Loaded {
                context,
                modules: BTreeMap::new(),
                kernels: BTreeMap::new(),
                refusals: BTreeMap::new(),
            });
            all.len() - 1
        });
        let loaded = &mut all[index];
        match (loaded.kernels.get(&(entry.module, entry.name)), loaded.refusals.get(&entry.module)) {
            (Some(&kernel), _) => Ok(kernel),
            (None, Some(refusal)) => Err(refusal.clone()),
            (None, None) => self.enter(|_| loaded.load(entry)),
        }
    }

    /// Why the driver has refused modules on this GPU so far. A plan that fell back to another loop shows only here.
    pub fn refusals(&self) -> Vec<Error> {
        let all = LOADED.lock().unwrap_or_else(PoisonError::into_inner);
        let here = all.iter().filter(|loaded| loaded.context.cu_ctx() == self.context().cu_ctx());
        here.flat_map(|loaded| loaded.refusals.values().cloned()).collect()
    }

    /// Queues `kernel` on the stream, with the block size and shared memory of its manifest. An empty grid
    /// does nothing. The two scratch pointers that Triton appends to its kernels are supplied here.
    ///
    /// # Safety
    ///
    /// `kernel` was loaded on this GPU, the arguments have the types that it declares (only their sizes are
    /// checked), and all the memory that it reaches through them is valid and not raced.
    pub(crate) unsafe fn launch(
        &self,
        kernel: &Kernel,
        grid: [usize; 3],
        arguments: &[&dyn Argument],
    ) -> Result<()> {
        let Kernel { entry, function: Handle(function) } = *kernel;
        if grid.contains(&0) {
            return Ok(());
        }
        if grid.iter().zip(MOST_BLOCKS).any(|(&blocks, most)| blocks > most) {
            return Err(Error::Unsupported(format!(
                "the problem needs a grid of {grid:?} blocks, but a GPU allows {MOST_BLOCKS:?}"
            )));
        }
        let null = 0u64;
        let mut pointers = [ptr::null_mut::<c_void>(); MOST_PARAMETERS];
        let appended = entry.parameter_bytes.len().wrapping_sub(arguments.len());
        assert!(appended == 0 || appended == 2, "wrong number of arguments for {:?}", entry.name);
        for (index, &bytes) in entry.parameter_bytes.iter().enumerate() {
            let argument = arguments.get(index).copied().unwrap_or(&null);
            assert_eq!(size_of_val(argument), bytes, "size of argument {index} of {:?}", entry.name);
            pointers[index] = ptr::from_ref(argument).cast_mut().cast();
        }
        let (grid, block) = (grid.map(|blocks| blocks as u32).into(), (entry.threads, 1, 1));
        self.enter(|stream| {
            // SAFETY: the caller vouches for the arguments, which the driver copies before it returns.
            unsafe { result::launch_kernel(function, grid, block, entry.shared_bytes, stream, &mut pointers) }
                .during(format_args!("launching {:?}", entry.name))
        })
    }
}

impl Loaded {
    /// The context must be current.
    fn load(&mut self, entry: &'static Entry) -> Result<Kernel> {
        let Module { name, ptx } = table::MODULES[entry.module];
        let (function, registers) = self.find_function(entry).or_else(|error| {
            let (is_lasting, reason) =
                (is_lasting(error), driver::failure(error, format_args!("loading {name}")));
            let log = if is_lasting && !self.modules.contains_key(&entry.module) {
                compiler_log(ptx)
            } else {
                None
            };
            let refusal = Error::refusal(reason + &log.unwrap_or_default());
            if is_lasting { self.refuse(entry, refusal) } else { Err(refusal) }
        })?;
        let least = Loop::of_module(name).map_or(0, |it| it.least_registers);
        if registers < least {
            let reason = format_args!(
                "this driver compiled {name} with {registers} registers, and it would hang with fewer than {least}"
            );
            return self.refuse(entry, Error::refusal(reason));
        }
        let kernel = Kernel { entry, function: Handle(function) };
        self.kernels.insert((entry.module, entry.name), kernel);
        Ok(kernel)
    }

    /// The kernel, ready to launch, and the registers of each of its threads.
    fn find_function(&mut self, entry: &'static Entry) -> Result<(CUfunction, u32), DriverError> {
        use CUfunction_attribute::{
            CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, CU_FUNC_ATTRIBUTE_NUM_REGS,
        };
        let module = match self.modules.get(&entry.module) {
            Some(&Handle(module)) => module,
            // SAFETY: the build script ends the text with a NUL.
            None => unsafe { result::module::load_data(table::MODULES[entry.module].ptx.as_ptr().cast()) }?,
        };
        self.modules.insert(entry.module, Handle(module));
        // SAFETY: the module is never unloaded, so its function stays valid.
        unsafe {
            let function = result::module::get_function(module, entry.name.into())?;
            // Blocks get only 48 KB unless their kernel has asked for more.
            let (most_shared, bytes) =
                (CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, entry.shared_bytes as i32);
            result::function::set_function_attribute(function, most_shared, bytes)?;
            Ok((
                function,
                result::function::get_function_attribute(function, CU_FUNC_ATTRIBUTE_NUM_REGS)? as u32,
            ))
        }
    }

    fn refuse<T>(&mut self, entry: &Entry, refusal: Error) -> Result<T> {
        self.refusals.insert(entry.module, refusal.clone());
        Err(refusal)
    }
}

/// Whether a module would fail again, when memory is free and no graph is being captured.
fn is_lasting(DriverError(code): DriverError) -> bool {
    !matches!(
        code,
        CUresult::CUDA_ERROR_OUT_OF_MEMORY
            | CUresult::CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED
            | CUresult::CUDA_ERROR_STREAM_CAPTURE_INVALIDATED
    )
}

/// What the driver's compiler says against a module that it has just refused, as the end of a message.
fn compiler_log(ptx: &'static str) -> Option<String> {
    type Load = unsafe extern "system" fn(
        *mut CUmodule,
        *const c_void,
        c_uint,
        *mut CUjit_option,
        *mut *mut c_void,
    ) -> c_uint;
    let (mut module, mut log) = (ptr::null_mut(), [0u8; LOG_BYTES]);
    let mut options =
        [CUjit_option::CU_JIT_ERROR_LOG_BUFFER, CUjit_option::CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES];
    let mut values = [log.as_mut_ptr().cast(), ptr::without_provenance_mut(LOG_BYTES - 1)];
    // SAFETY: this is the signature in cuda.h, the text ends with a NUL, and the log has the room that is stated.
    unsafe {
        let load = driver::optional::<Load>("cuModuleLoadDataEx")?;
        load(&mut module, ptx.as_ptr().cast(), 2, options.as_mut_ptr(), values.as_mut_ptr());
    }
    let log = CStr::from_bytes_until_nul(&log).ok()?.to_string_lossy();
    let lines = Vec::from_iter(log.lines().map(str::trim).filter(|line| !line.is_empty()));
    (!lines.is_empty()).then(|| format!("; the driver's log: {}", lines.join("; ")))
}
