// Parameters of the pass over q, k and v. A null pointer turns its part of the work off.
#pragma once

#include "layer.h"
#include "quantised.h"
#include "token_order.h"

// What blocks are scored from: a row for each run of slots, as bf16 high parts followed by any bf16 low parts. For `auto`,
// the rows of keys are those of `Summary`.
struct Pooled {
    // [batch, heads or kv_heads, rows, parts, head_dim]
    DEVICE_PTR(uint32_t) queries;
    DEVICE_PTR(uint32_t) keys;
    // [batch, kv_heads, rows]: added to a mean key's logit.
    DEVICE_PTR(float) bias;
    // If not null, [batch, kv_heads, rows]: what turns a centroid's share of the softmax into the error that it adds. The bias
    // is then left as it is.
    DEVICE_PTR(float) spreads;
    // For `auto`, [batch, heads, alignments, slots]: each query's logit for its own key, less the centre, or −∞ if there is
    // none. [batch, kv_heads, tokens]: the slot of each key that is not padding.
    DEVICE_PTR(float) own_logits;
    DEVICE_PTR(uint32_t) key_slots;
    uint32_t run, parts;
    // Whether the keys' rows are tilted centroids, whose bias turns their mass into the error that they would make.
    uint32_t weighs_error;
    // 1 if own keys are counted from the start, and 2 if also from the end.
    uint32_t alignments;
    // Whether a leaf with an outsized key or value gets the largest spread.
    uint32_t marks_outsized;
};

// What a tail is made of. Heads are key heads, counted through the batch.
struct Summary {
    // [heads, centroids, head_dim] of the element type, and [heads, centroids]
    DEVICE_PTR(uint32_t) keys;
    DEVICE_PTR(uint32_t) values;
    DEVICE_PTR(float) bias;
    // [heads, parts, head_dim, head_dim] of the element type, and [heads, parts, 8]: each part's first moment, and its
    // warps' live keys.
    DEVICE_PTR(uint32_t) moments;
    DEVICE_PTR(uint32_t) key_counts;
    // As in `TailTerms`.
    DEVICE_PTR(uint32_t) covariance;
    DEVICE_PTR(float) covariance_terms;
    uint32_t group, tilted;
    // The groups' centroids come first. If `auto` may close nodes, those of whole blocks start at a multiple of 64; otherwise
    // that is 0.
    uint32_t centroids, first_block_centroid;
};

// Outputs of the sampled queries of `auto`. The pass leaves a record for each block of keys, and then any in 8 bits.
struct Probes {
    // [batch, heads, count, records, slabs] of `Partial`
    DEVICE_PTR(char) partials;
    // The count is a multiple of 16.
    uint32_t count, records;
    // The first `even` are spread over the slots. The others come from the first `near_zones` zones at each end.
    uint32_t even, near_zones;
};

struct PackParams {
    struct Layer layer;
    struct TokenOrder query_order, key_order;
    // [batch, kv_heads] of `Profile`
    DEVICE_PTR(const float) profiles;
    struct Pooled pooled;
    struct Summary summary;
    struct Quantised quantised;
    struct Probes probes;
    // The slots of a head, and the thread blocks that share them.
    uint32_t query_slots, key_slots, query_parts, key_parts;
    // If not 0, q and k are the patches' own text, and each patch's keys start at a multiple of this many slots.
    uint32_t slots_per_patch;
};
