// The parts of a layer's sequences, and the fixed places at which they are sampled.
#pragma once

#include "../common/params/layer.h"
#include "../common/tokens.cuh"
#include "../common/warp.cuh"

constexpr uint32_t kSampledTokens = 64;
// The ranks that `auto` gives to pairs of blocks. The host has the same number.
constexpr uint32_t kRanks = 2048;

struct Span {
    uint32_t start, end;

    DEVICE uint32_t size() const { return end - start; }
};

DEVICE uint32_t query_length(const Layer& layer, uint32_t batch) {
    return layer.query_lengths ? layer.query_lengths[batch] : layer.queries;
}

DEVICE uint32_t key_length(const Layer& layer, uint32_t batch) {
    return layer.key_lengths ? layer.key_lengths[batch] : layer.keys;
}

// As many queries as keys are taken to be the same tokens.
DEVICE bool is_self_attention(const Layer& layer, uint32_t batch) {
    return layer.query_lengths ? layer.query_lengths[batch] == layer.key_lengths[batch] : layer.queries == layer.keys;
}

// The tokens that are neither text nor past the item's length.
DEVICE Span query_body(const Layer& layer, uint32_t batch) { return {layer.text_before, query_length(layer, batch) - layer.text_after}; }

DEVICE Span key_body(const Layer& layer, uint32_t batch) {
    const uint32_t length = key_length(layer, batch);
    return {min(layer.text_before, length), min(layer.keys - layer.text_after, length)};
}

// One place in each of `count` equal parts of `span`, shifted by multiples of the golden ratio.
DEVICE uint32_t sampled(Span span, uint32_t count, uint32_t index) {
    const uint32_t place = index << 16 | ((index + 1) * 0x9e3779b1u) >> 16;
    return span.start + uint32_t(uint64_t(place) * span.size() / (count << 16));
}

// `warp()`, in a form that ptxas knows to be equal in all lanes. It then guards no shuffle after a branch on it.
DEVICE uint32_t uniform_warp() { return __shfl_sync(kAllLanes, warp(), 0); }
