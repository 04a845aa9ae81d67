// Describes each token by its logits against 64 probes, as bytes. src/methods/cluster.rs gives the steps.
// Both factors are small integers, so tensor cores sum them exactly and the bytes equal the CPU's.
// ptx: ELEMENT=f16,bf16

#include "../attention/shared/tile.cuh"
#include "cluster.cuh"

constexpr uint32_t kWarps = kThreads / 32;
constexpr float kTokenDeviation = 32, kTokenLimit = 255, kProbeLimit = 127;
constexpr float kFeatureDeviation = 24, kFeatureLimit = 127;

// The nearest integer within ±limit. NaN gives -limit.
DEVICE float quantise(float value, float limit) { return rintf(fminf(fmaxf(value, -limit), limit)); }

DEVICE float gain_for(float target, float size) { return size > 0 ? __fdiv_rn(target, size) : 0; }

// The logits of 16 tokens against a sequence's probes, spread over a warp.
struct Logits {
    float* centres;
    float* gains;
    uint16_t* probes;
    uint32_t head_dim;
    Accumulator<1, kFeatures> sums;

    DEVICE Logits(const ClusterParams& p, const Sequence& sequence)
        : centres(p.channels + uint64_t(sequence.index) * 2 * p.head_dim),
          gains(centres + p.head_dim),
          probes(p.probes + uint64_t(sequence.index) * kFeatures * p.head_dim),
          head_dim(p.head_dim),
          sums{} {}

    DEVICE uint32_t quantise_pair(uint32_t pair, uint32_t channel) const {
        const float2 values = ELEMENT::unpack(pair);
        const float2 centre = *reinterpret_cast<const float2*>(centres + channel);
        const float2 gain = *reinterpret_cast<const float2*>(gains + channel);
        return f16::pack(quantise((values.x - centre.x) * gain.x, kTokenLimit),
                         quantise((values.y - centre.y) * gain.y, kTokenLimit));
    }

    DEVICE uint4 load_token(const uint16_t* row, uint32_t channel) const {
        if (channel >= head_dim) return {};
        const uint4 raw = *reinterpret_cast<const uint4*>(row + channel);
        return {quantise_pair(raw.x, channel), quantise_pair(raw.y, channel + 2),
                quantise_pair(raw.z, channel + 4), quantise_pair(raw.w, channel + 6)};
    }

    // A dot product may take its channels in any order, so a lane loads eight adjacent ones of both factors.
    DEVICE void compute(const uint16_t* upper_row, const uint16_t* lower_row) {
#pragma unroll 1
        for (uint32_t first = 0; first < head_dim; first += 32) {
            const uint32_t channel = first + lane() % 4 * 8;
            const uint4 upper = load_token(upper_row, channel), lower = load_token(lower_row, channel);
            const Fragment front{{upper.x, lower.x, upper.y, lower.y}}, back{{upper.z, lower.z, upper.w, lower.w}};
#pragma unroll
            for (uint32_t tile = 0; tile < kFeatures / 8; ++tile) {
                const uint16_t* row = probes + (tile * 8 + lane() / 4) * head_dim;
                const uint4 probe = channel < head_dim ? *reinterpret_cast<const uint4*>(row + channel) : uint4{};
                const uint32_t pairs[4] = {probe.x, probe.y, probe.z, probe.w};
                mma(f16{}, sums.at[0][tile], front, pairs);
                mma(f16{}, sums.at[0][tile], back, pairs + 2);
            }
        }
    }
};

// The row of its warp's 16 that a lane holds first. It also holds the one 8 further.
DEVICE uint32_t upper_row() { return warp() * 16 + lane() / 4; }

DEVICE const uint16_t* token_row(const ClusterParams& p, const Sequence& sequence, uint32_t token) {
    return sequence.is_keys ? row_of<uint16_t>(p.k, sequence.batch, sequence.head, token)
                            : row_of<uint16_t>(p.q, sequence.batch, sequence.head, token);
}

