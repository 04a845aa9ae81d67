// The centroids that stand in for a tile's dropped blocks, as one list without gaps.
#pragma once

#include "work.cuh"

// In a warp, with a word of the mask in each lane. All lanes call together.
class CentroidList {
    const uint32_t first, shift, first_of_blocks;
    const Dropped own;
    // The centroids of the words before the lane's.
    uint32_t before;

    DEVICE uint32_t count_in(Dropped blocks, uint32_t among) const { return (__popc(blocks.open & among) << shift) + __popc(blocks.closed & among); }

public:
    // The list has so many centroids, for so many blocks.
    uint32_t count, blocks;

    // Takes as many words from the block `first` as fit the room, which is enough for one.
    DEVICE CentroidList(const AttentionParams& p, const Work& work, uint32_t first, uint32_t room, uint32_t lane)
        : first(first), shift(p.mask.block_log2 - p.tail.group_log2), first_of_blocks(p.tail.first_block_centroid), own(work.dropped_at(first + 32 * lane)) {
        // The last block may lack some of its groups.
        const uint32_t last = work.mask.blocks - 1 - first, lacking = (work.mask.blocks << shift) - divide_up(work.key_length, 1 << p.tail.group_log2);
        const uint32_t in_word = count_in(own, kAllLanes) - (lane == last / 32 && own.open >> last % 32 & 1 ? lacking : 0);
        const uint32_t through = running_sum(in_word, lane), words = __popc(__ballot_sync(kAllLanes, through <= room));
        before = through - in_word, count = __shfl_sync(kAllLanes, through, words - 1), blocks = 32 * words;
    }

    // Each lane may ask for another.
    DEVICE uint32_t row(uint32_t index) const {
        const uint32_t word = last_where([&](uint32_t i) { return __shfl_sync(kAllLanes, before, i) <= index; });
        const Dropped found = {__shfl_sync(kAllLanes, own.open, word), __shfl_sync(kAllLanes, own.closed, word)};
        const uint32_t rest = index - __shfl_sync(kAllLanes, before, word);
        const uint32_t bit = last_where([&](uint32_t i) { return count_in(found, (1u << i) - 1) <= rest; }), block = first + 32 * word + bit;
        return found.open >> bit & 1 ? (block << shift) + rest - count_in(found, (1u << bit) - 1) : first_of_blocks + block;
    }
};
