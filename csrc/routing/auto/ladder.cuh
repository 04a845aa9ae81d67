// The ranks of pairs of blocks, and the thresholds on them at which `auto` measures its error.
#pragma once

#include "../../common/params/auto.h"
#include "../layer.cuh"

constexpr uint32_t kThreads = 128, kWarps = kThreads / 32;
constexpr uint32_t kBlock = 64, kLeaf = 16, kStripBlocks = 16;

// A rank is the top of the bits of the squared error that the tail is expected to make.
// A pair with text is exact at every threshold.
constexpr uint32_t kRankShift = 20, kTextRank = 0xffff;

// Each rung keeps twice as many blocks as the one before, and the last all. Even the first keeps the worst few, where
// a huge query that no probe saw would otherwise get an error out of all proportion.
constexpr int kRungs = 8;
DEVICE float density_of(int rung) { return 1.0f / (1 << (kRungs - 1 - rung)); }

// A given density takes the place of the first rung, and then only the last is wanted beside it.
DEVICE bool is_measured(const AutoParams& p, int rung) { return p.density == 0 || rung == 0 || rung == kRungs - 1; }

// After the rungs, each of four warps leaves a record of dense attention in 8 bits. A record is a row of unnormalised
// outputs, then their total weight and the logit in base 2 that has a weight of 1.
constexpr uint32_t kRecords = kRungs + kWarps, kRecordExtras = 4;
constexpr float kNoLogit = -1e38f;

// L1 norms for one probe: of its exact output, and of its error at each rung, at full precision and in 8 bits.
struct ProbeErrors {
    float size, errors[2][kRungs];
};

// `probe` counts through the batch.
DEVICE float* record_of(const AutoParams& p, uint64_t probe, uint32_t part, uint32_t record) {
    return p.records + ((probe * p.parts + part) * kRecords + record) * (p.pack.layer.head_dim + kRecordExtras);
}

// The blocks of one sequence. Those outside `scored` hold text.
struct Blocks {
    uint32_t count;
    Span scored;

    DEVICE Blocks(uint32_t slots, Span body) : count(divide_up(slots, kBlock)) {
        const uint32_t first = divide_up(body.start, kBlock);
        scored = {first, max(body.end < slots ? body.end / kBlock : count, first)};
    }

    DEVICE bool is_scored(uint32_t block) const { return block - scored.start < scored.size(); }
};

// One query head.
struct Head {
    uint32_t index, batch, own, kv_head, length;
    Blocks queries, keys;
    uint16_t* ranks;
    // Ranks in a row.
    uint32_t pitch;

    DEVICE Head(const AutoParams& p, uint32_t index) : Head(p, p.pack.layer, index) {}

private:
    DEVICE Head(const AutoParams& p, const Layer& layer, uint32_t index)
        : index(index), batch(index / layer.heads), own(index % layer.heads), kv_head(index / (layer.heads / layer.kv_heads)),
          length(key_length(layer, batch)), queries(layer.queries, query_body(layer)), keys(length, key_body(layer, batch)),
          pitch(divide_up(layer.keys, kBlock)) {
        ranks = p.ranks + uint64_t(index) * queries.count * pitch;
    }
};

// Keeps the pairs above `rank`, and the first `ties` of those that have it.
struct Threshold {
    uint32_t rank, ties;
};

// Lives in shared memory: how many of a batch item's pairs are above each rank.
struct Tally {
    uint32_t above[kRanks], in_warp[kWarps], total;

    // For the whole block.
    DEVICE void load(const uint32_t* histogram) {
        constexpr int kHeld = kRanks / kThreads;
        const uint32_t top = kRanks - 1 - threadIdx.x * kHeld;
        uint32_t counts[kHeld], own = 0;
        repeat<kHeld>([&](int i) { own += counts[i] = histogram[top - i]; });
        uint32_t through = own;
        repeat<5>([&](int i) {
            const uint32_t earlier = __shfl_up_sync(kAllLanes, through, 1 << i);
            if (lane() >= 1u << i) through += earlier;
        });
        if (lane() == 31) in_warp[warp()] = through;
        __syncthreads();
        uint32_t sum = through - own + __reduce_add_sync(kAllLanes, lane() < warp() ? in_warp[lane()] : 0);
        repeat<kHeld>([&](int i) { above[top - i] = sum, sum += counts[i]; });
        if (threadIdx.x == kThreads - 1) total = sum;
        __syncthreads();
    }

    DEVICE Threshold for_density(double density) const {
        const uint32_t wanted = uint32_t(density * total + 1e-9);
        uint32_t rank = kRanks - 1;
        for (uint32_t step = kRanks / 2; step > 0; step /= 2) rank -= above[rank - step] <= wanted ? step : 0;
        return {rank, wanted - above[rank]};
    }
};
