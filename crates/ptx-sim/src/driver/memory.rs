//! Allocation, copies and fills.

use super::call::{Out, Outcome, Status, THREAD, ensure};
use super::stream::{enqueue, outside_capture};
use crate::fault::Result;
use crate::global::{self, DEVICE_MEMORY, Pages, lock};

fn allocate(bytes: usize) -> Outcome<u64> {
    ensure(bytes <= DEVICE_MEMORY, Status::OutOfMemory)?;
    Ok(if bytes == 0 { 0 } else { global::allocate(bytes) })
}

fn free(address: u64) -> Outcome {
    ensure(address == 0 || global::free(address), Status::InvalidValue)
}

/// Runs `action` on the allocation at `address`, unless there are no bytes to touch.
fn touch<T: Default>(address: u64, bytes: usize, action: impl FnOnce(&mut Pages) -> Result<T>) -> Outcome<T> {
    if bytes == 0 {
        return Ok(T::default());
    }
    Ok(global::find(address).and_then(|pages| action(&mut lock(&pages)))?)
}

/// # Safety
/// `from` must be readable for `bytes` bytes.
unsafe fn upload(to: u64, from: *const u8, bytes: usize) -> Outcome {
    // SAFETY: the caller's promise; `touch` does not call this for an empty, possibly null, range.
    touch(to, bytes, |pages| pages.write(to, unsafe { std::slice::from_raw_parts(from, bytes) }, None))
}

/// # Safety
/// `to` must be writable for `bytes` bytes.
unsafe fn download(to: *mut u8, from: u64, bytes: usize) -> Outcome {
    touch(from, bytes, |pages| {
        let (data, _) = pages.read(from, bytes)?;
        // SAFETY: the caller's promise; `read` returns exactly `bytes` bytes.
        unsafe { to.copy_from(data.as_ptr(), bytes) };
        Ok(())
    })
}

fn copy(to: u64, from: u64, bytes: usize) -> Outcome {
    let (data, validity) = touch(from, bytes, |pages| pages.read(from, bytes))?;
    touch(to, bytes, |pages| pages.write(to, &data, Some(&validity)))
}

fn fill(to: u64, value: u8, bytes: usize) -> Outcome {
    let is_surveying = THREAD.with(|thread| thread.survey.borrow().is_some());
    touch(to, bytes, |pages| pages.fill(to, bytes, value, !(is_surveying && pages.is_new())))
}

entry_points! {
    fn cuMemAlloc_v2(address: Out<u64>, bytes: usize) {
        ensure(bytes > 0, Status::InvalidValue)?;
        address.write(allocate(bytes)?)
    }
    fn cuMemAllocAsync(address: Out<u64>, bytes: usize, stream: usize) on stream {
        outside_capture(stream)?;
        address.write(allocate(bytes)?)
    }
    fn cuMemFree_v2(address: u64) {
        free(address)?
    }
    fn cuMemFreeAsync(address: u64, stream: usize) on stream {
        outside_capture(stream)?;
        free(address)?
    }
    fn cuTensorMapEncodeTiled(
        map: *mut [u8; 128], data_type: u32, rank: u32, address: u64, sizes: *const u64, strides: *const u64,
        sides: *const u32, steps: *const u32, interleave: u32, swizzle: u32, l2: u32, fill: u32
    ) {
        // SAFETY: the caller's promise is the same.
        let status = unsafe { crate::encode_tiled(map, data_type, rank, address, sizes, strides, sides, steps, interleave, swizzle, l2, fill) };
        ensure(status != Status::NotSupported as u32, Status::NotSupported)?;
        ensure(status == 0, Status::InvalidValue)?
    }
    fn cuMemGetInfo_v2(free: Out<usize>, total: Out<usize>) {
        free.write(DEVICE_MEMORY);
        total.write(DEVICE_MEMORY)
    }
    fn cuMemcpyHtoD_v2(to: u64, from: *const u8, bytes: usize) {
        // SAFETY: the caller provides `bytes` bytes at `from`.
        unsafe { upload(to, from, bytes) }?
    }
    fn cuMemcpyHtoDAsync_v2(to: u64, from: *const u8, bytes: usize, stream: usize) on stream {
        outside_capture(stream)?;
        // SAFETY: the caller provides `bytes` bytes at `from`.
        unsafe { upload(to, from, bytes) }?
    }
    fn cuMemcpyDtoH_v2(to: *mut u8, from: u64, bytes: usize) {
        // SAFETY: the caller provides `bytes` bytes at `to`.
        unsafe { download(to, from, bytes) }?
    }
    fn cuMemcpyDtoHAsync_v2(to: *mut u8, from: u64, bytes: usize, stream: usize) on stream {
        outside_capture(stream)?;
        // SAFETY: the caller provides `bytes` bytes at `to`.
        unsafe { download(to, from, bytes) }?
    }
    fn cuMemcpyDtoD_v2(to: u64, from: u64, bytes: usize) {
        copy(to, from, bytes)?
    }
    fn cuMemcpyDtoDAsync_v2(to: u64, from: u64, bytes: usize, stream: usize) on stream {
        enqueue(stream, move || copy(to, from, bytes))?
    }
    fn cuMemsetD8_v2(to: u64, value: u8, bytes: usize) {
        fill(to, value, bytes)?
    }
    fn cuMemsetD8Async(to: u64, value: u8, bytes: usize, stream: usize) on stream {
        enqueue(stream, move || fill(to, value, bytes))?
    }
    fn cuMemsetD32Async(to: u64, value: u32, words: usize, stream: usize) on stream {
        ensure(to.is_multiple_of(4), Status::InvalidValue)?;
        enqueue(stream, move || touch(to, words, |pages| pages.write(to, &value.to_le_bytes().repeat(words), None)))?
    }
}
