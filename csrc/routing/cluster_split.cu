// Splits every node of one depth of the clustering tree. src/methods/cluster.rs gives the steps.
// All arithmetic is on integers, so the order is the CPU's however the threads are scheduled.

#include "cluster.cuh"

constexpr uint32_t kLeaf = 16, kSampledPerNode = 128, kRefinements = 4;
constexpr uint32_t kWords = kFeatures / 4;
// Slots that a block of `cluster_project` takes.
constexpr uint32_t kProjectedPerBlock = 2048;

// Adds the dot product of four signed bytes. NVRTC 12.0 leaves `__dp4a` as a call to a function that is not there.
DEVICE int32_t add_dot(uint32_t a, uint32_t b, int32_t sum) {
    asm("dp4a.s32.s32 %0, %1, %2, %0;" : "+r"(sum) : "r"(a), "r"(b));
    return sum;
}

// The first slot of a node's second child, or its end if it is a leaf.
DEVICE uint32_t cut_of(Span node, uint32_t block) {
#pragma unroll 1
    for (uint32_t shift = 31 - __clz(block); (1u << shift) >= kLeaf; --shift) {
        const uint32_t first = node.start >> shift, units = ((node.end + (1u << shift) - 1) >> shift) - first;
        if (units >= 2) return (first + (units + 1) / 2) << shift;
    }
    return node.end;
}

// A node of the tree. The bits of its number are the path to it.
struct Node {
    Sequence sequence;
    Span slots;
    uint32_t cut;

    DEVICE Node(const ClusterParams& p, uint32_t number) : sequence(p, number >> p.level), slots(sequence.body) {
        cut = cut_of(slots, p.block);
#pragma unroll 1
        for (uint32_t depth = p.level; depth-- > 0;) {
            slots = number >> depth & 1 ? Span{cut, slots.end} : Span{slots.start, cut};
            cut = cut_of(slots, p.block);
        }
    }

    DEVICE bool is_leaf() const { return cut == slots.end; }
};

// The direction along which a node is split, found by 2-means on a sample.
struct Direction {
    // One word of padding spreads the rows over the banks.
    uint32_t sample[kSampledPerNode][kWords + 1];
    uint32_t words[kWords];

    // Adds up the lane's two features over those of 32 rows whose bits are set.
    DEVICE void add_rows(int2& sum, uint32_t first_row, uint32_t rows) const {
#pragma unroll 1
        for (; rows != 0; rows &= rows - 1) {
            const uint32_t word = sample[first_row + __ffs(rows) - 1][threadIdx.x / 2] >> threadIdx.x % 2 * 16;
            sum.x += int8_t(word);
            sum.y += int8_t(word >> 8);
        }
    }

    // Points from the mean of all `count` rows to the mean of `chosen` of them.
    DEVICE void point(int2 total, int32_t count, int2 chosen_sum, int32_t chosen) {
        const int32_t x = count * chosen_sum.x - chosen * total.x, y = count * chosen_sum.y - chosen * total.y;
        const uint32_t peak = __reduce_max_sync(kAllLanes, uint32_t(max(abs(x), abs(y))));
        const int32_t shift = max(25 - __clz(peak), 0);
        __syncwarp();
        reinterpret_cast<uint16_t*>(words)[threadIdx.x] = (x >> shift & 0xff) | (y >> shift & 0xff) << 8;
        __syncwarp();
    }

