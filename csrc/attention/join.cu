// Combines the partial results that `attend` leaves: split keys by their log-sum-exp, and the text rows of
// patches by their mean.
// ptx: ELEMENT=f16,bf16

#include "shared/split.cuh"
#include "shared/partial.cuh"

constexpr int kWarps = 4;

// A warp takes a row. Here `items` counts the blocks that cover a head's rows.
KERNEL(32 * kWarps) join(const __grid_constant__ AttentionParams p) {
    const uint32_t row = blockIdx.x % p.items * kWarps + threadIdx.x / 32;
    const uint32_t head = blockIdx.x / p.items % p.heads, batch = blockIdx.x / p.items / p.heads;

    const bool is_mean = p.patches.text_tiles;
    uint32_t token, parts, rows_per_part;
    if (is_mean) {
        rows_per_part = p.text_before + p.text_after;
        if (row >= rows_per_part) return;
        token = text_token(p, row);
        parts = p.patches.rows.patches * p.patches.columns.patches;
    } else {
        const Split split(p, batch, head);
        if (row >= split.rows || split.parts == 1) return;
        token = p.chosen.list ? p.chosen.list[head_start(p, batch, head, p.queries) + row] : row;
        parts = split.parts;
        rows_per_part = split.tiles * p.tile_rows;
    }
    if (!is_wanted(p, batch, head, token)) return;

    const uint64_t first = head_start(p, batch, head, p.partials.rows) + row;
#pragma unroll 1
    for (uint32_t pair = threadIdx.x % 32; pair < p.head_dim / 2; pair += 32) {
        Partial sum;
        if (is_mean) sum.lse = 0;
        const float share = 1.0f / parts;
#pragma unroll 2
        for (uint32_t part = 0; part < parts; ++part) {
            const uint64_t index = first + part * rows_per_part;
            const float2 out = reinterpret_cast<const float2*>(p.partials.out + index * p.head_dim)[pair];
            const float lse = p.partials.lse[index];
            if (is_mean) {
                sum = {{fmaf(out.x, share, sum.out.x), fmaf(out.y, share, sum.out.y)}, fmaf(lse, share, sum.lse)};
            } else {
                sum.merge(out, lse);
            }
        }
        row_of<uint32_t>(p.out, batch, head, token)[pair] = pack_saturated<ELEMENT>(sum.out.x, sum.out.y);
        if (pair == 0 && p.lse.data) *row_of<float>(p.lse, batch, head, token) = sum.lse + shared_bias(p.key_mask, batch);
    }
}
