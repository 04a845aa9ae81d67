// Which token is in a slot, and whether it is padding.
#pragma once

#include "kernel.cuh"
#include "params/key_mask.h"
#include "params/token_order.h"

// A head's table from slot to token, or null if slots are tokens.
DEVICE const uint32_t* tokens_of(const TokenOrder& order, uint32_t batch, uint32_t head) {
    return order.tokens ? order.tokens + batch * order.batch_stride + head * order.head_stride : nullptr;
}

DEVICE bool is_live(const KeyMask& mask, uint32_t batch, uint32_t token) {
    return !mask.live || mask.live[batch * mask.batch_stride + token];
}
