// Samples the tokens of each head, for its `Profile` and for the calibration of its order by content.
// src/methods/cluster.rs defines the samples. Sums go in the CPU's order, because the order of the tokens hangs on them.
// ptx: ELEMENT=f16,bf16

#include "../common/profile.cuh"
#include "cluster/logits.cuh"

// A team of threads draws each of the samples of queries, keys and values.
enum Side { kQueries, kKeys, kValues, kSides };
constexpr uint32_t kTeam = 128, kThreads = kSides * kTeam;
constexpr uint32_t kNoToken = 0xffffffff;
constexpr float kOutlierFactor = 3;

// The key blocks that some query keeps, as bits. Blocks that are 32·kUsedWords apart share one.
constexpr uint32_t kUsedWords = 256;

// The slots `span` of `heads` heads, which take turns.
struct Population {
    ItemTensor tensor;
    KeyMask mask;
    uint32_t batch, first_head, heads;
    Span span;
    // Both null, unless only the slots of used blocks count.
    const uint32_t *order, *used;
    uint32_t block_log2;

    DEVICE bool has_gaps() const { return mask.live || used; }

    // The token in a slot, unless it is left out.
    DEVICE uint32_t token_in(uint32_t slot) const {
        const uint32_t block = slot >> block_log2, token = order ? order[slot] : slot;
        return (!used || used[block / 32 % kUsedWords] >> block % 32 & 1) && is_live(mask, batch, token) ? token : kNoToken;
    }

    // The token in `slots` that has `rank` others before it. If there is none, `rank` loses their number.
    DEVICE uint32_t find(Span slots, uint32_t& rank) const {
        constexpr uint32_t kAtOnce = 8;
        uint32_t found = kNoToken;
#pragma unroll 1
        for (uint32_t first = slots.start; first < slots.end && found == kNoToken; first += kAtOnce) {
            repeat<kAtOnce>([&](int i) {
                const uint32_t token = first + i < slots.end ? token_in(first + i) : kNoToken;
                if (token != kNoToken && rank-- == 0) found = token;
            });
        }
        return found;
    }
};

// Lives in shared memory. All teams call `draw` together.
struct alignas(16) Sample {
    // Null in an empty sample, all of which counts as 0.
    const uint16_t* rows[kSampledTokens];
    // Of each channel: the mean, and about it the mean distance and the mean square of the scaled distance.
    float medians[kMaxHeadDim], means[kMaxHeadDim], deviations[kMaxHeadDim], variances[kMaxHeadDim];
    float sizes[kSampledTokens], quartile;
    // What each thread has found between its place and the next.
    uint32_t found[kSampledTokens + 1];

    static DEVICE uint32_t member() { return threadIdx.x % kTeam; }

    DEVICE bool is_empty() const { return !rows[0]; }

    // What is not finite counts as 0. There is no branch here, so that many loads can be in flight.
    DEVICE float at(uint32_t index, uint32_t channel) const {
        const float value = ELEMENT::unpack(rows[index][channel]).x;
        return is_finite(value) ? value : 0;
    }

    DEVICE void draw(const Population& from, bool evenly, uint32_t dim, float scale) {
        find_rows(from, evenly);
        find_sizes(dim);
        replace_outliers();
#pragma unroll 1
        for (uint32_t channel = member(); channel < dim; channel += kTeam) measure(channel, scale);
        __syncthreads();
    }

private:
    // A place that is left out goes to the next token that is not, wrapping round. Or else, `evenly`, the places are
    // spread over the tokens that count, so that those after a long gap are not taken many times.
    DEVICE void find_rows(const Population& from, bool evenly) {
        constexpr uint32_t kLast = kSampledTokens - 1, kAll = 0xffffffff;
        const uint32_t own = member();
        const auto place = [&](uint32_t index) { return sampled(from.span, kSampledTokens, index); };
        // One more stretch lies before the first place.
        const auto stretch = [&](uint32_t index) -> Span {
            return {index > kLast ? from.span.start : place(index), index == kLast ? from.span.end : place((index + 1) % (kLast + 2))};
        };
        const bool searches = from.has_gaps(), works = own < kSampledTokens && from.span.size() > 0;
        uint32_t token = works && !searches ? place(own) : kNoToken;
        if (own <= kSampledTokens && searches) {
            uint32_t rank = evenly ? kAll : 0;
            const uint32_t first = from.find(stretch(own), rank);
            found[own] = evenly ? kAll - rank : first;
        }
        __syncthreads();
        if (works && searches && evenly) {
            uint32_t count = 0, index = 0;
#pragma unroll 5
            for (uint32_t other = 0; other <= kSampledTokens; ++other) count += found[other];
            uint32_t rank = sampled({0, count}, kSampledTokens, own);
            for (; index < kSampledTokens && rank >= found[index]; ++index) rank -= found[index];
            token = from.find(stretch(index), rank);
        } else if (works && searches) {
#pragma unroll 1
            for (uint32_t step = 0; step <= kSampledTokens && token == kNoToken; ++step) token = found[(own + step) % (kLast + 2)];
        }
        if (own < kSampledTokens) {
            rows[own] = token == kNoToken ? nullptr : row_of<uint16_t>(from.tensor, from.batch, from.first_head + own % from.heads, token);
        }
        __syncthreads();
    }

