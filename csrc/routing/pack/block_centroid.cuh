// The tilted centroid of a block, from those of its four leaves. It equals that of the block's keys themselves.
#pragma once

#include "group.cuh"

constexpr uint32_t kLeavesInBlock = 4;
// A centroid's weight can be wrong by about e to its deviation, which the spreads alone understate once it is large.
constexpr float kOptimism = 2;

// For the whole thread block, with a leaf in each warp. The error is only what comes on top of the leaves' own: they take
// the place of keys in its formula.
DEVICE Centroid merge_leaves(const Centroid& leaf, const Group& group, const Channels& anchor, const Channels& variances) {
    Exchange& exchange = group.exchange;
    const bool is_live = group.count > 0;
    const float logit = is_live ? warp_sum(anchor.dot(leaf.key)) + group.entropy : minus_infinity();
    float top[1] = {logit};
    exchange.max(top, kLeavesInBlock);
    const float weight = is_live ? fast_exp2((logit - top[0]) * kLog2E) : 0;
    float totals[3] = {weight, weight > 0 ? weight * (logit - top[0] - group.entropy) : 0, is_live ? 1.0f : 0};
    exchange.sum(totals, kLeavesInBlock);
    const float share = is_live ? __fdividef(weight, totals[0]) : 0, leaves = totals[2];

    float sums[2 * kHeld];
    repeat<kHeld>([&](int i) { sums[i] = share * leaf.key.at[i], sums[kHeld + i] = share * leaf.value.at[i]; });
    exchange.sum(sums, kLeavesInBlock);
    const Channels key = Channels::of([&](int i) { return sums[i]; }), value = Channels::of([&](int i) { return sums[kHeld + i]; });

    const Channels key_offset = Channels::of([&](int i) { return is_live ? leaf.key.at[i] - key.at[i] : 0; });
    const Channels value_offset = Channels::of([&](int i) { return is_live ? leaf.value.at[i] - value.at[i] : 0; });
    const float key_spread = warp_sum(variances.dot(key_offset.times(key_offset)));
    float spreads[4] = {share * group.spread, share * key_spread, key_spread, warp_sum(value_offset.dot(value_offset))};
    exchange.sum(spreads, kLeavesInBlock);
    if (leaves == 0) return {key, value, minus_infinity(), 0};
    const auto [within, between, of_keys, of_values] = spreads;
    const float entropy = natural_log(totals[0]) - __fdividef(totals[1], totals[0]), strays = deviation(within + between);
    const float log_spreads = log_of_spreads(__fdividef(of_keys, leaves), __fdividef(of_values, leaves));
    return {key, value, entropy + kSpreadToBias * strays, log_spreads + 2 * kOptimism * (strays - deviation(within))};
}
