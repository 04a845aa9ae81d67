//! Global memory: lazily paged allocations that remember which bytes were written.

use crate::fault::{Result, fault};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Each allocation lies across the middle of its own slot of the address space and slots are never
/// reused, so neither a wild offset nor a stale pointer can land in another allocation.
const SLOT_BITS: u32 = 38;
pub(crate) const DEVICE_MEMORY: usize = 80 << 30;
const PAGE: usize = 1 << 16;
/// What the host sees of unwritten memory: NaN in every float format.
const POISON: u8 = 0xff;

static LIVE: Mutex<BTreeMap<u64, Arc<Allocation>>> = Mutex::new(BTreeMap::new());
static NEXT_SLOT: AtomicU64 = AtomicU64::new(1);

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn slot_of(address: u64) -> u64 {
    address >> SLOT_BITS
}

#[derive(Clone)]
enum Page {
    Uniform { byte: u8, written: bool },
    Mixed { bytes: Box<[u8]>, written: Box<[bool]> },
}

/// The contents of one allocation.
pub(crate) struct Pages {
    base: u64,
    len: usize,
    pages: Vec<Page>,
    is_new: bool,
}

impl Pages {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether nothing has been stored in it.
    pub(crate) fn is_new(&self) -> bool {
        self.is_new
    }

    #[inline]
    pub(crate) fn offset(&self, address: u64, size: usize) -> Result<usize> {
        let offset = address.wrapping_sub(self.base) as usize;
        if offset > self.len || size > self.len - offset {
            let (offset, len) = (offset as i64, self.len);
            return Err(fault!(OutOfBounds, "{size} bytes at offset {offset} of a {len}-byte allocation"));
        }
        Ok(offset)
    }

    #[inline]
    fn page_mut(&mut self, index: usize) -> (&mut [u8], &mut [bool]) {
        self.is_new = false;
        let page = &mut self.pages[index];
        if let Page::Uniform { byte, written } = *page {
            let len = PAGE.min(self.len - index * PAGE);
            *page = Page::Mixed { bytes: vec![byte; len].into(), written: vec![written; len].into() };
        }
        match page {
            Page::Mixed { bytes, written } => (bytes, written),
            Page::Uniform { .. } => unreachable!("the page was just expanded"),
        }
    }

    /// An aligned load by a kernel, from a checked offset. If `strict`, the bytes must have been written.
    #[inline]
    pub(crate) fn load<const N: usize>(&self, offset: usize, strict: bool) -> Result<[u8; N]> {
        let span = offset % PAGE..offset % PAGE + N;
        match &self.pages[offset / PAGE] {
            &Page::Uniform { byte, written } if written || !strict => Ok([byte; N]),
            Page::Mixed { bytes, written } if written[span.clone()] == [true; N] || !strict => {
                Ok(bytes[span].try_into().expect("the span has N bytes"))
            }
            _ => Err(fault!(Uninitialised, "{N} bytes at offset {offset} of a {}-byte allocation", self.len)),
        }
    }

    /// An aligned store by a kernel, to a checked offset. Returns whether it changed anything.
    #[inline]
    pub(crate) fn store<const N: usize>(&mut self, offset: usize, value: [u8; N]) -> bool {
        let (bytes, written) = self.page_mut(offset / PAGE);
        let (bytes, written) = (&mut bytes[offset % PAGE..][..N], &mut written[offset % PAGE..][..N]);
        let changes = *bytes != value || *written != [true; N];
        bytes.copy_from_slice(&value);
        written.fill(true);
        changes
    }

    /// Splits a range into (page, span in the page, bytes before it in the range).
    fn pieces(
        &self,
        address: u64,
        size: usize,
    ) -> Result<impl Iterator<Item = (usize, Range<usize>, usize)> + use<>> {
        let start = self.offset(address, size)?;
        let end = start + size;
        Ok((start / PAGE..end.div_ceil(PAGE)).map(move |page| {
            let (from, to) = (start.max(page * PAGE), end.min((page + 1) * PAGE));
            (page, from - page * PAGE..to - page * PAGE, from - start)
        }))
    }

