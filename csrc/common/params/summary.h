// Parameters of the kernel that sums up a routing.
#pragma once

#include "scalars.h"

// A null pointer turns its term off. The density is the product of `share`, the mask's term and the rows'.
struct SummaryParams {
    // [items, words]: the set bits are counted.
    DEVICE_PTR(const uint32_t) mask;
    uint64_t words;
    // [2, items] for packed sequences: the queries and then the keys, whose pairs of blocks divide that count.
    DEVICE_PTR(const uint32_t) lengths;
    // [items, heads]: the chosen rows, out of `queries` each.
    DEVICE_PTR(const uint32_t) row_counts;
    // One for each item, `error_stride` floats apart. Without them the error is `fixed_error`.
    DEVICE_PTR(const float) errors;
    // An item's density and then its error, `out_stride` floats after those of the item before.
    DEVICE_PTR(float) out;
    uint64_t out_stride;
    uint32_t error_stride, heads, queries, block;
    float share, fixed_error;
    // The part of an item's heads that these are, and whether earlier heads have written `out`.
    float weight;
    uint32_t adds;
};
