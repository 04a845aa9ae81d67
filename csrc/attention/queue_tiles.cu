// Queues the tiles of a masked call so that long ones start first and short ones fill the gaps at the end.
//
// A full sort would scatter each head's tiles, and with them its keys' stay in L2. So there are only a few classes of length,
// and each keeps the order of the heads.

#include "../common/params/attention.h"
#include "../common/warp.cuh"

constexpr uint32_t kWarps = 32;
constexpr int kClasses = 4;

DEVICE int class_of(uint32_t length, float mean) { return (length <= 4 * mean) + (length <= 1.5f * mean) + (length <= 0.75f * mean); }

// For a warp: the blocks that each lane's tile keeps.
DEVICE uint32_t count_kept(const AttentionParams& p, uint32_t tile) {
    constexpr int kAtOnce = 16;
    const uint32_t row = tile / p.items * p.mask.query_blocks + (tile % p.items * p.tile_rows >> p.mask.block_log2);
    uint32_t length = 0;
#pragma unroll 1
    for (uint32_t first = 0; first < p.mask.words; first += 32) {
#pragma unroll 1
        for (uint32_t owner = 0; owner < 32; owner += kAtOnce) {
            const uint32_t* column = p.mask.bits + min(first + lane(), p.mask.words - 1);
            uint32_t words[kAtOnce];
            repeat<kAtOnce>([&](int i) { words[i] = column[uint64_t(__shfl_sync(kAllLanes, row, owner + i)) * p.mask.words]; });
            repeat<kAtOnce>([&](int i) {
                const uint32_t kept = __reduce_add_sync(kAllLanes, first + lane() < p.mask.words ? __popc(words[i]) : 0);
                length += lane() == owner + i ? kept : 0;
            });
        }
    }
    return length;
}

// Calls `use(tile)` in all lanes of a warp together, so the last tiles may lie past the end.
template <class Use>
DEVICE void for_tiles(uint32_t start, uint32_t end, Use use) {
#pragma unroll 1
    for (uint32_t first = start; first < end; first += 32) use(first + lane());
}

// One block, whose warps take a stretch of the tiles each.
KERNEL(32 * kWarps) queue_tiles(const __grid_constant__ AttentionParams p) {
    __shared__ float shares_of_mean[kWarps];
    __shared__ uint32_t counts[kClasses][kWarps];
    const TileQueue& queue = p.queue;
    const uint32_t own = __shfl_sync(kAllLanes, warp(), 0), each = divide_up(queue.count, 32 * kWarps) * 32;
    const uint32_t start = own * each, end = min(start + each, queue.count);

    float total = 0;
    for_tiles(start, end, [&](uint32_t tile) {
        const uint32_t length = count_kept(p, min(tile, end - 1));
        if (tile < end) total += queue.lengths[tile] = length;
    });
    total = warp_sum(total);
    if (lane() == 0) shares_of_mean[own] = __fdividef(total, queue.count);
    __syncthreads();
    const float mean = warp_sum(shares_of_mean[lane()]);

    // Moves each class's next place past the warp's tiles. Only the second time does it know where to start.
    uint32_t next[kClasses] = {};
    const auto place_tiles = [&](bool writes) {
        for_tiles(start, end, [&](uint32_t tile) {
            const int found = tile < end ? class_of(queue.lengths[tile], mean) : kClasses;
            repeat<kClasses>([&](int i) {
                const uint32_t members = __ballot_sync(kAllLanes, found == i);
                if (writes && found == i) queue.tiles[next[i] + lanes_before(members)] = tile;
                next[i] += __popc(members);
            });
        });
    };
    place_tiles(false);
    if (lane() == 0) repeat<kClasses>([&](int i) { counts[i][own] = next[i]; });
    __syncthreads();
    uint32_t longer = 0;
    repeat<kClasses>([&](int i) {
        next[i] = longer + __reduce_add_sync(kAllLanes, lane() < own ? counts[i][lane()] : 0);
        longer += __reduce_add_sync(kAllLanes, counts[i][lane()]);
    });
    place_tiles(true);
}
