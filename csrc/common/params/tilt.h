// Parameters of the kernels behind the tilted tail. src/methods/cluster.rs gives its formulas.
#pragma once

#include "tensor.h"

// Heads below are key heads, counted through the batch. Each kernel reads only the results that it needs.
struct TiltParams {
    struct Tensor q, k, v;
    // Slot to token, or null. Strides are in entries.
    DEVICE_PTR(const uint32_t) key_order;
    uint64_t order_batch_stride, order_head_stride;
    // One per batch item, or null when there is no padding.
    DEVICE_PTR(const uint32_t) key_lengths;

    // [heads, 2, head_dim]: the mean and the variances of the sampled queries, times the scale.
    DEVICE_PTR(float) anchors;
    // [heads, groups]: added to a centroid's logit, by the tail or by the selection.
    DEVICE_PTR(float) bias;
    // For the selection, [heads, groups, 2, head_dim]: centroids as bf16 high parts and low parts.
    DEVICE_PTR(uint32_t) means;
    // For the tail, [heads, keys] and [heads, groups]: a slot's share of its group, and a group's weight in H.
    DEVICE_PTR(float) shares;
    DEVICE_PTR(float) group_weights;
    // For the tail, [heads, groups, head_dim] and [heads, value channel, key channel], of the element type.
    DEVICE_PTR(uint32_t) values;
    DEVICE_PTR(const uint32_t) covariance;

    uint32_t kv_heads, heads_per_kv, queries, keys, head_dim, text_before, text_after;
    // Slots per group, groups per head, and thread blocks per head in this launch.
    uint32_t group, groups, parts;
    float scale;
};
