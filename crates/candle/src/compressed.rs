//! A tensor that stays compressed on its device.

use std::sync::Arc;

use candle_core::{DType, Device, Error, Result, Shape, Tensor, bail};
use dit_kernels::ecf8::{Compressed, Format};
use dit_kernels_interop::Weight;
use dit_kernels_weights::Checkpoint;
use rayon::prelude::*;

use crate::borrow::{engine, given, write};

/// The FP8 NaN that candle's `index_select` takes for padding, and turns into 0.
const PADDING_INDEX: u8 = u8::MAX;

/// FP8, BF16 or F16 values, compressed without loss, on the CPU or a GPU. Cheap to clone.
///
/// ```
/// use candle_core::{DType, Device, Tensor};
/// use dit_kernels_candle::CompressedTensor;
///
/// let weight = Tensor::randn(0f32, 0.02, (256, 256), &Device::Cpu)?.to_dtype(DType::BF16)?;
/// let compressed = CompressedTensor::encode(&weight)?;
/// assert!(compressed.resident_size() < 256 * 256 * 3 / 2);
/// assert_eq!(compressed.decode(DType::BF16)?.dims(), [256, 256]);
/// # Ok::<(), candle_core::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct CompressedTensor {
    weight: Arc<Weight>,
    shape: Shape,
    device: Device,
    /// For FP8 on a GPU: the type of index under which every byte finds its value.
    index_type: DType,
}

impl CompressedTensor {
    /// Moves `tensor` to `device`. `shape` must have as many elements.
    pub fn new(tensor: Compressed, shape: impl Into<Shape>, device: &Device) -> Result<Self> {
        let (shape, len) = (shape.into(), tensor.decoded_size() / tensor.format().size());
        if shape.dims().iter().try_fold(1usize, |count, &side| count.checked_mul(side)) != Some(len) {
            bail!("the compressed tensor has {len} elements, expected the shape {shape:?}");
        }
        let looked_up = tensor.format().size() == 1 && !device.is_cpu();
        let padded = looked_up && tensor.to_vec().map_err(Error::wrap)?.contains(&PADDING_INDEX);
        let weight = Arc::new(engine(device)?.0.upload(tensor).map_err(Error::wrap)?);
        Ok(Self {
            weight,
            shape,
            device: device.clone(),
            index_type: if padded { DType::U32 } else { DType::U8 },
        })
    }

    /// Compresses an FP8 E4M3, BF16 or F16 tensor on the host, and puts the result on the tensor's device.
    pub fn encode(tensor: &Tensor) -> Result<Self> {
        let format = match tensor.dtype() {
            DType::F8E4M3 => Format::F8E4M3,
            DType::BF16 => Format::BF16,
            DType::F16 => Format::F16,
            other => {
                bail!(
                    "the type of the tensor to compress is {}, expected f8e4m3 or bf16, or f16",
                    other.as_str()
                )
            }
        };
        let mut bytes = Vec::new();
        tensor.to_device(&Device::Cpu)?.write_bytes(&mut bytes)?;
        Self::new(Compressed::encode(format, &bytes).map_err(Error::wrap)?, tensor.shape(), tensor.device())
    }

    /// The tensor `name` of a checkpoint, which must have `shape` or be flat, as published ECF8 matrices are.
    ///
    /// One that the file stores uncompressed is compressed here.
    pub fn load(
        checkpoint: &Checkpoint,
        name: &str,
        shape: impl Into<Shape>,
        device: &Device,
    ) -> Result<Self> {
        let (shape, info) = (shape.into(), checkpoint.info(name).map_err(Error::wrap)?);
        if info.shape != shape.dims() && info.shape.len() != 1 {
            bail!("{name} has shape {:?}, expected {shape:?}", info.shape);
        }
        let tensor = dit_kernels_interop::read_weight(checkpoint, name).map_err(Error::wrap)?;
        Self::new(tensor, shape, device).map_err(|error| error.context(name.to_owned()))
    }

    /// The shape of the decoded tensor.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// The device that it is on, and decodes to.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The type that was compressed. candle has no FP8 E5M2, so for that it is F16, which holds every value.
    pub fn dtype(&self) -> DType {
        match self.weight.format() {
            Format::F8E4M3 => DType::F8E4M3,
            Format::BF16 => DType::BF16,
            _ => DType::F16,
        }
    }

    /// The bytes of device memory that it occupies.
    pub fn resident_size(&self) -> usize {
        self.weight.resident_size()
    }

    /// Decodes it into a new tensor of `dtype`, on its device's stream. [`Self::dtype`] needs no conversion.
    pub fn decode(&self, dtype: DType) -> Result<Tensor> {
        let format = self.weight.format();
        let flat = if format == Format::F8E5M2 || (format == Format::F8E4M3 && dtype != DType::F8E4M3) {
            self.widen(&self.decode_flat(DType::U8)?, dtype)?
        } else {
            self.decode_flat(self.dtype())?.to_dtype(dtype)?
        };
        flat.reshape(&self.shape)
    }

    fn decode_flat(&self, dtype: DType) -> Result<Tensor> {
        // SAFETY: it is returned only after decoding has written all of it.
        let out = unsafe { Tensor::empty(self.shape.elem_count(), dtype, &self.device) }?;
        let (engine, stream) = engine(&self.device)?;
        write([], [Some(("the output", &out)), None], |[], [out, _]| {
            // SAFETY: `write` holds the lock of the tensor, and the stream is that of its device.
            unsafe { engine.decode(&self.weight, given(out), stream) }.map_err(Error::wrap)
        })?;
        Ok(out)
    }

    /// Looks each FP8 byte up in a table. candle's own cast is slow on the CPU, and has no kernel of its name on CUDA.
    fn widen(&self, bytes: &Tensor, dtype: DType) -> Result<Tensor> {
        // An E5M2 value is the high byte of the same value in F16.
        let skipped = 2 - self.dtype().size_in_bytes();
        let every_value = Vec::from_iter((0..=u8::MAX).flat_map(|byte| [0, byte].into_iter().skip(skipped)));
        let table = Tensor::from_raw_buffer(&every_value, self.dtype(), &[256], &Device::Cpu)?;
        if !self.device.is_cpu() {
            let table = table.to_dtype(dtype)?.to_device(&self.device)?;
            return table.index_select(&bytes.to_dtype(self.index_type)?, 0);
        }
        let table = table.to_dtype(DType::F32)?.to_vec1::<f32>()?;
        let bytes = bytes.to_vec1::<u8>()?;
        let values: Vec<f32> =
            bytes.par_iter().with_min_len(1 << 16).map(|&byte| table[usize::from(byte)]).collect();
        Tensor::from_vec(values, bytes.len(), &self.device)?.to_dtype(dtype)
    }
}
