// Dense attention in 8 bits for 16 probes, with the roundings of attention/attention_int8.cu.
#pragma once

#include "../auto/partial.cuh"
#include "quantise.cuh"

// For one warp, which writes a record. Each operand is used once, so it goes straight to registers. `head` counts through
// the batch.
DEVICE void probe_in_bytes(const PackParams& p, uint32_t head, uint32_t group, const Profile& profile, const Tile* tiles, uint32_t count, uint32_t record) {
    const Layer& layer = p.layer;
    const ProbePair probes(p, p.probes, head, group);
    const auto matrices = [&](const char* bytes) {
        const uint32_t* words = reinterpret_cast<const uint32_t*>(bytes) + lane();
        return Fragment{{words[0], words[32], words[64], words[96]}};
    };
    // Other blocks round the queries, and may not have yet. A lane gets eight adjacent channels, so it takes the same of the keys.
    const uint32_t token = __shfl_sync(kAllLanes, lane() % 2 ? probes.tokens[1] : probes.tokens[0], own_row() % 8 * 4 + own_row() / 8);
    const RowPair rows({row_of<char>(layer.q, head / layer.heads, head % layer.heads, 0), layer.q.token_stride, token, kAllLanes}, layer.head_dim);
    Fragment queries[kPieces];
    const float scale = scale_of_query(layer, quantise_queries(rows, profile, [&](int half, int piece, uint2 bytes) {
        queries[piece].pairs[half] = bytes.x, queries[piece].pairs[2 + half] = bytes.y;
    }));
    const float scales[2] = {__shfl_sync(kAllLanes, scale, row_in(0)), __shfl_sync(kAllLanes, scale, row_in(1))};
    const uint32_t in_matrices = lane() % 4 / 2 * 128 + lane() / 4 * 16 + lane() % 2 * 8;

    float reference[2] = {kNoLogit, kNoLogit}, mass[2] = {};
    Accumulator<1, kWidth> out = {};
#pragma unroll 1
    for (uint32_t index = 0; index < count; ++index) {
        const Tile& tile = tiles[index];
        float logits[2][4][4], level[2] = {kNoLogit, kNoLogit}, decay[2], weight[2];
        repeat<4>([&](int quarter) {
            int32_t sums[2][4] = {};
            repeat<2 * kPieces>([&](int i) {
                const uint2 keys = *reinterpret_cast<const uint2*>(tile.keys[quarter].bytes + i * 256 + in_matrices);
                const uint32_t pairs[2] = {keys.x, keys.y};
                mma_signed(sums[i % 2], queries[i / 2], pairs, sums[i % 2]);
            });
            repeat<8>([&](int i) {
                const int half = i / 4, key = i % 4, slot = lane() % 4 * 4 + key;
                const float product = sums[key / 2][2 * half + key % 2] * scales[half];
                logits[half][quarter][key] = fmaf(product, tile.keys[quarter].scales[slot], tile.keys[quarter].biases[slot]);
                level[half] = fmaxf(level[half], logits[half][quarter][key]);
            });
        });
        Fragment weights[2] = {};
        repeat<2>([&](int half) {
            level[half] = row_max(level[half]);
            float counted = 0;
            repeat<16>([&](int i) {
                const float unrounded = 255 * fast_exp2(logits[half][i / 4][i % 4] - level[half]);
                const uint32_t byte = __float_as_uint(unrounded + kIntegerBase) & 255;
                weights[i / 8].pairs[i / 4 % 2 * 2 + half] |= byte << i % 4 * 8;
                counted += byte * tile.values[0].counts[lane() % 4][i / 4][i % 4] + unrounded * tile.values[i / 4].large_counts[lane() % 4 * 4 + i % 4];
            });
            const float raised = fmaxf(reference[half], level[half]);
            decay[half] = fast_exp2(reference[half] - raised), weight[half] = fast_exp2(level[half] - raised);
            reference[half] = raised;
            mass[half] = mass[half] * decay[half] + weight[half] * counted;
            weight[half] *= tile.values[1].summary.unit;
        });
        repeat<kWidth / 8>([&](int group) {
            Fragment values = matrices(tile.values[group / (kWidth / 32)].bytes + group % (kWidth / 32) * 512);
            repeat<4>([&](int i) { values.pairs[i] ^= p.quantised.value_flip; });
            int32_t sums[4] = {};
            repeat<2>([&](int step) { mma_unsigned(sums, weights[step], values.pairs + 2 * step, sums); });
            repeat<4>([&](int i) {
                float& value = out.at[0][group][i / 2][i % 2];
                value = value * decay[i / 2] + weight[i / 2] * sums[i];
            });
        });
    }

    const float2* gains = reinterpret_cast<const float2*>(profile.value_gain) + lane() % 4;
    repeat<kWidth / 8>([&](int group) {
        const float2 gain = gains[4 * group], units = {__fdividef(1, gain.x), __fdividef(1, gain.y)};
        repeat<2>([&](int half) { out.at[0][group][half][0] *= units.x, out.at[0][group][half][1] *= units.y; });
    });
    repeat<2>([&](int half) {
        const float total = row_sum(mass[half]);
        repeat<kWidth / kSlab>([&](int slab) {
            Partial& partial = probes.partials[half][record * (kWidth / kSlab) + slab];
            uint32_t own[8];
            partial.start(reference[half] + fast_log2(total), total, [&](int i) { return out.at[0][8 * slab + i / 2][half][i % 2]; }, own);
            repeat<8>([&](int i) { partial.pairs[4 * i + lane() % 4] = own[i]; });
        });
    });
}
