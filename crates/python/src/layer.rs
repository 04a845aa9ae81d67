//! A method and its options, from keyword arguments.

use dit_kernels::{Attention, Order, ReferenceFrames, Selection};
use dit_kernels_interop as interop;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::error::raise;

/// What a call's tensors do not say.
#[pyclass(frozen, module = "dit_kernels._native")]
pub(crate) struct Layer(pub interop::Layer, pub Limits);

/// The options that bound what a call may cost or see.
#[derive(Default)]
pub(crate) struct Limits {
    only_if_faster: bool,
    /// The most queries and keys in one segment of packed sequences.
    pub max_seqlens: [Option<usize>; 2],
    max_workspace: Option<usize>,
    block_causal: Option<usize>,
}

impl Limits {
    pub fn on(&self, attention: Attention) -> Attention {
        let attention = self.block_causal.into_iter().fold(attention, Attention::block_causal);
        self.max_workspace
            .into_iter()
            .fold(attention.only_if_faster(self.only_if_faster), Attention::max_workspace)
    }
}

#[pymethods]
impl Layer {
    #[new]
    fn new(method: String, options: &Bound<PyDict>) -> PyResult<Self> {
        let mut layer = interop::Layer { method, ..Default::default() };
        let mut limits = Limits::default();
        for (name, value) in options.copy()? {
            set(&mut layer, &mut limits, &name.extract::<String>()?, &value)?;
        }
        Ok(Self(layer, limits))
    }

    /// Whether the method needs the grid. Raises if it is not valid for heads of `head_dim`.
    fn needs_grid(&self, head_dim: usize) -> PyResult<bool> {
        let method = self.0.method(head_dim).map_err(raise)?;
        Ok(method.order == Order::Hilbert
            || matches!(method.selection, Selection::Frames(_) | Selection::Windows(_)))
    }
}

fn set(layer: &mut interop::Layer, limits: &mut Limits, name: &str, value: &Bound<PyAny>) -> PyResult<()> {
    const COUNT: &str = "an integer of 0 or more";
    const COUNTS: &str = "a sequence of integers of 0 or more";
    let (options, given) = (&mut layer.options, Given { name, value });
    match name {
        "order" => options.order = given.read("a string")?,
        "select" => options.select = given.read("a string")?,
        "tail" => options.tail = given.read("a string")?,
        "precision" => options.precision = given.read("a string")?,
        "rope" => options.rope = given.read("a string")?,
        "density" => options.density = given.read("a number")?,
        "max_error" => options.max_error = given.read("a number")?,
        "top_p" => options.top_p = given.read("a number")?,
        "block" => options.block = given.read(COUNT)?,
        "tail_group" => options.tail_group = given.read(COUNT)?,
        "kept_blocks" => options.kept_blocks = given.read(COUNT)?,
        "sub_block" => options.sub_block = given.read(COUNT)?,
        "rope_axes" => options.rope_axes = given.read(COUNTS)?,
        "window" => options.window = given.read("(height, width)")?,
        "reference_frames" => {
            options.reference_frames = match value.extract() {
                Ok(count) => Some(ReferenceFrames::Count(count)),
                Err(_) => given.read("a count or a sequence of frames")?.map(ReferenceFrames::List),
            }
        }
        "permutation" => layer.permutation = given.read(COUNTS)?,
        "scale" => layer.scale = given.read("a number")?,
        "grid" => layer.grid = given.read("(frames, height, width)")?,
        "text_before" => layer.text[0] = given.read(COUNT)?.unwrap_or(0),
        "text_after" => layer.text[1] = given.read(COUNT)?.unwrap_or(0),
        "block_causal" => limits.block_causal = given.read("an integer of 1 or more")?,
        "max_seqlen_q" => limits.max_seqlens[0] = given.read(COUNT)?,
        "max_seqlen_k" => limits.max_seqlens[1] = given.read(COUNT)?,
        "key_lengths" => layer.key_lengths = given.read(COUNTS)?,
        "max_workspace" => {
            limits.max_workspace = given.read("a number of bytes, as an integer of 0 or more")?
        }
        "only_if_faster" => limits.only_if_faster = given.read("True or False")?.unwrap_or(false),
        _ => return Err(PyTypeError::new_err(format!("got an unexpected keyword argument '{name}'"))),
    }
    Ok(())
}

pub(crate) struct Given<'a, 'py> {
    pub name: &'a str,
    pub value: &'a Bound<'py, PyAny>,
}

impl<'py> Given<'_, 'py> {
    /// The value, unless it is `None`.
    pub fn read<T: FromPyObjectOwned<'py>>(&self, expected: &str) -> PyResult<Option<T>> {
        self.value.extract::<Option<T>>().map_err(|cause| {
            let message = format!("{} is {:?}, expected {expected}", self.name, self.value);
            match Into::<PyErr>::into(cause).is_instance_of::<PyTypeError>(self.value.py()) {
                true => PyTypeError::new_err(message),
                false => PyValueError::new_err(message),
            }
        })
    }
}
