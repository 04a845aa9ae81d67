// Where a token lies, which one is in a slot, whether it is padding, and its bias.
#pragma once

#include "kernel.cuh"
#include "params/item_tensor.h"
#include "params/key_mask.h"
#include "params/token_order.h"

template <class T>
DEVICE T* row_of(const ItemTensor& tensor, uint32_t batch, uint32_t head, uint32_t token) {
    const uint64_t offset = (tensor.offsets ? tensor.offsets[batch] : batch * tensor.batch_stride) + head * tensor.head_stride;
    return reinterpret_cast<T*>(tensor.data + offset + uint64_t(token) * tensor.token_stride);
}

// A head's table from slot to token, or null if slots are tokens.
DEVICE const uint32_t* tokens_of(const TokenOrder& order, uint32_t batch, uint32_t head) {
    return order.tokens ? order.tokens + batch * order.batch_stride + head * order.head_stride : nullptr;
}

DEVICE bool is_live(const KeyMask& mask, uint32_t batch, uint32_t token) {
    return !mask.live || mask.live[batch * mask.batch_stride + token];
}

// A batch item's biases by token, in nats. Null unless they differ between its keys.
DEVICE const float* biases_of(const KeyMask& mask, uint32_t batch) {
    return mask.levels && mask.levels[batch].varies ? mask.biases + batch * mask.batch_stride : nullptr;
}

// What those biases lack, and with them every log-sum-exp of the item.
DEVICE float shared_bias(const KeyMask& mask, uint32_t batch) { return mask.levels ? mask.levels[batch].largest : 0; }
