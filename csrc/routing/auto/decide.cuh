// The estimator and the rule of decision of src/methods/auto/, on a ladder of densities.
//
//     estimate the error at every rung: of all heads, of their signal, of the block's own head, and of each zone
//     for each precision, take the lowest density at which the first two fit; of those, take the cheaper
//     give the head, and any zone that errs too much at that density, the lowest rung at which it fits
#pragma once

#include "ladder.cuh"

// A relative error, its standard error, and the mean size that it is relative to.
struct Estimate {
    float error, uncertainty, size;

    DEVICE float bound(float margin) const { return error + margin * uncertainty; }
};

// For one warp: the estimate from the `probes` that are spread evenly or, given a `zone`, from all that lie in it.
DEVICE Estimate estimate(const Norms& norms, Span probes, const float* errors, const float* sizes, uint32_t zone = kNoZone) {
    struct Sums {
        float count, size, error, variance;
    };
    const bool is_even = zone == kNoZone;
    const auto for_pairs = [&](float ratio, float gain) {
        constexpr int kAtOnce = 3;
        Sums sums = {};
#pragma unroll 1
        for (uint32_t first = probes.start / 2; first < probes.end / 2; first += 32 * kAtOnce) {
            repeat<kAtOnce>([&](int i) {
                const uint32_t index = first + 32 * i + lane(), clamped = min(index, probes.end / 2 - 1);
                const uint2 kinds = reinterpret_cast<const uint2*>(norms.kinds)[clamped];
                const float2 size = reinterpret_cast<const float2*>(sizes)[clamped], error = reinterpret_cast<const float2*>(errors)[clamped];
                float residuals[2];
                repeat<2>([&](int half) {
                    const uint32_t kind = half ? kinds.y : kinds.x;
                    const bool counts = index == clamped && (is_even ? kind >= Norms::kEven : kind % Norms::kEven == zone);
                    const float own_size = counts ? (half ? size.y : size.x) : 0, own_error = counts ? (half ? error.y : error.x) : 0;
                    sums.count += counts, sums.size += own_size, sums.error += own_error;
                    residuals[half] = (own_error - ratio * own_size) * gain;
                });
                // Evenly spread neighbours are of one head and alike, so only what differs between them is chance.
                const float difference = residuals[0] - residuals[1];
                sums.variance += is_even ? difference * difference : residuals[0] * residuals[0] + residuals[1] * residuals[1];
            });
        }
        return sums;
    };
    const Sums totals = for_pairs(0, 0);
    const float count = warp_sum(totals.count), size = warp_sum(totals.size), error = warp_sum(totals.error);
    if (error == 0 || (!is_even && zone >= 2 && count < kLeastZoneSamples)) return {0, 0, size / count};
    return {error / size, sqrtf(warp_sum(for_pairs(error / size, 1 / size).variance)), size / count};
}

// A density on or between the rungs, and the error there.
struct Choice {
    float density, error;
};

// The estimates at every rung.
struct Curve {
    Estimate at[kRungs];

    // The lowest rung that fits, as do all above it; the last if none does. A kept routing that fits is taken as it is.
    DEVICE uint32_t rung_within(float limit, bool is_kept, float margin = kMargin) const {
        if (is_kept && at[0].bound(fminf(margin, kKeptMargin)) <= limit) return 0;
        uint32_t rung = kRungs - 1;
#pragma unroll 1
        while (rung > 0 && at[rung].bound(margin) <= limit && at[rung - 1].bound(margin) <= limit) --rung;
        return rung;
    }

    // Likewise the lowest density. Between rungs, a straight line overstates the square of the error. The error itself may lie
    // above one: on noise it goes as the root of the share that is dropped.
    DEVICE float density_within(float limit, bool is_kept) const {
        const uint32_t rung = rung_within(limit, is_kept);
        const float density = density_of(rung, is_kept);
        if (rung == 0) return density;
        const float fitting = square(at[rung].bound(kMargin)), failing = square(at[rung - 1].bound(kMargin));
        if (!(fitting < square(limit) && is_finite(failing))) return density;
        return density + (square(limit) - fitting) / (failing - fitting) * (density_of(rung - 1, is_kept) - density);
    }

    DEVICE float error_at(float density, bool is_kept) const {
        uint32_t rung = 0;
#pragma unroll 1
        while (rung < kRungs - 1 && density_of(rung, is_kept) < density) ++rung;
        const float above = density_of(rung, is_kept);
        if (rung == 0 || above <= density) return at[rung].error;
        const float share = (above - density) / (above - density_of(rung - 1, is_kept));
        return sqrtf(square(at[rung].error) + share * (square(at[rung - 1].error) - square(at[rung].error)));
    }

private:
    static DEVICE float square(float x) { return x * x; }
};

// Lives in shared memory: all that is known of a batch item and one of its heads.
template <uint32_t kWarps>
struct Evidence {
    // The first curve of each kind. The first three kinds have one for each precision. The zones' are of the tail alone.
    static constexpr uint32_t kWhole = 0, kSignal = 2, kOwnHead = 4, kZone = 6, kCurves = kZone + kZones;
    Curve curves[kCurves];
    // Whether a warp found a head that errs too much in 8 bits alone.
    uint32_t int8_spoils_a_head[kWarps];

