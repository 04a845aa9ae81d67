//! Attention and merging. The interpreter lock is released while they run.

use std::sync::Arc;

use dit_kernels::DType;
use dit_kernels_interop::{
    Call, Engine, Masking, Place, Reuse, Rows, Segments, Stream, Tensor, default_threads,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::allocator::allocating_with;
use crate::dlpack::Lent;
use crate::error::raise;
use crate::kept::{Routing, RowPicker};
use crate::layer::{Given, Layer};

/// The process's engine. It never uses rayon's global pool, which would hang in a forked child.
pub(crate) fn engine(place: Place, threads: Option<usize>) -> PyResult<Arc<Engine>> {
    Engine::shared(place, Some(threads.unwrap_or_else(default_threads))).map_err(raise)
}

/// Python's `Loan`: capsules by name, and what the call runs on.
#[derive(FromPyObject)]
pub(crate) struct Loan<'py> {
    capsules: Bound<'py, PyDict>,
    stream: usize,
    threads: Option<usize>,
    allocate: Option<Bound<'py, PyAny>>,
}

impl<'py> Loan<'py> {
    /// The tensors, and the engine and stream of the one named `first`.
    pub fn open(&self, first: &'static str) -> PyResult<(Lent<'py>, Arc<Engine>, Stream)> {
        let lent = Lent::new(&self.capsules)?;
        let engine = engine(lent.input(first)?.place(), self.threads)?;
        Ok((lent, engine, Stream(self.stream)))
    }
}

fn reuse_named(name: &str) -> PyResult<Reuse> {
    match name {
        "nothing" => Ok(Reuse::Nothing),
        "order" => Ok(Reuse::Order),
        "all" => Ok(Reuse::All),
        "checked" => Ok(Reuse::Checked),
        _ => Err(PyValueError::new_err(format!(
            "reuse is {name:?}, expected \"nothing\", \"order\", \"all\" or \"checked\""
        ))),
    }
}

/// A key mask that holds floats is a bias.
fn masking(lent: &Lent, [q, k, _]: &[Tensor; 3], longest: [Option<usize>; 2]) -> PyResult<Masking> {
    let mut masking = Masking::default();
    match lent.optional("key_mask")? {
        Some(bias) if matches!(bias.dtype(), DType::F32 | DType::F16 | DType::BF16) => {
            masking.key_bias = Some(bias)
        }
        mask => masking.key_mask = mask,
    }
    masking.segments = match [lent.optional("cu_seqlens_q")?, lent.optional("cu_seqlens_k")?] {
        [None, None] if longest == [None; 2] => None,
        [Some(of_queries), Some(of_keys)] => {
            // SAFETY: `lent` keeps the memory allocated.
            Some(unsafe { Segments::new([q, k], [of_queries, of_keys], longest) }.map_err(raise)?)
        }
        _ => return Err(PyValueError::new_err("packed sequences need both cu_seqlens_q and cu_seqlens_k")),
    };
    Ok(masking)
}

#[pyfunction]
pub(crate) fn attend(
    layer: &Layer,
    loan: Loan,
    fresh_output: bool,
    jitter: &Bound<PyAny>,
    mut picker: Option<PyRefMut<RowPicker>>,
    mut routing: Option<PyRefMut<Routing>>,
    reuse: &str,
) -> PyResult<()> {
    let reuse = reuse_named(reuse)?;
    if reuse != Reuse::Nothing && routing.is_none() {
        return Err(PyValueError::new_err("got reuse, but no routing to reuse"));
    }
    let (lent, engine, stream) = loan.open("q")?;
    let qkv = [lent.input("q")?, lent.input("k")?, lent.input("v")?];
    let picker = picker.as_mut().map(|picker| &mut picker.0);
    let rows =
        Rows::from_options(lent.optional("rows")?, picker, lent.optional("row_scores")?).map_err(raise)?;
    let patch_text = lent.optional("patch_q")?.map(|q| lent.input("patch_k").map(|k| [q, k])).transpose()?;
    let (mut layer, limits) = (layer.0.clone(), &layer.1);
    let masking = masking(&lent, &qkv, limits.max_seqlens)?;
    layer.chosen_rows = rows.is_some();
    layer.options.patch_text = patch_text.map(|_| true);
    let attention = match &masking.segments {
        Some(segments) => layer.packed_attention(segments),
        None => layer.attention(&qkv[0], &qkv[1]),
    };
    let call = Call {
        attention: &limits.on(attention.map_err(raise)?),
        qkv,
        mask: lent.optional("block_mask")?,
        rows,
        budget: None,
        jitter: Given { name: "jitter", value: jitter }.read("(rows, columns)")?,
        patch_text,
        routing: routing.as_mut().map(|routing| (&mut routing.0, reuse)),
        o: lent.output("out")?,
        fresh_output,
        lse: lent.optional_output("lse")?,
    };
    let (summary, allocate) = (lent.optional_output("summary")?, loan.allocate.map(Bound::unbind));
    // SAFETY: `lent` keeps the memory allocated during the call. After it, a GPU's memory is reused only in the
    // order of this stream, which is the framework's. A loan's allocator gives memory beside `q` in that order too.
    jitter.py().detach(|| unsafe {
        allocating_with(allocate, || engine.attend_and_summarise(call, masking, summary, stream))
    })
}

#[pyfunction]
pub(crate) fn merge(py: Python, loan: Loan) -> PyResult<()> {
    let (lent, engine, stream) = loan.open("out")?;
    let into = [lent.output("out")?, lent.output("lse")?];
    let other = [lent.input("other_out")?, lent.input("other_lse")?];
    // SAFETY: as in `attend`.
    py.detach(|| unsafe { engine.merge(into, other, stream) }).map_err(raise)
}

/// Waits for the GPUs, and reports a bad row index or a bad limit of a segment, which only their kernels can see.
#[pyfunction]
pub(crate) fn check(py: Python) -> PyResult<()> {
    py.detach(|| Engine::all_shared().iter().try_for_each(|engine| engine.check())).map_err(raise)
}

/// Frees the cached plans and workspaces. A CUDA graph that captured a call must not be launched afterwards.
#[pyfunction]
pub(crate) fn clear_cache(py: Python) {
    py.detach(|| Engine::all_shared().iter().for_each(|engine| engine.clear()));
}

/// As `clear_cache`, but keeps what CUDA graphs have captured, so that they still work.
#[pyfunction]
pub(crate) fn release_idle(py: Python) {
    py.detach(|| Engine::all_shared().iter().for_each(|engine| engine.release_idle()));
}
