//! Zeroed host memory that starts on a cache line.

use std::ops::{Deref, DerefMut};
use std::ptr::with_exposed_provenance_mut;

use bytemuck::Pod;

use super::host::{slice_at, slice_at_mut};
use crate::allocator::{Allocation, Allocator};
use crate::error::{Result, checked_size};
use crate::memory::zeroed_vec;

const CACHE_LINE: usize = 64;

/// Over-allocates rather than asking for alignment, so that the system can supply zero pages lazily.
pub struct Aligned<T> {
    _storage: Storage<T>,
    len: usize,
    address: u64,
}

#[expect(dead_code, reason = "it is reached through the address, and only held here")]
enum Storage<T> {
    Own(Vec<T>),
    Lent(Allocation),
}

impl<T: Pod> Aligned<T> {
    /// As many zeros as the product of `shape`.
    pub(crate) fn zeros(shape: &[usize]) -> Result<Self> {
        let len = checked_size("a buffer", shape)?;
        let padded = len + CACHE_LINE.div_ceil(size_of::<T>());
        let (base, storage) = match Allocator::current().filter(|_| len > 0) {
            Some(allocator) => {
                let bytes = checked_size("a buffer", &[padded, size_of::<T>()])?;
                let lent = allocator.allocate(bytes)?;
                // SAFETY: `Allocator::new` requires that these bytes are ours alone.
                unsafe { with_exposed_provenance_mut::<u8>(lent.address as usize).write_bytes(0, bytes) };
                (lent.address, Storage::Lent(lent))
            }
            None => {
                let mut own: Vec<T> = zeroed_vec(padded)?;
                (own.as_mut_ptr().expose_provenance() as u64, Storage::Own(own))
            }
        };
        Ok(Self { _storage: storage, len, address: base.next_multiple_of(CACHE_LINE as u64) })
    }

    /// The address of the first element, through which it may also be written.
    pub(crate) fn address(&self) -> u64 {
        self.address
    }
}

impl<T> Deref for Aligned<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: `zeros` left room for `len` initialised elements at this address, and the storage is held.
        unsafe { slice_at(self.address, self.len) }
    }
}

impl<T> DerefMut for Aligned<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { slice_at_mut(self.address, self.len) }
    }
}

/// An empty list that can take `capacity` entries without allocating.
pub(crate) fn list_of<T: Pod>(capacity: usize) -> Result<Vec<T>> {
    let mut list = zeroed_vec(capacity)?;
    list.clear();
    Ok(list)
}