    // For one warp.
    DEVICE void refine(uint32_t count) {
        const uint32_t lane = threadIdx.x;
        int2 total = {}, first = {};
#pragma unroll 1
        for (uint32_t row = 0; row < count; row += 32) {
            add_rows(total, row, __ballot_sync(kAllLanes, row + lane < count));
        }
        add_rows(first, 0, 1);
        point(total, count, first, 1);
#pragma unroll 1
        for (uint32_t step = 0; step < kRefinements; ++step) {
            int32_t places[kSampledPerNode / 32] = {}, sum = 0;
#pragma unroll
            for (uint32_t part = 0; part < kSampledPerNode / 32; ++part) {
                if (part * 32 + lane >= count) continue;
#pragma unroll
                for (uint32_t word = 0; word < kWords; ++word) {
                    places[part] = add_dot(sample[part * 32 + lane][word], words[word], places[part]);
                }
                sum += places[part];
            }
            sum = __reduce_add_sync(kAllLanes, sum);
            int2 chosen_sum = {};
            int32_t chosen = 0;
#pragma unroll
            for (uint32_t part = 0; part < kSampledPerNode / 32; ++part) {
                const bool beyond = part * 32 + lane < count && places[part] * int32_t(count) > sum;
                const uint32_t rows = __ballot_sync(kAllLanes, beyond);
                add_rows(chosen_sum, part * 32, rows);
                chosen += __popc(rows);
            }
            point(total, count, chosen_sum, chosen);
        }
    }

    // For a whole block.
    DEVICE void find(const Node& node) {
        const uint32_t size = node.slots.size(), count = min(size, kSampledPerNode);
#pragma unroll 4
        for (uint32_t at = threadIdx.x; at < count * 4; at += blockDim.x) {
            const uint32_t row = at / 4, part = at % 4;
            const uint32_t slot = size > count ? sampled<kSampledPerNode>(node.slots, row) : node.slots.start + row;
            const uint4 quarter = node.sequence.quarter(node.sequence.order[slot], part);
            uint32_t* to = sample[row] + part * 4;
            to[0] = quarter.x, to[1] = quarter.y, to[2] = quarter.z, to[3] = quarter.w;
        }
        __syncthreads();
        if (threadIdx.x < 32) refine(count);
        __syncthreads();
    }

    DEVICE void project(const Sequence& sequence, Span slots) const {
#pragma unroll 2
        for (uint32_t slot = slots.start + threadIdx.x; slot < slots.end; slot += blockDim.x) {
            const uint32_t token = sequence.order[slot];
            int32_t place = 0;
#pragma unroll
            for (uint32_t part = 0; part < 4; ++part) {
                const uint4 quarter = sequence.quarter(token, part);
                place = add_dot(quarter.x, words[part * 4], place);
                place = add_dot(quarter.y, words[part * 4 + 1], place);
                place = add_dot(quarter.z, words[part * 4 + 2], place);
                place = add_dot(quarter.w, words[part * 4 + 3], place);
            }
            sequence.projections[slot] = place;
        }
    }
};

// Sends the slots with the lowest projections before the cut, and keeps the order on either side.
struct Partition {
    // Projections lie within ±64 × 127 × 128, so adding 2^20 leaves three digits.
    static constexpr uint32_t kDigitBits = 7, kDigits = 3, kBins = 1 << kDigitBits;
    static constexpr int32_t kOffset = 1 << (kDigitBits * kDigits - 1);

    uint32_t bins[kBins];
    // The projection at the cut, and how many slots that equal it go before the cut.
    uint32_t threshold, ties;
    uint32_t below_in_warp[32], equal_in_warp[32];

    // For one warp: appends to `prefix` the digit whose bin holds the slot of that rank.
    DEVICE void choose_bin(uint32_t prefix, uint32_t rank) {
        const uint32_t lane = threadIdx.x;
        uint32_t own = 0;
        for (uint32_t at = 0; at < kBins / 32; ++at) own += bins[lane * (kBins / 32) + at];
        uint32_t through = own;
        for (uint32_t step = 1; step < 32; step *= 2) {
            const uint32_t earlier = __shfl_up_sync(kAllLanes, through, step);
            if (lane >= step) through += earlier;
        }
        if (rank < through - own || rank >= through) return;
        uint32_t bin = lane * (kBins / 32);
        for (rank -= through - own; rank >= bins[bin]; ++bin) rank -= bins[bin];
        threshold = prefix << kDigitBits | bin;
        ties = rank;
    }

