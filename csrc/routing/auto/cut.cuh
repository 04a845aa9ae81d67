// Whether a node's dropped blocks have a centroid for each leaf, or only one each.
//
// The 8-bit loop visits whole tiles of 64 centroids, each at the cost of an exact block. So a tile of leaves is worth visiting
// if it saves as much error as the last exact block does. Four nodes share a tile of blocks, which has to be paid for too.
#pragma once

#include "ladder.cuh"

// Neighbouring blocks are alike and err alike, so their errors are added, not their squares. On captures, shares of that sum
// from this to 0.7 take about equal work for an error: more suits diffuse attention, and less suits low densities.
constexpr float kCoherence = 0.5f;

struct NodeCut {
    // A bit for each block that ranks below `lowest`.
    uint32_t dropped = 0;
    bool is_closed;

    // For a whole warp. Each four lanes take the nodes that share a tile, for the queries in `slot`.
    DEVICE NodeCut(const AutoParams& p, const Head& head, uint32_t slot, uint32_t node, uint32_t lowest) {
        struct alignas(16) Sixteen {
            uint32_t pairs[kNodeBlocks / 2];

            DEVICE uint32_t operator[](int block) const { return pairs[block / 2] >> block % 2 * 16 & 0xffff; }
        };
        float added = 0;
        if (node * kNodeBlocks < head.keys.count) {
            const uint64_t first = head.row_at(slot) + node * kNodeBlocks;
            const Sixteen ranks = *reinterpret_cast<const Sixteen*>(p.ranks + first), closing = *reinterpret_cast<const Sixteen*>(p.closing_errors + first);
            repeat<kNodeBlocks>([&](int block) {
                if (ranks[block] < lowest) dropped |= 1 << block, added += __uint_as_float(closing[block] << 16);
            });
        }
        added *= kCoherence * kCoherence * added;
        const float tile_worth = squared_error_of(lowest), saved = dropped && added < tile_worth ? tile_worth - added : 0;
        is_closed = row_sum(saved) > tile_worth && saved > 0 && p.pack.summary.first_block_centroid;
    }
};
