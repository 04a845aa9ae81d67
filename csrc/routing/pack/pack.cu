// The one pass over q, k and v between ordering and attention. It gathers them in slot order and, as asked, pools
// them for scoring, summarises keys and values for a tail, rounds all three to bytes, and attends from `auto`'s probes.
//
// WIDTH is the head dimension rounded up.
// ptx: ELEMENT=f16,bf16 WIDTH=64,128,256

#include "../auto/probe_tile.cuh"
#include "block_centroid.cuh"
#include "moment.cuh"
#include "probe_bytes.cuh"

constexpr uint32_t kPadding = 0xffffffff;

struct Shared {
    Exchange exchange;
    Moment::Factor keys, values;
};

// Writes a pooled mean. One that is not finite becomes 0 with a bias of −∞: it ranks last and spoils no other score.
DEVICE void store_pooled(const PackParams& p, Channels mean, float bias, uint32_t* means, float* biases, uint64_t row) {
    const uint32_t dim = p.layer.head_dim;
    bool is_usable = is_finite(bias);
    repeat<kHeld>([&](int i) { is_usable &= is_finite(mean.at[i]); });
    is_usable = __all_sync(kAllLanes, is_usable);
    if (!is_usable) mean = {};
    const Packed high = mean.rounded<bf16>();
    uint32_t* to = means + row * p.pooled.parts * (dim / 2);
    high.store(to, dim);
    if (p.pooled.parts > 1) Channels::of([&](int i) { return mean.at[i] - high.at<bf16>(i); }).rounded<bf16>().store(to + dim / 2, dim);
    if (biases && lane() == 0) biases[row] = is_usable ? bias : minus_infinity();
}

// The mean of the `count` live rows in a run of slots.
DEVICE Channels plain_mean(const Rows& rows, uint32_t count, uint32_t run, Exchange& exchange) {
    Channels sum = {};
    repeat<16>([&](int row) { repeat<kHeld>([&](int i) { sum.at[i] += rows.at[row].at(i); }); });
    exchange.sum(sum.at, run / 16);
    return Channels::of([&](int i) { return sum.at[i] / max(count, 1u); });
}

// The logarithm of the mean weight that their biases give those rows. `own` is that of the lane's row, or −∞.
DEVICE float pooled_bias(float own, uint32_t count, uint32_t run, Exchange& exchange) {
    float top[1] = {own};
    repeat<4>([&](int i) { top[0] = fmaxf(top[0], __shfl_xor_sync(kAllLanes, top[0], 1 << i)); });
    exchange.max(top, run / 16);
    // Every row is in two lanes.
    float sum[1] = {warp_sum(fast_exp2((own - top[0]) * kLog2E)) / 2};
    exchange.sum(sum, run / 16);
    return top[0] + natural_log(__fdividef(sum[0], count));
}

