//! Converting rows of 16-bit floats. The `half` crate makes a call for every eight f16, and tests each bf16 for NaN.

use half::slice::HalfFloatSliceExt;
use half::{bf16, f16};

#[inline(always)]
pub(crate) fn widen_bf16(from: &[bf16], to: &mut [f32]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = f32::from_bits(u32::from(from.to_bits()) << 16));
}

/// To the nearest, and ties to even.
#[inline(always)]
pub(crate) fn round_to_bf16(from: &[f32], to: &mut [bf16]) {
    for (to, from) in to.iter_mut().zip(from) {
        let bits = from.to_bits();
        let rounded =
            if from.is_nan() { bits | 0x40_0000 } else { bits.wrapping_add(0x7fff + (bits >> 16 & 1)) };
        *to = bf16::from_bits((rounded >> 16) as u16);
    }
}

#[inline(always)]
pub(crate) fn widen_f16(from: &[f16], to: &mut [f32]) {
    #[cfg(target_arch = "x86_64")]
    if from.len().is_multiple_of(8) && is_x86_feature_detected!("f16c") {
        // SAFETY: the feature was detected above.
        return unsafe { x86::widen(from, to) };
    }
    from.convert_to_f32_slice(to);
}

#[inline]
pub(crate) fn round_to_f16(from: &[f32], to: &mut [f16]) {
    #[cfg(target_arch = "x86_64")]
    if from.len().is_multiple_of(8) && is_x86_feature_detected!("f16c") {
        // SAFETY: the feature was detected above.
        return unsafe { x86::round(from, to) };
    }
    to.convert_from_f32_slice(from);
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use bytemuck::cast;
    use half::f16;

    #[target_feature(enable = "avx,f16c")]
    #[inline]
    pub fn widen(from: &[f16], to: &mut [f32]) {
        for (to, &from) in to.as_chunks_mut::<8>().0.iter_mut().zip(from.as_chunks::<8>().0) {
            *to = cast(_mm256_cvtph_ps(cast(from)));
        }
    }

    #[target_feature(enable = "avx,f16c")]
    pub fn round(from: &[f32], to: &mut [f16]) {
        for (to, &from) in to.as_chunks_mut::<8>().0.iter_mut().zip(from.as_chunks::<8>().0) {
            *to = cast(_mm256_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(cast(from)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_agrees_with_the_half_crate() {
        let lows = [0, 1, 0x0fff, 0x1000, 0x3000, 0x7fff, 0x8000, 0x8001];
        for values in (0..=0xffff).map(|high: u32| lows.map(|low| f32::from_bits(high << 16 | low))) {
            let (mut brain, mut ieee) = ([bf16::ZERO; 8], [f16::ZERO; 8]);
            round_to_bf16(&values, &mut brain);
            round_to_f16(&values, &mut ieee);
            assert_eq!(brain.map(bf16::to_bits), values.map(|value| bf16::from_f32(value).to_bits()));
            assert_eq!(ieee.map(f16::to_bits), values.map(|value| f16::from_f32(value).to_bits()));
        }
    }
}
