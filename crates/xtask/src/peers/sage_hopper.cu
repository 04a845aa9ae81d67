// Instantiates SageAttention2's kernel for sm_90. The header is its source file without the PyTorch bindings.
#include <cassert>
#include <cstdint>
#include <type_traits>

#include "qattn/kernel.cuh"

constexpr auto kPerThread = QuantGranularity::kPerThread;
constexpr bool kLse = false, kScaledValues = true;
void* kernel = (void*)qk_int8_sv_f8_attn_kernel<64, 128, 128, 128, kPerThread, kPerThread, half, MaskMode::kNone, kLse,
                                                kScaledValues>;
