// The statistics of a group of keys and values. src/methods/cluster.rs gives the tilted tail's formulas.
#pragma once

#include "rows.cuh"

constexpr float kSpreadToBias = 0.9f, kSpreadFloor = 1e-30f;

DEVICE float natural_log(float x) { return fast_log2(x) * kLn2; }

// How far the logits of keys with this spread stray from their centroid's.
DEVICE float deviation(float spread) { return sqrtf(1 + spread) - 1; }

// A key, less the head's centre, and a value that stand in for others. With a bias of −∞ they stand in for none.
struct Centroid {
    Channels key, value;
    float bias;
    // The logarithm of what turns its share of the softmax into the square of the error that it adds.
    float log_spreads;
};

DEVICE float log_of_spreads(float of_keys, float of_values) { return natural_log(of_keys + kSpreadFloor) + natural_log(of_values + kSpreadFloor); }

// A group as one of its `warps` warps sees it. The whole block calls each method together.
struct Group {
    const Rows &keys, &values;
    Exchange& exchange;
    // The live rows among this warp's, and how many the group has.
    uint32_t live, count, warps;
    // The weight of the lane's own row in the means.
    float share;
    Channels mean_key, mean_value;
    // That of the shares, and the weighted and the plain mean of the keys' spreads.
    float entropy, spread, plain_spread;

    DEVICE Group(const Rows& keys, const Rows& values, Exchange& exchange, uint32_t live, uint32_t count, uint32_t warps)
        : keys(keys), values(values), exchange(exchange), live(live), count(count), warps(warps),
          share(is_own_live() ? 1.0f / count : 0), entropy(natural_log(count)), spread(0), plain_spread(0) {}

    DEVICE bool is_own_live() const { return live >> own_row() & 1; }

    // Shares become the softmax of the anchor's logits. `bias` is that of the lane's own row, less the first key's.
    DEVICE void tilt(const Channels& anchor, const Channels& first_key, float bias) {
        // Counting from the first key keeps a large common part out of the rounding.
        const float logit = bias + sum_by_row([&](int row) { return anchor.dot(keys.less(row, first_key)); });
        float top[1] = {warp_peak(__float_as_uint(is_own_live() && logit > 0 ? logit : 0))};
        exchange.max(top, warps);
        const float weight = is_own_live() ? fast_exp2((logit - top[0]) * kLog2E) : 0;
        // Every row is in two lanes.
        float sums[2] = {warp_sum(weight) / 2, warp_sum(is_own_live() ? weight * (logit - top[0]) : 0) / 2};
        exchange.sum(sums, warps);
        if (count == 0) return;
        share = __fdividef(weight, sums[0]);
        entropy = natural_log(sums[0]) - __fdividef(sums[1], sums[0]);
    }

    // A centroid's logit has the mean of its keys' biases, which is kept with the entropy.
    DEVICE void add_biases(float own) {
        float mean[1] = {warp_sum(share * own) / 2};
        exchange.sum(mean, warps);
        entropy += mean[0];
    }

    // Summing offsets from the first row makes the mean of equal rows exact, and their spread 0.
    DEVICE void find_means(const Channels& first_key, const Channels& first_value) {
        float sums[2 * kHeld] = {};
        repeat<16>([&](int row) {
            const float weight = __shfl_sync(kAllLanes, share, row);
            const Channels key = keys.less(row, first_key), value = values.less(row, first_value);
            repeat<kHeld>([&](int i) { sums[i] += weight * key.at[i], sums[kHeld + i] += weight * value.at[i]; });
        });
        exchange.sum(sums, warps);
        mean_key = Channels::of([&](int i) { return sums[i] + first_key.at[i]; });
        mean_value = Channels::of([&](int i) { return sums[kHeld + i] + first_value.at[i]; });
    }

    // Finds the spreads of the keys. Returns the mean squared distance of the values from their mean.
    DEVICE float find_spreads(const Channels& variances) {
        float sums[3] = {};
        repeat<16>([&](int row) {
            const float weight = __shfl_sync(kAllLanes, share, row);
            const Channels key = keys.less(row, mean_key), value = values.less(row, mean_value);
            const float own = variances.dot(Channels::of([&](int i) { return key.at[i] * key.at[i]; }));
            if (live >> row & 1) sums[0] += weight * own, sums[1] += own, sums[2] += value.dot(value);
        });
        repeat<3>([&](int i) { sums[i] = warp_sum(sums[i]); });
        exchange.sum(sums, warps);
        spread = sums[0], plain_spread = __fdividef(sums[1], count);
        return __fdividef(sums[2], count);
    }

    // For a group of one warp: whether the spread of any one key, or the squared distance of any value, passes its limit.
    DEVICE bool holds_more_than(const float (&limits)[2], float value_spread, const Channels& variances) const {
        // Most groups are within the limits in all.
        if (!(plain_spread * count > limits[0] || value_spread * count > limits[1])) return false;
        const float of_key = sum_by_row([&](int row) {
            const Channels key = keys.less(row, mean_key);
            return variances.dot(key.times(key));
        });
        const float of_value = sum_by_row([&](int row) {
            const Channels value = values.less(row, mean_value);
            return value.dot(value);
        });
        return __ballot_sync(kAllLanes, is_own_live() && (of_key > limits[0] || of_value > limits[1])) != 0;
    }
};
