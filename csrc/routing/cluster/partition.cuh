// Sends a node's slots with the lowest projections before its cut, and keeps the order on either side.
#pragma once

#include "../layer.cuh"

// Projections lie within ±64 × 127 × 128, so adding the offset leaves this many bits.
constexpr uint32_t kPlaceBits = 21;
constexpr int32_t kPlaceOffset = 1 << (kPlaceBits - 1);

// Deals slots to the two sides, 32 at a time and in order.
struct Dealer {
    // Slots below `limit` go before the cut, and so do the first `ties` that equal it.
    int32_t limit;
    uint32_t ties, cut;
    // Of the slots so far.
    uint32_t below, equal;

    // The new place of the slot `index`, both counted from the node's start.
    DEVICE uint32_t deal(uint32_t index, int32_t place) {
        const uint32_t lanes_below = __ballot_sync(kAllLanes, place < limit);
        const uint32_t lanes_equal = __ballot_sync(kAllLanes, place == limit);
        const uint32_t equal_before = equal + lanes_before(lanes_equal);
        const uint32_t low_before = below + lanes_before(lanes_below) + min(equal_before, ties);
        below += __popc(lanes_below), equal += __popc(lanes_equal);
        return place < limit || (place == limit && equal_before < ties) ? low_before : cut + index - low_before;
    }
};

// For one warp, whose lanes hold the places of every 32nd slot, and `kPlaceOffset` past the node's `size`.
template <int kHeld>
DEVICE void partition_in_warp(const int32_t (&places)[kHeld], uint32_t* tokens, uint32_t size, uint32_t cut) {
    // Bisection for the highest limit with at most `cut` slots below it. Any with just so many will do.
    int32_t limit = -kPlaceOffset;
    uint32_t below = 0;
#pragma unroll 1
    for (int32_t step = kPlaceOffset; step > 0 && below < cut; step /= 2) {
        uint32_t count = 0;
        repeat<kHeld>([&](int i) { count += places[i] < limit + step; });
        count = __reduce_add_sync(kAllLanes, count);
        if (count <= cut) limit += step, below = count;
    }
    uint32_t held[kHeld];
    repeat<kHeld>([&](int i) { held[i] = tokens[min(i * 32 + lane(), size - 1)]; });
    __syncwarp();
    Dealer dealer = {limit, cut - below, cut, 0, 0};
    repeat<kHeld>([&](int i) {
        if (i * 32 >= size) return;
        const uint32_t index = i * 32 + lane(), to = dealer.deal(index, places[i]);
        if (index < size) tokens[to] = held[i];
    });
}

// Some whole warps of a block, which work on one node while the others work on theirs.
struct Crew {
    uint32_t member, size;
};

// Lives in shared memory, and belongs to one crew. All crews call `run` together, those without work on no slots.
struct Partition {
    static constexpr uint32_t kDigitBits = 7, kBins = 1 << kDigitBits;

    uint32_t bins[kBins];
    // The projection at the cut, and how many slots that equal it go before the cut.
    uint32_t threshold, ties;
    uint32_t below_in_warp[32], equal_in_warp[32];

    // Each warp takes one run of slots, so that only its starting counts depend on the others.
    DEVICE void run(Crew crew, const int32_t* places, uint32_t* tokens, uint32_t* spare, uint32_t size, uint32_t cut) {
        Dealer dealer = find_limit(crew, places, size, cut);
        const uint32_t warp = crew.member / 32, share = divide_up(size, crew.size) * 32;
        const uint32_t start = warp * share, end = min(start + share, size);

        uint32_t below = 0, equal = 0;
#pragma unroll 8
        for (uint32_t index = start + lane(); index < end; index += 32) {
            below += places[index] < dealer.limit;
            equal += places[index] == dealer.limit;
            spare[index] = tokens[index];
        }
        below = __reduce_add_sync(kAllLanes, below), equal = __reduce_add_sync(kAllLanes, equal);
        if (lane() == 0) below_in_warp[warp] = below, equal_in_warp[warp] = equal;
        __syncthreads();
        dealer.below = __reduce_add_sync(kAllLanes, lane() < warp ? below_in_warp[lane()] : 0);
        dealer.equal = __reduce_add_sync(kAllLanes, lane() < warp ? equal_in_warp[lane()] : 0);
#pragma unroll 4
        for (uint32_t first = start; first < end; first += 32) {
            const uint32_t index = first + lane(), to = dealer.deal(index, index < end ? places[index] : kPlaceOffset);
            if (index < end) tokens[to] = spare[index];
        }
        __syncthreads();
    }

private:
    // A radix selection.
    DEVICE Dealer find_limit(Crew crew, const int32_t* places, uint32_t size, uint32_t cut) {
        uint32_t prefix = 0, rank = cut;
#pragma unroll 1
        for (uint32_t digit = kPlaceBits / kDigitBits; digit-- > 0;) {
            if (crew.member < kBins) bins[crew.member] = 0;
            __syncthreads();
#pragma unroll 8
            for (uint32_t index = crew.member; index < size; index += crew.size) {
                const uint32_t leading = (places[index] + kPlaceOffset) >> digit * kDigitBits;
                if (leading >> kDigitBits == prefix) atomicAdd(&bins[leading % kBins], 1);
            }
            __syncthreads();
            if (crew.member < 32) choose_bin(prefix, rank);
            __syncthreads();
            if (size > 0) prefix = threshold, rank = ties;
        }
        return {int32_t(prefix) - kPlaceOffset, rank, cut, 0, 0};
    }

    // For one warp: appends to `prefix` the digit whose bin holds the slot of that rank.
    DEVICE void choose_bin(uint32_t prefix, uint32_t rank) {
        uint32_t own = 0;
        for (uint32_t at = 0; at < kBins / 32; ++at) own += bins[lane() * (kBins / 32) + at];
        uint32_t through = own;
        for (uint32_t step = 1; step < 32; step *= 2) {
            const uint32_t earlier = __shfl_up_sync(kAllLanes, through, step);
            if (lane() >= step) through += earlier;
        }
        if (rank < through - own || rank >= through) return;
        uint32_t bin = lane() * (kBins / 32);
        for (rank -= through - own; rank >= bins[bin]; ++bin) rank -= bins[bin];
        threshold = prefix << kDigitBits | bin;
        ties = rank;
    }
};
