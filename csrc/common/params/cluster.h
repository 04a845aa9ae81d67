// Parameters of the kernels that order tokens by content. src/methods/cluster.rs defines the order.
#pragma once

#include "tensor.h"

// A sequence is the queries of one head or the keys of one key head. Scratch holds all sequences of queries,
// then all of keys.
struct ClusterParams {
    struct Tensor q, k;
    // Slot to token: the result.
    DEVICE_PTR(uint32_t) query_order;
    DEVICE_PTR(uint32_t) key_order;
    // One per batch item, or null when there is no padding.
    DEVICE_PTR(const uint32_t) key_lengths;

    // Per sequence: [2][head_dim] centres and gains of the channels, [64][head_dim] probes in f16, and one gain.
    DEVICE_PTR(float) channels;
    DEVICE_PTR(uint16_t) probes;
    DEVICE_PTR(float) feature_gains;
    // Per token: 64 features. Per slot: its place along its node's direction, and room to partition.
    DEVICE_PTR(int8_t) features;
    DEVICE_PTR(int32_t) projections;
    DEVICE_PTR(uint32_t) spare;

    uint32_t batch, heads, kv_heads, queries, keys, head_dim;
    uint32_t text_before, text_after, block;
    // Whether keys are told apart by the logit of the mean query too.
    uint32_t keep_mean_query;

    // Of one launch: the depth of its nodes, the thread blocks that share a sequence or a node, and whether an
    // earlier launch has filled `projections` for this depth.
    uint32_t level, parts, projected;
};
