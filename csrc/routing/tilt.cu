// The weights of the tilted tail, and the centroids by which its error is scored. src/methods/cluster.rs gives
// the formulas; triton/summarise.py applies the weights.
// ptx: ELEMENT=f16,bf16

#include "../common/params/tilt.h"
#include "sample.cuh"

constexpr uint32_t kWarps = 4, kThreads = 32 * kWarps;
constexpr uint32_t kMaxGroup = 128;
// A lane holds every 32nd pair of channels.
constexpr uint32_t kPairsPerLane = kMaxHeadDim / 64;
// Centroids that a block of `tilt_values` takes.
constexpr uint32_t kShiftedPerBlock = 256;
constexpr float kSpreadToBias = 0.9f, kSpreadFloor = 1e-30f;

DEVICE float warp_sum(float x) {
#pragma unroll
    for (uint32_t step = 16; step > 0; step /= 2) x += __shfl_xor_sync(kAllLanes, x, step);
    return x;
}

DEVICE float natural_log(float x) { return fast_log2(x) * kLn2; }

// One value per channel, spread over a warp, with zeros past the head dimension.
struct Channels {
    float at[2 * kPairsPerLane];

    // Calls `body(place in at, pair)` for the lane's pairs of channels.
    template <class Body>
    static DEVICE void for_pairs(uint32_t head_dim, Body body) {
#pragma unroll
        for (uint32_t place = 0; place < kPairsPerLane; ++place) {
            const uint32_t pair = place * 32 + threadIdx.x % 32;
            if (pair < head_dim / 2) body(2 * place, pair);
        }
    }

    static DEVICE Channels load(const float* from, uint32_t head_dim) {
        Channels row = {};
        for_pairs(head_dim, [&](uint32_t c, uint32_t pair) { row.at[c] = from[2 * pair], row.at[c + 1] = from[2 * pair + 1]; });
        return row;
    }

    // Calls `body(place in at, value)` for the lane's channels of a row of elements.
    template <class Body>
    static DEVICE void visit(const uint32_t* row, uint32_t head_dim, Body body) {
        for_pairs(head_dim, [&](uint32_t c, uint32_t pair) {
            const float2 values = ELEMENT::unpack(row[pair]);
            body(c, values.x);
            body(c + 1, values.y);
        });
    }
};

struct GroupMemory {
    uint32_t tokens[kMaxGroup];
    float shares[kMaxGroup];
};

// One group of keys, for one warp. It is read several times, all but the first from the cache.
struct Group {
    const TiltParams& p;
    GroupMemory& memory;
    uint32_t head, index, count;
    Channels mean_key;
    // The bias of the centroid, and the weighted and the plain mean of the keys' spreads.
    float bias, spread, plain_spread;

    DEVICE Group(const TiltParams& params, GroupMemory* memories)
        : p(params),
          memory(memories[threadIdx.x / 32]),
          head(blockIdx.x / p.parts),
          index(blockIdx.x % p.parts * kWarps + threadIdx.x / 32) {
        const uint32_t length = p.key_lengths ? p.key_lengths[head / p.kv_heads] : p.keys;
        count = min(length - min(index * p.group, length), p.group);
    }

    // Its place among the groups of all heads.
    DEVICE uint64_t row() const { return uint64_t(head) * p.groups + index; }

    template <class Body>
    DEVICE void visit(const Tensor& tensor, uint32_t member, Body body) const {
        const uint32_t token = memory.tokens[member];
        Channels::visit(row_of<uint32_t>(tensor, head / p.kv_heads, head % p.kv_heads, token), p.head_dim, body);
    }

    DEVICE void find_tokens() {
        const uint64_t order = head / p.kv_heads * p.order_batch_stride + head % p.kv_heads * p.order_head_stride;
#pragma unroll 1
        for (uint32_t member = threadIdx.x % 32; member < count; member += 32) {
            const uint32_t slot = index * p.group + member;
            memory.tokens[member] = p.key_order ? p.key_order[order + slot] : slot;
        }
        __syncwarp();
    }

