// Ranks every pair of blocks by the error that the tail would make in it, and counts the pairs at each rank.
//
// For the mean of 16 queries, a centroid errs by about its share of the softmax times the root of the spreads of its
// keys and values. A pair has 16 or 32 such terms, whose squares are added. Shares need each row's total first, which the
// blocks' centroids give, if there are any, for a quarter of the work. What closing a block would add comes from its leaves' shares.
//
// Some tokens attend to little but themselves, which no mean shows. So a pair ranks at least as any query's own key in it.
// ptx: WIDTH=64,128,256

#include "ladder.cuh"

// Means of queries in a strip, and centroids in a tile. A warp takes 16 of the first against half of the second.
constexpr int kRows = kStripSlots / kLeaf, kColumns = kRows / 2, kWidth = WIDTH;
constexpr uint32_t kThreads = 256;
// A block whose spread overflows has no usable centroid, and must stay open even where its leaves' shares underflow.
constexpr float kLeastShare = 1e-20f;

// The centroids of one node's leaves, or of 64 blocks.
struct alignas(16) Tile {
    // The padding spreads eight rows over the banks.
    uint16_t keys[kRows][kWidth + 8];
    // Of the 64 centroids. With leaves, the spreads of their blocks follow.
    struct Terms {
        float4 biases[kNodeBlocks], spreads[kNodeBlocks];
        float block_spreads[kNodeBlocks];
    } terms;
    // Of each pair: the bits of the largest squared error from an own key.
    uint32_t own_errors[kStripSlots / kBlock][kNodeBlocks];
};

struct Shared {
    // One arrives while the other is used.
    Tile tiles[2];
    uint32_t histogram[kRanks];
    float2 tops_and_masses[kRows][2];
};

// A query's own key: its block, its logit in base 2 and its leaf's spread.
struct OwnKey {
    uint32_t block;
    float logit, spread;
};

class Strip {
    const AutoParams& p;
    const Pooled& pooled = p.pack.pooled;
    const Layer& layer = p.pack.layer;
    Shared& shared;
    const uint32_t dim = layer.head_dim, runs = divide_up(layer.queries, kLeaf), strips = divide_up(runs, kRows);
    const Head head = {p, blockIdx.x / strips};
    const uint32_t live_runs = divide_up(head.query_slots, kLeaf), first_run = blockIdx.x % strips * kRows, leaves = divide_up(head.length, kLeaf), side = warp() / 4;
    const uint64_t first_leaf = uint64_t(head.kv_head) * p.pack.summary.centroids, first_block = first_leaf + p.pack.summary.first_block_centroid;
    // A lane has this mean of the strip and the next, against all four centroids of one block in each 16.
    const uint32_t own_run = warp() % 4 * 16 + lane() / 4 * 2;
    Fragment queries[kWidth / 16];

    static constexpr int kOwned = kStripSlots / kThreads;
    OwnKey own_keys[kOwned] = {};

public:
    DEVICE Strip(const AutoParams& p, Shared& shared) : p(p), shared(shared) {}

    DEVICE void run() {
        if (first_run >= live_runs) {
            return repeat<kRanks / kThreads>([&](int i) { p.strip_histograms[uint64_t(blockIdx.x) * kRanks + i * kThreads + threadIdx.x] = 0; });
        }
        repeat<2>([&](int half) {
            const uint32_t* mean = pooled.queries + (uint64_t(head.index) * runs + min(first_run + own_run + half, live_runs - 1)) * (dim / 2);
            // Past the head dimension, the centroids are zeros.
            repeat<kWidth / 8>([&](int i) { queries[i / 2].pairs[i % 2 * 2 + half] = mean[min(4 * i, dim / 2 - 4) + lane() % 4]; });
        });
        find_own_keys();
        repeat<kRanks / kThreads>([&](int i) { shared.histogram[i * kThreads + threadIdx.x] = 0; });
        for (Tile& tile : shared.tiles) tile.own_errors[threadIdx.x / kNodeBlocks][threadIdx.x % kNodeBlocks] = 0;
        find_totals();
        rank();
        __syncthreads();
        repeat<kRanks / kThreads>([&](int i) {
            const uint32_t rank = i * kThreads + threadIdx.x, count = shared.histogram[rank];
            p.strip_histograms[uint64_t(blockIdx.x) * kRanks + rank] = count;
            if (count) atomicAdd(&p.histograms[head.batch * kRanks + rank], count);
        });
    }

private:
    // Each step is taken for all keys at once, since each waits for the one before. It also notes the slots of the queries near the ends.
    DEVICE void find_own_keys() {
        const uint32_t* order = tokens_of(p.pack.query_order, head.batch, head.own);
        const float* logits = pooled.own_logits + uint64_t(head.index) * pooled.alignments * layer.queries;
        uint32_t places[kOwned];
        repeat<kOwned>([&](int i) {
            const uint32_t slot = first_run * kLeaf + i * kThreads + threadIdx.x, clamped = min(slot, head.query_slots - 1);
            const float from_start = logits[clamped], from_end = logits[(pooled.alignments - 1) * layer.queries + clamped];
            own_keys[i].logit = slot < head.query_slots ? fmaxf(from_start, from_end) * kLog2E : minus_infinity();
            const uint32_t token = order ? order[clamped] : clamped;
            // A key that is not there has a logit of −∞, and so has one that is not a number.
            places[i] = from_end > from_start ? token + head.length - head.query_slots : token;
            const EndPlace place(query_body(layer, head.batch), token);
            if (slot < head.query_slots && !place.is_text && place.distance < AUTO_END_TOKENS) end_slot(p, head.index, place) = slot;
        });
        const uint32_t* key_slots = pooled.key_slots + uint64_t(head.kv_head) * layer.keys;
        repeat<kOwned>([&](int i) { places[i] = is_finite(own_keys[i].logit) ? key_slots[places[i]] : layer.keys; });
        repeat<kOwned>([&](int i) {
            own_keys[i].block = places[i] / kBlock;
            own_keys[i].spread = places[i] < layer.keys ? pooled.spreads[first_leaf + places[i] / kLeaf] : 0;
        });
    }

