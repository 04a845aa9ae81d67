//! Our errors as Python's usual exceptions.

use dit_kernels_interop::{Error, ErrorKind};
use pyo3::PyErr;
use pyo3::exceptions::{PyMemoryError, PyNotImplementedError, PyRuntimeError, PyTypeError, PyValueError};

pub(crate) fn raise(error: impl Into<Error>) -> PyErr {
    let error = error.into();
    let message = error.to_string();
    match error.kind() {
        ErrorKind::Type => PyTypeError::new_err(message),
        ErrorKind::Value | ErrorKind::Damaged => PyValueError::new_err(message),
        ErrorKind::Unsupported => PyNotImplementedError::new_err(message),
        ErrorKind::OutOfMemory => PyMemoryError::new_err(message),
        // A kind of `RuntimeError`, which tells a switch to use the kernel that it replaced.
        ErrorKind::Device if error.is_refusal() => PyNotImplementedError::new_err(message),
        ErrorKind::Device => PyRuntimeError::new_err(message),
        ErrorKind::File(kind) => std::io::Error::new(kind, message).into(),
    }
}
