//! What a device implements to hold and decode compressed tensors.

use std::borrow::Cow;

use super::compressed::Compressed;
use super::error::Result;
use super::format::Format;
use crate::device::Device;

/// A device that decodes weights. Every [`Device`] of this crate is one.
pub trait Decoder: Device + Residence {}

/// Not nameable outside the crate.
pub trait Residence {
    /// A compressed tensor in the device's memory.
    type Tensor: Send + Sync;

    fn upload(&self, tensor: Cow<Compressed>) -> Result<Self::Tensor>;

    fn download(tensor: &Self::Tensor) -> Result<Compressed>;

    /// The bytes that `tensor` occupies.
    fn resident_size(tensor: &Self::Tensor) -> usize;

    /// Decodes `tensor`, or queues that, without allocating or waiting.
    ///
    /// # Safety
    ///
    /// This device uploaded `tensor`, which is not empty, and `out` is the address of as many bytes of its
    /// memory as that decodes to. Nothing else accesses them meanwhile.
    unsafe fn decode(&self, tensor: &Self::Tensor, out: u64) -> Result<()>;

    /// As [`Self::decode`], from the indexed form. Each pair is an address and a size in bytes.
    ///
    /// # Safety
    ///
    /// Both are memory of this device. Nothing else writes `indexed` or accesses `out` meanwhile. `out` has whole
    /// elements, at least one, and `indexed` has room for their sections.
    unsafe fn decode_indexed(&self, format: Format, indexed: (u64, usize), out: (u64, usize)) -> Result<()>;
}
