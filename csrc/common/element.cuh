// The 16-bit element types, handled as packed pairs, and addressing of tensors.
#pragma once

#include "kernel.cuh"
#include "params/tensor.h"

constexpr uint32_t kAllLanes = 0xffffffff;

struct f16 {
    // Whether its range is less than f32's.
    static constexpr bool kIsNarrow = true;

    static DEVICE uint32_t pack(float low, float high) {
        uint32_t pair;
        asm("cvt.rn.f16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
        return pair;
    }

    static DEVICE float2 unpack(uint32_t pair) {
        float2 values;
        asm("cvt.f32.f16 %0, %1;" : "=f"(values.x) : "h"(uint16_t(pair)));
        asm("cvt.f32.f16 %0, %1;" : "=f"(values.y) : "h"(uint16_t(pair >> 16)));
        return values;
    }

    // Turns infinities into the largest numbers.
    static DEVICE uint32_t finite(uint32_t pair) {
        asm("min.NaN.f16x2 %0, %0, %1;" : "+r"(pair) : "r"(0x7bff7bff));
        asm("max.NaN.f16x2 %0, %0, %1;" : "+r"(pair) : "r"(0xfbfffbff));
        return pair;
    }
};

struct bf16 {
    static constexpr bool kIsNarrow = false;

    static DEVICE uint32_t pack(float low, float high) {
        uint32_t pair;
        asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
        return pair;
    }

    static DEVICE float2 unpack(uint32_t pair) {
        return {__uint_as_float(pair << 16), __uint_as_float(pair & 0xffff0000)};
    }

    static DEVICE uint32_t finite(uint32_t pair) { return pair; }
};

template <class T>
DEVICE T* row_of(const Tensor& tensor, uint32_t batch, uint32_t head, uint32_t token) {
    const uint64_t offset = batch * tensor.batch_stride + head * tensor.head_stride;
    return reinterpret_cast<T*>(tensor.data + offset + uint64_t(token) * tensor.token_stride);
}

constexpr float kLog2E = 1.44269504088896340736f;
constexpr float kLn2 = 0.69314718055994530942f;

DEVICE float minus_infinity() { return __uint_as_float(0xff800000); }

DEVICE bool is_finite(float x) { return fabsf(x) < -minus_infinity(); }

// Rounds a pair to T. What is finite stays so, even if rounding or an approximation has carried it past f16's range.
template <class T>
DEVICE uint32_t pack_saturated(float low, float high) {
    const auto within = [](float x) { return T::kIsNarrow && is_finite(x) ? fminf(fmaxf(x, -65504), 65504) : x; };
    return T::pack(within(low), within(high));
}

// One instruction each; exp2f and log2f spend several more on subnormal numbers.
DEVICE float fast_exp2(float x) {
    asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
}

DEVICE float fast_log2(float x) {
    asm("lg2.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
}
