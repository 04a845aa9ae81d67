//! Device memory. A buffer of its own is ready for any stream when it has been made, unless its allocator is in stream order.

use std::ffi::c_uint;
use std::ops::Range;

use cudarc::driver::sys::CUresult;
use cudarc::driver::{DriverError, result};

use super::device::Cuda;
use super::driver::{self, During};
use crate::allocator::{Allocation, Allocator};
use crate::carving::{self, Fill, Piece};
use crate::error::{Error, Result};
use crate::memory::Memory;

/// That of the driver's allocations.
const ALIGNMENT: usize = 256;

/// An allocation, or a piece of one. An empty one has the address 0.
pub struct DeviceBytes {
    address: u64,
    holder: Holder,
}

#[expect(dead_code, reason = "an allocation is only held here")]
enum Holder {
    /// It is empty, or whatever it was carved for holds the block.
    Nobody,
    Driver(Cuda),
    Framework(Cuda, Allocation),
    FrameworkInStreamOrder(Allocation),
}

impl Drop for DeviceBytes {
    fn drop(&mut self) {
        let (Holder::Driver(device) | Holder::Framework(device, _)) = &self.holder else { return };
        // Only a context that has already failed can fail here, and its memory goes with it.
        let _ = device.enter(|_| {
            result::ctx::synchronize().during("waiting for the GPU")?;
            let Holder::Driver(_) = self.holder else { return Ok(()) };
            // SAFETY: the address came from `malloc_sync`, and no stream has work left that could use it.
            unsafe { result::free_sync(self.address) }.during("freeing GPU memory")
        });
    }
}

/// From the driver, whose context is current. A capture forbids that unless the thread says that it knows what it does.
fn allocate_from_driver(len: usize) -> Result<u64> {
    const RELAXED: c_uint = 2;
    let mut mode = RELAXED;
    // SAFETY: this is the signature in cuda.h, and the second exchange puts back the mode that the first one found.
    let outcome = unsafe {
        let exchange = driver::optional::<unsafe extern "system" fn(*mut c_uint) -> c_uint>(
            "cuThreadExchangeStreamCaptureMode",
        );
        exchange.map(|exchange| exchange(&mut mode));
        let outcome = result::malloc_sync(len);
        exchange.map(|exchange| exchange(&mut mode));
        outcome
    };
    match outcome {
        Err(DriverError(CUresult::CUDA_ERROR_OUT_OF_MEMORY)) => Err(Error::OutOfMemory { bytes: len }),
        other => other.during("allocating GPU memory"),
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

    fn allocate(&self, len: usize, fill: Fill) -> Result<DeviceBytes> {
        match carving::take(len.next_multiple_of(ALIGNMENT), fill)? {
            Piece::At(address) if len > 0 => Ok(DeviceBytes { address, holder: Holder::Nobody }),
            Piece::At(_) | Piece::Counted => self.allocate_block(0, 0),
            Piece::Own => {
                let bytes = self.allocate_block(len, if fill == Fill::Zeros { len } else { 0 })?;
                if let Holder::Driver(_) | Holder::Framework(..) = bytes.holder {
                    self.wait()?;
                }
                Ok(bytes)
            }
        }
    }

    fn allocate_block(&self, len: usize, zeros: usize) -> Result<DeviceBytes> {
        if len == 0 {
            return Ok(DeviceBytes { address: 0, holder: Holder::Nobody });
        }
        let (address, holder) = match Allocator::current() {
            None => (self.enter(|_| allocate_from_driver(len))?, Holder::Driver(self.clone())),
            Some(allocator) => match allocator.allocate(len)? {
                lent if allocator.is_in_stream_order() => {
                    (lent.address, Holder::FrameworkInStreamOrder(lent))
                }
                lent => (lent.address, Holder::Framework(self.clone(), lent)),
            },
        };
        let mut block = DeviceBytes { address, holder };
        self.clear(&mut block, 0..zeros).map(|()| block)
    }

    fn clear(&self, block: &mut DeviceBytes, range: Range<usize>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        // SAFETY: the trait requires that the range lies within the block.
        self.enter(|stream| unsafe {
            result::memset_d8_async(block.address + range.start as u64, 0, range.len(), stream)
                .during("clearing GPU memory")
        })
    }

    fn keeps_buffers_apart(&self) -> bool {
        self.has_separate_buffers
    }

    fn address(bytes: &DeviceBytes) -> u64 {
        bytes.address
    }

    fn write_bytes(&self, from: &[u8], to: &mut DeviceBytes) -> Result<()> {
        if from.is_empty() {
            return Ok(());
        }
        // SAFETY: the trait requires equal lengths, and `from` is borrowed until the wait below is over.
        self.enter(|stream| unsafe {
            result::memcpy_htod_async(to.address, from, stream).during("copying to the GPU")
        })?;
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
