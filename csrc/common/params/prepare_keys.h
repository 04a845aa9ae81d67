// Parameters of the kernel that turns the caller's mask and bias into a `KeyMask`.
#pragma once

#include "item_tensor.h"
#include "key_mask.h"

struct PrepareKeysParams {
    // [batch, 1, keys, 1]. Either may be null.
    struct ItemTensor given_mask, given_bias;
    // [batch], or null if every item has all its keys.
    DEVICE_PTR(const uint32_t) key_lengths;
    // [batch, keys], twice, and [batch]
    DEVICE_PTR(uint8_t) live;
    DEVICE_PTR(float) biases;
    DEVICE_PTR(struct BiasLevel) levels;
    uint32_t keys, is_bf16;
    // A key whose bias is this far below the largest is padding.
    float padding_depth;
};
