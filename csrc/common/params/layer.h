// The inputs of one call, as the routing kernels read them.
#pragma once

#include "item_tensor.h"
#include "key_mask.h"

struct Layer {
    struct ItemTensor q, k, v;
    // One per batch item, or null if all have every query, or every key. Either length may be 0.
    DEVICE_PTR(const uint32_t) query_lengths;
    DEVICE_PTR(const uint32_t) key_lengths;
    struct KeyMask key_mask;
    uint32_t batch, heads, kv_heads, queries, keys, head_dim, text_before, text_after;
    float scale;
};
