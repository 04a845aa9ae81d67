//! The caller's description of a tensor.

use std::ffi::c_void;

use dit_kernels::DType;
use dit_kernels_interop::{Error, ErrorKind, Place, Result, Tensor, row_major};

use crate::pointers::{Growing, list, required, slice};

/// IEEE single precision. Attention takes it on the CPU only.
pub const DITK_F32: u32 = 1;
/// IEEE half precision.
pub const DITK_F16: u32 = 2;
/// Brain floating point.
pub const DITK_BF16: u32 = 3;
/// Bytes, masks and flags.
pub const DITK_U8: u32 = 4;
/// Row indices.
pub const DITK_I32: u32 = 5;
/// Row indices.
pub const DITK_I64: u32 = 6;
/// Weights.
pub const DITK_F8_E4M3: u32 = 7;
/// Weights.
pub const DITK_F8_E5M2: u32 = 8;

/// The host's memory.
pub const DITK_CPU: u32 = 0;
/// An NVIDIA GPU's memory.
pub const DITK_CUDA: u32 = 1;

/// A tensor in the caller's memory, which is used in place.
#[repr(C)]
pub struct DitkTensor {
    /// `sizeof(DitkTensor)`.
    pub struct_size: usize,
    /// The first element: a host or a device pointer. Inputs are only read.
    pub data: *mut c_void,
    /// `DITK_F32` or the like.
    pub dtype: u32,
    /// The number of axes: at most 4.
    pub rank: u32,
    /// `DITK_CPU` or `DITK_CUDA`.
    pub device: u32,
    /// The GPU's ordinal.
    pub device_index: u32,
    /// The length of each axis.
    pub shape: *const i64,
    /// The stride of each axis in elements, 1 for the last. NULL is row-major.
    pub strides: *const i64,
}

// SAFETY: it starts with its size, holds only numbers and pointers, and ends with a pointer.
unsafe impl Growing for DitkTensor {}

/// A tensor that may be left out.
pub(crate) unsafe fn optional(name: &'static str, tensor: *const DitkTensor) -> Result<Option<Tensor>> {
    // SAFETY: the caller vouches for the pointer.
    let Some(tensor) = unsafe { DitkTensor::read(name, tensor) }? else { return Ok(None) };
    let dtype = match tensor.dtype {
        DITK_F32 => DType::F32,
        DITK_F16 => DType::F16,
        DITK_BF16 => DType::BF16,
        DITK_U8 | DITK_F8_E4M3 | DITK_F8_E5M2 => DType::U8,
        DITK_I32 => DType::I32,
        DITK_I64 => DType::I64,
        other => {
            let reason = format_args!("the dtype of {name} is {other}, expected DITK_F32 or the like");
            return Err(Error::new(ErrorKind::Type, reason));
        }
    };
    let place = match tensor.device {
        DITK_CPU => Place::Cpu,
        DITK_CUDA => Place::Cuda(tensor.device_index as usize),
        other => {
            return Err(Error::value(format_args!(
                "the device of {name} is {other}, expected DITK_CPU or DITK_CUDA"
            )));
        }
    };
    let rank = tensor.rank as usize;
    Tensor::expect_rank(name, rank)?;
    // SAFETY: the caller vouches for `rank` lengths.
    let shape = unsafe { slice(&format!("the shape of {name}"), tensor.shape, rank) }?;
    let given = if tensor.strides.is_null() { 0 } else { rank };
    // SAFETY: and for as many strides, if there are any.
    let strides = unsafe { list("the strides", tensor.strides, given) }?.unwrap_or_else(|| row_major(shape));
    let address = tensor.data.expose_provenance() as u64;
    Tensor::new(name, place, dtype, address, shape.iter().copied().zip(strides)).map(Some)
}

/// A tensor that must be given.
pub(crate) unsafe fn needed(name: &'static str, tensor: *const DitkTensor) -> Result<Tensor> {
    // SAFETY: the caller's duties are the same.
    required(name, unsafe { optional(name, tensor) }?)
}
