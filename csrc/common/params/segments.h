// Parameters of the kernel that reads the limits of packed sequences.
#pragma once

#include "select.h"
#include "tensor.h"

// The caller's limits of the queries or of the keys.
struct Limits {
    // [segments + 1]
    DEVICE_PTR(const int32_t) entries;
    // The tokens that there are, and the most that one segment may have.
    uint32_t total, longest;
};

// The first bad limit, for the host to word.
struct LimitFault {
    // 0 until there is a fault. Then 1 for queries, 2 for keys, and 3 for lengths that differ from the routing's.
    uint32_t kind, index;
    int32_t value, previous;
    uint32_t total, longest;
};

// As `Runs` in src/causal.rs: `count` for each batch item, of which the first ends at that query.
struct CausalRuns {
    uint32_t len, first_end, count;
};

struct SegmentParams {
    struct Limits queries, keys;
    // Unless their length is 0, these are the segments, and the limits have no entries.
    struct CausalRuns runs;
    uint32_t segments, block;
    // In bytes: of q, the output and lse, and then of k, v, the key mask and the key bias.
    uint32_t token_strides[7];
    uint64_t batch_strides[7];
    // [7, segments], in that order: what `ItemTensor` takes.
    DEVICE_PTR(uint64_t) offsets;
    // [2, segments] each: the lengths of queries and then of keys, for this call and as the routing has them.
    DEVICE_PTR(uint32_t) lengths;
    DEVICE_PTR(uint32_t) routed_lengths;
    // Whether the two must be equal, and whether the second are written.
    uint32_t reuses_routing, routes;
    // [segments]
    DEVICE_PTR(struct BlockSpan) key_spans;
    DEVICE_PTR(struct LimitFault) fault;
    // Null while routing.
    struct Tensor out, lse;
    uint32_t heads, head_dim;
};
