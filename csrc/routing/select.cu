// Writes the block mask: the caller's, or from scores by top-k or by Prism's top-p.

#include "../common/params/select.h"
#include "../common/warp.cuh"
#include "team.cuh"

constexpr uint32_t kThreads = 128, kWarps = kThreads / 32, kMostRuns = 8;

// One query block's row of the mask.
struct Row {
    uint32_t* words;
    uint32_t batch, head, block;
    // A query block that holds text has no scored blocks: it keeps everything.
    BlockSpan keys;
    // At least the queries that the block has.
    uint32_t slots;

    // `flat_head` counts through the batch.
    DEVICE Row(const MaskTarget& mask, uint32_t flat_head, uint32_t block)
        : words(mask.bits + (uint64_t(flat_head) * mask.queries.count + block) * mask.words),
          batch(flat_head / mask.heads), head(flat_head % mask.heads), block(block), keys(mask.keys[batch]), slots(mask.block) {
        if (mask.query_lengths) slots = max(mask.query_lengths[batch], block * mask.block) - block * mask.block;
        if (slots == 0) keys = {};
        if (block < mask.queries.first_scored || block >= mask.queries.end_scored) keys.end_scored = keys.first_scored;
    }

    DEVICE uint32_t scored() const { return keys.end_scored - keys.first_scored; }
    DEVICE bool is_scored(uint32_t column) const { return column - keys.first_scored < scored(); }
    DEVICE bool is_forced(uint32_t column) const { return column < keys.count && !is_scored(column); }

    // A warp stores the word of 32 adjacent columns, which may lie past the row's end.
    DEVICE void store(const MaskTarget& mask, uint32_t column, bool keep) const {
        const uint32_t word = __ballot_sync(kAllLanes, keep);
        if (column % 32 == 0 && column / 32 < mask.words) words[column / 32] = word;
    }
};

// A warp takes a row.
KERNEL(kThreads) store_mask(const StoreMaskParams p) {
    const uint64_t index = uint64_t(blockIdx.x) * kWarps + threadIdx.x / 32;
    if (index >= p.rows) return;
    const Row row(p.mask, index / p.mask.queries.count, index % p.mask.queries.count);
    const uint8_t* given = row_of<uint8_t>(p.given, row.batch, row.head, row.block);
#pragma unroll 2
    for (uint32_t first = 0; first < 32 * p.mask.words; first += 32) {
        const uint32_t column = first + threadIdx.x % 32;
        row.store(p.mask, column, row.is_scored(column) ? !p.given.data || given[column] : row.is_forced(column));
    }
}

// The query block of this thread block, and its rows of scores.
struct Place {
    uint32_t flat_head, block, runs;
    float* scores;

    DEVICE Place(const Strips& strips, uint32_t bands) {
        const uint32_t first_run = blockIdx.y * strips.runs_per_block, strip = strips.first + blockIdx.x;
        const uint32_t run = strip % strips.per_head * strips.strip_rows + first_run;
        flat_head = strip / strips.per_head;
        block = run / strips.runs_per_block;
        runs = min(max(strips.query_runs, run) - run, strips.runs_per_block);
        scores = strips.scores + (uint64_t(blockIdx.x) * bands * strips.strip_rows + first_run) * strips.pitch;
    }
};

// What turns a row's scores into softmax masses. A row of nothing but −∞ has no mass.
struct Softmax {
    float peak, factor;

    DEVICE float mass(float score) const { return fast_exp2(score - peak) * factor; }

    // By one warp.
    static DEVICE Softmax of(const float* scores, uint32_t count) {
        float peak = -3e38f, sum = 0;
#pragma unroll 4
        for (uint32_t column = threadIdx.x % 32; column < count; column += 32) peak = fmaxf(peak, scores[column]);
        for (int step = 16; step > 0; step /= 2) peak = fmaxf(peak, __shfl_xor_sync(kAllLanes, peak, step));
#pragma unroll 4
        for (uint32_t column = threadIdx.x % 32; column < count; column += 32) sum += fast_exp2(scores[column] - peak);
        for (int step = 16; step > 0; step /= 2) sum += __shfl_xor_sync(kAllLanes, sum, step);
        return {peak, sum > 0 ? 1 / sum : 0};
    }
};

// Fills `softmaxes` for `rows` rows that are `stride` apart. Any further ones have no mass.
template <uint32_t kSize>
DEVICE void normalise(Softmax (&softmaxes)[kSize], const float* scores, uint32_t rows, uint32_t stride, uint32_t count) {
#pragma unroll 1
    for (uint32_t row = threadIdx.x / 32; row < kSize; row += kWarps) {
        const Softmax softmax = Softmax::of(scores + row * stride, row < rows ? count : 0);
        if (threadIdx.x % 32 == 0) softmaxes[row] = softmax;
    }
    __syncthreads();
}