// A block takes a sequence: its channels' centres and gains, its probes, and the gain of its features.
KERNEL(kThreads) cluster_calibrate(const ClusterParams p) {
    __shared__ float deviations[kMaxHeadDim], probe_centres[kMaxHeadDim];
    __shared__ uint32_t warp_peaks[kWarps], warp_sizes[kWarps];
    const Sequence sequence(p, blockIdx.x);
    if (sequence.body.size() == 0) return;
    Logits logits(p, sequence);

    const uint32_t batch = sequence.batch, head = sequence.head, group = p.heads / p.kv_heads;
    const Tensor own_tensor = sequence.is_keys ? p.k : p.q, other_tensor = sequence.is_keys ? p.q : p.k;
    const Span keys = key_body(p, batch), queries = sampled_queries(query_body(p), keys, p.queries == p.keys);
    __shared__ Sample<ELEMENT> own, other;
    own.draw(own_tensor, batch, head, 1, sequence.is_keys ? keys : queries, p.head_dim);
    other.draw(other_tensor, batch, sequence.is_keys ? head * group : head / group, sequence.is_keys ? group : 1,
               sequence.is_keys ? queries : keys, p.head_dim);
    const auto probe = [&](uint32_t index, uint32_t channel) {
        return (other.at(index, channel) - probe_centres[channel]) * deviations[channel];
    };

    float peak = 0;
#pragma unroll 1
    for (uint32_t channel = threadIdx.x; channel < p.head_dim; channel += kThreads) {
        const float centre = own.mean(channel);
        deviations[channel] = own.mean_about(channel, centre, [](float offset) { return fabsf(offset); });
        probe_centres[channel] = sequence.is_keys && p.keep_mean_query ? 0 : other.mean(channel);
        logits.centres[channel] = centre;
        logits.gains[channel] = gain_for(kTokenDeviation, deviations[channel]);
#pragma unroll 4
        for (uint32_t index = 0; index < kFeatures; ++index) peak = fmaxf(peak, fabsf(probe(index, channel)));
    }
    // Floats that are not negative are ordered as their bits are.
    const uint32_t warp_peak = __reduce_max_sync(kAllLanes, __float_as_uint(peak));
    if (lane() == 0) warp_peaks[warp()] = warp_peak;
    __syncthreads();
    for (uint32_t bits : warp_peaks) peak = fmaxf(peak, __uint_as_float(bits));

    const float probe_gain = gain_for(kProbeLimit, peak);
#pragma unroll 4
    for (uint32_t at = threadIdx.x; at < kFeatures * p.head_dim; at += kThreads) {
        const float value = probe(at / p.head_dim, at % p.head_dim) * probe_gain;
        logits.probes[at] = uint16_t(f16::pack(quantise(value, kProbeLimit), 0));
    }
    __syncthreads();

    logits.compute(own.rows[upper_row()], own.rows[upper_row() + 8]);
    uint32_t size = 0;
    logits.sums.for_each([&](float logit, int, int, int, int) { size += uint32_t(fabsf(logit)) / 16; });
    size = __reduce_add_sync(kAllLanes, size);
    if (lane() == 0) warp_sizes[warp()] = size;
    __syncthreads();
    if (threadIdx.x != 0) return;
    for (uint32_t other = 1; other < kWarps; ++other) size += warp_sizes[other];
    p.feature_gains[sequence.index] = gain_for(kFeatureDeviation * kSampledTokens * kFeatures / 16, float(size));
}

// A block takes 64 tokens of a sequence, writes their features and puts each in its own slot.
KERNEL(kThreads) cluster_features(const ClusterParams p) {
    const Sequence sequence(p, blockIdx.x / p.parts);
    const Span body = sequence.body;
    const uint32_t first = blockIdx.x % p.parts * 16 * kWarps;
    if (threadIdx.x < 16 * kWarps && first + threadIdx.x < sequence.tokens) {
        sequence.order[first + threadIdx.x] = first + threadIdx.x;
    }
    if (first >= body.size()) return;

    const uint32_t upper = body.start + first + upper_row();
    Logits logits(p, sequence);
    logits.compute(token_row(p, sequence, min(upper, body.end - 1)),
                   token_row(p, sequence, min(upper + 8, body.end - 1)));

    // Nothing depends on which feature is which, so a lane's 16 go side by side.
    const float gain = p.feature_gains[sequence.index];
#pragma unroll
    for (uint32_t half = 0; half < 2; ++half) {
        uint32_t words[4] = {};
#pragma unroll
        for (uint32_t at = 0; at < 16; ++at) {
            const float feature = quantise(logits.sums.at[0][at / 2][half][at % 2] * gain, kFeatureLimit);
            words[at / 4] |= (uint32_t(int32_t(feature)) & 0xff) << at % 4 * 8;
        }
        const uint32_t token = upper + 8 * half;
        if (token < body.end) sequence.quarter(token, threadIdx.x % 4) = {words[0], words[1], words[2], words[3]};
    }
}
