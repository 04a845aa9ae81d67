//! Modules, functions and launches.

use super::call::{Out, Outcome, Status, THREAD, ensure, settings};
use super::mutation::{log_coverage, substitute};
use super::stream::{Handles, enqueue};
use crate::fault::Result;
use crate::global::lock;
use crate::kernel::{DEFAULT_SHARED, Kernel, Launch, most_registers};
use crate::module::Module;
use crate::run::Run;
use std::collections::BTreeMap;
use std::ffi::{CStr, c_char};
use std::sync::{Arc, Mutex, OnceLock};

/// A module, and each of its entries once it has been asked for.
struct Program {
    module: Arc<Module>,
    kernels: Vec<OnceLock<Result<Arc<Kernel>>>>,
}

struct Loaded {
    program: Arc<Program>,
    /// The handle of each entry that has been asked for.
    functions: BTreeMap<usize, usize>,
}

#[derive(Clone)]
struct Function {
    kernel: Arc<Kernel>,
    max_dynamic_shared: usize,
}

/// By source text: tests load the same few modules over and over.
static PROGRAMS: Mutex<BTreeMap<String, Arc<Program>>> = Mutex::new(BTreeMap::new());
static MODULES: Handles<Loaded> = Handles::new();
static FUNCTIONS: Handles<Function> = Handles::new();

// Values of `CUfunction_attribute`.
const MAX_THREADS_PER_BLOCK: u32 = 0;
const SHARED_SIZE_BYTES: u32 = 1;
const LOCAL_SIZE_BYTES: u32 = 3;
const NUM_REGS: u32 = 4;
const MAX_DYNAMIC_SHARED_SIZE_BYTES: u32 = 8;
const PREFERRED_SHARED_MEMORY_CARVEOUT: u32 = 9;

// Values of `CUjit_option`.
const ERROR_LOG_BUFFER: u32 = 5;
const ERROR_LOG_BYTES: u32 = 6;

fn program(ptx: &str) -> Result<Arc<Program>> {
    if let Some(program) = lock(&PROGRAMS).get(ptx) {
        return Ok(program.clone());
    }
    let module = Arc::new(Module::parse(substitute(ptx).as_deref().unwrap_or(ptx))?);
    let program = Arc::new(Program { kernels: vec![OnceLock::new(); module.entries.len()], module });
    lock(&PROGRAMS).insert(ptx.to_owned(), program.clone());
    Ok(program)
}

/// Whether the module holds the text of `PTX_SIM_REFUSE`, by which a test plays a driver that cannot compile it.
fn is_refused(ptx: &CStr) -> bool {
    std::env::var("PTX_SIM_REFUSE")
        .is_ok_and(|text| !text.is_empty() && ptx.to_string_lossy().contains(&text))
}

fn load(ptx: &CStr) -> Outcome<usize> {
    ensure(!is_refused(ptx), Status::InvalidPtx)?;
    let (program, settings) = (program(ptx.to_str().or(Err(Status::InvalidPtx))?)?, settings());
    // CUDA 12.0 brought PTX ISA 8.0, and the two have advanced together.
    let newest_isa =
        (settings.driver_version / 1000).saturating_sub(4) * 10 + settings.driver_version % 1000 / 10;
    ensure(program.module.version <= newest_isa, Status::UnsupportedPtxVersion)?;
    let (major, minor) = settings.compute_capability;
    ensure(program.module.target <= major * 10 + minor, Status::InvalidPtx)?;
    ensure(!program.module.is_hopper || (major, minor) == (9, 0), Status::InvalidPtx)?;
    Ok(MODULES.insert(Loaded { program, functions: BTreeMap::new() }))
}

fn function(module: usize, name: &CStr) -> Outcome<usize> {
    let program = MODULES.with(module, |loaded| loaded.program.clone())?;
    let entries = &program.module.entries;
    let index =
        entries.iter().position(|entry| entry.name.as_bytes() == name.to_bytes()).ok_or(Status::NotFound)?;
    let decode = || Kernel::decode(&program.module, &entries[index]).map(Arc::new);
    let kernel = program.kernels[index].get_or_init(decode).clone()?;
    let max_dynamic_shared = DEFAULT_SHARED.saturating_sub(kernel.layout.static_shared());
    let create = || FUNCTIONS.insert(Function { kernel, max_dynamic_shared });
    MODULES.with(module, |loaded| *loaded.functions.entry(index).or_insert_with(create))
}

