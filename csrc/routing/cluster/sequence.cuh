// What the kernels that order tokens by content share.
#pragma once

#include "../../common/params/cluster.h"
#include "../layer.cuh"

constexpr uint32_t kFeatures = kSampledTokens;

// The queries of one head, or the keys of one key head.
struct Sequence {
    bool is_keys;
    uint32_t index, batch, head, tokens;
    // The slots that are ordered.
    Span body;
    uint32_t* order;
    uint4* features;
    int32_t* projections;
    uint32_t* spare;

    DEVICE Sequence(const ClusterParams& p, uint32_t sequence) : index(sequence) {
        const Layer& layer = p.layer;
        const uint32_t of_queries = layer.batch * layer.heads;
        is_keys = index >= of_queries;
        const uint32_t within = is_keys ? index - of_queries : index, heads = is_keys ? layer.kv_heads : layer.heads;
        batch = within / heads;
        head = within % heads;
        tokens = is_keys ? layer.keys : layer.queries;
        body = is_keys ? key_body(layer, batch) : query_body(layer, batch);
        order = (is_keys ? p.key_order : p.query_order) + uint64_t(within) * tokens;
        const uint64_t first = (is_keys ? uint64_t(of_queries) * layer.queries : 0) + uint64_t(within) * tokens;
        features = reinterpret_cast<uint4*>(p.features + first * kFeatures);
        projections = p.projections + first;
        spare = p.spare + first;
    }

    // Sixteen features of a token.
    DEVICE uint4& quarter(uint32_t token, uint32_t part) const { return features[uint64_t(token) * 4 + part]; }
};