    // Leaves the softmax of the anchor's logits in `shares`, and returns its entropy.
    DEVICE float weigh(const Channels& anchor) {
        // Counting from the first key keeps a large common part out of the rounding.
        Channels first = {};
        visit(p.k, 0, [&](uint32_t c, float key) { first.at[c] = key; });
        float max = 0;
#pragma unroll 2
        for (uint32_t member = 0; member < count; ++member) {
            float logit = 0;
            visit(p.k, member, [&](uint32_t c, float key) { logit += anchor.at[c] * (key - first.at[c]); });
            logit = warp_sum(logit);
            max = fmaxf(max, logit);
            if (member % 32 == threadIdx.x % 32) memory.shares[member] = logit;
        }
        float total = 0, mean_logit = 0;
#pragma unroll 1
        for (uint32_t member = threadIdx.x % 32; member < count; member += 32) {
            const float logit = memory.shares[member] - max, weight = fast_exp2(logit * kLog2E);
            memory.shares[member] = weight;
            total += weight;
            mean_logit += weight * logit;
        }
        total = warp_sum(total);
#pragma unroll 1
        for (uint32_t member = threadIdx.x % 32; member < count; member += 32) memory.shares[member] /= total;
        __syncwarp();
        return natural_log(total) - warp_sum(mean_logit) / total;
    }

    // Summing offsets from the first row makes the mean of equal rows exact, and their spread 0.
    DEVICE Channels weighted_mean(const Tensor& tensor) const {
        Channels first = {}, mean = {};
        visit(tensor, 0, [&](uint32_t c, float value) { first.at[c] = value; });
#pragma unroll 2
        for (uint32_t member = 1; member < count; ++member) {
            const float share = memory.shares[member];
            visit(tensor, member, [&](uint32_t c, float value) { mean.at[c] += share * (value - first.at[c]); });
        }
#pragma unroll
        for (uint32_t c = 0; c < 2 * kPairsPerLane; ++c) mean.at[c] += first.at[c];
        return mean;
    }

    DEVICE void summarise() {
        find_tokens();
        const float* anchors = p.anchors + uint64_t(head) * 2 * p.head_dim;
        const float entropy = weigh(Channels::load(anchors, p.head_dim));
        mean_key = weighted_mean(p.k);

        const Channels variances = Channels::load(anchors + p.head_dim, p.head_dim);
        spread = plain_spread = 0;
#pragma unroll 2
        for (uint32_t member = 0; member < count; ++member) {
            float own = 0;
            visit(p.k, member, [&](uint32_t c, float key) {
                own += variances.at[c] * ((key - mean_key.at[c]) * (key - mean_key.at[c]));
            });
            spread += memory.shares[member] * own;
            plain_spread += own;
        }
        spread = warp_sum(spread), plain_spread = warp_sum(plain_spread) / count;
        bias = entropy + kSpreadToBias * (sqrtf(1 + spread) - 1);
    }

    DEVICE float value_spread() const {
        const Channels mean = weighted_mean(p.v);
        float sum = 0;
#pragma unroll 2
        for (uint32_t member = 0; member < count; ++member) {
            visit(p.v, member, [&](uint32_t c, float value) { sum += (value - mean.at[c]) * (value - mean.at[c]); });
        }
        return warp_sum(sum) / count;
    }
};

// A block takes a head, and a thread a channel.
KERNEL(kMaxHeadDim) tilt_anchors(const TiltParams p) {
    const uint32_t head = blockIdx.x, channel = threadIdx.x;
    const uint32_t batch = head / p.kv_heads, length = p.key_lengths ? p.key_lengths[batch] : p.keys;
    const Span span = sampled_queries(body_of(p.queries, p.queries, p.text_before, p.text_after),
                                      body_of(p.keys, length, p.text_before, p.text_after), p.queries == p.keys);
    __shared__ Sample<ELEMENT> queries;
    queries.draw(p.q, batch, head % p.kv_heads * p.heads_per_kv, p.heads_per_kv, span, p.head_dim);
    if (channel >= p.head_dim) return;
    const float mean = queries.mean(channel);
    float* anchors = p.anchors + uint64_t(head) * 2 * p.head_dim;
    anchors[channel] = mean * p.scale;
    anchors[p.head_dim + channel] =
        queries.mean_about(channel, mean, [&](float offset) { return (offset * p.scale) * (offset * p.scale); });
}

