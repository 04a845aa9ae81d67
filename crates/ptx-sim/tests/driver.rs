//! Unmodified cudarc on the stand-in driver.

mod common;

use cudarc::driver::sys::{self, CUresult};
use cudarc::driver::{CudaContext, CudaSlice, CudaStream, DriverError, LaunchConfig, PushKernelArg};
use cudarc::nvrtc::Ptx;
use ptx_sim::{Driver, Settings, record, with_settings};
use std::sync::Arc;

const INCREMENT: &str = "mad.wide.u32 %d0, %t, 4, %out; red.global.add.u32 [%d0], %t;";

/// A new stream of the simulator, or `None` on a machine whose real GPU has the driver's place.
fn stream() -> Option<Arc<CudaStream>> {
    if ptx_sim::gpu_or_simulator() == Driver::Real {
        ptx_sim::say_skipped("a real GPU is in use; set PTX_SIM_FORCE=1");
        return None;
    }
    Some(CudaContext::new(0).unwrap().new_stream().unwrap())
}

/// Loads `body`, and returns a function that launches four threads of it.
fn kernel(
    stream: &Arc<CudaStream>,
    body: &str,
) -> impl Fn(&mut CudaSlice<u32>, u32) -> Result<(), DriverError> {
    let module = stream.context().load_module(Ptx::from_src(common::module(body))).unwrap();
    let function = module.load_function("test").unwrap();
    move |buffer, shared_mem_bytes| {
        let config = LaunchConfig { grid_dim: (1, 1, 1), block_dim: (4, 1, 1), shared_mem_bytes };
        // SAFETY: the kernel takes one pointer, and the simulator checks every access.
        unsafe { stream.launch_builder(&function).arg(buffer).launch(config) }.map(drop)
    }
}

#[test]
fn launches_are_run_logged_and_counted() {
    let Some(stream) = stream() else { return };
    assert!(stream.context().name().unwrap().contains("simulator"));
    let (launch, mut buffer) = (kernel(&stream, INCREMENT), stream.clone_htod(&[10u32; 4]).unwrap());
    let (result, recording) = record(|| launch(&mut buffer, 0));
    result.unwrap();
    let launches: Vec<_> = recording.calls.iter().filter(|call| call.name == "cuLaunchKernel").collect();
    assert_eq!(
        launches.iter().map(|call| call.stream).collect::<Vec<_>>(),
        [Some(stream.cu_stream() as usize)]
    );
    assert!(!recording.calls.iter().any(|call| call.stalls()));
    assert_eq!(recording.launches[0].total().global_written, 16);
    let (values, recording) = record(|| stream.clone_dtoh(&buffer).unwrap());
    assert_eq!(values, [10, 11, 12, 13]);
    assert!(recording.calls.iter().any(|call| call.stalls()));
}

#[test]
fn a_fault_is_the_error_of_its_launch() {
    let Some(stream) = stream() else { return };
    let launch = kernel(&stream, INCREMENT);
    let error = launch(&mut stream.alloc_zeros(3).unwrap(), 0).unwrap_err();
    assert_eq!(error.0, CUresult::CUDA_ERROR_ILLEGAL_ADDRESS);
    assert!(error.error_string().unwrap().to_string_lossy().contains("offset 12 of a 12-byte allocation"));
    let mut buffer = stream.alloc_zeros(4).unwrap();
    assert_eq!(launch(&mut buffer, 48 << 10).unwrap_err().0, CUresult::CUDA_ERROR_INVALID_VALUE);
    launch(&mut buffer, 47 << 10).unwrap();
}

#[test]
fn an_endless_loop_ends() {
    let Some(stream) = stream() else { return };
    let (launch, mut buffer) = (kernel(&stream, "SPIN: bra SPIN;"), stream.alloc_zeros(1).unwrap());
    let impatient = Settings { instruction_limit: 1000, ..Settings::default() };
    let error = with_settings(impatient, || launch(&mut buffer, 0)).unwrap_err();
    assert_eq!(error.0, CUresult::CUDA_ERROR_LAUNCH_TIMEOUT);
}

#[test]
fn huge_buffers_cost_only_what_is_touched() {
    let Some(stream) = stream() else { return };
    let mut buffer = stream.alloc_zeros::<u32>(1 << 34).unwrap();
    kernel(&stream, &format!("add.u64 %out, %out, {}; {INCREMENT}", 4u64 << 33))(&mut buffer, 0).unwrap();
    assert_eq!(stream.clone_dtoh(&buffer.slice((1 << 33) - 1..(1 << 33) + 5)).unwrap(), [0, 0, 1, 2, 3, 0]);
}

#[test]
fn old_drivers_and_gpus_refuse_the_module() {
    let Some(stream) = stream() else { return };
    let load = || stream.context().load_module(Ptx::from_src(common::module(""))).unwrap_err().0;
    let old_driver = Settings { driver_version: 11080, ..Settings::default() };
    assert_eq!(with_settings(old_driver, load), CUresult::CUDA_ERROR_UNSUPPORTED_PTX_VERSION);
    let turing = Settings { compute_capability: (7, 5), ..Settings::default() };
    assert_eq!(with_settings(turing, load), CUresult::CUDA_ERROR_INVALID_PTX);
    let no_gpu = Settings { devices: 0, ..Settings::default() };
    assert_eq!(with_settings(no_gpu, || CudaContext::new(0)).unwrap_err().0, CUresult::CUDA_ERROR_NO_DEVICE);
}

#[test]
fn only_hopper_loads_code_for_sm_90a() {
    let Some(stream) = stream() else { return };
    let loads = |compute_capability| {
        let load =
            || stream.context().load_module(Ptx::from_src(common::module("").replace("sm_80", "sm_90a")));
        with_settings(Settings { compute_capability, ..Settings::default() }, load).is_ok()
    };
    assert_eq!([(8, 9), (9, 0), (10, 0), (12, 0)].map(loads), [false, true, false, false]);
}

#[test]
fn a_captured_graph_runs_only_when_launched() {
    let Some(stream) = stream() else { return };
    let (launch, mut buffer) = (kernel(&stream, INCREMENT), stream.alloc_zeros(4).unwrap());
    stream.begin_capture(sys::CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
    launch(&mut buffer, 0).unwrap();
    assert_eq!(stream.synchronize().unwrap_err().0, CUresult::CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED);
    let load = stream.context().load_module(Ptx::from_src(common::module(""))).map(drop);
    for refused in [stream.context().synchronize(), load] {
        assert_eq!(refused.unwrap_err().0, CUresult::CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED);
    }
    let flags = sys::CUgraphInstantiate_flags::CUDA_GRAPH_INSTANTIATE_FLAG_AUTO_FREE_ON_LAUNCH;
    let graph = stream.end_capture(flags).unwrap().unwrap();
    (0..2).for_each(|_| graph.launch().unwrap());
    assert_eq!(stream.clone_dtoh(&buffer).unwrap(), [0, 2, 4, 6]);
}
