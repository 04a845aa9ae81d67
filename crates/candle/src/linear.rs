//! A linear layer over a compressed weight.

use candle_core::{DType, Device, Error, Module, Result, Tensor, bail};
use dit_kernels_weights::{Checkpoint, Dtype};

use crate::compressed::CompressedTensor;

/// `candle_nn::Linear` over a weight that stays compressed, and is decoded for each call. Cheap to clone.
///
/// It computes in the type of its input, and gives the bits that the uncompressed layer would.
///
/// ```
/// use candle_core::{DType, Device, Module, Tensor};
/// use dit_kernels_candle::{CompressedLinear, CompressedTensor};
///
/// let weight = Tensor::randn(0f32, 1.0, (96, 64), &Device::Cpu)?.to_dtype(DType::F8E4M3)?;
/// let layer = CompressedLinear::new(CompressedTensor::encode(&weight)?, None)?;
/// let y = layer.forward(&Tensor::ones((2, 64), DType::F32, &Device::Cpu)?)?;
/// assert_eq!(y.dims(), [2, 96]);
/// # Ok::<(), candle_core::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct CompressedLinear {
    weight: CompressedTensor,
    /// `[1 or outputs, 1]`.
    scale: Option<Tensor>,
    bias: Option<Tensor>,
}

impl CompressedLinear {
    /// A layer with a weight of `[outputs, inputs]` and a bias of `[outputs]`.
    pub fn new(weight: CompressedTensor, bias: Option<Tensor>) -> Result<Self> {
        let &[outputs, _] = weight.shape().dims() else {
            bail!("the weight has shape {:?}, expected [outputs, inputs]", weight.shape());
        };
        if let Some(bias) = bias.as_ref().filter(|bias| bias.dims() != [outputs]) {
            bail!("the bias has shape {:?}, expected [{outputs}]", bias.dims());
        }
        Ok(Self { weight, scale: None, bias })
    }

    /// With the factor that quantisation took out of the weight: one in all, or one for each output.
    pub fn with_scale(self, scale: &Tensor) -> Result<Self> {
        let (outputs, count) = (self.weight.shape().dims()[0], scale.elem_count());
        if count != 1 && scale.dims() != [outputs] && scale.dims() != [outputs, 1] {
            bail!(
                "the scale has shape {:?}, expected one value, [{outputs}] or [{outputs}, 1]",
                scale.dims()
            );
        }
        Ok(Self { scale: Some(scale.reshape((count, 1))?), ..self })
    }

    /// Reads `PREFIX.weight`, and `PREFIX.bias` and the weight's [scale](Checkpoint::scale) if they exist.
    pub fn load(
        inputs: usize,
        outputs: usize,
        checkpoint: &Checkpoint,
        prefix: &str,
        device: &Device,
    ) -> Result<Self> {
        let optional = |name| read_optional(checkpoint, &format!("{prefix}.{name}"), device);
        let weight =
            CompressedTensor::load(checkpoint, &format!("{prefix}.weight"), (outputs, inputs), device)?;
        let layer = Self::new(weight, optional("bias")?);
        let scale = checkpoint.scale(&format!("{prefix}.weight")).map_err(Error::wrap)?;
        let layer = match scale.map_or(Ok(None), |scale| read_optional(checkpoint, &scale.name, device))? {
            Some(scale) => layer.and_then(|layer| layer.with_scale(&scale)),
            None => layer,
        };
        layer.map_err(|error| error.context(prefix.to_owned()))
    }

    /// The weight, without its scale.
    pub fn weight(&self) -> &CompressedTensor {
        &self.weight
    }
}

impl Module for CompressedLinear {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        let mut weight = self.weight.decode(x.dtype())?;
        if let Some(scale) = &self.scale {
            weight = weight.broadcast_mul(&scale.to_dtype(x.dtype())?)?;
        }
        let bias = self.bias.as_ref().map(|bias| bias.to_dtype(x.dtype())).transpose()?;
        candle_nn::Linear::new(weight, bias).forward(x)
    }
}

/// A small tensor beside a weight, as f32.
fn read_optional(checkpoint: &Checkpoint, name: &str, device: &Device) -> Result<Option<Tensor>> {
    let Ok(info) = checkpoint.info(name) else { return Ok(None) };
    let dtype = match info.dtype {
        Dtype::F32 => DType::F32,
        Dtype::F16 => DType::F16,
        Dtype::BF16 => DType::BF16,
        Dtype::F8_E4M3 => DType::F8E4M3,
        other => bail!("the type of {name} is {other}, expected F32, F16, BF16 or F8_E4M3"),
    };
    let bytes = checkpoint.read(name).map_err(Error::wrap)?;
    let tensor = Tensor::from_raw_buffer(&bytes, dtype, &info.shape, &Device::Cpu)?;
    tensor.to_dtype(DType::F32)?.to_device(device).map(Some)
}
