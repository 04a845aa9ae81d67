// Ranks every pair of blocks by the error that the tail would make in it, and counts the pairs at each rank.
//
// For the mean of 16 queries, a centroid errs by about its share of the softmax times the root of the spreads of its
// keys and values. A pair has 16 such terms, whose squares are added. Shares need each row's total, so the centroids
// are visited twice. Ranks are coarse, so the high parts of the pooled means suffice.
//
// Some tokens attend to little but themselves, which no mean shows. So a pair ranks at least as any query's own key in it.
// ptx: WIDTH=64,128,256

#include "ladder.cuh"
#include "padded_tile.cuh"

// Means of queries in a strip, and centroids taken at a time.
constexpr int kRows = kStripBlocks * kBlock / kLeaf;

struct Shared {
    PaddedTile<kRows, WIDTH> queries, keys;
    float4 biases[kRows / 4];
    float totals[kRows];
    // Of the pairs whose centroids are being taken: the bits of the largest squared error from an own key.
    uint32_t own_errors[kStripBlocks][kStripBlocks];
    uint32_t histogram[kRanks];
};

// The logits in base 2 of a warp's means against some centroids. A lane has two of one block's means, against all
// four centroids of a block in each 16.
DEVICE Accumulator<1, kRows> logits(const AutoParams& p, const Head& head, uint32_t first, bool of_errors, Shared& shared) {
    const Pooled& pooled = p.pack.pooled;
    const uint32_t dim = p.pack.layer.head_dim, count = divide_up(head.length, kLeaf) - first;
    const uint64_t start = uint64_t(head.kv_head) * divide_up(p.pack.layer.keys, kLeaf) + first;
    __syncthreads();
    shared.keys.fetch(kRows, dim, pooled.keys, [&](uint32_t row) {
        const uint32_t leaf = row / 16 * 16 + row % 8 / 2 * 4 + row / 8 % 2 * 2 + row % 2;
        return leaf < count ? reinterpret_cast<const uint16_t*>(pooled.keys + (start + leaf) * dim) : nullptr;
    });
    if (threadIdx.x < kRows) {
        float bias = minus_infinity();
        if (threadIdx.x < count) bias = pooled.bias[start + threadIdx.x] + (of_errors ? pooled.log_spreads[start + threadIdx.x] : 0);
        reinterpret_cast<float*>(shared.biases)[threadIdx.x] = bias * kLog2E;
    }
    await_copies();
    Accumulator<1, kRows> sums = shared.keys.scores<bf16>(shared.queries, warp());
    sums.for_each([&](float& sum, int, int, int group, int column) {
        const float4 four = shared.biases[group / 2 * 4 + lane() % 4];
        const float biases[4] = {four.x, four.y, four.z, four.w};
        sum = fmaf(sum, p.pack.layer.scale * kLog2E, biases[group % 2 * 2 + column]);
    });
    return sums;
}

// The logarithm in base 2 of each of the lane's two rows' total mass.
DEVICE void find_totals(const AutoParams& p, const Head& head, Shared& shared, float (&totals)[2]) {
    float top[2] = {kNoLogit, kNoLogit}, mass[2] = {};
#pragma unroll 1
    for (uint32_t first = 0; first * kLeaf < head.length; first += kRows) {
        Accumulator<1, kRows> found = logits(p, head, first, false, shared);
        const float before[2] = {top[0], top[1]};
        found.for_each([&](float logit, int, int half, int, int) { top[half] = fmaxf(top[half], logit); });
        repeat<2>([&](int half) { mass[half] *= fast_exp2(before[half] - top[half]); });
        found.for_each([&](float logit, int, int half, int, int) { mass[half] += fast_exp2(logit - top[half]); });
    }
    repeat<2>([&](int half) {
        const float highest = row_max(top[half]);
        totals[half] = highest + fast_log2(row_sum(mass[half] * fast_exp2(top[half] - highest)));
    });
}

// A query's own key: its block, and the bits of the squared error that its centroid would make for that query.
struct OwnKey {
    uint32_t block, error;

