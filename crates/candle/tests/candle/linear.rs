//! Compressed weights, against the same weights uncompressed.

use std::collections::HashMap;

use candle_core::{DType, Device, Module, Result, Tensor};
use dit_kernels::ecf8::{Compressed, Format};
use dit_kernels_candle::*;

use crate::{assert_close, assert_refused, values};

fn random(shape: &[usize], dtype: DType) -> Result<Tensor> {
    Tensor::randn(0f32, 1.0, shape, &Device::Cpu)?.to_dtype(dtype)
}

#[test]
fn every_fp8_byte_widens_as_candle_casts_it() -> Result<()> {
    let all = Tensor::from_raw_buffer(&Vec::from_iter(0..=u8::MAX), DType::F8E4M3, &[16, 16], &Device::Cpu)?;
    let compressed = CompressedTensor::encode(&all.t()?)?;
    for dtype in [DType::F8E4M3, DType::F32, DType::F16, DType::BF16] {
        let decoded = compressed.decode(dtype)?;
        assert_eq!((decoded.dtype(), decoded.dims()), (dtype, all.dims()));
        for (found, expected) in values(&decoded)?.into_iter().zip(values(&all.t()?)?) {
            assert!(found.to_bits() == expected.to_bits() || (found.is_nan() && expected.is_nan()));
        }
    }
    Ok(())
}

#[test]
fn a_layer_from_a_file_gives_the_bits_of_the_plain_layer() -> Result<()> {
    let tensors = HashMap::from([
        ("fp8.weight", random(&[96, 200], DType::F8E4M3)?),
        ("fp8.weight_scale", random(&[96], DType::F32)?),
        ("fp8.bias", random(&[96], DType::BF16)?),
        ("bf16.weight", random(&[96, 200], DType::BF16)?),
        ("f32.weight", random(&[96, 200], DType::F32)?),
    ]);
    let folder = tempfile::tempdir()?;
    let [plain, small] = ["plain", "small"].map(|name| folder.path().join(format!("{name}.safetensors")));
    candle_core::safetensors::save(&tensors, &plain)?;
    dit_kernels_weights::compress(&plain, &small, &mut dit_kernels_weights::OnCpu).unwrap();

    let (x, wide) = (random(&[2, 5, 200], DType::F32)?, |name: &str| tensors[name].to_dtype(DType::F32));
    let scaled = wide("fp8.weight")?.broadcast_mul(&wide("fp8.weight_scale")?.unsqueeze(1)?)?;
    let expected = [
        ("fp8", candle_nn::Linear::new(scaled, Some(wide("fp8.bias")?))),
        ("bf16", candle_nn::Linear::new(wide("bf16.weight")?, None)),
    ];
    for file in [plain, small] {
        let checkpoint = Checkpoint::open(file).unwrap();
        let load =
            |inputs, outputs, name| CompressedLinear::load(inputs, outputs, &checkpoint, name, &Device::Cpu);
        for (name, expected) in &expected {
            let layer = load(200, 96, name)?;
            assert!(layer.weight().resident_size() < 96 * 200 * layer.weight().dtype().size_in_bytes());
            assert_close(&layer.forward(&x)?, &expected.forward(&x)?, 0.0);
        }
        assert_refused(load(96, 200, "fp8"), "fp8.weight has shape [96, 200], expected [200, 96]");
        assert_refused(load(200, 96, "f32"), "the type of f32.weight is F32");
        assert_refused(load(200, 96, "absent"), "no such tensor");
    }
    Ok(())
}

#[test]
fn f16_and_e5m2_decode_as_f16() -> Result<()> {
    let half = random(&[40, 50], DType::F16)?;
    assert_close(&CompressedTensor::encode(&half)?.decode(DType::F16)?, &half, 0.0);

    let bytes = Compressed::encode(Format::F8E5M2, &[0x3C, 0xC1, 0x7B, 0x01]).unwrap();
    let e5m2 = CompressedTensor::new(bytes, 4, &Device::Cpu)?;
    assert_eq!(e5m2.dtype(), DType::F16);
    for dtype in [DType::F16, DType::F32] {
        assert_eq!(values(&e5m2.decode(dtype)?)?, [1.0, -2.5, 57344.0, 1.0 / 65536.0]);
    }
    Ok(())
}

#[test]
fn parts_that_do_not_fit_are_refused() -> Result<()> {
    let weight = CompressedTensor::encode(&random(&[8, 4], DType::BF16)?)?;
    let four = random(&[4], DType::BF16)?;
    assert_refused(CompressedTensor::encode(&random(&[8], DType::F32)?), "expected f8e4m3 or bf16");
    assert_refused(
        CompressedLinear::new(CompressedTensor::encode(&four)?, None),
        "expected [outputs, inputs]",
    );
    assert_refused(CompressedLinear::new(weight.clone(), Some(four.clone())), "the bias has shape [4]");
    assert_refused(CompressedLinear::new(weight, None)?.with_scale(&four), "the scale has shape [4]");
    Ok(())
}
