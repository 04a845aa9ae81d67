//! Inputs, and decoding on every device.

use dit_kernels::ecf8::{Compressed, Decoder, Format, Result, Weight};
use dit_kernels::{Buffer, Cpu, Layout};
use proptest::prelude::*;

/// One format of each size, which is all that coding depends on. They are also the two that the authors have.
pub const FORMATS: [Format; 2] = [Format::F8E4M3, Format::BF16];
pub const ALL_FORMATS: [Format; 4] = [Format::F8E4M3, Format::BF16, Format::F8E5M2, Format::F16];

#[cfg(feature = "cuda")]
pub fn gpu() -> dit_kernels::Cuda {
    ptx_sim::gpu_or_simulator();
    dit_kernels::Cuda::new(0).unwrap()
}

pub fn flat(bytes: usize) -> Layout {
    Layout::bhsd([1, 1, 1, bytes])
}

pub fn decode_on<D: Decoder>(device: &D, tensor: &Compressed) -> Result<Vec<u8>> {
    let mut out = Buffer::from_slice(device, &vec![0xA5u8; tensor.decoded_size()])?;
    Weight::new(device, tensor)?.decode_into(out.view_mut(flat(tensor.decoded_size()))?)?;
    Ok(out.to_vec()?)
}

pub fn decode_everywhere(tensor: &Compressed) -> Vec<(&'static str, Result<Vec<u8>>)> {
    vec![
        ("cpu", decode_on(&Cpu::new(), tensor)),
        #[cfg(feature = "cuda")]
        ("cuda", decode_on(&gpu(), tensor)),
    ]
}

#[track_caller]
pub fn assert_decodes_to(tensor: &Compressed, expected: &[u8]) {
    for (device, decoded) in decode_everywhere(tensor) {
        let decoded = decoded.unwrap();
        let difference = decoded.iter().zip(expected).position(|(found, expected)| found != expected);
        assert_eq!((decoded.len(), difference), (expected.len(), None), "{tensor:?} on {device}");
    }
}

/// Elements with these exponents, and random signs and mantissas.
pub fn with_exponents(format: Format, exponents: impl IntoIterator<Item = u8>) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(7);
    let mut values = Vec::new();
    for exponent in exponents {
        let noise = rng.u16(..);
        if format.size() == 2 {
            values.extend((noise & 0x807F | u16::from(exponent) << 7).to_le_bytes());
        } else {
            values.push(noise as u8 & 0x87 | (exponent % 16) << 3);
        }
    }
    values
}

/// `len` elements in which each further exponent is `ratio` times as frequent as the one before.
/// A ratio of 0.68 gives the 2.7 bits of entropy that trained weights have.
pub fn geometric(format: Format, len: usize, ratio: f64, seed: u8) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed.into());
    let rank = |_| rng.f64().log(ratio) as u64;
    with_exponents(format, (0..len).map(rank).map(|rank| seed.wrapping_add((rank as u8).wrapping_mul(7))))
}

pub fn weights(format: Format, len: usize) -> Vec<u8> {
    geometric(format, len, 0.68, 120)
}

/// Normal values, rounded towards zero. Unlike those above, their mantissas are not uniform.
pub fn normal(format: Format, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(5);
    let mut values = Vec::new();
    for _ in 0..len {
        let value = (-2.0 * (1.0 - rng.f32()).ln()).sqrt() * (std::f32::consts::TAU * rng.f32()).cos();
        let half = dit_kernels::f16::from_f32(0.02 * value).to_le_bytes();
        // Scaled like this, a single's low four exponent bits are those of E4M3 for 80 times the value.
        let single = (80.0 * value * 2f32.powi(-120)).to_bits();
        match format {
            Format::F8E4M3 => values.push((single >> 24 & 0x80 | single >> 20 & 0x7F) as u8),
            Format::F8E5M2 => values.push(half[1]),
            Format::F16 => values.extend(half),
            _ => values.extend(&(0.02 * value).to_le_bytes()[2..]),
        }
    }
    values
}

/// Tensors from constant to random, and from empty to several GPU blocks.
pub fn any_tensor_of(formats: &'static [Format]) -> impl Strategy<Value = (Format, Vec<u8>)> {
    let len = prop_oneof![0..200usize, 0..20_000usize, 0..150_000usize];
    (prop::sample::select(formats), len, 0.0001..0.999, any::<u8>(), 0..4usize)
        .prop_map(|(format, len, ratio, seed, thirds)| {
            let front = len * thirds / 3;
            (format, [normal(format, front), geometric(format, len - front, ratio, seed)].concat())
        })
        .no_shrink()
}