    // `slot` counts from the strip's first, which is `start`.
    static DEVICE OwnKey of(const AutoParams& p, const Head& head, uint32_t start, uint32_t slot, const Shared& shared) {
        const Pooled& pooled = p.pack.pooled;
        const uint32_t tokens = p.pack.layer.queries;
        if (!pooled.own_logits || start + slot >= tokens) return {};
        const float logit = pooled.own_logits[uint64_t(head.index) * tokens + start + slot];
        if (!is_finite(logit)) return {};
        const uint32_t* order = tokens_of(p.pack.query_order, head.batch, head.own);
        const uint32_t key_slot = pooled.key_slots[uint64_t(head.kv_head) * tokens + (order ? order[start + slot] : start + slot)];
        const float log_spread = pooled.log_spreads[uint64_t(head.kv_head) * divide_up(tokens, kLeaf) + key_slot / kLeaf];
        const float log2_share = fminf(logit * kLog2E - shared.totals[slot / kLeaf], 0);
        return {key_slot / kBlock, __float_as_uint(fast_exp2(2 * (log2_share + log_spread * kLog2E)))};
    }
};

DYNAMIC_SHARED(rank_blocks, sizeof(Shared))

// A block takes a strip.
KERNEL(kThreads) rank_blocks(const __grid_constant__ AutoParams p) {
    extern __shared__ __align__(16) char memory[];
    Shared& shared = *reinterpret_cast<Shared*>(memory);
    const uint32_t dim = p.pack.layer.head_dim, runs = divide_up(p.pack.layer.queries, kLeaf), strips = divide_up(runs, kRows);
    const Head head(p, blockIdx.x / strips);
    const auto run_in = [&](uint32_t row) { return blockIdx.x % strips * kRows + row / 16 * 16 + row % 8 * 2 + row / 8 % 2; };
    shared.queries.fetch(kRows, dim, p.pack.pooled.queries, [&](uint32_t row) {
        const uint32_t* mean = p.pack.pooled.queries + (uint64_t(head.index) * runs + run_in(row)) * dim;
        return run_in(row) < runs ? reinterpret_cast<const uint16_t*>(mean) : nullptr;
    });
    for (uint32_t rank = threadIdx.x; rank < kRanks; rank += kThreads) shared.histogram[rank] = 0;
    repeat<2>([&](int i) { shared.own_errors[2 * threadIdx.x / kStripBlocks][2 * threadIdx.x % kStripBlocks + i] = 0; });
    await_copies();

    float totals[2];
    find_totals(p, head, shared, totals);
    const uint32_t run = run_in(warp() * 16 + lane() / 4), row = run * kLeaf / kBlock;
    if (lane() % 4 == 0) shared.totals[run % kRows] = totals[0], shared.totals[run % kRows + 1] = totals[1];
    __syncthreads();
    constexpr int kOwned = kRows * kLeaf / kThreads;
    OwnKey own_keys[kOwned];
    repeat<kOwned>([&](int i) { own_keys[i] = OwnKey::of(p, head, blockIdx.x % strips * kRows * kLeaf, i * kThreads + threadIdx.x, shared); });
#pragma unroll 1
    for (uint32_t first = 0; first * kLeaf < head.length; first += kRows) {
        __syncthreads();
        repeat<kOwned>([&](int i) {
            const uint32_t column = own_keys[i].block - first * kLeaf / kBlock;
            if (column < kStripBlocks) atomicMax(&shared.own_errors[(i * kThreads + threadIdx.x) / kBlock][column], own_keys[i].error);
        });
        float errors[4] = {};
        logits(p, head, first, true, shared).for_each([&](float logit, int, int half, int group, int) {
            errors[group / 2] += run + half < runs ? fast_exp2(2 * (logit - totals[half])) : 0;
        });
        repeat<4>([&](int i) {
            const float error = errors[i] + __shfl_xor_sync(kAllLanes, errors[i], 4);
            const uint32_t column = first * kLeaf / kBlock + 4 * i + lane() % 4;
            if (lane() & 4 || row >= head.queries.count || column >= head.keys.count) return;
            // NaN ranks last.
            uint32_t& own_error = shared.own_errors[row % kStripBlocks][column % kStripBlocks];
            const uint32_t rank = max(__float_as_uint(fmaxf(error, 0)), own_error) >> kRankShift;
            own_error = 0;
            const bool is_scored = head.queries.is_scored(row) && head.keys.is_scored(column);
            head.ranks[uint64_t(row) * head.pitch + column] = is_scored ? rank : kTextRank;
            if (is_scored) atomicAdd(&shared.histogram[rank], 1);
        });
    }
    __syncthreads();
    for (uint32_t rank = threadIdx.x; rank < kRanks; rank += kThreads) {
        const uint32_t count = p.strip_histograms[uint64_t(blockIdx.x) * kRanks + rank] = shared.histogram[rank];
        if (count) atomicAdd(&p.histograms[head.batch * kRanks + rank], count);
    }
}
