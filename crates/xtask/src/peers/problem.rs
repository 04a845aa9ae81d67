//! Made-up inputs that every peer's types hold exactly, and their attention in f64.

use half::{bf16, f16};
use ptx_sim::Buffer;

use super::HEAD_DIM;

pub(crate) const SCALE: f32 = 0.125;
/// Queries and keys are multiples of this.
pub(crate) const STEP: f64 = 1.0 / 16.0;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Type {
    F16,
    Bf16,
    F32,
    I8,
    E4m3,
}

/// Pseudo-random multiples of `step`: whole numbers of `bits` bits, with their sign.
pub(crate) fn values(count: usize, seed: u64, bits: u32, step: f64) -> Vec<f64> {
    let next = |state: &u64| Some(state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407));
    let states = std::iter::successors(Some(seed), next).skip(2).take(count);
    states.map(|state| (state as i64 >> (64 - bits)) as f64 * step).collect()
}

/// `element` holds each of the values exactly.
pub(crate) fn upload(values: &[f64], element: Type) -> Buffer {
    let mut bytes = Vec::new();
    for &value in values {
        match element {
            Type::F16 => bytes.extend(f16::from_f64(value).to_le_bytes()),
            Type::Bf16 => bytes.extend(bf16::from_f64(value).to_le_bytes()),
            Type::F32 => bytes.extend((value as f32).to_le_bytes()),
            Type::I8 => bytes.extend((value as i8).to_le_bytes()),
            Type::E4m3 => {
                // An f16 has one more exponent bit, and so a bias that is 8 higher.
                let bits = f16::from_f64(value / 256.0).to_bits();
                bytes.push((bits >> 8 & 0x80 | bits >> 7 & 0x7f) as u8);
            }
        }
    }
    Buffer::new(&bytes)
}

/// A buffer of one of the float types of 16 or 32 bits.
pub(crate) fn download(buffer: &Buffer, element: Type) -> Vec<f64> {
    fn widened<T: bytemuck::Pod + Into<f64>>(bytes: &[u8]) -> Vec<f64> {
        bytemuck::pod_collect_to_vec::<_, T>(bytes).into_iter().map(Into::into).collect()
    }
    match element {
        Type::F16 => widened::<f16>(&buffer.read()),
        Type::Bf16 => widened::<bf16>(&buffer.read()),
        _ => widened::<f32>(&buffer.read()),
    }
}

/// One head.
pub(crate) struct Problem {
    pub q: Vec<f64>,
    pub k: Vec<f64>,
    pub v: Vec<f64>,
}

impl Problem {
    pub fn new(queries: usize, keys: usize) -> Self {
        Self {
            q: values(queries * HEAD_DIM, 3, 6, STEP),
            k: values(keys * HEAD_DIM, 4, 6, STEP),
            v: values(keys * HEAD_DIM, 5, 5, 2.0 * STEP),
        }
    }

    pub fn queries(&self) -> usize {
        self.q.len() / HEAD_DIM
    }

    pub fn keys(&self) -> usize {
        self.k.len() / HEAD_DIM
    }

    pub fn attention(&self, causal: bool) -> Vec<f64> {
        let mut expected = Vec::new();
        for (row, query) in self.q.chunks(HEAD_DIM).enumerate() {
            let keys = self.k.chunks(HEAD_DIM).take(if causal { row + 1 } else { usize::MAX });
            let dot = |key: &[f64]| query.iter().zip(key).map(|(q, k)| q * k).sum::<f64>();
            let weights: Vec<f64> = keys.map(|key| (dot(key) * f64::from(SCALE)).exp()).collect();
            let mass: f64 = weights.iter().sum();
            let sum = |dim: usize| {
                weights.iter().zip(self.v.chunks(HEAD_DIM)).map(|(w, v)| w * v[dim]).sum::<f64>()
            };
            expected.extend((0..HEAD_DIM).map(|dim| sum(dim) / mass));
        }
        expected
    }
}
