// Parameters of the kernels by which `auto` ranks blocks, measures errors and chooses.
#pragma once

#include "pack.h"
#include "verdict.h"

// Heads are query heads, counted through the batch. A strip is 1,024 queries.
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
    // The share of exact blocks or, if that is 0, the error that is left once the output has been rounded.
    double density;
    float max_error;
    uint32_t allows_full, allows_int8;
};
