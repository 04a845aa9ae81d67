// A tensor whose batch items need not be evenly spaced.
#pragma once

#include "scalars.h"

// As `Tensor`. For packed sequences, `offsets` has the byte at which each item starts, in place of the batch stride.
struct ItemTensor {
    DEVICE_PTR(char) data;
    DEVICE_PTR(const uint64_t) offsets;
    uint64_t batch_stride;
    uint64_t head_stride;
    uint32_t token_stride;
};