    template <uint32_t kCount>
    DEVICE float rough_median(uint32_t first, uint32_t channel) const {
        if constexpr (kCount == 1) {
            return at(first % 3 * 21 + first / 3 * 7 / 3, channel);
        } else {
            const auto third = [&](uint32_t part) { return rough_median<kCount / 3>(first + part * kCount / 3, channel); };
            const float a = third(0), b = third(1);
            return fmaxf(fminf(a, b), fminf(fmaxf(a, b), third(2)));
        }
    }

    // Two threads take a row.
    DEVICE void find_sizes(uint32_t dim) {
#pragma unroll 1
        for (uint32_t channel = member(); channel < dim; channel += kTeam) medians[channel] = is_empty() ? 0 : rough_median<27>(0, channel);
        __syncthreads();
        const uint16_t* row = rows[member() / 2];
        float size = 0;
#pragma unroll 1
        for (uint32_t slab = 0; slab < (row ? dim : 0); slab += 64) {
            // Past the end, the last channels are taken again.
            const auto first = [&](int piece) { return min(slab + 16 * piece + member() % 2 * 8, dim - 8); };
            uint4 pieces[4];
            repeat<4>([&](int piece) { pieces[piece] = *reinterpret_cast<const uint4*>(row + first(piece)); });
            repeat<4>([&](int piece) {
                const uint32_t pairs[4] = {pieces[piece].x, pieces[piece].y, pieces[piece].z, pieces[piece].w};
                repeat<8>([&](int i) {
                    const float value = i % 2 ? ELEMENT::unpack(pairs[i / 2]).y : ELEMENT::unpack(pairs[i / 2]).x;
                    size = fmaxf(size, fabsf((is_finite(value) ? value : 0) - medians[first(piece) + i]));
                });
            });
        }
        size = fmaxf(size, __shfl_xor_sync(kAllLanes, size, 1));
        if (member() % 2 == 0) sizes[member() / 2] = size;
        __syncthreads();
    }

    DEVICE void replace_outliers() {
        const uint32_t own = member() % kSampledTokens;
        const bool is_first = member() < kSampledTokens;
        uint32_t rank = 0;
#pragma unroll 16
        for (uint32_t other = 0; other < kSampledTokens; ++other) {
            rank += sizes[other] < sizes[own] || (sizes[other] == sizes[own] && other < own);
        }
        if (is_first && rank == kSampledTokens * 3 / 4 - 1) quartile = sizes[own];
        __syncthreads();
        uint32_t place = own;
        while (quartile > 0 && sizes[place] > kOutlierFactor * quartile) place = (place + 1) % kSampledTokens;
        // Only outliers are overwritten, and only the others are read.
        if (is_first && place != own) rows[own] = rows[place];
        __syncthreads();
    }

    DEVICE void measure(uint32_t channel, float scale) {
        float mean = 0, deviation = 0, variance = 0;
        if (!is_empty()) {
            float values[kSampledTokens];
            repeat<kSampledTokens>([&](int index) { mean += values[index] = at(index, channel); });
            mean = __fmul_rn(mean, 1.0f / kSampledTokens);
            repeat<kSampledTokens>([&](int index) {
                const float offset = values[index] - mean;
                deviation += fabsf(offset);
                variance += (offset * scale) * (offset * scale);
            });
        }
        means[channel] = mean;
        deviations[channel] = deviation * (1.0f / kSampledTokens);
        variances[channel] = variance * (1.0f / kSampledTokens);
    }
};

