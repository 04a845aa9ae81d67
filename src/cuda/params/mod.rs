//! The kernels' parameter structs, generated from csrc/common/params, and views converted for them.

pub mod attention;
pub mod auto;
pub mod cluster;
pub mod ecf8;
pub mod item_tensor;
pub mod key_mask;
pub mod layer;
pub mod merge;
pub mod pack;
pub mod prepare_keys;
pub mod quantised;
pub mod rows;
pub mod segments;
pub mod select;
pub mod summary;
pub mod tensor;
pub mod token_order;
pub mod verdict;

use self::item_tensor::ItemTensor;
use self::key_mask::KeyMask;
use self::tensor::Tensor;
use crate::call::{Call, RawOutputs};
use crate::element::DType;
use crate::error::{Error, Result};
use crate::layout::RawView;

/// The kernels move q, k, v and the output in pieces of this many bytes.
const VECTOR_BYTES: u64 = 16;

impl Tensor {
    /// A view that a kernel reads or writes one element at a time.
    pub fn of(name: &str, view: &RawView) -> Result<Self> {
        let [batch_stride, head_stride, token_stride] =
            view.layout.strides().map(|stride| (stride * view.dtype.size()) as u64);
        let token_stride = u32::try_from(token_stride).map_err(|_| {
            Error::Unsupported(format!(
                "the tokens of {name} are {token_stride} bytes apart; on a GPU that must be less than 4 GiB"
            ))
        })?;
        Ok(Self { data: view.address, batch_stride, head_stride, token_stride })
    }

    /// A view whose rows a kernel moves 16 bytes at a time.
    pub fn of_vectors(name: &str, view: &RawView) -> Result<Self> {
        let tensor = Self::of(name, view)?;
        let offsets = tensor.data | tensor.batch_stride | tensor.head_stride | u64::from(tensor.token_stride);
        if offsets.is_multiple_of(VECTOR_BYTES) || view.layout.is_empty() {
            return Ok(tensor);
        }
        Err(Error::Unsupported(format!(
            "{name} is misaligned, at address {:#x} with strides {:?}: on a GPU every row must start on a \
             multiple of {VECTOR_BYTES} bytes, so the offset and the strides must be multiples of {} elements",
            view.address,
            view.layout.strides(),
            VECTOR_BYTES as usize / view.dtype.size(),
        )))
    }

    /// The output, and the log-sum-exp or null.
    pub fn of_outputs(outputs: &RawOutputs) -> Result<[Self; 2]> {
        let lse = outputs.lse.map(|lse| Self::of("lse", &lse)).transpose()?;
        Ok([Self::of_vectors("the output", &outputs.o)?, lse.unwrap_or_default()])
    }
}

impl From<Tensor> for ItemTensor {
    fn from(Tensor { data, batch_stride, head_stride, token_stride }: Tensor) -> Self {
        Self { data, offsets: 0, batch_stride, head_stride, token_stride }
    }
}

impl KeyMask {
    /// The call's, whose batch axis may broadcast.
    pub fn of(call: &Call) -> Self {
        let (biases, levels) = call.biases.map_or((0, 0), |biases| (biases.relative, biases.levels));
        let mask = |view: RawView| Self {
            live: view.address,
            batch_stride: view.layout.strides()[0] as u64,
            biases,
            levels,
        };
        call.key_mask.map(mask).unwrap_or_default()
    }
}

/// Refuses an element type that no kernel is compiled for.
pub fn require_half(dtype: DType) -> Result<()> {
    match dtype {
        DType::F16 | DType::BF16 => Ok(()),
        _ => Err(Error::Unsupported(format!("the element type is {dtype}, but a GPU takes f16 or bf16"))),
    }
}
