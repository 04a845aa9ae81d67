// The first moment of a head, Σ weight·(v − v̄)ᵀ·(k − k̄), summed on tensor cores.
#pragma once

#include "../../common/mma.cuh"
#include "group.cuh"
#include "parts.cuh"

// A block sums this many channels of the keys against as many of the values.
constexpr int kMomentWidth = kWidth < 128 ? kWidth : 128, kMomentSlabs = kWidth / kMomentWidth;
// Both factors have the profile's gain and this one, which puts them in the middle of f16's range.
constexpr float kMomentGain = 16;

struct Moment {
    // Lives in shared memory. The padding spreads eight rows over the banks.
    struct alignas(16) Factor {
        uint16_t at[kBlockSlots][kMomentWidth + 8];

        DEVICE void write(const Rows& rows, const Channels& mean, const Channels& gains, float root, uint32_t slab) {
            repeat<16>([&](int row) {
                const float weight = __shfl_sync(kAllLanes, root, row);
                const Channels offsets = rows.less(row, mean);
                Packed packed;
                repeat<kPairs>([&](int i) {
                    packed.pairs[i] = T::finite(T::pack(offsets.at[2 * i] * weight * gains.at[2 * i],
                                                        offsets.at[2 * i + 1] * weight * gains.at[2 * i + 1]));
                });
                if (first_channel() / kMomentWidth != slab) return;
                *reinterpret_cast<Packed*>(&at[warp() * 16 + row][first_channel() % kMomentWidth]) = packed;
            });
        }
    };

    Factor &keys, &values;
    const uint32_t key_slab = blockIdx.y % kMomentSlabs, value_slab = blockIdx.y / kMomentSlabs;
    // A warp has 16 channels of the values.
    Accumulator<1, kMomentWidth> sums = {};

    // For the whole block.
    DEVICE void add(const Group& group, const Profile& profile) {
        const float root = group.is_own_live() ? kMomentGain * sqrtf(__fdividef(group.share * group.count, 1 + group.spread)) : 0;
        __syncthreads();
        keys.write(group.keys, group.mean_key, Channels::load(profile.key_gain), root, key_slab);
        values.write(group.values, group.mean_value, Channels::load(profile.value_gain), root, value_slab);
        __syncthreads();
        if (warp() * 16 >= kMomentWidth) return;
#pragma unroll 2
        for (uint32_t first = 0; first < kBlockSlots; first += 16) {
            const uint16_t* own = &values.at[first + lane() % 8 + lane() / 16 * 8][warp() * 16 + lane() / 8 % 2 * 8];
            const Fragment left = load_matrices<true>(shared_address(own));
            repeat<kMomentWidth / 16>([&](int i) {
                const Fragment right = load_matrices<true>(shared_address(&keys.at[first + lane() % 16][i * 16 + lane() / 16 * 8]));
                mma(T{}, sums.at[0][2 * i], left, right.pairs);
                mma(T{}, sums.at[0][2 * i + 1], left, right.pairs + 2);
            });
        }
    }

    // Into [value channel][key channel], as a mean over a part's `slots` with the profile's gains alone, which suits f16.
    DEVICE void store(uint32_t* matrix, uint32_t dim, uint32_t slots) const {
        const float share = __fdividef(1, kMomentGain * kMomentGain * slots);
        repeat<2>([&](int half) {
            const uint32_t row = value_slab * kMomentWidth + warp() * 16 + half * 8 + lane() / 4;
            if (warp() * 16 >= kMomentWidth || row >= dim) return;
            repeat<kMomentWidth / 8>([&](int group) {
                const uint32_t column = key_slab * kMomentWidth + group * 8 + lane() % 4 * 2;
                const float* pair = sums.at[0][group][half];
                if (column < dim) matrix[(row * dim + column) / 2] = T::finite(T::pack(pair[0] * share, pair[1] * share));
            });
        });
    }
};
