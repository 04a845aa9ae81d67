//! The check before a kernel's first use. The interpreter lock is released while it runs.

use dit_kernels::{Cuda, DType};
use dit_kernels_cli as cli;
use pyo3::exceptions::{PyMemoryError, PyRuntimeError};
use pyo3::prelude::*;

use crate::error::raise;
use crate::layer::Layer;

/// The check of one kind of call on one GPU, on a stream of its own.
#[pyclass(frozen, module = "dit_kernels._native")]
pub(crate) struct FirstUse(cli::FirstUse);

fn failure(error: anyhow::Error) -> PyErr {
    let message = format!("{error:#}");
    if cli::is_shortage(&error) { PyMemoryError::new_err(message) } else { PyRuntimeError::new_err(message) }
}

#[pymethods]
impl FirstUse {
    #[new]
    fn new(gpu: usize, is_bf16: bool, head_dim: usize, layer: &Layer, chosen_rows: bool) -> PyResult<Self> {
        let mut method = layer.0.method(head_dim).map_err(raise)?;
        method.chosen_rows |= chosen_rows;
        let dtype = if is_bf16 { DType::BF16 } else { DType::F16 };
        Ok(Self(cli::FirstUse::new(Cuda::new(gpu).map_err(raise)?, dtype, head_dim, &method)))
    }

    /// The release, the GPU, its loop and its driver.
    fn circumstances(&self) -> String {
        self.0.circumstances()
    }

    /// Has the driver load the kernels, and raises if it cannot.
    fn load(&self, py: Python) -> PyResult<()> {
        py.detach(|| self.0.load()).map_err(failure)
    }

    /// Raises unless the kernels agree with the reference.
    fn check(&self, py: Python) -> PyResult<()> {
        py.detach(|| self.0.check()).map_err(failure)
    }
}