    DEVICE void find_threshold(const Node& node) {
        uint32_t prefix = 0, rank = node.cut - node.slots.start;
#pragma unroll 1
        for (uint32_t digit = kDigits; digit-- > 0;) {
            for (uint32_t bin = threadIdx.x; bin < kBins; bin += blockDim.x) bins[bin] = 0;
            __syncthreads();
#pragma unroll 4
            for (uint32_t slot = node.slots.start + threadIdx.x; slot < node.slots.end; slot += blockDim.x) {
                const uint32_t leading = (node.sequence.projections[slot] + kOffset) >> digit * kDigitBits;
                if (leading >> kDigitBits == prefix) atomicAdd(&bins[leading % kBins], 1);
            }
            __syncthreads();
            if (threadIdx.x < 32) choose_bin(prefix, rank);
            __syncthreads();
            prefix = threshold, rank = ties;
        }
    }

    // Each warp takes one run of slots, so that only its starting counts depend on the others.
    DEVICE void run(const Node& node) {
        find_threshold(node);
        const Sequence& sequence = node.sequence;
        const int32_t limit = int32_t(threshold) - kOffset;
        const uint32_t lane = threadIdx.x % 32, warp = threadIdx.x / 32;
        const uint32_t share = (node.slots.size() + blockDim.x - 1) / blockDim.x * 32;
        const uint32_t start = node.slots.start + warp * share, end = min(start + share, node.slots.end);

        uint32_t below = 0, equal = 0;
#pragma unroll 4
        for (uint32_t slot = start + lane; slot < end; slot += 32) {
            below += sequence.projections[slot] < limit;
            equal += sequence.projections[slot] == limit;
        }
        below = __reduce_add_sync(kAllLanes, below), equal = __reduce_add_sync(kAllLanes, equal);
        if (lane == 0) below_in_warp[warp] = below, equal_in_warp[warp] = equal;
        __syncthreads();
        below = __reduce_add_sync(kAllLanes, lane < warp ? below_in_warp[lane] : 0);
        equal = __reduce_add_sync(kAllLanes, lane < warp ? equal_in_warp[lane] : 0);

        const uint32_t earlier_lanes = (1u << lane) - 1;
#pragma unroll 2
        for (uint32_t first = start; first < end; first += 32) {
            const uint32_t slot = first + lane;
            const int32_t place = slot < end ? sequence.projections[slot] : kOffset;
            const uint32_t lanes_below = __ballot_sync(kAllLanes, place < limit);
            const uint32_t lanes_equal = __ballot_sync(kAllLanes, place == limit);
            const uint32_t equal_before = equal + __popc(lanes_equal & earlier_lanes);
            const uint32_t low_before = below + __popc(lanes_below & earlier_lanes) + min(equal_before, ties);
            const bool low = place < limit || (place == limit && equal_before < ties);
            const uint32_t to = low ? node.slots.start + low_before : node.cut + slot - node.slots.start - low_before;
            if (slot < end) sequence.spare[to] = sequence.order[slot];
            below += __popc(lanes_below), equal += __popc(lanes_equal);
        }
        __syncthreads();
#pragma unroll 4
        for (uint32_t slot = node.slots.start + threadIdx.x; slot < node.slots.end; slot += blockDim.x) {
            sequence.order[slot] = sequence.spare[slot];
        }
    }
};

DEVICE void split(const ClusterParams& p) {
    __shared__ Direction direction;
    __shared__ Partition partition;
    const Node node(p, blockIdx.x);
    if (node.is_leaf()) return;
    if (!p.projected) {
        direction.find(node);
        direction.project(node.sequence, node.slots);
    }
    partition.run(node);
}

// Near the root there are too few nodes to fill the GPU, so many blocks share the reading of each one's
// features. Each finds the direction for itself, which costs less than another launch.
KERNEL(256) cluster_project(const ClusterParams p) {
    __shared__ Direction direction;
    const Node node(p, blockIdx.x / p.parts);
    const uint32_t start = node.slots.start + blockIdx.x % p.parts * kProjectedPerBlock;
    if (node.is_leaf() || start >= node.slots.end) return;
    direction.find(node);
    direction.project(node.sequence, {start, min(start + kProjectedPerBlock, node.slots.end)});
}

// A block takes a node.
KERNEL(512) cluster_split_large(const ClusterParams p) { split(p); }

KERNEL(32) cluster_split_small(const ClusterParams p) { split(p); }
