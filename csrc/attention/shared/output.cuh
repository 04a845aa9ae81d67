// How a block begins, and how its results reach global memory.
#pragma once

#include "work.cuh"

// What a warpgroup keeps in shared memory about its rows, because the loop has no registers to spare.
template <int kRows>
struct Assignment {
    Work work;
    uint32_t query_rows[kRows];

    // For the whole block, of which each warpgroup takes the tile's rows from `first_row`, if the tile has them.
    // Returns whether the block has any row to compute.
    DEVICE bool take(const AttentionParams& p, bool is_int8, uint32_t first_row = 0) {
        const Place place(p);
        if (p.verdicts && bool(p.verdicts[place.batch].int8) != is_int8) return false;
        Work found(p, place);
        if (first_row > 0) found.skip_rows(p, first_row);
        const uint32_t query = own_thread() < kRows ? found.query(p, own_thread()) : kNone;
        if (own_thread() < kRows) query_rows[own_thread()] = query;
        if (own_thread() == 0) work = found;
        return __syncthreads_or(query != kNone);
    }
};

// One warp's finished rows.
template <int kRows, int kDim>
struct Output {
    static constexpr int kSlabs = kRows / 64;

    const AttentionParams& p;
    const Assignment<kRows>& assignment;
    uint32_t first_slab;
    const Accumulator<kSlabs, kDim>& out;
    const float (&lse)[kSlabs][2];

    // For the whole warpgroup. No other warp may still be reading this one's rows of `staging`.
    // `round(low, high)` makes a pair of the output's type.
    template <class Staging, class Round>
    DEVICE void store(Staging& staging, Round round) const {
        if (assignment.work.partial_row == kNone) {
            store_final(staging, round);
        } else {
            store_partial();
        }
    }

private:
    template <class Staging, class Round>
    DEVICE void store_final(Staging& staging, Round round) const {
        const Work& work = assignment.work;
        float* first_lse = row_of<float>(p.lse, work.batch, work.head, 0);
        const float lacking = shared_bias(p.key_mask, work.batch);
        __syncwarp();
        for_rows<kSlabs>([&](int slab, int half) {
            const uint32_t first_row = (first_slab + slab) * 16 + 8 * half, token = assignment.query_rows[first_row + lane() / 4];
            repeat<kDim / 8>([&](int group) {
                const float* pair = out.at[slab][group][half];
                staging.put_pair(first_row, group, round(pair[0], pair[1]));
            });
            if (p.lse.data && token != kNone && lane() % 4 == 0) {
                first_lse[uint64_t(token) * (p.lse.token_stride / sizeof(float))] = lse[slab][half] + lacking;
            }
        });
        sync_warpgroup();
        const GlobalRows rows(row_of<char>(p.out, work.batch, work.head, 0), p.out.token_stride);
        repeat<Staging::kPasses>([&](int pass) {
            const uint32_t token = assignment.query_rows[copy_row(pass)];
            repeat<Staging::kPanels>([&](int panel) {
                if (token == kNone || panel * Staging::kRowBytes + copy_byte() >= 2 * p.head_dim) return;
                *reinterpret_cast<uint4*>(rows[token] + panel * Staging::kRowBytes) = staging.piece(pass, panel);
            });
        });
    }

    DEVICE void store_partial() const {
        const Work& work = assignment.work;
        const uint64_t first = head_start(p, work.batch, work.head, p.partials.rows) + work.partial_row;
        for_rows<kSlabs>([&](int slab, int half) {
            const uint32_t row = (first_slab + slab) * 16 + 8 * half + lane() / 4;
            if (assignment.query_rows[row] == kNone) return;
            float2* to = reinterpret_cast<float2*>(p.partials.out + (first + row) * p.head_dim) + lane() % 4;
            repeat<kDim / 8>([&](int group) {
                const float* pair = out.at[slab][group][half];
                if (8 * group < p.head_dim) to[4 * group] = {pair[0], pair[1]};
            });
            if (lane() % 4 == 0) p.partials.lse[first + row] = lse[slab][half];
        });
    }
};