fn run(kernel: &Kernel, launch: &Launch, parameters: &[u8]) -> Outcome {
    THREAD.with(|thread| {
        if let Some(survey) = &mut *thread.survey.borrow_mut() {
            return Ok(survey.launch(kernel, launch, parameters.to_vec())?);
        }
        let (profiling, mut settings) = (thread.recording.borrow().is_some(), thread.settings.get());
        // An odd factor gives each launch another order, and keeps the seed 0.
        settings.seed =
            settings.seed.wrapping_mul(2 * thread.launches.replace(thread.launches.get() + 1) + 1);
        let counters = Run::new(kernel, launch, parameters.to_vec(), &settings).finish(profiling)?;
        log_coverage(kernel, &counters);
        if let Some(recording) = &mut *thread.recording.borrow_mut() {
            recording.launches.push(kernel.profile(&counters));
        }
        Ok(())
    })
}

entry_points! {
    fn cuModuleLoadData(module: Out<usize>, image: *const c_char) {
        // SAFETY: a PTX image is a C string.
        module.write(load(unsafe { CStr::from_ptr(image) })?)
    }
    fn cuModuleLoadDataEx(module: Out<usize>, image: *const c_char, count: u32, options: *const u32, values: *const usize) {
        // SAFETY: a PTX image is a C string, and the caller provides `count` options with a value each.
        let (ptx, option) = unsafe {
            let option = |wanted| (0..count as usize).find(|&at| *options.add(at) == wanted).map(|at| *values.add(at));
            (CStr::from_ptr(image), option)
        };
        if let (true, Some(log), Some(room)) = (is_refused(ptx), option(ERROR_LOG_BUFFER), option(ERROR_LOG_BYTES)) {
            let text = c"ptxas fatal : refused, as PTX_SIM_REFUSE asks\n".to_bytes_with_nul();
            // SAFETY: the caller provides `room` bytes for the log.
            unsafe { (log as *mut u8).copy_from(text.as_ptr(), text.len().min(room)) };
        }
        module.write(load(ptx)?)
    }
    fn cuModuleUnload(module: usize) {
        for function in MODULES.remove(module)?.functions.into_values() {
            FUNCTIONS.remove(function)?;
        }
    }
    fn cuModuleGetFunction(handle: Out<usize>, module: usize, name: *const c_char) {
        // SAFETY: the name is a C string.
        handle.write(function(module, unsafe { CStr::from_ptr(name) })?)
    }
    fn cuFuncGetAttribute(value: Out<u32>, attribute: u32, function: usize) {
        let Function { kernel, max_dynamic_shared } = FUNCTIONS.with(function, |function| function.clone())?;
        value.write(match attribute {
            MAX_THREADS_PER_BLOCK => kernel.max_threads,
            SHARED_SIZE_BYTES => kernel.layout.static_shared() as u32,
            LOCAL_SIZE_BYTES => kernel.layout.local_bytes as u32,
            NUM_REGS => most_registers(kernel.max_threads).min(settings().registers),
            MAX_DYNAMIC_SHARED_SIZE_BYTES => max_dynamic_shared as u32,
            _ => return Err(Status::NotSupported),
        })
    }
    fn cuFuncSetAttribute(function: usize, attribute: u32, value: u32) {
        FUNCTIONS.with(function, |function| match attribute {
            MAX_DYNAMIC_SHARED_SIZE_BYTES if value as usize <= function.kernel.most_dynamic_shared() => {
                function.max_dynamic_shared = value as usize;
                Ok(())
            }
            PREFERRED_SHARED_MEMORY_CARVEOUT => Ok(()),
            _ => Err(Status::InvalidValue),
        })??
    }
    fn cuLaunchKernel(
        function: usize, grid_x: u32, grid_y: u32, grid_z: u32, block_x: u32, block_y: u32, block_z: u32,
        shared: u32, stream: usize, arguments: *const *const u8, extra: usize
    ) on stream {
        let Function { kernel, max_dynamic_shared } = FUNCTIONS.with(function, |function| function.clone())?;
        ensure(extra == 0 && (!arguments.is_null() || kernel.layout.parameters.is_empty()), Status::NotSupported)?;
        let launch = Launch { grid: [grid_x, grid_y, grid_z], block: [block_x, block_y, block_z], shared: shared as usize };
        kernel.check(&launch, max_dynamic_shared)?;
        let parameters = kernel.pack(kernel.layout.parameters.iter().enumerate().map(|(index, span)| {
            // SAFETY: the caller provides a pointer to a value of the declared size for each parameter.
            unsafe { std::slice::from_raw_parts(*arguments.add(index), span.len()) }
        }));
        enqueue(stream, move || run(&kernel, &launch, &parameters))?
    }
}