// A channel's size, but at least a share of the mean of all. One that is 0 in the sample is taken to be usual.
template <class Size>
DEVICE float floored_size(uint32_t channel, uint32_t dim, float least_share, Size size) {
    float total = 0;
    repeat<kMaxHeadDim / 32>([&](int i) { total += 32 * i + lane() < dim ? size(32 * i + lane()) : 0; });
    const float usual = warp_sum(total) / dim;
    const float floored = channel < dim && size(channel) > 0 ? fmaxf(size(channel), usual * least_share) : usual;
    return floored > 1e-30f && floored < 1e36f ? floored : 1;
}

// A thread takes a channel.
DEVICE void write_profile(const Sample (&samples)[kSides], uint32_t dim, Profile& profile) {
    const Sample &queries = samples[kQueries], &keys = samples[kKeys], &values = samples[kValues];
    const uint32_t channel = threadIdx.x;
    const float query_size = floored_size(channel, dim, 1.0f / 16, [&](uint32_t c) { return queries.deviations[c]; });
    const float key_size = floored_size(channel, dim, 1.0f / 16, [&](uint32_t c) { return keys.deviations[c]; });
    const float value_size =
        floored_size(channel, dim, 0x1p-16f, [&](uint32_t c) { return fabsf(values.means[c]) + values.deviations[c]; });
    const auto mean_of = [&](const Sample& sample) {
        return channel < dim && is_finite(sample.means[channel]) ? sample.means[channel] : 0;
    };
    const uint32_t hash = (channel + 1) * 0x9e3779b1u;
    profile.query_mean[channel] = mean_of(queries);
    profile.query_variance[channel] = channel < dim ? queries.variances[channel] : 0;
    profile.key_centre[channel] = ELEMENT::unpack(pack_saturated<ELEMENT>(mean_of(keys), 0)).x;
    profile.key_gain[channel] = 1 / key_size;
    profile.value_gain[channel] = 1 / value_size;
    profile.balance[channel] = sqrtf(key_size) * rsqrtf(query_size) * ((hash ^ hash >> 15) * 0x85ebca6bu >> 31 ? -1 : 1);
}

// Writes a sequence's centres and gains of the channels, its probes, and the gain of its features.
DEVICE void calibrate(const ClusterParams& p, const Sequence& sequence, const Sample& own, const Sample& other) {
    __shared__ uint32_t peak_bits, total_size;
    const uint32_t dim = p.layer.head_dim;
    Logits logits(p, sequence);
    if (threadIdx.x == 0) peak_bits = total_size = 0;
    if (threadIdx.x < logits.width) {
        logits.centres[threadIdx.x] = threadIdx.x < dim ? own.means[threadIdx.x] : 0;
        logits.gains[threadIdx.x] = threadIdx.x < dim ? gain_for(kTokenDeviation, own.deviations[threadIdx.x]) : 0;
    }
    __syncthreads();

    // A thread takes every third probe of every 128th channel. They wait in registers for their common gain.
    constexpr int kChannels = kMaxHeadDim / kTeam, kProbes = (kFeatures + kSides - 1) / kSides;
    const auto probe_at = [](int i) { return min(threadIdx.x / kTeam + i * kSides, kFeatures - 1); };
    float probes[kChannels][kProbes] = {}, peak = 0;
    repeat<kChannels>([&](int slab) {
        const uint32_t channel = slab * kTeam + Sample::member();
        if (channel >= dim || other.is_empty()) return;
        const float centre = sequence.is_keys && p.keep_mean_query ? 0 : other.means[channel], deviation = own.deviations[channel];
        repeat<kProbes>([&](int i) {
            probes[slab][i] = (other.at(probe_at(i), channel) - centre) * deviation;
            peak = fmaxf(peak, fabsf(probes[slab][i]));
        });
    });
    peak = warp_peak(__float_as_uint(peak));
    if (lane() == 0) atomicMax(&peak_bits, __float_as_uint(peak));
    __syncthreads();
    const float gain = gain_for(kProbeLimit, __uint_as_float(peak_bits));
    repeat<kChannels>([&](int slab) {
        const uint32_t channel = slab * kTeam + Sample::member(), first = threadIdx.x / kTeam;
        if (channel >= logits.width) return;
        uint16_t* to = &logits.probe(first, channel);
        repeat<kProbes>([&](int i) {
            const uint32_t rounded = f16::pack(quantise(probes[slab][i] * gain, kProbeLimit), 0);
            if (i + 1 < kProbes || first + i * kSides < kFeatures) to[i * kSides * 32] = uint16_t(rounded);
        });
    });
    __syncthreads();

    if (warp() < kSampledTokens / 16 && !own.is_empty()) {
        logits.compute(own.rows[warp() * 16 + lane() / 4], own.rows[warp() * 16 + lane() / 4 + 8]);
        uint32_t size = 0;
        logits.sums.for_each([&](float logit, int, int, int, int) { size += uint32_t(fabsf(logit)) / 16; });
        size = __reduce_add_sync(kAllLanes, size);
        if (lane() == 0) atomicAdd(&total_size, size);
    }
    __syncthreads();
    if (threadIdx.x != 0) return;
    p.feature_gains[sequence.index] = gain_for(kFeatureDeviation * kSampledTokens * kFeatures / 16, float(total_size));
}

