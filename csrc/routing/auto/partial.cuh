// The sampled queries by which `auto` measures its error, and their outputs over parts of the keys.
#pragma once

#include "../../common/mma.cuh"
#include "samples.cuh"

constexpr uint32_t kBlock = 64, kLeaf = 16;
// A warp takes so many probes, and so many channels at a time.
constexpr uint32_t kProbeRows = 16, kSlab = 64;
constexpr float kNoLogit = -1e38f;
// The spread of a leaf with an outsized key or value, or with a spread that is not finite. A share of 0 then still gives no error.
constexpr float kLargestSpread = 1e38f;

DEVICE uint32_t slabs_of(const Layer& layer) { return divide_up(layer.head_dim, kSlab); }

// A slab of one probe's normalised output over some keys. A record is a partial for each slab.
struct alignas(16) Partial {
    // In f16, and worth `unit` each. Those past the head dimension are finite if the others are.
    uint32_t pairs[kSlab / 2];
    // The keys' total weight, as a logit in base 2.
    float2 log_mass_and_unit;

    // `head` counts through the batch.
    static DEVICE Partial* first_of(const Layer& layer, const Probes& probes, uint32_t head, uint32_t probe) {
        return reinterpret_cast<Partial*>(probes.partials) + (uint64_t(head) * probes.count + probe) * probes.records * slabs_of(layer);
    }

    // For the four lanes that share a row. `value(i)` is one of the lane's 16 sums, which `mass` normalises.
    // Writes all but the pairs, and gives the lane's.
    template <class Value>
    DEVICE void start(float log_mass, float mass, Value value, uint32_t (&own)[8]) {
        float peak = 0;
        repeat<16>([&](int i) { peak = fmaxf(peak, fabsf(value(i))); });
        peak = fmaxf(row_max(peak), 1e-30f);
        const float gain = __fdividef(1, peak);
        repeat<8>([&](int i) { own[i] = f16::pack(value(2 * i) * gain, value(2 * i + 1) * gain); });
        if (lane() % 4 == 0) log_mass_and_unit = {log_mass, mass > 0 ? __fdividef(peak, mass) : 0};
    }
};

// The two of a warp's probes for which a lane has results.
struct ProbePair {
    uint32_t tokens[2];
    Partial* partials[2];

    // `head` counts through the batch.
    DEVICE ProbePair(const PackParams& p, const Probes& to, uint32_t head, uint32_t group) {
        const uint32_t* order = tokens_of(p.query_order, head / p.layer.heads, head % p.layer.heads);
        repeat<2>([&](int half) {
            const uint32_t probe = group * kProbeRows + 8 * half + lane() / 4;
            tokens[half] = Probe(p, head, probe).token(order);
            partials[half] = Partial::first_of(p.layer, to, head, probe);
        });
    }
};