// `head` counts through the batch, here and below.
DEVICE void pack_queries(const PackParams& p, uint32_t head, uint32_t first_slot, Exchange& exchange) {
    const Layer& layer = p.layer;
    const uint32_t batch = head / layer.heads, own = first_slot + own_row(), dim = layer.head_dim;
    const uint32_t slots = layer.query_lengths ? layer.query_lengths[batch] : p.query_slots;
    if (first_slot / kBlockSlots * kBlockSlots >= slots) return;
    const uint32_t* order = tokens_of(p.query_order, batch, head % layer.heads);
    const uint32_t live = __ballot_sync(kAllLanes, own < slots), token = order && own < slots ? order[own] : own;
    const RowSource source = {row_of<char>(layer.q, batch, head % layer.heads, 0), layer.q.token_stride, token, live};
    if (p.pooled.queries) {
        const uint32_t run = p.pooled.run, start = first_slot & ~(run - 1);
        const Channels mean = plain_mean(Rows(source, dim), min(slots - start, run), run, exchange);
        const uint64_t row = uint64_t(head) * divide_up(p.query_slots, run) + start / run;
        if (first_slot == start && start < slots) store_pooled(p, mean, 0, p.pooled.queries, nullptr, row);
    }
    const bool quantises = kQuantises && p.quantised.queries, stores = lane() < 16 && own < slots;
    if (!quantises && !p.pooled.alignments) return;

    const uint32_t kv_head = head / (layer.heads / layer.kv_heads);
    const Profile& profile = Profile::of(p.profiles, kv_head);
    const RowPair rows(source, dim);
    float offsets[2] = {};
    repeat<kPieces>([&](int piece) {
        const Piece centre = Piece::load(profile.key_centre, piece);
        repeat<16>([&](int i) { offsets[i % 2] += rows.at(i % 2, piece, i / 2) * centre.at[i / 2]; });
    });
    const float offset = of_own_row({row_sum(offsets[0]), row_sum(offsets[1])});
    // A query's own key is the one as far from the start as it is, or else from the end.
#pragma unroll 1
    for (uint32_t from_end = 0; from_end < p.pooled.alignments; ++from_end) {
        const uint32_t length = key_length(layer, batch), key = from_end ? token + length - slots : token;
        const bool has_key = own < slots && key < length && !(from_end && is_self_attention(layer, batch)) && is_live(layer.key_mask, batch, key);
        const RowPair keys({row_of<char>(layer.k, batch, kv_head % layer.kv_heads, 0), layer.k.token_stride, has_key ? key : 0, __ballot_sync(kAllLanes, has_key)}, dim);
        float logits[2] = {};
        repeat<kPieces>([&](int piece) { repeat<16>([&](int i) { logits[i % 2] += rows.at(i % 2, piece, i / 2) * keys.at(i % 2, piece, i / 2); }); });
        const float logit = of_own_row({row_sum(logits[0]), row_sum(logits[1])}), *biases = biases_of(layer.key_mask, batch);
        const float biased = layer.scale * (logit - offset) + (has_key && biases ? biases[key] : 0);
        const uint64_t row = uint64_t(head) * p.pooled.alignments + from_end;
        if (stores) p.pooled.own_logits[row * p.query_slots + own] = has_key ? fmaxf(biased, minus_infinity()) : minus_infinity();
    }
    if (!quantises) return;

    const uint64_t first = uint64_t(head) * p.quantised.queries_per_head;
    char* to[2];
    repeat<2>([&](int half) { to[half] = p.quantised.queries + (first + __shfl_sync(kAllLanes, token, row_in(half))) * kWidth; });
    const float unit = quantise_queries(rows, profile, [&](int half, int piece, uint2 bytes) {
        if (live >> row_in(half) & 1) *reinterpret_cast<uint2*>(to[half] + channel_in(piece)) = bytes;
    });
    // The offset tells the loop of a query that is not finite.
    const QueryTerms terms = {scale_of_query(layer, unit), (offset + 0 * unit) * layer.scale};
    if (stores) reinterpret_cast<QueryTerms*>(p.quantised.query_terms)[first + token] = terms;
}

// One key head's keys and values.
class KeyPass {
    const PackParams& p;
    const Layer& layer;
    Shared& shared;
    const uint32_t head, batch = head / layer.kv_heads, length = key_length(layer, batch), dim = layer.head_dim;
    const uint32_t* order = tokens_of(p.key_order, batch, head % layer.kv_heads);
    const char* first_key = row_of<char>(layer.k, batch, head % layer.kv_heads, 0);
    const char* first_value = row_of<char>(layer.v, batch, head % layer.kv_heads, 0);
    const float* biases = biases_of(layer.key_mask, batch);
    const Profile& profile = Profile::of(p.profiles, head);
    Moment moment = {shared.keys, shared.values};
    // Blocks that only sum another slab of the moment leave all else to the first.
    const bool stores = blockIdx.y == 0;
    const uint32_t own_warp = uniform_warp();
    // The spreads past which a key, and a value, is outsized.
    float outsized[2] = {};

public:
    DEVICE KeyPass(const PackParams& p, Shared& shared, uint32_t head) : p(p), layer(p.layer), shared(shared), head(head) {}

