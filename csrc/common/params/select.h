// Parameters of the kernels that write the block mask.
#pragma once

#include "tensor.h"

// The blocks of one sequence. Those outside `first_scored..end_scored` hold text, and are always kept.
struct BlockSpan {
    uint32_t count, first_scored, end_scored;
};

struct MaskTarget {
    // [batch, heads, query blocks, words]
    DEVICE_PTR(uint32_t) bits;
    // [batch]
    DEVICE_PTR(const struct BlockSpan) keys;
    // [batch], or null if every item has all its queries. Rows past an item's last keep nothing.
    DEVICE_PTR(const uint32_t) query_lengths;
    struct BlockSpan queries;
    uint32_t heads, words, block;
};

struct StoreMaskParams {
    struct MaskTarget mask;
    // u8 [batch, heads, query blocks, key blocks]. If it is null, every block is kept.
    struct Tensor given;
    uint64_t rows;
};

// Consecutive strips of scores, counted through all heads.
struct Strips {
    // [strips, bands, strip_rows, pitch] in base 2, with a row for each run of queries. Selection overwrites them.
    DEVICE_PTR(float) scores;
    uint32_t first, per_head, strip_rows, pitch;
    uint32_t query_runs, runs_per_block;
};

struct TopKParams {
    struct MaskTarget mask;
    struct Strips strips;
    // The budget: a share of the key blocks without text, or a count of all kept blocks. The other is 0.
    double density;
    uint32_t blocks;
    // Whether blocks rank by their softmax mass, summed over the runs of the query block.
    uint32_t by_mass;
};

struct TopPParams {
    struct MaskTarget mask;
    struct Strips strips;
    double top_p[2];
    uint32_t force_diagonal, force_first;
};
