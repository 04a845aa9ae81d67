//! Memory from the host framework, so that it is counted, pooled and refused like the framework's own.

use std::any::Any;
use std::cell::RefCell;
use std::sync::Arc;

use crate::error::{Error, Result};

/// Bytes that a framework has set aside.
pub struct Allocation {
    /// That of the first byte.
    pub address: u64,
    /// Dropping it gives the bytes back.
    pub owner: Box<dyn Any + Send + Sync>,
}

/// A source of memory for the plans, workspaces, routings and buffers that are made in its [`Self::scope`].
///
/// ```
/// use dit_kernels::{Allocator, Attention, Cpu, Error, Shape};
///
/// let plan = Attention::new(Shape::new([1, 1, 64, 64])).plan::<f32, _>(&Cpu::new())?;
/// // SAFETY: it never gives any memory.
/// let exhausted = unsafe { Allocator::new(|_| None) };
/// assert!(matches!(exhausted.scope(|| plan.workspace()), Err(Error::OutOfMemory { .. })));
/// # Ok::<(), dit_kernels::Error>(())
/// ```
#[derive(Clone)]
pub struct Allocator(Source);

#[derive(Clone)]
struct Source {
    allocate: Arc<dyn Fn(usize) -> Option<Allocation> + Send + Sync>,
    is_in_stream_order: bool,
}

thread_local! {
    static CURRENT: RefCell<Option<Allocator>> = const { RefCell::new(None) };
}

impl Allocator {
    /// `allocate` is given a number of bytes, never 0, and returns `None` if it cannot find them.
    ///
    /// # Safety
    ///
    /// The bytes are on the device that is used in the scope, and on a GPU start on a multiple of 256. Nothing else
    /// accesses them until the owner is dropped, not even work that is already queued.
    pub unsafe fn new(allocate: impl Fn(usize) -> Option<Allocation> + Send + Sync + 'static) -> Self {
        Self(Source { allocate: Arc::new(allocate), is_in_stream_order: false })
    }

    /// As [`Self::new`], for an allocator that hands memory on in the order of a stream, as PyTorch's does.
    ///
    /// Making and dropping a workspace or a routing then never waits for the GPU, so that each call can borrow its own.
    /// Plans, which outlive calls and serve every stream, take nothing from it.
    ///
    /// # Safety
    ///
    /// As for [`Self::new`], except that work on the stream that is used in the scope may still access the bytes. Once the
    /// owner is dropped, whatever has them next is ordered after the work that we have queued on them.
    pub unsafe fn in_stream_order(
        allocate: impl Fn(usize) -> Option<Allocation> + Send + Sync + 'static,
    ) -> Self {
        Self(Source { allocate: Arc::new(allocate), is_in_stream_order: true })
    }

    /// Whether [`Self::in_stream_order`] made it.
    pub fn is_in_stream_order(&self) -> bool {
        self.0.is_in_stream_order
    }

    /// Runs `work` with this thread's memory coming from this allocator. That memory may outlive the scope.
    pub fn scope<R>(&self, work: impl FnOnce() -> R) -> R {
        Self::scope_of(Some(self.clone()), work)
    }

    /// Runs `work`, which makes what will serve every stream.
    pub(crate) fn for_all_streams<R>(work: impl FnOnce() -> R) -> R {
        Self::scope_of(Self::current().filter(|allocator| !allocator.is_in_stream_order()), work)
    }

    fn scope_of<R>(allocator: Option<Self>, work: impl FnOnce() -> R) -> R {
        struct Restore(Option<Allocator>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }
        let _restore = Restore(CURRENT.replace(allocator));
        work()
    }

    /// That of the innermost scope on this thread.
    pub fn current() -> Option<Self> {
        CURRENT.with_borrow(Clone::clone)
    }

    /// Uninitialised bytes.
    pub fn allocate(&self, bytes: usize) -> Result<Allocation> {
        (self.0.allocate)(bytes.max(1)).ok_or(Error::OutOfMemory { bytes })
    }
}
