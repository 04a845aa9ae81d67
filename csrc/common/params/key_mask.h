// The keys that a call may use.
#pragma once

#include "scalars.h"

// A byte for each key of each batch item, which is 0 for padding. Null if the call has no mask.
struct KeyMask {
    DEVICE_PTR(const uint8_t) live;
    uint64_t batch_stride;
};
