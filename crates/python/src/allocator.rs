//! Workspaces from the allocator of the tensors' framework.

use std::sync::{Arc, Mutex, PoisonError};

use dit_kernels::{Allocation, Allocator};
use pyo3::prelude::*;

use crate::error::raise;

/// Runs `work` with its memory coming from `allocate`, if that is given, whose exception then is the result.
///
/// # Safety
/// `allocate` takes a number of bytes, and returns an address and its owner as [`Allocator::in_stream_order`] requires.
pub(crate) unsafe fn allocating_with(
    allocate: Option<Py<PyAny>>,
    work: impl FnOnce() -> dit_kernels_interop::Result<()>,
) -> PyResult<()> {
    let Some(allocate) = allocate else {
        return work().map_err(raise);
    };
    let refusal = Arc::new(Mutex::new(None));
    let noted = refusal.clone();
    let call = move |bytes| {
        let given = Python::attach(|py| allocate.call1(py, (bytes,))?.extract::<(u64, Py<PyAny>)>(py));
        let note = |error| *noted.lock().unwrap_or_else(PoisonError::into_inner) = Some(error);
        given.map(|(address, owner)| Allocation { address, owner: Box::new(owner) }).map_err(note).ok()
    };
    // SAFETY: the caller vouches for what `allocate` returns.
    let result = unsafe { Allocator::in_stream_order(call) }.scope(work);
    result.map_err(|error| {
        refusal.lock().unwrap_or_else(PoisonError::into_inner).take().unwrap_or_else(|| raise(error))
    })
}