    // Starts to copy a tile of the `count` centroids from row `start`, and returns the term that this thread is to store in it.
    DEVICE float fetch(uint64_t start, uint32_t count, uint32_t index) {
        constexpr uint32_t kPieces = kWidth / 8, kAtOnce = kThreads / kPieces;
        const uint32_t column = threadIdx.x % kPieces * 8, first = index * kRows;
        repeat<kRows / kAtOnce>([&](int pass) {
            const uint32_t own = pass * kAtOnce + threadIdx.x / kPieces, row = own / 16 * 16 + own / 2 % 2 * 8 + own % 16 / 4 * 2 + own % 2;
            const bool exists = first + own < count && column < dim;
            const uint32_t* from = pooled.keys + (start + (exists ? first + own : 0)) * (dim / 2) + (exists ? column / 2 : 0);
            start_copy(shared_address(&shared.tiles[index % 2].keys[row][column]), from, exists);
        });
        commit_copies();
        const uint32_t own = first + threadIdx.x % kRows, block = min(index * kNodeBlocks + threadIdx.x % kNodeBlocks, head.keys.count - 1);
        const uint64_t row = threadIdx.x < 2 * kRows ? start + min(own, count - 1) : first_block + block;
        const float term = (threadIdx.x < kRows ? pooled.bias : pooled.spreads)[row];
        return threadIdx.x >= kRows ? term : own < count ? term * kLog2E : minus_infinity();
    }

    // Calls `use(index, logits)` for each tile, with logits in base 2. A barrier comes between that and `prepare(index)`.
    template <class Prepare, class Use>
    DEVICE void for_tiles(uint64_t start, uint32_t count, Prepare prepare, Use use) {
        if (count == 0) return;
        float term = fetch(start, count, 0);
#pragma unroll 1
        for (uint32_t index = 0; index * kRows < count; ++index) {
            Tile& tile = shared.tiles[index % 2];
            if (threadIdx.x < sizeof(Tile::Terms) / sizeof(float)) reinterpret_cast<float*>(&tile.terms)[threadIdx.x] = term;
            prepare(index);
            await_copies();
            term = fetch(start, count, index + 1);
            Accumulator<1, kColumns> sums = {};
            repeat<kWidth / 16 * 2>([&](int i) {
                const uint16_t* row = tile.keys[side * kColumns + i % 2 * 16 + lane() % 8 + lane() / 16 * 8];
                const Fragment keys = load_matrices<false>(shared_address(row + i / 2 * 16 + lane() / 8 % 2 * 8));
                repeat<2>([&](int group) { mma(bf16{}, sums.at[0][i % 2 * 2 + group], queries[i / 2], keys.pairs + 2 * group); });
            });
            sums.for_each([&](float& sum, int, int, int group, int column) {
                const float4 four = tile.terms.biases[block_in_tile(group / 2)];
                sum = fmaf(sum, layer.scale * kLog2E, (&four.x)[group % 2 * 2 + column]);
            });
            use(index, sums);
        }
        await_own_copies();
    }

    DEVICE uint32_t block_in_tile(int i) const { return side * kNodeBlocks / 2 + 4 * i + lane() % 4; }

    DEVICE void find_totals() {
        float top[2] = {kNoLogit, kNoLogit}, mass[2] = {};
        for_tiles(first_block, first_block == first_leaf ? leaves : head.keys.count, [](uint32_t) {}, [&](uint32_t, Accumulator<1, kColumns>& logits) {
            const float before[2] = {top[0], top[1]};
            logits.for_each([&](float logit, int, int half, int, int) { top[half] = fmaxf(top[half], logit); });
            repeat<2>([&](int half) { mass[half] *= fast_exp2(before[half] - top[half]); });
            logits.for_each([&](float logit, int, int half, int, int) { mass[half] += fast_exp2(logit - top[half]); });
        });
        repeat<2>([&](int half) {
            const float highest = row_max(top[half]), sum = row_sum(mass[half] * fast_exp2(top[half] - highest));
            if (lane() % 4 == 0) shared.tops_and_masses[own_run + half][side] = {highest, sum};
        });
        __syncthreads();
    }