    DEVICE void run(uint32_t part) {
        const uint32_t each = p.summary.moments ? part_length(length) : kBlockSlots;
        const uint32_t end = min(part * each + each, p.slots_per_patch ? p.key_slots : length);
        if (p.pooled.marks_outsized && part * each < end) find_outsized_spreads();
        uint32_t count = 0;
#pragma unroll 1
        for (uint32_t first = part * each; first < end; first += kBlockSlots) count += take(first + own_warp * 16);
        if (p.summary.moments) {
            const uint64_t index = uint64_t(head) * p.key_parts + part;
            moment.store(p.summary.moments + index * dim * dim / 2, dim, each);
            if (stores && lane() == 0) p.summary.key_counts[index * kWarps + warp()] = count;
        }
        if (!p.probes.partials || part * each >= end) return;
        const Span blocks = {part * each / kBlock, divide_up(end, kBlock)};
        probe(blocks);
        if constexpr (kQuantises) {
            if (p.quantised.tiles) probe_tiles(blocks);
        }
    }

private:
    // From two samples of 16 tokens. The smaller spread is the one that no outsized token has raised.
    DEVICE void find_outsized_spreads() {
        const uint32_t token = token_in(sampled({0, length}, 32, 2 * own_row() + own_warp % 2));
        const uint32_t live = __ballot_sync(kAllLanes, token != kPadding) & 0xffff;
        const Rows keys({first_key, layer.k.token_stride, token, live}, dim), values({first_value, layer.v.token_stride, token, live}, dim);
        Group sample(keys, values, shared.exchange, live, __popc(live), 1);
        sample.find_means({}, {});
        const float of_values = sample.find_spreads(Channels::load(profile.query_variance));
        float negated[2] = {-sample.plain_spread, -of_values};
        // Too few live tokens say nothing, and NaN is passed over.
        repeat<2>([&](int i) { negated[i] = __popc(live) < 8 ? minus_infinity() : negated[i]; });
        shared.exchange.max(negated, 2);
        repeat<2>([&](int i) { outsized[i] = -kOutsized * kOutsized * negated[i]; });
    }

    // While the keys are still in the cache. A warp takes one block of them for 16 probes.
    DEVICE void probe(Span blocks) const {
        const uint32_t served = layer.heads / layer.kv_heads, groups = p.probes.count / kProbeRows;
#pragma unroll 1
        for (uint32_t task = blockIdx.y * kWarps + own_warp; task < blocks.size() * served * groups; task += gridDim.y * kWarps) {
            const uint32_t block = blocks.start + task / (served * groups);
            const ProbeTile<T> tile(p, p.probes, head * served + task / groups % served, task % groups);
            uint32_t tokens[2] = {token_in(block * kBlock + 2 * lane()), token_in(block * kBlock + 2 * lane() + 1)};
            const bool is_live[2] = {tokens[0] != kPadding, tokens[1] != kPadding};
            float own[2];
            repeat<2>([&](int i) { own[i] = is_live[i] ? bias_of(tokens[i]) * kLog2E : minus_infinity(); });
            if (!replace_dead_rows(tokens, is_live)) {
                tile.store_nothing(block);
                continue;
            }
            tile.attend({first_key, layer.k.token_stride, tokens}, {first_value, layer.v.token_stride, tokens}, block,
                        [&](int, int i) { return __shfl_sync(kAllLanes, own[i % 2], lane() % 4 * 8 + i / 2); });
        }
    }

    // The same in 8 bits, for a record's worth of tiles.
    DEVICE void probe_tiles(Span tiles) const {
        const uint32_t each = byte_record_slots(length) / kBlock;
        const uint32_t served = layer.heads / layer.kv_heads, groups = p.probes.count / kProbeRows;
        __syncthreads();
#pragma unroll 1
        for (uint32_t task = own_warp; task < divide_up(tiles.size(), each) * served * groups; task += kWarps) {
            const uint32_t first = tiles.start + task / (served * groups) * each;
            probe_in_bytes(p, head * served + task / groups % served, task % groups, profile, tile_of(p.quantised, head, first),
                           min(tiles.end - first, each), divide_up(layer.keys, kBlock) + first / each);
        }
    }

