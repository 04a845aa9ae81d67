// The logits of tokens against 64 probes. src/methods/cluster.rs gives the steps.
// Both factors are small integers, so tensor cores sum them exactly and the results equal the CPU's.
#pragma once

#include "../../common/mma.cuh"
#include "sequence.cuh"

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
        : centres(p.channels + uint64_t(sequence.index) * 2 * p.layer.head_dim),
          gains(centres + p.layer.head_dim),
          probes(p.probes + uint64_t(sequence.index) * kFeatures * p.layer.head_dim),
          head_dim(p.layer.head_dim),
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
#pragma unroll 2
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
