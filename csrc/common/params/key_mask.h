// The keys that a call may use, and what is added to their logits.
#pragma once

#include "scalars.h"

// Of one batch item's biases.
struct BiasLevel {
    // The softmax ignores what all keys share, so this is taken off every bias and added to the log-sum-exp.
    float largest;
    // Whether any key that is not padding has a lower one. If not, the item is only masked.
    uint32_t varies;
};

struct KeyMask {
    // A byte for each key of each batch item, which is 0 for padding. Null if the call has neither a mask nor a bias.
    DEVICE_PTR(const uint8_t) live;
    // In keys, for `live` and `biases` alike.
    uint64_t batch_stride;
    // Both null without a bias. Otherwise each key's, less the largest, in nats, and [batch].
    DEVICE_PTR(const float) biases;
    DEVICE_PTR(const struct BiasLevel) levels;
};
