//! The NVIDIA driver's release. A device's name has only the CUDA version, which many releases share.

use std::ffi::{CStr, c_int, c_uint};

use libloading::Library;

pub fn release() -> Option<String> {
    of_kernel_module().or_else(of_management_library)
}

fn of_kernel_module() -> Option<String> {
    Some(std::fs::read_to_string("/proc/driver/nvidia/version").ok()?.lines().next()?.into())
}

/// For Windows and WSL, which have no such file. NVML is installed with the driver.
fn of_management_library() -> Option<String> {
    /// `NVML_SYSTEM_DRIVER_VERSION_BUFFER_SIZE`
    const LONGEST: usize = 80;
    type Call = unsafe extern "C" fn() -> c_int;
    type Query = unsafe extern "C" fn(*mut u8, c_uint) -> c_int;
    let mut text = [0; LONGEST];
    // SAFETY: these are the signatures of nvml.h, and the query is told the length of `text`.
    unsafe {
        let name = if cfg!(windows) { "nvml.dll" } else { "libnvidia-ml.so.1" };
        // It may leave threads running, so it is never unloaded.
        let nvml = std::mem::ManuallyDrop::new(Library::new(name).ok()?);
        let (start, stop) = (nvml.get::<Call>("nvmlInit_v2").ok()?, nvml.get::<Call>("nvmlShutdown").ok()?);
        let query = nvml.get::<Query>("nvmlSystemGetDriverVersion").ok()?;
        (start() == 0).then_some(())?;
        let status = query(text.as_mut_ptr(), LONGEST as c_uint);
        stop();
        (status == 0).then_some(())?;
    }
    Some(format!("NVIDIA driver {}", CStr::from_bytes_until_nul(&text).ok()?.to_string_lossy()))
}
