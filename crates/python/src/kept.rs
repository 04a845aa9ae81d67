//! State that a layer keeps between denoising steps.

use dit_kernels::{RowPolicy, Snapshot};
use dit_kernels_interop as interop;
use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyTuple, PyType};

use crate::error::raise;

/// An order of tokens and a selection of blocks, kept on the device so that later steps can skip computing them.
///
/// Keep one for each layer and guidance branch. Inspecting it waits for the GPU.
#[pyclass(module = "dit_kernels")]
pub(crate) struct Routing(pub interop::Routing);

impl Routing {
    fn snapshot(&self, py: Python) -> PyResult<Snapshot> {
        py.detach(|| self.0.snapshot()).map_err(raise)
    }
}

#[pymethods]
impl Routing {
    #[new]
    fn new() -> Self {
        Self(interop::Routing::new())
    }

    /// A copy is empty, so that a module that holds a routing can be copied and pickled.
    fn __reduce__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyType>, Bound<'py, PyTuple>) {
        (py.get_type::<Self>(), PyTuple::empty(py))
    }

    /// The fraction that is computed exactly.
    fn density(&self, py: Python) -> PyResult<f64> {
        Ok(self.snapshot(py)?.density())
    }

    /// For `auto`: each batch item's relative L1 error against dense attention, as estimated when it last routed.
    fn estimated_errors(&self, py: Python) -> PyResult<Vec<f64>> {
        Ok(self.snapshot(py)?.estimated_errors())
    }

    /// The largest of `estimated_errors`, or None for a method that estimates none.
    fn estimated_error(&self, py: Python) -> PyResult<Option<f64>> {
        Ok(self.estimated_errors(py)?.into_iter().reduce(f64::max))
    }

    /// "full" or "int8" for each batch item: what was asked for, or the choice of `auto`.
    fn precisions(&self, py: Python) -> PyResult<Vec<String>> {
        Ok(self.snapshot(py)?.precisions().iter().map(ToString::to_string).collect())
    }

    /// A NumPy array of bool, [batch, heads, query blocks, key blocks], in the method's order.
    fn block_mask<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let snapshot = self.snapshot(py)?;
        let bytes = PyByteArray::new(py, &snapshot.block_mask().map_err(raise)?);
        let flat = py.import("numpy")?.call_method1("frombuffer", (bytes, "bool"))?;
        flat.call_method1("reshape", (snapshot.mask_shape(),))
    }

    /// The queries and the keys of one head, each in the order that forms their blocks.
    fn orders(&self, py: Python, batch: usize, head: usize) -> PyResult<(Vec<usize>, Vec<usize>)> {
        let snapshot = self.snapshot(py)?;
        let [batches, heads, ..] = snapshot.mask_shape();
        if batch >= batches || head >= heads {
            let sizes = format!("there are {batches} batch items of {heads} heads");
            return Err(PyIndexError::new_err(format!("no head {head} of batch item {batch}: {sizes}")));
        }
        Ok((snapshot.query_order(batch, head), snapshot.key_order(batch, head)))
    }
}

/// Chooses the rows to recompute at each step.
#[pyclass(module = "dit_kernels._native")]
pub(crate) struct RowPicker(pub interop::RowPicker);

#[pymethods]
impl RowPicker {
    #[new]
    fn new(fraction: f64, max_age: u32, age_weight: f32, per_head: bool, pinned: Vec<[usize; 2]>) -> Self {
        let mut policy = RowPolicy::default();
        (policy.fraction, policy.max_age, policy.age_weight, policy.per_head) =
            (fraction, max_age, age_weight, per_head);
        policy.pinned = pinned.into_iter().map(|[start, end]| start..end).collect();
        Self(interop::RowPicker::new(policy))
    }

    fn reset(&mut self) {
        self.0.reset();
    }
}