// For the whole block: the union of the rows of the mask that one key head serves.
DEVICE void find_used_blocks(const SampleParams& p, uint32_t kv_head, uint32_t (&used)[kUsedWords]) {
    if (threadIdx.x < kUsedWords) used[threadIdx.x] = 0;
    __syncthreads();
    const uint32_t* words = p.block_mask + kv_head * p.mask_words_per_head;
#pragma unroll 4
    for (uint64_t index = threadIdx.x; index < p.mask_words_per_head; index += kThreads) {
        atomicOr(&used[uint32_t(index) % p.mask_words % kUsedWords], words[index]);
    }
    __syncthreads();
}

// A block takes a sequence.
KERNEL(kThreads, 1) sample(const __grid_constant__ SampleParams p) {
    __shared__ Sample samples[kSides];
    const Layer& layer = p.cluster.layer;
    const Sequence sequence(p.cluster, blockIdx.x + (p.cluster.channels ? 0 : layer.batch * layer.heads));
    const uint32_t batch = sequence.batch, group = layer.heads / layer.kv_heads, side = threadIdx.x / kTeam;
    const uint32_t kv_head = sequence.is_keys ? sequence.head : sequence.head / group;
    const bool writes_profile = sequence.is_keys && p.profiles;

    if (p.histograms && sequence.is_keys && kv_head == 0) {
        for (uint32_t rank = threadIdx.x; rank < kRanks; rank += kThreads) p.histograms[batch * kRanks + rank] = 0;
    }
    const Span keys = p.only_for_rounding ? Span{0, key_length(layer, batch)} : key_body(layer, batch);
    Population from = {side == kKeys ? layer.k : layer.v, layer.key_mask, batch, kv_head, 1, keys};
    if (p.block_mask) {
        __shared__ uint32_t used[kUsedWords];
        find_used_blocks(p, batch * layer.kv_heads + kv_head, used);
        if (side != kQueries) from.order = tokens_of(p.key_order, batch, kv_head), from.used = used, from.block_log2 = p.block_log2;
    }
    if (side == kQueries) {
        from.tensor = layer.q;
        from.first_head = sequence.is_keys ? kv_head * group : sequence.head;
        from.heads = sequence.is_keys ? group : 1;
        // The same tokens have the same padding.
        if (!is_self_attention(layer, batch)) from.mask = {};
        if (!is_self_attention(layer, batch) || keys.size() == 0) from.span = query_body(layer, batch);
    }
    if (side == kValues && !writes_profile) from.span = {};
    samples[side].draw(from, p.only_for_rounding, layer.head_dim, layer.scale);

    if (writes_profile && threadIdx.x < kMaxHeadDim) {
        write_profile(samples, layer.head_dim, reinterpret_cast<Profile*>(p.profiles)[batch * layer.kv_heads + kv_head]);
    }
    if (p.cluster.channels) {
        calibrate(p.cluster, sequence, samples[sequence.is_keys ? kKeys : kQueries], samples[sequence.is_keys ? kQueries : kKeys]);
    }
}
