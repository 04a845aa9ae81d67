// A strided tensor, as every kernel takes it.
#pragma once

#include "scalars.h"

// [batch, heads, tokens, channels] with adjacent channels. Strides are in bytes.
struct Tensor {
    DEVICE_PTR(char) data;
    uint64_t batch_stride;
    uint64_t head_stride;
    uint32_t token_stride;
};
