// Writes each batch item's density and estimated error where the caller can read them later, so that nothing waits.

#include "../common/element.cuh"
#include "../common/params/summary.h"

constexpr uint32_t kThreads = 1024, kWarps = kThreads / 32;

// The block's total, for its first thread.
DEVICE float block_sum(uint32_t own, uint32_t (&by_warp)[kWarps]) {
    const uint32_t of_warp = __reduce_add_sync(kAllLanes, own);
    if (threadIdx.x % 32 == 0) by_warp[threadIdx.x / 32] = of_warp;
    __syncthreads();
    uint64_t total = 0;
#pragma unroll 1
    for (uint32_t warp = 0; threadIdx.x == 0 && warp < kWarps; ++warp) total += by_warp[warp];
    return float(total);
}

// A block takes an item.
KERNEL(kThreads) summarise(const SummaryParams p) {
    __shared__ uint32_t pairs_by_warp[kWarps], rows_by_warp[kWarps];
    const uint64_t item = blockIdx.x;
    uint32_t own_pairs = 0, own_rows = 0;
#pragma unroll 4
    for (uint64_t word = threadIdx.x; word < p.words; word += kThreads) own_pairs += __popc(p.mask[item * p.words + word]);
#pragma unroll 1
    for (uint32_t head = threadIdx.x; p.row_counts && head < p.heads; head += kThreads) own_rows += p.row_counts[item * p.heads + head];
    const float pairs = block_sum(own_pairs, pairs_by_warp), rows = block_sum(own_rows, rows_by_warp);
    if (threadIdx.x != 0) return;

    float density = p.mask ? p.share * pairs : p.share;
    if (p.lengths) {
        const auto blocks = [&](uint32_t tokens) { return float((tokens + p.block - 1) / p.block); };
        const float all = p.heads * blocks(p.lengths[item]) * blocks(p.lengths[gridDim.x + item]);
        density = all > 0 ? pairs / all : 1;
    }
    if (p.row_counts) density *= rows / (float(p.heads) * p.queries);
    const float error = p.errors ? p.errors[item * p.error_stride] : p.fixed_error;
    float* out = p.out + item * p.out_stride;
    out[0] = fminf((p.adds ? out[0] : 0) + p.weight * density, 1);
    out[1] = (p.adds ? out[1] : 0) + p.weight * error;
}