// A warp takes a group, and writes its weights and the bias of its centroid.
KERNEL(kThreads) tilt_weights(const TiltParams p) {
    __shared__ GroupMemory memories[kWarps];
    Group group(p, memories);
    if (group.count == 0) return;
    group.summarise();
    float* shares = p.shares + uint64_t(group.head) * p.keys + group.index * p.group;
#pragma unroll 1
    for (uint32_t member = threadIdx.x % 32; member < group.count; member += 32) {
        shares[member] = group.memory.shares[member];
    }
    if (threadIdx.x % 32 != 0) return;
    p.bias[group.row()] = group.bias;
    p.group_weights[group.row()] = group.count / (1 + group.spread);
}

// A warp takes a group, and writes a centroid whose bias turns its mass into the error that it would make.
KERNEL(kThreads) tilt_errors(const TiltParams p) {
    __shared__ GroupMemory memories[kWarps];
    Group group(p, memories);
    if (group.index >= p.groups) return;
    float bias = minus_infinity();
    if (group.count > 0) {
        group.summarise();
        bias = group.bias + natural_log(group.plain_spread + kSpreadFloor) +
               natural_log(group.value_spread() + kSpreadFloor);
    }
    // Anything that is not finite has reached the bias. Such a centroid ranks last and spoils no other score.
    const bool finite = fabsf(bias) < -minus_infinity();
    uint32_t* means = p.means + group.row() * p.head_dim;
    Channels::for_pairs(p.head_dim, [&](uint32_t c, uint32_t pair) {
        const float2 mean = finite ? float2{group.mean_key.at[c], group.mean_key.at[c + 1]} : float2{};
        const uint32_t high = bf16::pack(mean.x, mean.y);
        means[pair] = high;
        means[p.head_dim / 2 + pair] = bf16::pack(mean.x - bf16::unpack(high).x, mean.y - bf16::unpack(high).y);
    });
    if (threadIdx.x % 32 == 0) p.bias[group.row()] = finite ? bias : minus_infinity();
}

// The attention loop adds q·H to the tail's values, where a tilted tail needs (q − anchor)·H. A block takes
// anchor·H off some of a head's centroids.
KERNEL(kThreads) tilt_values(const TiltParams p) {
    __shared__ float shift[kMaxHeadDim];
    const uint32_t head = blockIdx.x / p.parts, first = blockIdx.x % p.parts * kShiftedPerBlock;
    const uint32_t length = p.key_lengths ? p.key_lengths[head / p.kv_heads] : p.keys;
    const uint32_t groups = (length + p.group - 1) / p.group, pairs = p.head_dim / 2;
    if (first >= groups) return;

    const Channels anchor = Channels::load(p.anchors + uint64_t(head) * 2 * p.head_dim, p.head_dim);
#pragma unroll 2
    for (uint32_t channel = threadIdx.x / 32; channel < p.head_dim; channel += kWarps) {
        float sum = 0;
        Channels::visit(p.covariance + (uint64_t(head) * p.head_dim + channel) * pairs, p.head_dim,
                        [&](uint32_t c, float entry) { sum += anchor.at[c] * entry; });
        sum = warp_sum(sum);
        if (threadIdx.x % 32 == 0) shift[channel] = sum;
    }
    __syncthreads();

    uint32_t* values = p.values + (uint64_t(head) * p.groups + first) * pairs;
#pragma unroll 2
    for (uint32_t at = threadIdx.x; at < min(groups - first, kShiftedPerBlock) * pairs; at += kThreads) {
        const float2 value = ELEMENT::unpack(values[at]);
        values[at] = ELEMENT::pack(value.x - shift[at % pairs * 2], value.y - shift[at % pairs * 2 + 1]);
    }
}
