// Parameters of the kernel that merges two partial results.
#pragma once

#include "tensor.h"

// `out` and `lse` hold one partial result on entry and the merged one on exit.
struct MergeParams {
    struct Tensor out, lse, other_out, other_lse;
    uint64_t rows;
    uint32_t heads, queries, head_dim;
};
