// Instantiates one of SageAttention's kernels. The header is its source file without the PyTorch bindings.
#include <cassert>
#include <cstdint>
#include <cuda_bf16.h>
#include <type_traits>

#include "qattn/kernel.cuh"

constexpr auto kInt8 = DataType::kInt8;
constexpr auto kPerThread = QuantGranularity::kPerThread;
constexpr bool kLse = false, kMeanValue = false;

#if FP8
constexpr bool kSumsByTile = true, kScaledValues = true;
void* kernel = (void*)qk_int_sv_f8_attn_kernel<128, 64, 32, 64, 128, kInt8, kPerThread, kPerThread, float, kSumsByTile, half,
                                               ComputeUnit::kCudaCore, MaskMode::kNone, kLse, kScaledValues, kMeanValue,
                                               HALF_SUMS>;
#else
constexpr bool kSumsByTile = false;
using Sum = std::conditional_t<HALF_SUMS, half, float>;
void* kernel = (void*)qk_int_sv_f16_attn_kernel<128, 64, 32, 64, 128, kInt8, kPerThread, kPerThread, Sum, kSumsByTile, half,
                                                ComputeUnit::kTensorCore, MaskMode::kNone, kLse, kMeanValue>;
#endif
