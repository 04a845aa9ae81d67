// What the threads of a block do together: counting, and choosing the best of many items.
#pragma once

#include "../common/element.cuh"

// Ascending ranks are falling scores. NaN counts as −∞, and −0 as 0.
DEVICE uint32_t rank_of(float score) {
    const uint32_t bits = __float_as_uint(score == 0 ? 0.0f : fmaxf(score, minus_infinity()));
    return bits >> 31 ? bits : ~bits & 0x7fffffff;
}

// The inverse, for a score that is not negative.
DEVICE float score_of(uint32_t rank) { return __uint_as_float(~rank & 0x7fffffff); }

// Behind every score.
constexpr uint32_t kUnranked = 0xffffffff;

// The last rank that is chosen, and how many of the items that have it are.
struct Cutoff {
    uint32_t rank, ties;
};

// Lives in shared memory. Every thread of the block calls each method.
template <uint32_t kThreads>
class Team {
public:
    // How many lower threads pass `test`, plus `total`. Then adds all who pass to `total`.
    DEVICE uint32_t count_before(bool test, uint32_t& total) {
        const uint32_t lane = threadIdx.x % 32, warp = threadIdx.x / 32, votes = __ballot_sync(kAllLanes, test);
        if (lane == 0) warp_counts[warp] = __popc(votes);
        __syncthreads();
        const uint32_t count = lane < kWarps ? warp_counts[lane] : 0;
        const uint32_t before = total + __reduce_add_sync(kAllLanes, lane < warp ? count : 0);
        total += __reduce_add_sync(kAllLanes, count);
        __syncthreads();
        return before + __popc(votes & ((1u << lane) - 1));
    }

    // Takes items in order of rank, then of index, while the weight taken so far is below `wanted(total weight)`,
    // which must not exceed that total. This is a radix selection, a byte a pass, so nothing is sorted. The
    // weights are integers, so the order of the atomics cannot change the result.
    template <class Weight, class Wanted>
    DEVICE Cutoff cutoff(const uint32_t* ranks, uint32_t count, Weight weight_of, Wanted wanted) {
        uint32_t prefix = 0, remaining = 0;
#pragma unroll 1
        for (int shift = 24; shift >= 0; shift -= 8) {
            for (uint32_t bin = threadIdx.x; bin < 256; bin += kThreads) bins[bin] = 0;
            __syncthreads();
#pragma unroll 4
            for (uint32_t item = threadIdx.x; item < count; item += kThreads) {
                const uint32_t rank = ranks[item];
                if (rank != kUnranked && (rank ^ prefix) >> shift < 256) {
                    atomicAdd(&bins[rank >> shift & 255], weight_of(rank));
                }
            }
            __syncthreads();
            const Bins own(bins);
            __syncthreads();
            if (shift == 24) remaining = wanted(own.total());
            if (remaining == 0) return {0, 0};
            prefix |= own.reach(remaining) << shift;
        }
        return {prefix, (remaining - 1) / weight_of(prefix) + 1};
    }

    // Whether this thread's item is chosen. Items come in order, and `ties` counts from 0 over the calls.
    DEVICE bool is_chosen(uint32_t rank, Cutoff cutoff, uint32_t& ties) {
        const bool tied = rank == cutoff.rank;
        const bool in_time = __syncthreads_or(tied) && count_before(tied, ties) < cutoff.ties;
        return rank < cutoff.rank || (tied && in_time);
    }

private:
    static constexpr uint32_t kWarps = kThreads / 32;

    // The histogram in one warp's registers, eight bins a lane.
    struct Bins {
        uint32_t weights[8], before, through = 0;

        DEVICE Bins(const uint32_t* bins) {
            const uint32_t lane = threadIdx.x % 32;
#pragma unroll
            for (int i = 0; i < 8; ++i) through += weights[i] = bins[8 * lane + i];
            const uint32_t own = through;
#pragma unroll
            for (uint32_t step = 1; step < 32; step *= 2) {
                const uint32_t earlier = __shfl_up_sync(kAllLanes, through, step);
                if (lane >= step) through += earlier;
            }
            before = through - own;
        }

        DEVICE uint32_t total() const { return __shfl_sync(kAllLanes, through, 31); }

        // The bin in which the running weight reaches `remaining`, which loses the weight before that bin.
        DEVICE uint32_t reach(uint32_t& remaining) const {
            uint32_t bins_below = 0, weight_below = 0, running = before;
#pragma unroll
            for (int i = 0; i < 8; ++i) {
                running += weights[i];
                if (running < remaining) ++bins_below, weight_below += weights[i];
            }
            remaining -= __reduce_add_sync(kAllLanes, weight_below);
            return __reduce_add_sync(kAllLanes, bins_below);
        }
    };

    alignas(16) uint32_t bins[256];
    uint32_t warp_counts[kWarps];
};

// The cutoff for the best `wanted` of `count` items.
template <uint32_t kThreads>
DEVICE Cutoff best(Team<kThreads>& team, const uint32_t* ranks, uint32_t count, uint32_t wanted) {
    return team.cutoff(ranks, count, [](uint32_t) { return 1u; }, [=](uint32_t total) { return min(wanted, total); });
}
