//! NEON, whose 32 registers hold a strip of four vectors.

use std::arch::aarch64::*;

use super::kernels::{Kernels, compile_kernels};
use super::narrow::{compile_narrow, product};
use super::vector::{cast, vector};

vector! {
    float32x4_t, 4,
    fn splat(value: f32) -> Self = vdupq_n_f32(value);
    fn load(from: *const f32) -> Self = vld1q_f32(from);
    fn store(self, to: *mut f32) = vst1q_f32(to, self);
    fn add(self, other: Self) -> Self = vaddq_f32(self, other);
    fn sub(self, other: Self) -> Self = vsubq_f32(self, other);
    fn mul(self, other: Self) -> Self = vmulq_f32(self, other);
    fn mul_add(self, factor: Self, addend: Self) -> Self = vfmaq_f32(addend, self, factor);
    fn max(self, other: Self) -> Self = vmaxq_f32(self, other);
    fn min(self, other: Self) -> Self = vminq_f32(self, other);
    fn div(self, other: Self) -> Self = vdivq_f32(self, other);
    fn load_bytes(from: *const i8) -> Self = {
        let four = vreinterpret_s8_u32(vdup_n_u32(from.cast::<u32>().read_unaligned()));
        cast(vmovl_s16(vget_low_s16(vmovl_s8(four))))
    };
    fn to_integer(self) -> Self = cast(vcvtnq_s32_f32(self));
    fn to_float(self) -> Self = vcvtq_f32_s32(cast(self));
    fn add_integer(self, other: Self) -> Self = cast(vaddq_s32(cast(self), cast(other)));
    fn and(self, other: Self) -> Self = cast(vandq_u32(cast(self), cast(other)));
    fn xor(self, other: Self) -> Self = cast(veorq_u32(cast(self), cast(other)));
    fn shift_left(self, bits: i32) -> Self = cast(vshlq_u32(cast(self), vdupq_n_s32(bits)));
    fn shift_right(self, bits: i32) -> Self = self.shift_left(-bits);
}

product! {
    Neon: float32x4_t, Bytes, 4, const SIGNED,
    |sum, strip, panel| {
        let (strip, panel): (int8x16_t, int8x16_t) = (cast(strip), cast(panel));
        // No byte of a panel is −128, so two products fit an i16.
        let pairs = vpaddq_s16(vmull_s8(vget_low_s8(strip), vget_low_s8(panel)), vmull_high_s8(strip, panel));
        cast(vpadalq_s16(cast(sum), pairs))
    }
}

product! {
    /// In assembly, because the intrinsic is unstable.
    NeonDot: float32x4_t, Bytes, 4, const SIGNED,
    |sum, strip, panel| {
        let mut sum = sum;
        std::arch::asm!(
            ".arch_extension dotprod",
            "sdot {sum:v}.4s, {strip:v}.16b, {panel:v}.16b",
            sum = inout(vreg) sum, strip = in(vreg) strip, panel = in(vreg) panel,
            options(pure, nomem, nostack, preserves_flags),
        );
        sum
    }
}

static NEON: Kernels = compile_kernels!(
    "neon", float32x4_t, 4, &super::integer::PLAIN,
    &compile_narrow!(Neon, 4, 0.9, #[target_feature(enable = "neon")]),
    #[target_feature(enable = "neon")]
);

static NEON_DOT: Kernels = Kernels {
    name: "neon+dotprod",
    int8: &compile_narrow!(NeonDot, 4, 2.8, #[target_feature(enable = "neon,dotprod")]),
    ..NEON
};

/// The kernels that this processor can run, slowest first.
pub(super) fn kernels() -> [Option<&'static Kernels>; 3] {
    let present = std::arch::is_aarch64_feature_detected!("neon");
    let dot = present && std::arch::is_aarch64_feature_detected!("dotprod");
    [present.then_some(&NEON), dot.then_some(&NEON_DOT), None]
}