    DEVICE uint32_t token_in(uint32_t slot) const {
        if (p.slots_per_patch) {
            const uint32_t index = slot % p.slots_per_patch;
            if (slot >= p.key_slots || index >= layer.text_before + layer.text_after) return kPadding;
            slot = index < layer.text_before ? index : layer.keys - layer.text_after + (index - layer.text_before);
        }
        if (slot >= length) return kPadding;
        const uint32_t token = order ? order[slot] : slot;
        return is_live(layer.key_mask, batch, token) ? token : kPadding;
    }

    DEVICE float bias_of(uint32_t token) const { return biases && token != kPadding ? biases[token] : 0; }

    // Of the aligned `size` slots around the warp's: the live ones, and the token in the first of those.
    struct Members {
        uint32_t count, first;
    };

    DEVICE Members members(uint32_t first_slot, uint32_t size, uint32_t own_token) const {
        Members found = {0, kPadding};
#pragma unroll 1
        for (uint32_t done = 0; done < size; done += 32) {
            const uint32_t token = size == 16 ? own_token : token_in((first_slot & ~(size - 1)) + done + lane());
            const uint32_t live = __ballot_sync(kAllLanes, token != kPadding && lane() < size);
            const uint32_t first = __shfl_sync(kAllLanes, token, live ? __ffs(live) - 1 : 0);
            found = {found.count + __popc(live), found.count ? found.first : first};
        }
        return found;
    }

    DEVICE bool stores_row(uint32_t slot, uint32_t size) const { return stores && slot % size == 0 && slot < length; }

    // The whole block takes 16 slots a warp. Returns how many of the warp's are live.
    DEVICE uint32_t take(uint32_t first_slot) {
        const uint32_t slot = first_slot + own_row(), token = token_in(slot);
        const uint32_t live = __ballot_sync(kAllLanes, token != kPadding) & 0xffff, period = p.slots_per_patch;
        const uint32_t key_row = period ? slot / period * (layer.text_before + layer.text_after) + slot % period : token;
        if (p.pooled.key_slots && stores && lane() < 16 && token != kPadding) p.pooled.key_slots[uint64_t(head) * layer.keys + token] = slot;
        // Each job loads the rows anew, from the cache. What it derives from them then need not outlive it in registers.
        const RowSource keys = {first_key, layer.k.token_stride, key_row, live}, values = {first_value, layer.v.token_stride, token, live};

        if (p.summary.keys || (p.pooled.keys && p.pooled.weighs_error)) summarise(first_slot, token, live, Rows(keys, dim), Rows(values, dim));
        if (p.pooled.keys && !p.pooled.weighs_error) {
            const uint32_t run = p.pooled.run, count = members(first_slot, run, token).count;
            const Channels mean = plain_mean(Rows(keys, dim), count, run, shared.exchange);
            const uint64_t row = uint64_t(head) * divide_up(layer.keys, run) + first_slot / run;
            const float bias = biases ? pooled_bias(token == kPadding ? minus_infinity() : biases[token], count, run, shared.exchange) : 0;
            if (stores_row(first_slot, run)) store_pooled(p, mean, count ? bias : minus_infinity(), p.pooled.keys, p.pooled.bias, row);
        }
        if (kQuantises && p.quantised.tiles) {
            const uint32_t index = first_slot / Tile::kSlots;
            Tile* tile = index * Tile::kSlots < p.key_slots ? tile_of(p.quantised, head, index) : nullptr;
            quantise_tile<true>(p, keys, values, bias_of(token), profile, shared.exchange, tile);
        }
        return __popc(live);
    }

