//! One compressed tensor on a device.

use std::borrow::Cow;
use std::fmt;

use super::compressed::Compressed;
use super::decoder::Decoder;
use super::error::{Error, Result};
use super::format::Format;
use crate::element::DType;
use crate::layout::RawView;
use crate::view::ViewMut;

/// A tensor that stays compressed in a device's memory, to be decoded whenever it is needed.
pub struct Weight<D: Decoder> {
    device: D,
    tensor: D::Tensor,
    format: Format,
    decoded_size: usize,
}

impl<D: Decoder> Weight<D> {
    /// Moves a [`Compressed`] to `device`, or copies a borrowed one. For a GPU its whole stream is checked first,
    /// on the current rayon pool.
    pub fn new<'a>(device: &D, tensor: impl Into<Cow<'a, Compressed>>) -> Result<Self> {
        let tensor = tensor.into();
        let (format, decoded_size) = (tensor.format(), tensor.decoded_size());
        Ok(Self { device: device.clone(), tensor: device.upload(tensor)?, format, decoded_size })
    }

    /// The type of the elements.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The size of the decoded tensor in bytes.
    pub fn decoded_size(&self) -> usize {
        self.decoded_size
    }

    /// The bytes of device memory that it occupies.
    pub fn resident_size(&self) -> usize {
        D::resident_size(&self.tensor)
    }

    /// A copy on the host. From a GPU this waits for the stream, and encodes the tensor anew.
    pub fn to_compressed(&self) -> Result<Compressed> {
        D::download(&self.tensor)
    }

    /// Decodes into `out`: a contiguous view of any shape, of bytes or of its type, that the tensor fills exactly.
    ///
    /// Nothing is allocated. On a GPU this is one launch on the device's stream, and nothing is waited for;
    /// it is fastest when `out` is aligned to 16 bytes.
    pub fn decode_into<T>(&self, out: ViewMut<'_, T, D>) -> Result<()> {
        let out = out.raw;
        Error::expect_output_size(output_size(&self.device, self.format, &out)?, self.decoded_size)?;
        if self.decoded_size == 0 {
            return Ok(());
        }
        // SAFETY: `out` borrows exclusively, and was checked to be exactly the tensor's bytes on this device.
        unsafe { self.device.decode(&self.tensor, out.address) }
    }
}

/// The bytes of `out`, if `device` can decode elements of `format` into it.
pub(super) fn output_size(device: &impl Decoder, format: Format, out: &RawView) -> Result<usize> {
    out.expect_owner("the output", device.identity())?;
    if out.dtype != DType::U8 {
        out.expect_dtype("the output", format.dtype())?;
    }
    contiguous_size("the output", out)
}

/// The bytes of `view`, if it has no gaps.
pub(super) fn contiguous_size(name: &str, view: &RawView) -> Result<usize> {
    let (shape, strides) = (view.layout.shape(), view.layout.strides());
    let in_order = |axis: usize| shape[axis] == 1 || strides[axis] == shape[axis + 1..].iter().product();
    if !view.layout.is_empty() && !(0..3).all(in_order) {
        let reason = format!("{name} of shape {shape:?} has strides {strides:?}, expected contiguous ones");
        return Err(Error::Invalid(reason));
    }
    Ok(view.layout.span()? * view.dtype.size())
}

impl<D: Decoder> fmt::Debug for Weight<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Weight")
            .field("format", &self.format)
            .field("decoded_size", &self.decoded_size)
            .finish()
    }
}
