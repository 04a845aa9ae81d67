// Parameters of the kernels by which `auto` ranks blocks, measures errors and chooses.
#pragma once

#include "pack.h"
#include "verdict.h"

// Heads are query heads, counted through the batch. A strip is 16 blocks of queries.
struct AutoParams {
    // As the pass over q, k and v had them.
    struct PackParams pack;
    // [heads, query blocks, key blocks]
    DEVICE_PTR(uint16_t) ranks;
    // [batch, ranks] and [heads, strips, ranks]: the pairs of blocks without text that have each rank.
    DEVICE_PTR(uint32_t) histograms;
    DEVICE_PTR(uint32_t) strip_histograms;
    // [heads, probes, parts, records, head_dim + 4]: each probe's outputs over a part of the keys.
    DEVICE_PTR(float) records;
    // [heads, probes] of `ProbeErrors`
    DEVICE_PTR(float) errors;

    // The routing.
    DEVICE_PTR(uint32_t) mask;
    DEVICE_PTR(uint32_t) cuts;
    DEVICE_PTR(struct Verdict) verdicts;
    uint32_t mask_words, cut_words;
    // Null, unless `keep_every_block` is to write orders that move nothing.
    DEVICE_PTR(uint32_t) query_order;
    DEVICE_PTR(uint32_t) key_order;

    // Sampled queries in a head, a multiple of 16, and the parts into which their keys are split.
    uint32_t probes, parts;
    // The share of exact blocks or, if that is 0, the error that is left once the output has been rounded.
    double density;
    float max_error;
    uint32_t allows_full, allows_int8;
};
