// Parameters of the kernels that choose query rows.
#pragma once

#include "tensor.h"

struct StoreRowsParams {
    // [batch, heads, 1, entries]: indices of `entry_bytes` 4 or 8, or with 1 a flag for every query.
    struct Tensor given;
    uint32_t entries, entry_bytes;
    uint32_t heads, queries;
    // [batch, heads, queries], twice, and [batch, heads]
    DEVICE_PTR(uint8_t) flags;
    DEVICE_PTR(uint32_t) list;
    DEVICE_PTR(uint32_t) counts;
    // Unless it is taken: one more than the place of a list's first bad entry, then that entry.
    DEVICE_PTR(int64_t) fault;
};

struct RowPolicyParams {
    struct Tensor q, last_queries;
    // f32 [batch, lists, 1, queries], or null to score by drift and age.
    struct Tensor given_scores;
    // [queries]
    DEVICE_PTR(const uint8_t) pinned;
    // Each [batch, lists, queries], which are `rows` in all.
    DEVICE_PTR(uint32_t) ages;
    DEVICE_PTR(uint32_t) ranks;
    DEVICE_PTR(uint8_t) flags;
    uint64_t rows;
    uint32_t lists, heads_per_list, queries, head_dim;
    uint32_t budget, max_age, first;
    float age_weight;
};
