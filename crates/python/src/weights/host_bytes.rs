//! Bytes on the host that pass between Python and Rust without a copy, by NumPy's array interface.
//!
//! The stable ABI of Python 3.10 lacks the buffer protocol.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

const BYTE_TYPE: &str = "|u1";

/// Memory that Rust has filled. `numpy.asarray` gives a view that keeps it alive.
#[pyclass(frozen, module = "dit_kernels._native")]
pub(crate) struct HostBytes {
    address: usize,
    /// From now on it is accessed only through `address`.
    owner: Vec<u8>,
}

impl From<Vec<u8>> for HostBytes {
    fn from(mut owner: Vec<u8>) -> Self {
        Self { address: owner.as_mut_ptr().expose_provenance(), owner }
    }
}

#[pymethods]
impl HostBytes {
    #[getter]
    fn __array_interface__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let interface = PyDict::new(py);
        interface.set_item("version", 3)?;
        interface.set_item("typestr", BYTE_TYPE)?;
        interface.set_item("shape", (self.owner.len(),))?;
        interface.set_item("data", (self.address, false))?;
        Ok(interface)
    }
}

/// The contents of a contiguous NumPy array of bytes.
pub(crate) fn borrow<'a>(values: &'a Bound<PyAny>) -> PyResult<&'a [u8]> {
    let interface = values.getattr("__array_interface__")?;
    if !interface.get_item("typestr")?.eq(BYTE_TYPE)? || !interface.get_item("strides")?.is_none() {
        return Err(PyTypeError::new_err("expected a contiguous array of uint8"));
    }
    let (len,): (usize,) = interface.get_item("shape")?.extract()?;
    let (address, _read_only): (usize, bool) = interface.get_item("data")?.extract()?;
    if len == 0 {
        return Ok(&[]);
    }
    // SAFETY: the array was checked to be `len` contiguous bytes, and keeps them allocated while it is borrowed.
    Ok(unsafe { std::slice::from_raw_parts(std::ptr::with_exposed_provenance(address), len) })
}
