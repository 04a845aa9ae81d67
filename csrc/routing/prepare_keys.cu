// Finds which keys the caller's mask and bias make padding, and what bias is left on the others. src/key_bias.rs gives the rule.

#include "../common/params/prepare_keys.h"
#include "../common/tokens.cuh"
#include "../common/warp.cuh"

constexpr uint32_t kThreads = 1024;

// A masked key's is −∞.
DEVICE float given_bias(const PrepareKeysParams& p, uint32_t batch, uint32_t key) {
    if (p.given_mask.data && !*row_of<uint8_t>(p.given_mask, batch, 0, key)) return minus_infinity();
    if (!p.given_bias.data) return 0;
    if (p.given_bias.token_stride == sizeof(float)) return *row_of<float>(p.given_bias, batch, 0, key);
    const uint32_t bits = *row_of<uint16_t>(p.given_bias, batch, 0, key);
    return p.is_bf16 ? bf16::unpack(bits).x : f16::unpack(bits).x;
}

DEVICE float warp_max(float x) {
    repeat<5>([&](int i) { x = fmaxf(x, __shfl_xor_sync(kAllLanes, x, 16 >> i)); });
    return x;
}

// A block takes a batch item.
KERNEL(kThreads) prepare_keys(const __grid_constant__ PrepareKeysParams p) {
    __shared__ float in_warp[kThreads / 32];
    const uint32_t batch = blockIdx.x, length = p.key_lengths ? p.key_lengths[batch] : p.keys;
    uint8_t* live = p.live + uint64_t(batch) * p.keys;
    float* biases = p.biases + uint64_t(batch) * p.keys;

    float largest = minus_infinity();
#pragma unroll 1
    for (uint32_t key = threadIdx.x; key < p.keys; key += kThreads) {
        largest = fmaxf(largest, biases[key] = key < length ? given_bias(p, batch, key) : minus_infinity());
    }
    largest = warp_max(largest);
    if (lane() == 0) in_warp[warp()] = largest;
    __syncthreads();
    largest = warp_max(in_warp[lane()]);
    if (largest == minus_infinity()) largest = 0;

    bool varies = false;
#pragma unroll 1
    for (uint32_t key = threadIdx.x; key < p.keys; key += kThreads) {
        const float bias = biases[key] - largest;
        // NaN is kept, and spoils the rows that see it.
        const bool is_padding = biases[key] == minus_infinity() || bias <= -p.padding_depth;
        live[key] = !is_padding, biases[key] = is_padding ? 0 : bias;
        varies |= !is_padding && bias != 0;
    }
    varies = __syncthreads_or(varies);
    if (threadIdx.x == 0) p.levels[batch] = {largest, varies};
}
