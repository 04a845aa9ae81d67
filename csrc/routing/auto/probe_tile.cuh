// Attention in 16 bits from a warp's probes to 64 keys. Each operand is used once, so it goes straight to registers.
//
// Products may take their rows and channels in any order. Here a lane loads 16 bytes at a time, and its results are for
// the 16 adjacent keys, or channels, from 16·(lane % 4).
#pragma once

#include "partial.cuh"

// 64 rows, of which each lane names two adjacent ones.
struct TileRows {
    const char* first;
    uint32_t stride;
    const uint32_t (&own)[2];

    // Row `start + i`, where `start` is even and may differ between lanes.
    DEVICE const char* row(uint32_t start, int i) const { return first + uint64_t(__shfl_sync(kAllLanes, own[i % 2], start / 2 + i / 2)) * stride; }
};

// Rows that are not live may hold anything, so they give their place to one that is. Returns whether there is one.
DEVICE bool replace_dead_rows(uint32_t (&rows)[2], const bool (&is_live)[2]) {
    const uint32_t after_last = __reduce_max_sync(kAllLanes, is_live[0] ? rows[0] + 1 : is_live[1] ? rows[1] + 1 : 0);
    repeat<2>([&](int i) { rows[i] = is_live[i] ? rows[i] : after_last - 1; });
    return after_last > 0;
}

template <class T>
class ProbeTile {
    const Layer& layer;
    const ProbePair probes;
    const uint32_t dim = layer.head_dim, slabs = slabs_of(layer);
    const char* queries[2];

public:
    // For each of the lane's two probes, by its 16 keys or channels.
    struct Sums : Accumulator<1, kSlab> {
        DEVICE float& operator()(int half, int i) { return at[0][i % 8][half][i / 8]; }
    };

    // `head` counts through the batch.
    DEVICE ProbeTile(const PackParams& p, const Probes& to, uint32_t head, uint32_t group) : layer(p.layer), probes(p, to, head, group) {
        repeat<2>([&](int half) { queries[half] = row_of<char>(layer.q, head / layer.heads, head % layer.heads, probes.tokens[half]); });
    }

    // Eight channels of a row, or its last eight if there are no more.
    DEVICE uint4 piece(const char* row, uint32_t channel) const { return *reinterpret_cast<const uint4*>(row + 2 * min(channel, dim - 8)); }
    DEVICE uint4 query_piece(int half, uint32_t channel) const {
        const uint4 found = piece(queries[half], channel);
        return channel < dim ? found : uint4{};
    }

    DEVICE Sums products(const TileRows& keys) const {
        const char* rows[8];
        repeat<8>([&](int i) { rows[i] = keys.row(lane() / 4 * 8, i); });
        Sums sums = {};
#pragma unroll 1
        for (uint32_t slab = 0; slab < slabs; ++slab) {
            uint4 own[2][2], others[2][8];
            repeat<2>([&](int step) {
                const uint32_t channel = slab * kSlab + step * 32 + lane() % 4 * 8;
                repeat<2>([&](int half) { own[step][half] = query_piece(half, channel); });
                repeat<8>([&](int i) { others[step][i] = piece(rows[i], channel); });
            });
            repeat<4>([&](int i) {
                const uint4 &upper = own[i / 2][0], &lower = own[i / 2][1];
                const Fragment left = i % 2 ? Fragment{{upper.z, lower.z, upper.w, lower.w}} : Fragment{{upper.x, lower.x, upper.y, lower.y}};
                repeat<8>([&](int group) { mma(T{}, sums.at[0][group], left, &others[i / 2][group].x + i % 2 * 2); });
            });
        }
        return sums;
    }

    // Writes a record. `bias(half, i)` is added to a logit in base 2.
    template <class Bias>
    DEVICE void attend(const TileRows& keys, const TileRows& values, uint32_t record, Bias bias) const {
        Sums scores = products(keys);
        float log_mass[2], mass[2] = {};
        repeat<2>([&](int half) {
            float top = kNoLogit;
            repeat<16>([&](int i) { top = fmaxf(top, scores(half, i) = fmaf(scores(half, i), layer.scale * kLog2E, bias(half, i))); });
            top = row_max(top);
            repeat<16>([&](int i) { mass[half] += scores(half, i) = fast_exp2(scores(half, i) - top); });
            mass[half] = row_sum(mass[half]);
            log_mass[half] = top + fast_log2(mass[half]);
        });
        Fragment weights[4];
        repeat<4>([&](int step) { weights[step] = scores.template rounded<T>(0, step); });
        const char* rows[16];
        repeat<16>([&](int i) { rows[i] = values.row(lane() % 4 * 16, i); });
#pragma unroll 1
        for (uint32_t slab = 0; slab < slabs; ++slab) {
            uint4 found[16];
            repeat<16>([&](int i) { found[i] = piece(rows[i], slab * kSlab + lane() / 4 * 8); });
            Sums out = {};
            repeat<32>([&](int i) {
                const int step = i / 8, channel = i % 8;
                const auto pair = [&](int key) {
                    return __byte_perm((&found[key].x)[channel / 2], (&found[key + 8].x)[channel / 2], channel % 2 ? 0x7632 : 0x5410);
                };
                const uint32_t pairs[2] = {pair(2 * step), pair(2 * step + 1)};
                mma(T{}, out.at[0][channel], weights[step], pairs);
            });
            repeat<2>([&](int half) { store(out, half, record, slab, log_mass[half], mass[half]); });
        }
    }

    DEVICE void store(Sums& sums, int half, uint32_t record, uint32_t slab, float log_mass, float mass) const {
        Partial& partial = probes.partials[half][record * slabs + slab];
        uint32_t own[8];
        partial.start(log_mass, mass, [&](int i) { return sums(half, i); }, own);
        uint4* to = reinterpret_cast<uint4*>(partial.pairs) + lane() % 4 * 2;
        to[0] = {own[0], own[1], own[2], own[3]}, to[1] = {own[4], own[5], own[6], own[7]};
    }

    // Writes the record of no keys.
    DEVICE void store_nothing(uint32_t record) const {
        Sums zeros = {};
#pragma unroll 1
        for (uint32_t slab = 0; slab < slabs; ++slab) repeat<2>([&](int half) { store(zeros, half, record, slab, minus_infinity(), 0); });
    }
};
