// Parameters of the kernels by which `auto` ranks blocks, measures errors and chooses.
#pragma once

#include "pack.h"
#include "verdict.h"

// The ranks that a pair of blocks can have.
#define AUTO_RANKS 2048
// The queries of a strip, which one thread block ranks.
#define AUTO_STRIP_SLOTS 1024
// The blocks under a node of 1,024 slots, whose leaves' centroids fill a tile.
#define AUTO_NODE_BLOCKS 16
// A warp takes so many probes, and so many channels at a time.
#define AUTO_PROBE_ROWS 16
#define AUTO_SLAB 64
// The warps in a block of the kernel `probe`.
#define AUTO_PROBE_WARPS 4
// The size of a `Partial`.
#define AUTO_PARTIAL_BYTES 144
// What `Norms` holds for a probe besides its errors.
#define AUTO_PROBE_TERMS 3
// No probe from an end lies further from it.
#define AUTO_END_TOKENS 1024

// Heads are query heads, counted through the batch.
struct AutoParams {
    // As the pass over q, k and v had them.
    struct PackParams pack;
    // [heads, query blocks, key blocks rounded up to 16]: the rank of the error of a block's four centroids, and in bf16
    // the error that one centroid in their place would add.
    DEVICE_PTR(uint16_t) ranks;
    DEVICE_PTR(uint16_t) closing_errors;
    // [batch, ranks] and [heads, strips, ranks]: the pairs of blocks without text that have each rank.
    DEVICE_PTR(uint32_t) histograms;
    DEVICE_PTR(uint32_t) strip_histograms;
    // [batch, rungs]: the lowest rank that each rung keeps.
    DEVICE_PTR(uint32_t) lowest_ranks;
    // [batch]: what `kept_age` gave before the verdicts were written.
    DEVICE_PTR(uint32_t) kept_ages;
    // [heads, 2, AUTO_END_TOKENS]: the slots of the queries nearest to the start, and to the end.
    DEVICE_PTR(uint32_t) end_slots;
    // The probes' first-order terms, and their outputs over each rung's tail.
    struct Probes tails;
    // [batch] of `Norms`
    DEVICE_PTR(float) errors;

    // The routing.
    DEVICE_PTR(uint32_t) mask;
    DEVICE_PTR(uint32_t) cuts;
    DEVICE_PTR(struct Verdict) verdicts;
    uint32_t mask_words, cut_words;
    // Null, unless `keep_every_block` is to write orders that move nothing.
    DEVICE_PTR(uint32_t) query_order;
    DEVICE_PTR(uint32_t) key_order;

    // Ranks are for blocks of 64 or 128 queries. The mask has a row for every 64 either way.
    uint32_t query_block_log2;
    // The share of exact blocks or, if that is 0, the budget, of which rounding the output takes a part.
    double density;
    float max_error, rounding_error;
    uint32_t allows_full, allows_int8;
    // The time of a row of the loop in 8 bits, over that of one at full precision.
    float int8_cost;
    // Whether the routing holds an earlier call's blocks, which are to be measured and kept.
    uint32_t checks_routing;
};
