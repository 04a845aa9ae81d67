//! Device memory. These calls wait for the stream, so what they leave is ready for any other stream.

use cudarc::driver::sys::CUresult;
use cudarc::driver::{DriverError, result};

use super::device::Cuda;
use super::driver::During;
use crate::allocator::{Allocation, Allocator};
use crate::error::{Error, Result};
use crate::memory::Memory;

/// An allocation. An empty one has the address 0.
pub struct DeviceBytes {
    address: u64,
    device: Cuda,
    /// What holds the bytes, unless they came from the driver.
    lent: Option<Allocation>,
}

impl Drop for DeviceBytes {
    fn drop(&mut self) {
        if self.address == 0 {
            return;
        }
        // Only a context that has already failed can fail here, and its memory goes with it.
        let _ = self.device.enter(|_| {
            result::ctx::synchronize().during("waiting for the GPU")?;
            if self.lent.is_some() {
                return Ok(());
            }
            // SAFETY: the address came from `malloc_sync`, and no stream has work left that could use it.
            unsafe { result::free_sync(self.address) }.during("freeing GPU memory")
        });
    }
}

impl Memory for Cuda {
    type Bytes = DeviceBytes;

    fn identity(&self) -> u64 {
        // The default streams have the handles 0, 1 and 2 in every context. Other handles are addresses.
        match self.stream().cu_stream() as u64 {
            default @ 0..=2 => (self.context().cu_ctx() as u64) << 2 | default | 1 << 63,
            handle => handle,
        }
    }

    fn allocate(&self, len: usize) -> Result<DeviceBytes> {
        let mut bytes = DeviceBytes { address: 0, device: self.clone(), lent: None };
        if len == 0 {
            return Ok(bytes);
        }
        bytes.lent = Allocator::current().map(|allocator| allocator.allocate(len)).transpose()?;
        self.enter(|stream| {
            let lent = bytes.lent.as_ref().map(|lent| Ok(lent.address));
            // SAFETY: a context is current, and the memory is cleared below before anything can read it.
            bytes.address = match lent.unwrap_or_else(|| unsafe { result::malloc_sync(len) }) {
                Err(DriverError(CUresult::CUDA_ERROR_OUT_OF_MEMORY)) => {
                    Err(Error::OutOfMemory { bytes: len })
                }
                other => other.during("allocating GPU memory"),
            }?;
            // SAFETY: `len` bytes were just allocated there.
            unsafe { result::memset_d8_async(bytes.address, 0, len, stream) }.during("clearing GPU memory")
        })?;
        self.wait().map(|()| bytes)
    }

    fn address(bytes: &DeviceBytes) -> u64 {
        bytes.address
    }

    fn write_bytes(&self, from: &[u8], to: &mut DeviceBytes) -> Result<()> {
        if !from.is_empty() {
            // SAFETY: the trait requires equal lengths, and `from` is borrowed until the wait below is over.
            self.enter(|stream| unsafe {
                result::memcpy_htod_async(to.address, from, stream).during("copying to the GPU")
            })?;
        }
        self.wait()
    }

    fn read_bytes(&self, from: &DeviceBytes, to: &mut [u8]) -> Result<()> {
        if !to.is_empty() {
            // SAFETY: the trait requires equal lengths, and `to` is borrowed until the wait below is over.
            self.enter(|stream| unsafe {
                result::memcpy_dtoh_async(to, from.address, stream).during("copying from the GPU")
            })?;
        }
        self.wait()
    }
}