    /// The bytes count as written only if `writes`.
    pub(crate) fn fill(&mut self, address: u64, size: usize, value: u8, writes: bool) -> Result {
        self.is_new = false;
        for (page, span, _) in self.pieces(address, size)? {
            if span.len() == PAGE {
                self.pages[page] = Page::Uniform { byte: value, written: writes };
            } else {
                let (bytes, written) = self.page_mut(page);
                bytes[span.clone()].fill(value);
                written[span].fill(writes);
            }
        }
        Ok(())
    }

    /// Copies `data` in. With `validity`, only the bytes that it marks count as written.
    pub(crate) fn write(&mut self, address: u64, data: &[u8], validity: Option<&[bool]>) -> Result {
        for (page, span, done) in self.pieces(address, data.len())? {
            let (bytes, written) = self.page_mut(page);
            let source = done..done + span.len();
            bytes[span.clone()].copy_from_slice(&data[source.clone()]);
            match validity {
                Some(validity) => written[span].copy_from_slice(&validity[source]),
                None => written[span].fill(true),
            }
        }
        Ok(())
    }

    /// The bytes of a range, and which of them were ever written.
    pub(crate) fn read(&self, address: u64, size: usize) -> Result<(Vec<u8>, Vec<bool>)> {
        let (mut data, mut validity) = (Vec::new(), Vec::new());
        for (page, span, done) in self.pieces(address, size)? {
            match &self.pages[page] {
                &Page::Uniform { byte, written } => {
                    data.resize(done + span.len(), byte);
                    validity.resize(done + span.len(), written);
                }
                Page::Mixed { bytes, written } => {
                    data.extend_from_slice(&bytes[span.clone()]);
                    validity.extend_from_slice(&written[span]);
                }
            }
        }
        Ok((data, validity))
    }
}

pub(crate) type Allocation = Mutex<Pages>;

/// The live allocation nearest to `address`.
pub(crate) fn find(address: u64) -> Result<Arc<Allocation>> {
    let found = lock(&LIVE).get(&slot_of(address)).cloned();
    found.ok_or_else(|| fault!(OutOfBounds, "address {address:#x} is in no live allocation"))
}

pub(crate) fn allocate(len: usize) -> u64 {
    let slot = NEXT_SLOT.fetch_add(1, Ordering::Relaxed);
    // A 4 GiB boundary lies three eighths in, so that addresses carry. The start is aligned to the 256 bytes
    // that the driver promises, and no more.
    let base = (slot << SLOT_BITS) + (1 << (SLOT_BITS - 1)) - ((len as u64 * 3 / 8) & !255 | 256);
    let pages = vec![Page::Uniform { byte: POISON, written: false }; len.div_ceil(PAGE)];
    let pages = Pages { base, len, pages, is_new: true };
    lock(&LIVE).insert(slot, Arc::new(Mutex::new(pages)));
    base
}

/// Returns whether `address` was the start of a live allocation.
pub(crate) fn free(address: u64) -> bool {
    find(address).is_ok_and(|pages| lock(&pages).base == address)
        && lock(&LIVE).remove(&slot_of(address)).is_some()
}

/// Global memory for [`Kernel::launch`](crate::Kernel::launch). The stand-in driver cannot see it.
#[derive(Debug)]
pub struct Buffer {
    address: u64,
    len: usize,
}

impl Buffer {
    /// `len` bytes that a kernel must write before it reads them.
    pub fn uninit(len: usize) -> Self {
        Self { address: allocate(len), len }
    }

    /// A copy of `bytes`.
    pub fn new(bytes: &[u8]) -> Self {
        let buffer = Self::uninit(bytes.len());
        buffer.with_pages(|pages| pages.write(buffer.address, bytes, None));
        buffer
    }

    /// The device pointer.
    pub fn address(&self) -> u64 {
        self.address
    }

    /// The contents. Unwritten bytes read as 0xff.
    pub fn read(&self) -> Vec<u8> {
        self.with_pages(|pages| pages.read(self.address, self.len)).0
    }

    fn with_pages<T>(&self, action: impl FnOnce(&mut Pages) -> Result<T>) -> T {
        find(self.address).and_then(|pages| action(&mut lock(&pages))).expect("a buffer owns its whole range")
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        free(self.address);
    }
}
