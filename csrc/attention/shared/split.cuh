// How a head's rows and keys are shared among blocks when every row sees every key.
#pragma once

#include "../../common/params/attention.h"
#include "../../common/tokens.cuh"
#include "../../common/warp.cuh"

// Fewer keys would not repay a block's start and its partial result.
constexpr uint32_t kLeastKeysPerPart = 512;

DEVICE uint32_t query_length(const AttentionParams& p, uint32_t batch) {
    return p.query_lengths ? p.query_lengths[batch] : p.queries;
}

DEVICE uint32_t key_length(const AttentionParams& p, uint32_t batch) {
    return p.key_lengths ? p.key_lengths[batch] : p.keys;
}

// Decided on the device, because only the device knows how many rows were chosen.
struct Split {
    uint32_t rows, tiles, parts;

    DEVICE Split(const AttentionParams& p, uint32_t batch, uint32_t head) {
        rows = p.chosen.list ? min(p.chosen.counts[batch * p.heads + head], p.queries) : query_length(p, batch);
        tiles = max(divide_up(rows, p.tile_rows), 1u);
        parts = max(min(p.partials.split_tiles / tiles, key_length(p, batch) / kLeastKeysPerPart), 1u);
    }
};

// The index of a head's first entry in an array of `each` entries a head.
DEVICE uint64_t head_start(const AttentionParams& p, uint32_t batch, uint32_t head, uint32_t each) {
    return uint64_t(batch * p.heads + head) * each;
}

// The token that the text's `index`th is.
DEVICE uint32_t text_token(const AttentionParams& p, uint32_t index) {
    return index < p.text_before ? index : p.queries - p.text_after + (index - p.text_before);
}

// Whether `token` is a query whose result is wanted.
DEVICE bool is_wanted(const AttentionParams& p, uint32_t batch, uint32_t head, uint32_t token) {
    if (token >= p.queries) return false;
    return !p.chosen.flags || p.chosen.flags[head_start(p, batch, head, p.queries) + token];
}