    DEVICE void summarise(uint32_t first_slot, uint32_t token, uint32_t live, const Rows& keys, const Rows& values) {
        const uint32_t size = p.summary.group;
        const Members found = members(first_slot, size, token);
        const auto first_row = [&](const char* first, uint32_t stride) {
            const Packed row = Packed::load(found.count ? first + uint64_t(found.first) * stride : nullptr, dim);
            return Channels::of([&](int i) { return row.at(i); });
        };
        const Channels key = first_row(first_key, layer.k.token_stride), value = first_row(first_value, layer.v.token_stride);
        const Channels mean_query = Channels::load(profile.query_mean), centre = Channels::load(profile.key_centre);
        const Channels anchor = Channels::of([&](int i) { return mean_query.at[i] * layer.scale; });

        Group group(keys, values, shared.exchange, live, found.count, size / 16);
        if (p.summary.tilted || biases) group.tilt(p.summary.tilted ? anchor : Channels{}, key, bias_of(token) - bias_of(found.first));
        if (biases) group.add_biases(bias_of(token));
        group.find_means(key, value);
        const float value_spread = p.summary.tilted ? group.find_spreads(Channels::load(profile.query_variance)) : 0;
        if (p.summary.moments) moment.add(group, profile);

        Centroid centroid = {Channels::of([&](int i) { return found.count ? group.mean_key.at[i] - centre.at[i] : 0; }), group.mean_value,
                             found.count ? group.entropy + kSpreadToBias * deviation(group.spread) : minus_infinity(),
                             found.count ? log_of_spreads(group.plain_spread, value_spread) : 0};
        if (p.pooled.marks_outsized && group.holds_more_than(outsized, value_spread, Channels::load(profile.query_variance))) {
            centroid.log_spreads = -minus_infinity();
        }
#pragma unroll 1
        for (uint32_t slots = size, start = 0;; slots = kBlock, start = p.summary.first_block_centroid) {
            if (stores_row(first_slot, slots)) store(centroid, anchor, uint64_t(head) * p.summary.centroids + start + first_slot / slots);
            if (start == p.summary.first_block_centroid) break;
            centroid = merge_leaves(centroid, group, anchor, Channels::load(profile.query_variance));
        }
    }

    DEVICE void store(const Centroid& centroid, const Channels& anchor, uint64_t row) const {
        if (p.pooled.keys && p.pooled.weighs_error) {
            store_pooled(p, centroid.key, centroid.bias + (p.pooled.spreads ? 0 : centroid.log_spreads), p.pooled.keys, p.pooled.bias, row);
            if (p.pooled.spreads && lane() == 0) p.pooled.spreads[row] = fminf(fast_exp2(centroid.log_spreads * (kLog2E / 2)), kLargestSpread);
        }
        if (!p.summary.keys) return;
        const Packed rounded = centroid.key.rounded();
        rounded.store(p.summary.keys + row * dim / 2, dim);
        centroid.value.rounded().store(p.summary.values + row * dim / 2, dim);
        // The bias makes up for the rounding as the mean query would see it.
        const float lost = warp_sum(anchor.dot(Channels::of([&](int i) { return centroid.key.at[i] - rounded.at(i); })));
        if (lane() == 0) p.summary.bias[row] = centroid.bias + lost;
    }
};

DYNAMIC_SHARED(pack, sizeof(Shared))

// The first blocks take a part of a head's keys each, and the others 128 of its queries.
KERNEL(kThreads) pack(const __grid_constant__ PackParams p) {
    extern __shared__ __align__(16) char memory[];
    Shared& shared = *reinterpret_cast<Shared*>(memory);
    const uint32_t key_blocks = p.layer.batch * p.layer.kv_heads * p.key_parts, index = blockIdx.x - key_blocks;
    if (blockIdx.x < key_blocks) {
        KeyPass(p, shared, blockIdx.x / p.key_parts).run(blockIdx.x % p.key_parts);
    } else if (blockIdx.y == 0) {
        pack_queries(p, index / p.query_parts, index % p.query_parts * kBlockSlots + uniform_warp() * 16, shared.exchange);
    }
}