    // For the whole block, which then needs a barrier. A density has no guards.
    DEVICE void measure(const AutoParams& p, const Head& head) {
        const Norms norms(p, head.batch);
        const uint32_t each = p.pack.probes.count, on_curves = (p.density > 0 ? kSignal : kCurves) * kRungs;
        const uint32_t tasks = on_curves + (p.density == 0 && p.allows_int8 ? p.pack.layer.heads : 0);
        bool is_spoilt = false;
#pragma unroll 1
        for (uint32_t task = uniform_warp(); task < tasks; task += kWarps) {
            const bool is_on_curve = task < on_curves;
            const uint32_t curve = is_on_curve ? task / kRungs : kOwnHead + 1, rung = is_on_curve ? task % kRungs : kRungs - 1;
            const uint32_t own = is_on_curve ? head.own : task - on_curves;
            const Span probes = curve / 2 == kOwnHead / 2 ? Span{own * each, own * each + each} : Span{0, norms.probes};
            const Estimate found = estimate(norms, probes, norms.errors(curve < kZone && curve % 2, rung),
                                            curve / 2 == kSignal / 2 ? norms.signals : norms.sizes, curve < kZone ? kNoZone : curve - kZone);
            if (is_on_curve && lane() == 0) curves[curve].at[rung] = found;
            is_spoilt |= !is_on_curve && !(found.bound(kMargin) <= kGuardShare * kHeadLimit * p.max_error);
        }
        if (lane() == 0) int8_spoils_a_head[warp()] = is_spoilt;
    }
};

// Each warp makes the same decision for itself.
template <uint32_t kWarps>
class Decision {
    using Found = Evidence<kWarps>;
    const AutoParams& p;
    const Found& evidence;
    const bool is_kept;
    // The share of the pairs without text that are exact at every threshold.
    const float fixed;

public:
    Verdict verdict;
    // Of the ranked pairs.
    double density;

    // `age` is that of `kept_age`.
    DEVICE Decision(const AutoParams& p, const Found& evidence, uint32_t age, float fixed) : p(p), evidence(evidence), is_kept(age > 0), fixed(fixed) {
        const Choice in_full = choose(0), in_int8 = choose(1);
        const bool spoils_a_head = __ballot_sync(kAllLanes, evidence.int8_spoils_a_head[lane() % kWarps]) != 0;
        const auto fits_dense = [&](uint32_t kind, float limit) { return evidence.curves[kind + 1].at[kRungs - 1].bound(kMargin) <= limit; };
        const bool prefers_int8 = p.density > 0 ? in_int8.error <= kInt8Allowance * in_full.error
                                                : fits_dense(Found::kWhole, whole_limit()) && fits_dense(Found::kSignal, signal_limit()) && !spoils_a_head &&
                                                      p.int8_cost * cost(in_int8.density) < cost(in_full.density);
        const bool int8 = p.allows_int8 && (prefers_int8 || !p.allows_full);
        const Choice choice = int8 ? in_int8 : in_full;
        density = p.density > 0 && !is_kept ? p.density : choice.density;
        // Only the host can start a new order. So a kept routing that had to grow much is kept once, and then selected anew.
        const uint32_t next_age = cost(choice.density) > kMostGrowth * cost(0) ? kMostExtensions + 1 : age + (choice.density > 0);
        verdict = {choice.error, int8, density < 1, is_kept ? next_age : 1};
    }

    // The rung that the guards demand for a block of the head's queries, or 0. `zones` has a bit for each that it holds a query of.
    DEVICE uint32_t guarded_rung(uint32_t zones) const {
        if (p.density > 0) return 0;
        const uint32_t zone = lane() % kZones;
        const Curve& curve = evidence.curves[Found::kZone + zone];
        const float trigger = (zone < 2 ? kEdgeTrigger : kZoneTrigger) * p.max_error;
        const bool is_quiet = curve.at[0].size < kQuietZone * evidence.curves[Found::kWhole].at[0].size;
        const bool is_suspect = zone >= 2 && (is_quiet || binds_at(curve.rung_within(trigger, is_kept, -1)));
        const float margin = is_suspect ? kMargin : 0;
        // Among so few queries that no probes come from the ends, a block for the first and one for the last would be most of them.
        const bool binds = (zone >= 2 || p.pack.probes.near_zones) && binds_at(curve.rung_within(trigger, is_kept, margin));
        const uint32_t of_zone = curve.rung_within((zone < 2 ? kEdgeAim : kZoneAim) * p.max_error, is_kept, margin);
        const bool applies = (zones >> zone & 1) || (is_suspect && zones >> (zone + 2) & 1);
        const uint32_t of_head = evidence.curves[Found::kOwnHead + verdict.int8].rung_within(kGuardShare * kHeadLimit * p.max_error, is_kept);
        return max(binds_at(of_head) ? of_head : 0, __reduce_max_sync(kAllLanes, binds && applies ? of_zone : 0));
    }

private:
    DEVICE bool binds_at(uint32_t rung) const { return density_of(rung, is_kept) > density; }

    // What is left of the budget once the output has been rounded.
    DEVICE float whole_limit() const { return sqrtf(fmaxf(p.max_error * p.max_error - p.rounding_error * p.rounding_error, 0)); }
    DEVICE float signal_limit() const { return kGuardShare * kSignalLimit * p.max_error; }

    // Over dense attention. It counts every node as open, as they are near the density at which the tail stops paying.
    DEVICE float cost(float density) const { return density < 1 ? fixed + (1 - fixed) * density + 1.0f / kLeaf : 1; }

    DEVICE Choice choose(uint32_t int8) const {
        const Curve& whole = evidence.curves[Found::kWhole + int8];
        if (p.density > 0) return {is_kept ? 0 : float(p.density), whole.at[p.density < 1 || is_kept ? 0 : kRungs - 1].error};
        const float least = fmaxf(whole.density_within(whole_limit(), is_kept), evidence.curves[Found::kSignal + int8].density_within(signal_limit(), is_kept));
        const float density = cost(least) < kClearGain ? least : 1;
        return {density, whole.error_at(density, is_kept)};
    }
};
