// Parameters of the attention kernels. A null pointer or a count of zero turns its feature off.
#pragma once

#include "item_tensor.h"
#include "key_mask.h"
#include "quantised.h"
#include "tensor.h"
#include "token_order.h"
#include "verdict.h"

// The logit scale's magnitude, in the forms that the softmax uses.
struct Scale {
    // Per unit of q·k, in base e and in base 2.
    float natural, log2;
    // From this q·k on, rounding its product with `log2` could alone overflow a weight, and logits are too
    // coarse to tell `log2` from the nearest power of two, whose products are exact.
    float coarse_from, coarse_log2;
    // In units of q·k: one nat, how far a score may exceed its row's reference, and the first reference.
    float nat, slack, floor;
    uint32_t negative;
};

struct BlockMask {
    // [batch, heads, query_blocks, words]
    DEVICE_PTR(const uint32_t) bits;
    uint32_t query_blocks, words, block_log2;
};

// What stands in for the blocks that the mask drops.
struct TailTerms {
    // [batch, kv_heads, centroids, head_dim]: each group's mean key, less the profile's centre, and its mean value.
    struct Tensor keys, values;
    // f32 [batch, kv_heads, centroids, 1]: added to a centroid's logit.
    struct Tensor bias;
    // [batch, kv_heads, value channel, key channel]: the covariance of values and keys within groups.
    struct Tensor covariance;
    // f32 [batch, kv_heads, value channel, 2]: a channel's first-order term is q·covariance times one, plus the other.
    struct Tensor covariance_terms;
    // [batch, heads, query_blocks, cut_words]: a bit for each block that is open. One that is not has a single
    // centroid, and those are in the rows from `first_block_centroid`.
    DEVICE_PTR(const uint32_t) cuts;
    uint32_t cut_words, first_block_centroid;
    uint32_t group_log2;
};

// Consecutive queries that attend to consecutive keys of their own and to the first `shared` shared keys.
struct ListedTile {
    uint32_t first_query, queries, first_key, keys;
    // `shared_before` of the shared keys precede the tile's own.
    uint32_t shared, shared_before;
};

// How patches and their windows divide one axis of an image.
struct PatchAxis {
    uint32_t length, window, patch, margin, offset, patches;
};

struct Patches {
    struct PatchAxis rows, columns;
    // Each patch's own text queries and keys, if it has them.
    struct ItemTensor text_q, text_k;
    // A patch's work items: `tiles` in all, of which the first `text_tiles` hold its own text queries.
    uint32_t tiles, text_tiles;
};

struct ChosenRows {
    // [batch, heads, queries]. With flags, tiles keep their usual rows and store only the chosen ones.
    DEVICE_PTR(const uint8_t) flags;
    // [batch, heads, queries] and [batch, heads]. With a list, tiles are packed with chosen rows.
    DEVICE_PTR(const uint32_t) list;
    DEVICE_PTR(const uint32_t) counts;
};

// Results over part of a row's keys, which the `join` kernel combines.
struct Partials {
    // [batch, heads, rows, head_dim] and [batch, heads, rows]
    DEVICE_PTR(float) out;
    DEVICE_PTR(float) lse;
    uint32_t rows;
    // Keys are split while the tiles, over all parts, number at most this.
    uint32_t split_tiles;
};

// The order in which thread blocks take tiles, where rows of the mask differ in length.
struct TileQueue {
    // [count] each: tiles, numbered through heads and the batch, and room for the blocks that each tile keeps.
    DEVICE_PTR(uint32_t) tiles;
    DEVICE_PTR(uint32_t) lengths;
    uint32_t count;
};

struct AttentionParams {
    struct ItemTensor q, k, v, out, lse;
    uint32_t heads, heads_per_kv, queries, keys, head_dim, text_before, text_after;
    // The thread blocks for each head, and the rows that one of them takes.
    uint32_t items, tile_rows;
    // So many of a head's items see every key, counted round from this one.
    uint32_t long_items, first_long_item;
    struct TileQueue queue;
    // [batch] each
    DEVICE_PTR(const uint32_t) query_lengths;
    DEVICE_PTR(const uint32_t) key_lengths;
    struct KeyMask key_mask;
    // [batch, kv_heads] of `Profile`, with a tail or in 8 bits.
    DEVICE_PTR(const float) profiles;
    // [batch], if each item has its own precision. Both loops are then launched, and each takes its items.
    DEVICE_PTR(const struct Verdict) verdicts;
    // The operands in 8 bits: of the layer, and of the patches' own text.
    struct Quantised quantised, quantised_text;
    // The type of the output, which is all that the integer loop sees of it.
    uint32_t is_bf16;
    struct Scale scale;
    struct TokenOrder query_order, key_order;
    struct BlockMask mask;
    struct TailTerms tail;
    // The first work items of a head; patches follow them.
    DEVICE_PTR(const struct ListedTile) listed;
    uint32_t listed_count;
    // Ascending tokens that tiles and patches see beside their own: text and reference frames.
    DEVICE_PTR(const uint32_t) shared_keys;
    // The same tokens as a bit each.
    DEVICE_PTR(const uint64_t) shared_bits;
    struct Patches patches;
    struct ChosenRows chosen;
    struct Partials partials;
};
