//! AVX2 and AVX-512.

use std::arch::x86_64::*;

use super::integer;
use super::kernels::{Kernels, compile_kernels};
use super::narrow::{compile_narrow, product};
use super::vector::{Vector, cast, vector};

vector! {
    __m256, 8,
    fn splat(value: f32) -> Self = _mm256_set1_ps(value);
    fn load(from: *const f32) -> Self = _mm256_loadu_ps(from);
    fn store(self, to: *mut f32) = _mm256_storeu_ps(to, self);
    fn add(self, other: Self) -> Self = _mm256_add_ps(self, other);
    fn sub(self, other: Self) -> Self = _mm256_sub_ps(self, other);
    fn mul(self, other: Self) -> Self = _mm256_mul_ps(self, other);
    fn mul_add(self, factor: Self, addend: Self) -> Self = _mm256_fmadd_ps(self, factor, addend);
    fn max(self, other: Self) -> Self = _mm256_max_ps(self, other);
    fn min(self, other: Self) -> Self = _mm256_min_ps(self, other);
    fn div(self, other: Self) -> Self = _mm256_div_ps(self, other);
    fn load_bytes(from: *const i8) -> Self = cast(_mm256_cvtepi8_epi32(_mm_loadl_epi64(from.cast())));
    fn to_integer(self) -> Self = cast(_mm256_cvtps_epi32(self));
    fn to_float(self) -> Self = _mm256_cvtepi32_ps(cast(self));
    fn add_integer(self, other: Self) -> Self = cast(_mm256_add_epi32(cast(self), cast(other)));
    fn and(self, other: Self) -> Self = cast(_mm256_and_si256(cast(self), cast(other)));
    fn xor(self, other: Self) -> Self = cast(_mm256_xor_si256(cast(self), cast(other)));
    fn shift_left(self, bits: i32) -> Self = cast(_mm256_sll_epi32(cast(self), _mm_cvtsi32_si128(bits)));
    fn shift_right(self, bits: i32) -> Self = cast(_mm256_srl_epi32(cast(self), _mm_cvtsi32_si128(bits)));
    fn prefetch(line: *const f32) = _mm_prefetch::<_MM_HINT_T1>(line.cast());
}

vector! {
    __m512, 16,
    fn splat(value: f32) -> Self = _mm512_set1_ps(value);
    fn load(from: *const f32) -> Self = _mm512_loadu_ps(from);
    fn store(self, to: *mut f32) = _mm512_storeu_ps(to, self);
    fn add(self, other: Self) -> Self = _mm512_add_ps(self, other);
    fn sub(self, other: Self) -> Self = _mm512_sub_ps(self, other);
    fn mul(self, other: Self) -> Self = _mm512_mul_ps(self, other);
    fn mul_add(self, factor: Self, addend: Self) -> Self = _mm512_fmadd_ps(self, factor, addend);
    fn max(self, other: Self) -> Self = _mm512_max_ps(self, other);
    fn min(self, other: Self) -> Self = _mm512_min_ps(self, other);
    fn div(self, other: Self) -> Self = _mm512_div_ps(self, other);
    fn load_bytes(from: *const i8) -> Self = cast(_mm512_cvtepi8_epi32(_mm_loadu_si128(from.cast())));
    fn to_integer(self) -> Self = cast(_mm512_cvtps_epi32(self));
    fn to_float(self) -> Self = _mm512_cvtepi32_ps(cast(self));
    fn add_integer(self, other: Self) -> Self = cast(_mm512_add_epi32(cast(self), cast(other)));
    fn and(self, other: Self) -> Self = cast(_mm512_and_si512(cast(self), cast(other)));
    fn xor(self, other: Self) -> Self = cast(_mm512_xor_si512(cast(self), cast(other)));
    fn shift_left(self, bits: i32) -> Self = cast(_mm512_sll_epi32(cast(self), _mm_cvtsi32_si128(bits)));
    fn shift_right(self, bits: i32) -> Self = cast(_mm512_srl_epi32(cast(self), _mm_cvtsi32_si128(bits)));
    fn prefetch(line: *const f32) = _mm_prefetch::<_MM_HINT_T1>(line.cast());
}

product! {
    /// Widening the bytes would avoid the saturation, but is a third slower.
    Avx2: __m256, Bytes, 4, const SATURATES,
    |sum, strip, panel| {
        let pairs = _mm256_maddubs_epi16(cast(strip), cast(panel));
        sum.add_integer(cast(_mm256_madd_epi16(pairs, _mm256_set1_epi16(1))))
    }
}

product! {
    AvxVnni: __m256, Bytes, 4,
    |sum, strip, panel| cast(_mm256_dpbusd_avx_epi32(cast(sum), cast(strip), cast(panel)))
}

product! {
    Avx512: __m512, Bytes, 8, const SATURATES,
    |sum, strip, panel| {
        let pairs = _mm512_maddubs_epi16(cast(strip), cast(panel));
        sum.add_integer(cast(_mm512_madd_epi16(pairs, _mm512_set1_epi16(1))))
    }
}

product! {
    Avx512Vnni: __m512, Bytes, 8,
    |sum, strip, panel| cast(_mm512_dpbusd_epi32(cast(sum), cast(strip), cast(panel)))
}

product! {
    Avx512Bf16: __m512, Bf16, 8,
    |sum, strip, panel| _mm512_dpbf16_ps(sum, cast(strip), cast(panel))
}

static AVX2: Kernels = compile_kernels!(
    "avx2", __m256, 2, &integer::x86::AVX2,
    &compile_narrow!(Avx2, 2, 1.8, #[target_feature(enable = "avx2,fma")]),
    #[target_feature(enable = "avx2,fma")]
);

static AVX_VNNI: Kernels = Kernels {
    name: "avx2+vnni",
    int8: &compile_narrow!(AvxVnni, 2, 2.8, #[target_feature(enable = "avx2,fma,avxvnni")]),
    ..AVX2
};

static AVX512: Kernels = compile_kernels!(
    "avx512", __m512, 2, &integer::x86::AVX2,
    &compile_narrow!(Avx512, 2, 1.3, #[target_feature(enable = "avx512f,avx512bw")]),
    #[target_feature(enable = "avx512f")]
);

static AVX512_VNNI: Kernels = Kernels {
    name: "avx512+vnni",
    integer: &integer::x86::AVX512_VNNI,
    int8: &compile_narrow!(Avx512Vnni, 2, 3.0, #[target_feature(enable = "avx512f,avx512bw,avx512vnni")]),
    ..AVX512
};

static AVX512_BF16: Kernels = Kernels {
    name: "avx512+vnni+bf16",
    bf16: Some(
        &compile_narrow!(Avx512Bf16, 2, 1.7, #[target_feature(enable = "avx512f,avx512bw,avx512bf16")]),
    ),
    ..AVX512_VNNI
};

/// The kernels on 256 bits that this processor can run, slowest first.
pub(super) fn avx2() -> [Option<&'static Kernels>; 3] {
    let present = is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("fma")
        && is_x86_feature_detected!("f16c");
    [present.then_some(&AVX2), (present && is_x86_feature_detected!("avxvnni")).then_some(&AVX_VNNI), None]
}

/// Likewise on 512 bits.
pub(super) fn avx512() -> [Option<&'static Kernels>; 3] {
    let present = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    let vnni = present && is_x86_feature_detected!("avx512vnni") && is_x86_feature_detected!("avx512vl");
    let bf16 = vnni && is_x86_feature_detected!("avx512bf16");
    [present.then_some(&AVX512), vnni.then_some(&AVX512_VNNI), bf16.then_some(&AVX512_BF16)]
}
