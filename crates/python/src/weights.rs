//! Compressed weights, and the files that hold them.

use std::path::PathBuf;

use dit_kernels::ecf8::{Compressed, Format};
use dit_kernels_interop::{self as interop, Error, Place};
use dit_kernels_weights::{self as files, OnCpu};
use pyo3::prelude::*;
use pyo3::types::PyByteArray;

use crate::attention::{Loan, engine};
use crate::error::raise;

/// Runs `work` on the CPU engine's threads, without the interpreter lock.
fn on_host<T: Send, E: Into<Error> + Send>(
    py: Python,
    threads: Option<usize>,
    work: impl FnOnce() -> Result<T, E> + Send,
) -> PyResult<T> {
    let engine = engine(Place::Cpu, threads)?;
    py.detach(|| engine.on_host(work)).map_err(raise)
}

/// A compressed tensor on a device.
#[pyclass(frozen, module = "dit_kernels._native")]
pub(crate) struct Weight(interop::Weight);

impl Weight {
    fn upload(py: Python, tensor: Compressed, gpu: Option<usize>, threads: Option<usize>) -> PyResult<Self> {
        let engine = engine(gpu.map_or(Place::Cpu, Place::Cuda), threads)?;
        py.detach(|| engine.upload(tensor)).map(Self).map_err(raise)
    }
}

#[pymethods]
impl Weight {
    #[staticmethod]
    fn encode(
        py: Python,
        values: &[u8],
        bf16: bool,
        gpu: Option<usize>,
        threads: Option<usize>,
    ) -> PyResult<Self> {
        let format = if bf16 { Format::BF16 } else { Format::F8E4M3 };
        Self::upload(py, on_host(py, threads, || Compressed::encode(format, values))?, gpu, threads)
    }

    fn decode(&self, py: Python, loan: Loan) -> PyResult<()> {
        let (lent, engine, stream) = loan.open("out")?;
        let out = lent.output("out")?;
        // SAFETY: `lent` keeps the memory allocated, as for attention.
        py.detach(|| unsafe { engine.decode(&self.0, out, stream) }).map_err(raise)
    }

    #[getter]
    fn device(&self) -> String {
        self.0.place().to_string()
    }

    #[getter]
    fn is_bf16(&self) -> bool {
        self.0.format() == Format::BF16
    }

    #[getter]
    fn resident_size(&self) -> usize {
        self.0.resident_size()
    }
}

/// A model's tensors by name.
#[pyclass(frozen, module = "dit_kernels._native")]
pub(crate) struct Checkpoint(files::Checkpoint);

#[pymethods]
impl Checkpoint {
    #[new]
    fn new(py: Python, path: PathBuf) -> PyResult<Self> {
        py.detach(|| files::Checkpoint::open(path)).map(Self).map_err(raise)
    }

    fn names(&self) -> Vec<String> {
        self.0.tensors().map(|tensor| tensor.name.clone()).collect()
    }

    /// The type, as safetensors spells it, and the shape.
    fn info(&self, name: &str) -> PyResult<(String, Vec<usize>)> {
        self.0.info(name).map(|info| (info.type_name(), info.shape.clone())).map_err(raise)
    }

    fn read<'py>(
        &self,
        py: Python<'py>,
        name: &str,
        threads: Option<usize>,
    ) -> PyResult<Bound<'py, PyByteArray>> {
        Ok(PyByteArray::new(py, &on_host(py, threads, || self.0.read(name))?))
    }

    fn weight(&self, py: Python, name: &str, gpu: Option<usize>, threads: Option<usize>) -> PyResult<Weight> {
        Weight::upload(py, on_host(py, threads, || interop::read_weight(&self.0, name))?, gpu, threads)
    }
}

/// Compresses a safetensors file into a file, or a model folder into a folder, as `ditk compress` does.
#[pyfunction]
pub(crate) fn compress_file(py: Python, source: PathBuf, target: PathBuf) -> PyResult<()> {
    on_host(py, None, || files::compress(&source, &target, &mut OnCpu)).map(drop)
}

/// Undoes `compress_file` byte for byte, or decodes a published ECF8 or DFloat11 folder.
#[pyfunction]
pub(crate) fn decompress_file(py: Python, source: PathBuf, target: PathBuf) -> PyResult<()> {
    on_host(py, None, || files::decompress(&source, &target, None, &mut OnCpu)).map(drop)
}
