//! Compressed weights, and the files that hold them.

mod host_bytes;

use std::collections::BTreeMap;
use std::path::PathBuf;

use dit_kernels::ecf8::{self, Compressed, Format, PARALLEL_ENCODING_BYTES};
use dit_kernels_interop::{self as interop, Error, Place};
use dit_kernels_weights as files;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use self::host_bytes::HostBytes;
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

/// As [`on_host`], for encoding `size` bytes.
fn encoding<T: Send, E: Into<Error> + Send>(
    py: Python,
    size: usize,
    threads: Option<usize>,
    work: impl FnOnce() -> Result<T, E> + Send,
) -> PyResult<T> {
    if size < PARALLEL_ENCODING_BYTES { py.detach(work).map_err(raise) } else { on_host(py, threads, work) }
}

fn format_named(type_name: &str) -> PyResult<Format> {
    match type_name {
        "F8_E4M3" => Ok(Format::F8E4M3),
        "F8_E5M2" => Ok(Format::F8E5M2),
        "BF16" => Ok(Format::BF16),
        "F16" => Ok(Format::F16),
        _ => Err(PyTypeError::new_err(format!("the type {type_name} cannot be compressed"))),
    }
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
        values: &Bound<PyAny>,
        type_name: &str,
        gpu: Option<usize>,
        threads: Option<usize>,
    ) -> PyResult<Self> {
        let (format, values) = (format_named(type_name)?, host_bytes::borrow(values)?);
        Self::upload(
            py,
            encoding(py, values.len(), threads, || Compressed::encode(format, values))?,
            gpu,
            threads,
        )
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

    /// The decoded bytes, on the host.
    fn read(&self, py: Python, threads: Option<usize>) -> PyResult<HostBytes> {
        on_host(py, threads, || Ok::<_, Error>(self.0.to_compressed()?.to_vec()?)).map(HostBytes::from)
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

    fn read(&self, py: Python, name: &str, threads: Option<usize>) -> PyResult<HostBytes> {
        let read = || self.0.read(name);
        // Only decoding needs the threads.
        let bytes = if self.0.is_compressed(name).map_err(raise)? {
            on_host(py, threads, read)
        } else {
            py.detach(read).map_err(raise)
        };
        bytes.map(HostBytes::from)
    }

    fn indexed(&self, py: Python, name: &str, threads: Option<usize>) -> PyResult<HostBytes> {
        let info = self.0.info(name).map_err(raise)?;
        let indexed = match info.format() {
            Some(format) if !self.0.is_compressed(name).map_err(raise)? => {
                encoding(py, info.size(), threads, || {
                    Ok::<_, Error>(ecf8::encode_indexed(format, &self.0.read(name)?)?)
                })
            }
            _ => on_host(py, threads, || Ok::<_, Error>(interop::read_weight(&self.0, name)?.to_indexed()?)),
        };
        indexed.map(HostBytes::from)
    }

    /// The name of the tensor that the weight is to be multiplied by.
    fn scale(&self, name: &str) -> PyResult<Option<String>> {
        Ok(self.0.scale(name).map_err(raise)?.map(|scale| scale.name.clone()))
    }

    fn is_quantisation_note(&self, name: &str) -> PyResult<bool> {
        Ok(self.0.info(name).map_err(raise)?.is_quantisation_note())
    }

    fn metadata(&self) -> BTreeMap<String, String> {
        self.0.metadata()
    }

    fn weight(&self, py: Python, name: &str, gpu: Option<usize>, threads: Option<usize>) -> PyResult<Weight> {
        Weight::upload(py, on_host(py, threads, || interop::read_weight(&self.0, name))?, gpu, threads)
    }
}

/// The indexed form of `values`, the bytes of a tensor whose type safetensors calls `type_name`.
#[pyfunction]
pub(crate) fn encode_indexed(
    py: Python,
    values: &Bound<PyAny>,
    type_name: &str,
    threads: Option<usize>,
) -> PyResult<HostBytes> {
    let (format, values) = (format_named(type_name)?, host_bytes::borrow(values)?);
    encoding(py, values.len(), threads, || ecf8::encode_indexed(format, values)).map(HostBytes::from)
}

/// Decodes the loan's weight, in the indexed form, into its `out`, which must have `size` bytes.
#[pyfunction]
pub(crate) fn decode_indexed(py: Python, type_name: &str, size: usize, loan: Loan) -> PyResult<()> {
    let (format, (lent, engine, stream)) = (format_named(type_name)?, loan.open("out")?);
    let (indexed, out) = (lent.input("the weight")?, lent.output("out")?);
    // SAFETY: `lent` keeps the memory allocated, as for attention.
    py.detach(|| unsafe { engine.decode_indexed((format, size), indexed, out, stream) }).map_err(raise)
}
