// The ranks of pairs of blocks, and the thresholds on them at which `auto` measures its error.
#pragma once

#include "../../common/params/auto.h"
#include "partial.cuh"

constexpr uint32_t kStripSlots = AUTO_STRIP_SLOTS, kNodeBlocks = AUTO_NODE_BLOCKS;
static_assert(kRanks == AUTO_RANKS && kProbeRows == AUTO_PROBE_ROWS && kSlab == AUTO_SLAB && sizeof(Partial) == AUTO_PARTIAL_BYTES);

// A rank is the top of the bits of the squared error that the tail is expected to make.
// A pair is exact at every threshold if it holds text or an outsized key, or if a routing that is checked has it.
constexpr uint32_t kRankShift = 20, kTextRank = 0xffff;
DEVICE float squared_error_of(uint32_t rank) { return __uint_as_float(rank << kRankShift); }

// The share of the ranked pairs that a rung keeps. Even the first keeps the worst few, where a huge query that no probe saw would
// otherwise get an error out of all proportion. For a kept routing it adds none, and so measures that routing as it is.
DEVICE float density_of(uint32_t rung, bool is_kept) {
    constexpr float kDensities[] = AUTO_DENSITIES;
    return is_kept && rung == 0 ? 0 : entry_of(kDensities, rung);
}

// `Verdict::ordered` of a batch item whose routing is kept and checked, or else 0. `choose_blocks` overwrites what this reads.
DEVICE uint32_t kept_age(const AutoParams& p, uint32_t batch) {
    const Verdict& old = p.verdicts[batch];
    return p.checks_routing && old.sparse && old.ordered <= kMostExtensions ? old.ordered : 0;
}

// A given density takes the place of the first rung, and then only the last is wanted beside it.
DEVICE bool is_measured(const AutoParams& p, uint32_t rung) { return p.density == 0 || rung == 0 || rung == kRungs - 1; }

// Among a probe's `tails`, the first-order term has the first record. Each rung then has one for each tile of 64 centroids.
constexpr uint32_t kFirstOrderRecord = 0;
DEVICE uint32_t tail_tiles(const AutoParams& p) { return divide_up(p.pack.summary.centroids, kBlock); }
DEVICE uint32_t first_tail_record(const AutoParams& p, uint32_t rung) { return 1 + rung * tail_tiles(p); }

// For each of a batch item's probes, L1 norms: of its exact output, of its signal, and of its error at each rung in each precision.
struct Norms {
    // In `kinds`: a probe that is spread evenly. The lower bits are its zone.
    static constexpr uint32_t kEven = 0x100;
    float *sizes, *signals;
    uint32_t* kinds;
    uint32_t probes;

    DEVICE Norms(const AutoParams& p, uint32_t batch) : probes(p.pack.layer.heads * p.pack.probes.count) {
        sizes = p.errors + uint64_t(batch) * (AUTO_PROBE_TERMS + 2 * kRungs) * probes;
        signals = sizes + probes;
        kinds = reinterpret_cast<uint32_t*>(signals + probes);
    }

    DEVICE float* errors(uint32_t int8, uint32_t rung) const { return sizes + uint64_t(AUTO_PROBE_TERMS + int8 * kRungs + rung) * probes; }
};

// Where `rank_blocks` notes the slot of a query near an end. `head` counts through the batch.
DEVICE uint32_t& end_slot(const AutoParams& p, uint32_t head, const EndPlace& place) {
    return p.end_slots[(uint64_t(head) * 2 + place.is_at_end) * AUTO_END_TOKENS + place.distance];
}

DEVICE uint32_t probe_slot(const AutoParams& p, uint32_t head, uint32_t index) {
    const Probe probe(p.pack, head, index);
    return probe.is_from_ends ? end_slot(p, head, EndPlace(query_body(p.pack.layer, head / p.pack.layer.heads), probe.place)) : probe.place;
}

// The blocks of one sequence. Those outside `scored` hold text.
struct Blocks {
    uint32_t count;
    Span scored;

    DEVICE Blocks(uint32_t slots, Span body, uint32_t size_log2) {
        const auto covering = [&](uint32_t slots) { return (slots + (1 << size_log2) - 1) >> size_log2; };
        count = covering(slots);
        scored = {covering(body.start), max(body.end < slots ? body.end >> size_log2 : count, covering(body.start))};
    }

    DEVICE bool is_scored(uint32_t block) const { return block - scored.start < scored.size(); }
};

// One query head.
struct Head {
    uint32_t index, batch, own, kv_head, length, query_slots;
    Blocks queries, keys;

    DEVICE Head(const AutoParams& p, uint32_t index) : Head(p, p.pack.layer, index) {}

    // Where the ranks of the block of queries that holds a slot start.
    DEVICE uint64_t row_at(uint32_t slot) const { return (uint64_t(index) * rows + (slot >> query_block_log2)) * pitch; }

private:
    uint32_t query_block_log2, rows, pitch;

    DEVICE Head(const AutoParams& p, const Layer& layer, uint32_t index)
        : index(index), batch(index / layer.heads), own(index % layer.heads), kv_head(index / (layer.heads / layer.kv_heads)),
          length(key_length(layer, batch)), query_slots(query_length(layer, batch)), queries(query_slots, query_body(layer, batch), p.query_block_log2),
          keys(length, key_body(layer, batch), 6), query_block_log2(p.query_block_log2),
          rows((layer.queries + (1 << query_block_log2) - 1) >> query_block_log2), pitch(divide_up(layer.keys, kBlock * kNodeBlocks) * kNodeBlocks) {}
};

// Keeps the pairs above `rank`, and `wanted` of the `tied` ones that have it.
struct Threshold {
    uint32_t rank, wanted, tied;

    // Whether the tie with so many before it is kept. They are spread evenly.
    DEVICE bool keeps_tie(uint32_t earlier) const { return uint64_t(earlier + 1) * wanted % tied < wanted; }
};

// Lives in shared memory: how many of a batch item's pairs are above each rank.
template <uint32_t kThreads>
struct Tally {
    uint32_t above[kRanks], in_warp[kThreads / 32], total;

    // For the whole block.
    DEVICE void load(const uint32_t* histogram) {
        constexpr int kHeld = kRanks / kThreads;
        const uint32_t top = kRanks - 1 - threadIdx.x * kHeld;
        uint32_t counts[kHeld], own = 0;
        repeat<kHeld>([&](int i) { own += counts[i] = histogram[top - i]; });
        const uint32_t through = running_sum(own);
        if (lane() == 31) in_warp[warp()] = through;
        __syncthreads();
        uint32_t sum = through - own + __reduce_add_sync(kAllLanes, lane() < warp() ? in_warp[lane()] : 0);
        repeat<kHeld>([&](int i) { above[top - i] = sum, sum += counts[i]; });
        if (threadIdx.x == kThreads - 1) total = sum;
        __syncthreads();
    }

    DEVICE Threshold for_density(double density, bool rounds_up = false) const {
        const uint32_t wanted = uint32_t(density * total + (rounds_up ? 0.999 : 1e-9));
        uint32_t rank = kRanks - 1;
        for (uint32_t step = kRanks / 2; step > 0; step /= 2) rank -= above[rank - step] <= wanted ? step : 0;
        return {rank, wanted - above[rank], (rank ? above[rank - 1] : total) - above[rank]};
    }
};
