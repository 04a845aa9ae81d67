// What the Hopper loops of both precisions share: the warpgroups' roles, and the course of a block.
//
// Warpgroup 0 loads keys and values. The other two take 64 queries each, which stay in their registers. In a tile
// of only 64 queries the second has nothing to do.
#pragma once

#include "../shared/output.cuh"
#include "ring.cuh"

constexpr int kWarpgroups = 3, kWarpgroupRows = 64;
// Together no more than the block starts with: 168 for each thread.
constexpr int kLoaderRegisters = 56, kComputingRegisters = 224;

DEVICE bool has_two_computing(const AttentionParams& p) { return p.tile_rows > kWarpgroupRows; }

// Which slab of its warpgroup's rows a warp has, and the rows in which a lane has results.
DEVICE uint32_t own_slab() { return warp() % 4; }
DEVICE uint32_t own_row(int half) { return own_slab() * 16 + 8 * half + lane() / 4; }

// A lane's part of a warp's queries. `row_of(half)` is null for a spare row; that, and all after `bytes`, is zeros.
template <int kSteps, class Row>
DEVICE void load_queries(Fragment (&queries)[kSteps], uint32_t bytes, Row row_of) {
    repeat<2>([&](int half) {
        const uint32_t* row = row_of(half);
        const uint32_t pieces = row ? bytes / 16 : 0;
        repeat<2 * kSteps>([&](int piece) {
            queries[piece / 2].pairs[piece % 2 * 2 + half] = piece < pieces ? __ldg(row + lane() % 4 + 4 * piece) : 0;
        });
    });
}

// The whole kernel. Keys come in two runs, each ended by a last round: any centroids, which the first-order matrix
// follows, and then the exact keys. `Rows::attend_to_run` keeps the slot of the last round.
template <class Loader, class Rows, class Shared>
DEVICE void run_block(const AttentionParams& p, Shared& shared, bool is_int8) {
    // The shuffle shows the compiler that all lanes agree.
    const uint32_t warpgroup = __shfl_sync(kAllLanes, threadIdx.x / kThreads, 0);
    shared.ring.initialise(has_two_computing(p) ? 2 * kThreads : kThreads);
    if (!shared.assignments[warpgroup].take(p, is_int8, warpgroup / 2 * kWarpgroupRows)) return;

    if (warpgroup == 0) {
        asm volatile("setmaxnreg.dec.sync.aligned.u32 %0;" ::"n"(kLoaderRegisters));
        Loader loader(p, shared);
        const Work& work = shared.assignments[0].work;
        loader.begin_run();
#pragma unroll 1
        for (int source = kCentroids; source < kSources; ++source) {
            if (source != kTokens && !(source == kCentroids ? work.has_tail : work.patch_text != kNone)) continue;
            loader.load_keys(source);
            if (source != kCentroids) continue;
            loader.ring.publish_and_take_next(kLastRound);
            if (p.tail.covariance.data) loader.load_first_order_matrix();
            loader.begin_run();
        }
        loader.ring.publish(kLastRound);
        commit_copies();
        await_own_copies();
    } else {
        asm volatile("setmaxnreg.inc.sync.aligned.u32 %0;" ::"n"(kComputingRegisters));
        if (warpgroup == 2 && !has_two_computing(p)) return;
        Rows rows(p, shared, warpgroup);
#pragma unroll 1
        for (bool is_tail = __any_sync(kAllLanes, shared.assignments[warpgroup].work.has_tail);; is_tail = false) {
            rows.attend_to_run();
            if (!is_tail) break;
            rows.ring.release();
            rows.finish_tail();
        }
        rows.store();
    }
}
