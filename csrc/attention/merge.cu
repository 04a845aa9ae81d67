// Merges the results of attention over two disjoint sets of keys.
// ptx: ELEMENT=f16,bf16

#include "../common/params/merge.h"
#include "shared/partial.cuh"

constexpr int kWarps = 4;

// A warp takes a row.
KERNEL(32 * kWarps) merge(const MergeParams p) {
    const uint64_t row = uint64_t(blockIdx.x) * kWarps + threadIdx.x / 32;
    if (row >= p.rows) return;
    const uint32_t token = row % p.queries, head = row / p.queries % p.heads, batch = row / p.queries / p.heads;
    const uint32_t lane = threadIdx.x % 32;

    uint32_t* out = row_of<uint32_t>(p.out, batch, head, token);
    const uint32_t* other_out = row_of<uint32_t>(p.other_out, batch, head, token);
    float* lse = row_of<float>(p.lse, batch, head, token);
    const float first_lse = *lse, other_lse = *row_of<float>(p.other_lse, batch, head, token);
    __syncwarp();  // Every lane has read the lse that lane 0 overwrites.

#pragma unroll 1
    for (uint32_t pair = lane; pair < p.head_dim / 2; pair += 32) {
        Partial sum;
        sum.merge(ELEMENT::unpack(out[pair]), first_lse);
        sum.merge(ELEMENT::unpack(other_out[pair]), other_lse);
        out[pair] = pack_saturated<ELEMENT>(sum.out.x, sum.out.y);
        if (pair == 0) *lse = sum.lse;
    }
}
