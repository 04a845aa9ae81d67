// The inputs of one call, as the routing kernels read them.
#pragma once

#include "key_mask.h"
#include "tensor.h"

struct Layer {
    struct Tensor q, k, v;
    // One per batch item, or null if all have every key.
    DEVICE_PTR(const uint32_t) key_lengths;
    struct KeyMask key_mask;
    uint32_t batch, heads, kv_heads, queries, keys, head_dim, text_before, text_after;
    float scale;
};