    // The logarithm in base 2 of a mean's total mass.
    DEVICE float total_of(uint32_t run) const {
        const float2 a = shared.tops_and_masses[run][0], b = shared.tops_and_masses[run][1];
        const float top = fmaxf(a.x, b.x);
        return top + fast_log2(a.y * fast_exp2(a.x - top) + b.y * fast_exp2(b.x - top));
    }

    static DEVICE float share_of(float logit, float total) { return fast_exp2(fminf(logit - total, 0)); }

    DEVICE void rank() {
        // A mean past the last query has no share of anything.
        float totals[2];
        repeat<2>([&](int half) { totals[half] = first_run + own_run + half < live_runs ? total_of(own_run + half) : -minus_infinity(); });
        uint32_t own_errors[kOwned];
        repeat<kOwned>([&](int i) {
            const float error = share_of(own_keys[i].logit, total_of((i * kThreads + threadIdx.x) / kLeaf)) * own_keys[i].spread;
            own_errors[i] = __float_as_uint(error * error);
        });
        const uint32_t shift = p.query_block_log2, slot = (first_run + own_run) * kLeaf;
        const bool is_tall = shift > 6, writes = slot % (1 << shift) == 0 && slot < head.query_slots;
        const bool is_kept = kept_age(p, head.batch);
        const uint64_t mask_row = uint64_t(head.index) * divide_up(layer.queries, kBlock) + slot / kBlock;
        const auto note_own_keys = [&](uint32_t index) {
            repeat<kOwned>([&](int i) {
                uint32_t* row = shared.tiles[index % 2].own_errors[(i * kThreads + threadIdx.x) >> shift];
                if (own_errors[i] && own_keys[i].block / kNodeBlocks == index) atomicMax(row + own_keys[i].block % kNodeBlocks, own_errors[i]);
            });
        };
        const auto sum_over_means = [&](float own) {
            own += __shfl_xor_sync(kAllLanes, own, 4);
            const float other = __shfl_xor_sync(kAllLanes, own, 8);
            return is_tall ? own + other : own;
        };
        for_tiles(first_leaf, leaves, note_own_keys, [&](uint32_t index, Accumulator<1, kColumns>& logits) {
            Tile& tile = shared.tiles[index % 2];
            float errors[2] = {}, closing[2] = {};
            repeat<2>([&](int i) {
                const float4 spreads = tile.terms.spreads[block_in_tile(i)];
                repeat<2>([&](int half) {
                    float whole = kLeastShare;
                    repeat<4>([&](int leaf) {
                        const float share = share_of(logits.at[0][2 * i + leaf / 2][half][leaf % 2], totals[half]), error = share * (&spreads.x)[leaf];
                        errors[i] += error * error, whole += share;
                    });
                    const float added = whole * tile.terms.block_spreads[block_in_tile(i)];
                    closing[i] += added * added;
                });
                errors[i] = sum_over_means(errors[i]), closing[i] = sum_over_means(closing[i]);
            });
            if (writes) repeat<2>([&](int i) {
                const uint32_t column = index * kNodeBlocks + block_in_tile(i);
                uint32_t& own_error = tile.own_errors[own_run * kLeaf >> shift][block_in_tile(i)];
                const uint32_t rank = max(__float_as_uint(errors[i]), own_error) >> kRankShift;
                own_error = 0;
                // Columns past the keys rank as text, so that nothing stands in for them.
                const bool is_scored = head.queries.is_scored(slot >> shift) && head.keys.is_scored(column) && column < head.keys.count;
                const auto kept_bit = [&](const uint32_t* rows, uint32_t words) { return is_kept && is_scored && rows[mask_row * words + column / 32] >> column % 32 & 1; };
                const float4 spreads = tile.terms.spreads[block_in_tile(i)];
                const bool is_outsized = pooled.marks_outsized && fmaxf(fmaxf(spreads.x, spreads.y), fmaxf(spreads.z, spreads.w)) >= kLargestSpread;
                const bool is_ranked = is_scored && !is_outsized && !kept_bit(p.mask, p.mask_words);
                // A node that a kept routing has open stays open.
                const float closing_error = kept_bit(p.cuts, p.cut_words) ? -minus_infinity() : closing[i] * rsqrtf(fmaxf(closing[i], 1e-37f));
                p.ranks[head.row_at(slot) + column] = is_ranked ? rank : kTextRank;
                p.closing_errors[head.row_at(slot) + column] = __float_as_uint(closing_error) >> 16;
                if (is_ranked) atomicAdd(&shared.histogram[rank], 1);
            });
        });
    }
};

DYNAMIC_SHARED(rank_blocks, sizeof(Shared))

// A block takes a strip.
KERNEL(kThreads, WIDTH > 128 ? 1 : 2) rank_blocks(const __grid_constant__ AutoParams p) {
    extern __shared__ __align__(16) char memory[];
    Strip(p, *reinterpret_cast<Shared*>(memory)).run();
}
