//! Zeroed host memory that starts on a cache line.

use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

use bytemuck::Pod;

use super::host::{slice_at, slice_at_mut};
use crate::allocator::{Allocation, Allocator};
use crate::carving::{self, Fill, Piece};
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
    /// The workspace holds the block.
    Carved,
}

impl<T: Pod> Aligned<T> {
    /// As many zeros as the product of `shape`. While a workspace is only being counted, it is empty.
    pub(crate) fn zeros(shape: &[usize]) -> Result<Self> {
        let len = checked_size("a buffer", shape)?;
        // One line more keeps buffers whose sizes are powers of two from meeting in the same sets of the cache.
        let lines =
            checked_size("a buffer", &[len, size_of::<T>()])?.div_ceil(CACHE_LINE) + usize::from(len > 0);
        match carving::take(lines * CACHE_LINE, Fill::Zeros)? {
            Piece::Own => Self::with_zeros(len, |bytes| bytes.fill(MaybeUninit::new(0))),
            Piece::Counted => Ok(Self { _storage: Storage::Carved, len: 0, address: CACHE_LINE as u64 }),
            Piece::At(address) => Ok(Self { _storage: Storage::Carved, len, address }),
        }
    }

    /// An allocation of its own. `clear` is given the bytes to zero, if they come from a framework.
    pub(super) fn with_zeros(len: usize, clear: impl FnOnce(&mut [MaybeUninit<u8>])) -> Result<Self> {
        let padded = len + CACHE_LINE.div_ceil(size_of::<T>());
        let (base, storage) = match Allocator::current().filter(|_| len > 0) {
            Some(allocator) => {
                let bytes = checked_size("a buffer", &[padded, size_of::<T>()])?;
                let lent = allocator.allocate(bytes)?;
                // SAFETY: `Allocator::new` requires that these bytes are ours alone.
                clear(unsafe { slice_at_mut(lent.address, bytes) });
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
    let is_only_counted = carving::count_list(checked_size("a list", &[capacity, size_of::<T>()])?)?;
    let mut list = zeroed_vec(if is_only_counted { 0 } else { capacity })?;
    list.clear();
    Ok(list)
}
