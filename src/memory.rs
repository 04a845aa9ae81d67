//! Memory that a device owns.

use std::marker::PhantomData;
use std::ops::Range;

use bytemuck::Pod;

use crate::carving::Fill;
use crate::element::Scalar;
use crate::error::{Error, Result, checked_size};
use crate::layout::{Layout, RawView};
use crate::view::{View, ViewMut};

/// What a device does with bytes. Not nameable outside the crate.
pub trait Memory: Clone + Send + Sync + 'static {
    /// An allocation, aligned for every element type and vector load.
    type Bytes: Send + Sync;

    /// Equal for two devices exactly when they may use each other's memory with no further ordering.
    fn identity(&self) -> u64;
    /// `len` bytes, perhaps none: a piece of the block that is being [carved](crate::carving), or else their own.
    fn allocate(&self, len: usize, fill: Fill) -> Result<Self::Bytes>;
    /// A block to carve, whose first `zeros` bytes are cleared in the order of the stream. This never waits.
    fn allocate_block(&self, len: usize, zeros: usize) -> Result<Self::Bytes>;
    /// Clears a range of a block, which lies within it, in the order of the stream.
    fn clear(&self, block: &mut Self::Bytes, range: Range<usize>) -> Result<()>;
    /// Whether a workspace's buffers each have an allocation of their own, in place of a block.
    fn keeps_buffers_apart(&self) -> bool {
        false
    }
    /// The address of the first byte. Kernels write through it while the owner is borrowed mutably.
    fn address(bytes: &Self::Bytes) -> u64;
    /// Overwrites all of `to`, which is as long as `from`.
    fn write_bytes(&self, from: &[u8], to: &mut Self::Bytes) -> Result<()>;
    /// Reads all of `from`, which is as long as `to`, after all work queued so far.
    fn read_bytes(&self, from: &Self::Bytes, to: &mut [u8]) -> Result<()>;
}

/// Elements that a device owns, for callers that have no tensor library of their own.
///
/// ```
/// use dit_kernels::{Buffer, Cpu, Layout};
///
/// let buffer = Buffer::from_slice(&Cpu::new(), &[1.0f32; 16])?;
/// let view = buffer.view(Layout::bhsd([1, 1, 2, 8]))?;
/// assert_eq!(buffer.to_vec()?, [1.0; 16]);
/// # Ok::<(), dit_kernels::Error>(())
/// ```
pub struct Buffer<T, D: Memory> {
    bytes: D::Bytes,
    len: usize,
    device: D,
    element: PhantomData<T>,
}

impl<T: Pod, D: Memory> Buffer<T, D> {
    /// `len` zeros.
    pub fn zeros(device: &D, len: usize) -> Result<Self> {
        Self::new(device, len, Fill::Zeros)
    }

    pub(crate) fn new(device: &D, len: usize, fill: Fill) -> Result<Self> {
        let bytes = device.allocate(checked_size("a buffer", &[len, size_of::<T>()])?, fill)?;
        Ok(Self { bytes, len, device: device.clone(), element: PhantomData })
    }

    /// A copy of `values`.
    pub fn from_slice(device: &D, values: &[T]) -> Result<Self> {
        let mut buffer = Self::zeros(device, values.len())?;
        buffer.write(values)?;
        Ok(buffer)
    }

    /// Replaces the contents with as many new values.
    pub fn write(&mut self, values: &[T]) -> Result<()> {
        if values.len() != self.len {
            return Err(Error::invalid("the number of values", values.len(), self.len));
        }
        self.device.write_bytes(bytemuck::cast_slice(values), &mut self.bytes)
    }

    /// A copy on the host, made after all work queued on the device so far.
    pub fn to_vec(&self) -> Result<Vec<T>> {
        let mut values = zeroed_vec(self.len)?;
        self.device.read_bytes(&self.bytes, bytemuck::cast_slice_mut(&mut values))?;
        Ok(values)
    }

    /// The number of elements.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no elements.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn address(&self) -> u64 {
        D::address(&self.bytes)
    }

    /// The address of share `index` out of `shares` equal ones. That of an empty buffer is its own.
    pub(crate) fn address_of_share(&self, index: usize, shares: usize) -> u64 {
        self.address() + (self.len / shares.max(1) * index * size_of::<T>()) as u64
    }
}

impl<T: Scalar, D: Memory> Buffer<T, D> {
    /// The elements as a tensor to read.
    pub fn view(&self, layout: Layout) -> Result<View<'_, T, D>> {
        self.raw(layout).map(View::borrowing)
    }

    /// The elements as a tensor to write.
    pub fn view_mut(&mut self, layout: Layout) -> Result<ViewMut<'_, T, D>> {
        ViewMut::borrowing(self.raw(layout)?)
    }

    fn raw(&self, layout: Layout) -> Result<RawView> {
        RawView::within(self.address(), self.len, T::DTYPE, layout, Some(self.device.identity()))
    }
}

/// Zeros on the host, or an error in place of an abort.
pub(crate) fn zeroed_vec<T: Pod>(len: usize) -> Result<Vec<T>> {
    let bytes = checked_size("a buffer", &[len, size_of::<T>()])?;
    bytemuck::try_zeroed_vec(len).map_err(|()| Error::OutOfMemory { bytes })
}
