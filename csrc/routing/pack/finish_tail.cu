// What a tail needs after the whole pass: the first-order matrix and, in 8 bits, the centroids as tiles.
// ptx: ELEMENT=f16,bf16 WIDTH=64,128,256

#include "moment.cuh"
#include "quantise.cuh"

// One channel of the values in H over the number of keys, times that channel's gain. `head` counts through the batch.
DEVICE Channels sum_moments(const PackParams& p, uint32_t head, uint32_t channel) {
    const uint32_t dim = p.layer.head_dim, length = key_length(p.layer, head / p.layer.kv_heads);
    const uint64_t first = uint64_t(head) * p.key_parts;
    // The parts are added in a fixed order.
    Channels sum = {};
    uint32_t count = 0;
    constexpr int kAtOnce = 12;
    const uint32_t each = part_length(length), parts = divide_up(length, each);
#pragma unroll 1
    for (uint32_t done = 0; done < parts; done += kAtOnce) {
        Packed added[kAtOnce];
        uint32_t counts[kAtOnce][1];
        repeat<kAtOnce>([&](int i) {
            const uint64_t part = first + done + i;
            const uint32_t* row = p.summary.moments + (part * dim + channel) * dim / 2;
            load_or_zero(added[i].pairs, row + lane() * kPairs, done + i < parts && channel < dim && first_channel() < dim);
            load_or_zero(counts[i], p.summary.key_counts + part * kWarps + lane(), done + i < parts && lane() < kWarps);
        });
        repeat<kAtOnce>([&](int part) {
            count += counts[part][0];
            repeat<kHeld>([&](int i) { sum.at[i] += added[part].at(i); });
        });
    }
    const float share = __fdividef(each, max(__reduce_add_sync(kAllLanes, count), 1u));
    const Channels gains = Channels::load(Profile::of(p.profiles, head).key_gain);
    return Channels::of([&](int i) { return sum.at[i] * share / gains.at[i]; });
}

// A warp takes a channel of the values. In 8 bits it stands in for the key in `slot`.
DEVICE void finish_matrix(const PackParams& p, uint32_t head, uint32_t slot) {
    const Profile& profile = Profile::of(p.profiles, head);
    const uint32_t dim = p.layer.head_dim, channel = slot / 16 * 16 + Tile::Keys::row_of(slot % 16);
    const Channels row = sum_moments(p, head, channel), mean_query = Channels::load(profile.query_mean);
    const auto at_anchor = [&](const Channels& row) { return p.layer.scale * warp_sum(mean_query.dot(row)); };

    if (kQuantises && p.quantised.tiles) {
        // The loop has queries less their mean, as a tilted tail needs them, and its scales are in base 2.
        Tile::Keys& keys = tile_of(p.quantised, head, p.quantised.first_matrix_tile + slot / Tile::kSlots)->keys[slot / 16 % 4];
        const Channels balance = Channels::load(profile.balance);
        Channels balanced = Channels::of([&](int i) { return row.at[i] * reciprocal(balance.at[i]); });
        const float unit = quantise_row<32>(balanced.at), shift = at_anchor(row);
        const uint32_t bytes = low_bytes(balanced.at[0], balanced.at[1], balanced.at[2 % kHeld], balanced.at[3 % kHeld]);
        char* to = keys.at(slot % 16, first_channel());
        if (kHeld == 2) *reinterpret_cast<uint16_t*>(to) = bytes;
        if (kHeld == 4) *reinterpret_cast<uint32_t*>(to) = bytes;
        if (lane() == 0) keys.scales[slot % 16] = unit * kLn2, keys.biases[slot % 16] = p.summary.tilted ? 0 : shift;
    }
    if (channel >= dim) return;
    // The row is scaled to a peak of 1, so that f16 loses neither large entries nor small ones.
    uint32_t bits = 0;
    repeat<kHeld>([&](int i) { bits = max(bits, magnitude_bits(row.at[i])); });
    const float peak = warp_peak(bits), gain = peak > 1e-30f ? __fdividef(1, peak) : 0, unit = peak / profile.value_gain[channel];
    const Packed rounded = Channels::of([&](int i) { return row.at[i] * gain; }).rounded();
    const float shift = at_anchor(Channels::of([&](int i) { return rounded.at(i); }));
    const uint64_t index = uint64_t(head) * dim + channel;
    rounded.store(p.summary.covariance + index * dim / 2, dim);
    // The loop has negated the queries if the scale is negative.
    const float2 terms = {unit * fabsf(p.layer.scale), p.summary.tilted ? -unit * shift : 0};
    if (lane() == 0) reinterpret_cast<float2*>(p.summary.covariance_terms)[index] = terms;
}

// The whole block takes 16 centroids a warp. Their keys are centred already.
DEVICE void quantise_centroids(const PackParams& p, uint32_t head, uint32_t first, Exchange& exchange) {
    const Layer& layer = p.layer;
    const uint32_t dim = layer.head_dim, own = first + own_row(), index = first / Tile::kSlots;
    const uint32_t length = key_length(layer, head / layer.kv_heads), first_of_blocks = p.summary.first_block_centroid;
    // Where the centroids of this kind end.
    const uint32_t end = first_of_blocks && first >= first_of_blocks ? first_of_blocks + divide_up(length, 64) : divide_up(length, p.summary.group);
    const uint64_t start = uint64_t(head) * p.summary.centroids;
    const float bias = own < end ? p.summary.bias[start + own] : minus_infinity();
    const uint32_t live = __ballot_sync(kAllLanes, bias != minus_infinity()) & 0xffff;
    const auto rows_of = [&](const uint32_t* all) { return RowSource{reinterpret_cast<const char*>(all + start * dim / 2), 2 * dim, own, live}; };
    Tile* tile = index * Tile::kSlots < end ? tile_of(p.quantised, head, p.quantised.first_centroid_tile + index) : nullptr;
    quantise_tile<false>(p, rows_of(p.summary.keys), rows_of(p.summary.values), bias, Profile::of(p.profiles, head), exchange, tile);
}

// The grid is [heads, blocks]. Centroids take a head's first blocks, being slower, and any first-order matrix the others.
KERNEL(kThreads, 2) finish_tail(const __grid_constant__ PackParams p) {
    __shared__ Exchange exchange;
    const uint32_t centroid_blocks = gridDim.y - (p.summary.moments ? kWidth / kWarps : 0), own = uniform_warp();
    if (blockIdx.y >= centroid_blocks) {
        finish_matrix(p, blockIdx.x, (blockIdx.y - centroid_blocks) * kWarps + own);
    } else if constexpr (kQuantises) {
        quantise_centroids(p, blockIdx.x, blockIdx.y * kBlockSlots + own * 16, exchange);
    }
}
