//! The devices and their primary contexts. They all share one memory.

use super::call::{Out, Status, THREAD, ensure, settings};
use crate::global::DEVICE_MEMORY;
use crate::kernel::{DEFAULT_SHARED, MAX_BLOCK, MAX_GRID, MAX_HOPPER_SHARED, MAX_SHARED, MAX_THREADS};

const NAME: &str = "PTX simulator (not a GPU)";
/// That of the first device. The others follow.
pub(super) const PRIMARY_CONTEXT: usize = 0xc0;

/// The value of a `CUdevice_attribute`.
fn attribute(code: usize) -> Option<u32> {
    let most_shared =
        if settings().compute_capability == (9, 0) { MAX_HOPPER_SHARED } else { MAX_SHARED } as u32;
    Some(match code {
        1 => MAX_THREADS,
        2..=4 => MAX_BLOCK[code - 2],
        5..=7 => MAX_GRID[code - 5],
        8 => DEFAULT_SHARED as u32,
        10 => 32,
        12 | 82 => 1 << 16, // registers per block and per multiprocessor
        16 => settings().multiprocessors,
        39 => 1536, // threads per multiprocessor
        75 => settings().compute_capability.0,
        76 => settings().compute_capability.1,
        81 => most_shared + 1024, // per multiprocessor
        97 => most_shared,
        115 => 1, // memory pools
        _ => return None,
    })
}

entry_points! {
    fn cuInit(_flags: u32) {
        ensure(settings().devices > 0, Status::NoDevice)?
    }
    fn cuDriverGetVersion(version: Out<u32>) {
        version.write(settings().driver_version)
    }
    fn cuDeviceGetCount(count: Out<u32>) {
        count.write(settings().devices)
    }
    fn cuDeviceGet(device: Out<u32>, ordinal: u32) {
        ensure(ordinal < settings().devices, Status::InvalidDevice)?;
        device.write(ordinal)
    }
    fn cuDeviceGetName(name: *mut u8, capacity: i32, _device: u32) {
        ensure(capacity > 0, Status::InvalidValue)?;
        let len = NAME.len().min(capacity as usize - 1);
        // SAFETY: the caller provides `capacity` bytes, and `len` is less than that.
        unsafe {
            name.copy_from(NAME.as_ptr(), len);
            name.add(len).write(0);
        }
    }
    fn cuDeviceGetAttribute(value: Out<u32>, code: u32, _device: u32) {
        value.write(attribute(code as usize).ok_or(Status::NotSupported)?)
    }
    fn cuDeviceTotalMem_v2(bytes: Out<usize>, _device: u32) {
        bytes.write(DEVICE_MEMORY)
    }
    fn cuDevicePrimaryCtxRetain(context: Out<usize>, device: u32) {
        context.write(PRIMARY_CONTEXT + device as usize)
    }
    fn cuDevicePrimaryCtxRelease_v2(_device: u32) {}
    fn cuCtxGetCurrent(context: Out<usize>) {
        context.write(THREAD.with(|thread| thread.context.get()))
    }
    fn cuCtxSetCurrent(context: usize) {
        ensure(context == 0 || context.wrapping_sub(PRIMARY_CONTEXT) < settings().devices.max(1) as usize, Status::InvalidContext)?;
        THREAD.with(|thread| thread.context.set(context))
    }
    fn cuCtxGetDevice(device: Out<u32>) {
        device.write(THREAD.with(|thread| thread.context.get() - PRIMARY_CONTEXT) as u32)
    }
    fn cuCtxSetFlags(_flags: u32) {}
    fn cuCtxSynchronize() {}
}