// Text comes on top of a density and out of a count of blocks. The twin of `Blocks::kept_by_score`.
DEVICE uint32_t kept_by_score(const TopKParams& p, const Row& row) {
    const uint32_t share = uint32_t(__dadd_rn(__dmul_rn(p.density, row.scored()), 1e-9));
    return max(share + p.blocks - min(p.blocks, row.keys.count - row.scored()), 1u);
}

// A block takes a row. Ranks replace the first row of scores; each thread reads back only what it wrote.
KERNEL(kThreads) top_k(const TopKParams p) {
    __shared__ Team<kThreads> team;
    __shared__ Softmax softmaxes[kMostRuns];
    const Place place(p.strips, 1);
    if (place.runs == 0) return;
    const Row row(p.mask, place.flat_head, place.block);
    uint32_t* ranks = reinterpret_cast<uint32_t*>(place.scores);

    const uint32_t runs = min(place.runs, divide_up(row.slots, p.mask.block / p.strips.runs_per_block));
    normalise(softmaxes, place.scores, p.by_mass ? runs : 0, p.strips.pitch, row.keys.count);
#pragma unroll 1
    for (uint32_t column = threadIdx.x; column < row.keys.count; column += kThreads) {
        float score = p.by_mass ? 0 : place.scores[column];
#pragma unroll
        for (uint32_t run = 0; run < kMostRuns; ++run) {
            if (p.by_mass && run < runs) score += softmaxes[run].mass(place.scores[run * p.strips.pitch + column]);
        }
        ranks[column] = row.is_scored(column) ? rank_of(score) : kUnranked;
    }

    const Cutoff cutoff = best(team, ranks, row.keys.count, kept_by_score(p, row));
    uint32_t ties = 0;
#pragma unroll 1
    for (uint32_t first = 0; first < 32 * p.mask.words; first += kThreads) {
        const uint32_t column = first + threadIdx.x;
        const bool chosen = team.is_chosen(column < row.keys.count ? ranks[column] : kUnranked, cutoff, ties);
        row.store(p.mask, column, chosen || row.is_forced(column));
    }
}

// Replaces a band's scores by the ranks of their masses, and finds where the mass before a block reaches `top_p`.
DEVICE Cutoff heaviest(Team<kThreads>& team, float* scores, uint32_t count, Softmax softmax, double top_p) {
    uint32_t* ranks = reinterpret_cast<uint32_t*>(scores);
#pragma unroll 1
    for (uint32_t column = threadIdx.x; column < count; column += kThreads) {
        ranks[column] = rank_of(softmax.mass(scores[column]));
    }
    // The masses sum to 1, so in units of 2^-31 their sum fits a word.
    const auto weight_of = [](uint32_t rank) { return __float2uint_rn(score_of(rank) * 2147483648.0f); };
    return team.cutoff(ranks, count, weight_of, [=](uint32_t total) { return __double2uint_ru(top_p * total); });
}

// A block takes a row, and keeps the union of the two bands' choices.
KERNEL(kThreads) top_p(const TopPParams p) {
    __shared__ Team<kThreads> team;
    __shared__ Softmax softmaxes[2];
    const Place place(p.strips, 2);
    if (place.runs == 0) return;
    const Row row(p.mask, place.flat_head, place.block);
    const uint32_t count = row.keys.count, band_stride = p.strips.strip_rows * p.strips.pitch;

    normalise(softmaxes, place.scores, 2, band_stride, count);
    const Cutoff high = heaviest(team, place.scores, count, softmaxes[0], p.top_p[0]);
    const Cutoff low = heaviest(team, place.scores + band_stride, count, softmaxes[1], p.top_p[1]);

    const uint32_t* ranks = reinterpret_cast<const uint32_t*>(place.scores);
    const bool has_choice = high.ties || low.ties || row.scored() < count || p.force_first;
    const bool keeps_diagonal = !has_choice || (p.force_diagonal && row.block < count);
    uint32_t high_ties = 0, low_ties = 0;
#pragma unroll 1
    for (uint32_t first = 0; first < 32 * p.mask.words; first += kThreads) {
        const uint32_t column = first + threadIdx.x;
        const bool inside = column < count;
        bool keep = team.is_chosen(inside ? ranks[column] : kUnranked, high, high_ties);
        keep |= team.is_chosen(inside ? ranks[band_stride + column] : kUnranked, low, low_ties);
        keep |= (p.force_first && column == 0) || (keeps_diagonal && column == min(row.block, count - 1));
        row.store(p.mask, column, inside && (keep || row.is_forced(column)));
    }
}
