// An order of tokens.
#pragma once

#include "scalars.h"

// A table from slot to token for each batch item and head, or null. Strides are in entries, and may be 0.
struct TokenOrder {
    DEVICE_PTR(const uint32_t) tokens;
    uint64_t batch_stride, head_stride;
};
