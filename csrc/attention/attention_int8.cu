// Attention for one tile of query rows, with both products in 8-bit integers. common/byte_tile.cuh gives the operands.
//
// A row's weights are rounded against its highest logit in each tile of keys, its level, so that every tile uses
// the whole range of a byte. The sums are kept in the units of the latest tile. One multiply-add for each output then
// takes in the tile's integers and rescales what came before.
//
// DIM is the head dimension rounded up, and ROWS the queries in a tile.
// ptx: DIM=64,128 ROWS=64,128

#include "../common/profile.cuh"
#include "shared/output.cuh"
#include "shared/tile_list.cuh"

constexpr int kDim = DIM, kRows = ROWS, kSlabs = kRows / 64;
// The blocks that should fit on one multiprocessor, which limits the registers.
constexpr int kResidentBlocks = kRows == 64 ? 3 : 2;

using Tile = ByteTile<kDim>;
using Scores = Accumulator<kSlabs, Tile::kSlots>;

// A weight of 255 is 255·2⁻²⁴ here. That is subnormal in f16, so rounding to f16 leaves the integer in the low byte.
constexpr float kHeadroom = 24 - 7.99435343685886f;
// A tile's level is at most this far below the highest so far, which keeps the sums finite in its units.
constexpr float kDeepestLevel = 40;
// The level before any key. It is finite, so that a tile of nothing but −∞ gives weights of 0 and no NaN.
constexpr float kNoLevel = -1e38f;
// Each tile adds `kIntegerBase` to every output too. That is taken off after so many, before it costs precision.
constexpr uint32_t kTilesPerRun = 32;

// A value for each row in which a lane has results.
struct alignas(8 * kSlabs) ByRow {
    float at[kSlabs][2];
};

struct Shared {
    struct Operands {
        Tile tile;
        // A warp's slab takes as much room as a quarter of the keys, so that one address serves both.
        Tile::Keys queries[kSlabs][kThreads / 32];
    };
    union {
        Operands operands;
        SharedTile<kRows, kDim> staging;
    };
    // The loop has no registers to spare for these: each row's scale, that times −`kIntegerBase`, and the base itself.
    // As a constant, the base would be moved into four registers for every product.
    ByRow scales[kThreads / 4], shifts[kThreads / 4];
    alignas(16) int32_t base[4];
    TileList list;
    Assignment<kRows> assignment;
    float offsets[kRows], largest_scales[kThreads / 32];
};

// Where a thread's first 16 bytes lie in the four quarters.
DEVICE uint32_t copy_offset() { return warp() * sizeof(Tile::Keys) + lane() * 16; }

// A thread's part in copying the keys or the values of some tiles. It points to its last piece in the first tile, as
// a copy's constant offset reaches further back than forward.
struct Copier {
    static constexpr int kPasses = sizeof(Tile::Keys::bytes) / 512;
    char* last;

    DEVICE explicit Copier(const void* quarters) : last(static_cast<char*>(const_cast<void*>(quarters)) + copy_offset() + kPasses * 512) {}

    DEVICE void fetch(void* to, uint32_t tile) const {
        const char* from = row_at(last, tile, sizeof(Tile));
        repeat<kPasses + 1>([&](int pass) {
            if (pass == kPasses && lane() >= (sizeof(Tile::Keys) - kPasses * 512) / 16) return;
            start_copy(shared_address(to) + copy_offset() + pass * 512, from - (kPasses - pass) * 512);
        });
        commit_copies();
    }
};

// Four weights as bytes.
DEVICE uint32_t rounded_weights(const float* front, const float* back) {
    return __byte_perm(f16::pack(front[0], front[1]), f16::pack(back[0], back[1]), 0x6420);
}

// What the lane that keeps each row has in `kept`.
DEVICE ByRow from_keepers(float kept) {
    ByRow all;
    for_rows<kSlabs>([&](int slab, int half) { all.at[slab][half] = __shfl_sync(kAllLanes, kept, 2 * slab + half, 4); });
    return all;
}

// The highest score in the row that this lane keeps.
DEVICE float kept_maximum(Scores& scores) {
    float top[kSlabs][2] = {};
    scores.for_each([&](float score, int slab, int half, int group, int column) {
        top[slab][half] = group + column == 0 ? score : fmaxf(top[slab][half], score);
    });
    const auto halve = [](float lower, float upper, uint32_t bit) {
        return fmaxf(lane() & bit ? upper : lower, __shfl_xor_sync(kAllLanes, lane() & bit ? lower : upper, bit));
    };
    const float first = halve(top[0][0], top[0][1], 1);
    return halve(first, kSlabs == 1 ? first : halve(top[kSlabs - 1][0], top[kSlabs - 1][1], 1), 2);
}

class Block {
    const AttentionParams& p;
    Shared& shared;
    Tile& tile = shared.operands.tile;
    const Work& work = shared.assignment.work;

    Accumulator<kSlabs, kDim> out = {};
    // The lane's share of each row's total weight, in the units of `out`.
    float total[kSlabs][2] = {};
    // The four lanes that share rows each keep these for one: its latest and highest levels, and what its outputs
    // hold too much.
    float level = kNoLevel, highest = kNoLevel, excess = 0;
    // Of the latest tile's values.
    float unit = 1;

public:
    DEVICE Block(const AttentionParams& p, Shared& shared) : p(p), shared(shared) {}

    DEVICE void run() {
        load_queries();
#pragma unroll 1
        for (int source = kCentroids; source < kSources; ++source) {
            for (uint32_t next = Candidates<kDim>(p, work, source).first;;) {
                const Candidates<kDim> candidates(p, work, source);
                if (next >= candidates.end) break;
                const float* largest = shared.largest_scales;
                const auto counts = shared.list.fill(candidates, next, fmaxf(fmaxf(largest[0], largest[1]), fmaxf(largest[2], largest[3])));
                if (counts.plain > 0) attend_to_list<true>(candidates.tiles, shared.list.plain, counts.plain);
                if (counts.others > 0) attend_to_list<false>(Candidates<kDim>(p, work, source).tiles, shared.list.others, counts.others);
            }
            if (source == kCentroids && work.centroids && p.tail.covariance.data) add_first_order_term();
        }
        store();
    }

private:
    // The loop. V arrives while Q·Kᵀ is computed, and the next K while the weights and P·V are.
    template <bool kPlain>
    DEVICE void attend_to_list(const Tile* tiles, const uint32_t* list, uint32_t count) {
        const Copier keys(tiles->keys), values(tiles->values);
        uint32_t entry = 0, next = list[0];
        keys.fetch(tile.keys, next);
#pragma unroll 1
        do {
            const uint32_t end = min(entry + kTilesPerRun, count);
#pragma unroll 1
            do {
                await_copies();
                values.fetch(tile.values, next);
                Scores scores = logits<kPlain>(kPlain ? 0 : shared.list.seen[entry]);
                next = list[++entry];

                await_copies();
                keys.fetch(tile.keys, next);
                add_values<kPlain>(scores);
            } while (entry < end);
            const ByRow extra = from_keepers(excess);
            out.for_each([&](float& value, int slab, int half, int, int) { value -= extra.at[slab][half]; });
            excess = 0;
        } while (entry < count);
        await_copies();
    }

    // Against the keys in shared memory, in base 2.
    template <bool kPlain>
    DEVICE Scores logits(uint64_t seen) const {
        const int32_t base[4] = {shared.base[0], shared.base[1], shared.base[2], shared.base[3]};
        int32_t sums[kSlabs][Tile::kSlots / 8][4];
        repeat<kDim / 32>([&](int step) {
            Fragment queries[kSlabs];
            repeat<kSlabs>([&](int slab) {
                queries[slab] = load_matrices<false>(shared_address(shared.operands.queries[slab]) + step * 512 + copy_offset());
            });
            repeat<4>([&](int quarter) {
                const Fragment keys = load_matrices<false>(shared_address(tile.keys[quarter].bytes) + step * 512 + lane() * 16);
                repeat<2 * kSlabs>([&](int i) {
                    int32_t(&sum)[4] = sums[i / 2][2 * quarter + i % 2];
                    mma_signed(sum, queries[i / 2], keys.pairs + i % 2 * 2, step == 0 ? base : sum);
                });
            });
        });

        // Of each 16 slots, a lane has four in a run.
        const ByRow scales = shared.scales[threadIdx.x / 4], shifts = shared.shifts[threadIdx.x / 4];
        Scores scores;
        repeat<4>([&](int run) {
            const float4 found = reinterpret_cast<const float4*>(tile.keys[run].scales)[lane() % 4];
            const float4 added = reinterpret_cast<const float4*>(tile.keys[run].biases)[lane() % 4];
            const float key_scales[4] = {found.x, found.y, found.z, found.w}, biases[4] = {added.x, added.y, added.z, added.w};
            repeat<4>([&](int key) {
                const bool is_seen = kPlain || seen >> lane() % 4 * 4 >> (16 * run + key) & 1;
                const int group = 2 * run + key / 2;
                for_rows<kSlabs>([&](int slab, int half) {
                    const float sum = __int_as_float(sums[slab][group][2 * half + key % 2]);
                    const float product = fmaf(sum, scales.at[slab][half], shifts.at[slab][half]);
                    scores.at[slab][group][half][key % 2] = fmaf(product, key_scales[key], is_seen ? biases[key] : minus_infinity());
                });
            });
        });
        return scores;
    }

    // Unless kPlain, weights are placed by two subtractions, the first of which is exact however large the logits.
    template <bool kPlain>
    DEVICE void add_values(Scores& scores) {
        const float raised = fmaxf(kept_maximum(scores), highest - kDeepestLevel), inverse_unit = tile.values[1].summary.inverse_unit;
        const float kept_decay = fast_exp2(level - raised) * (unit * inverse_unit);
        level = raised, highest = fmaxf(highest, raised), unit = tile.values[1].summary.unit;
        excess = fmaf(excess, kept_decay, kIntegerBase);
        // Rounding up keeps the largest weight within a byte.
        const ByRow reference = from_keepers(kPlain ? __fadd_ru(level, kHeadroom) : level), decay = from_keepers(kept_decay);
        scores.for_each([&](float& score, int slab, int half, int, int) {
            score = fast_exp2(kPlain ? score - reference.at[slab][half] : score - reference.at[slab][half] - kHeadroom);
        });

        const uint4 found = reinterpret_cast<const uint4*>(tile.values[0].counts)[lane() % 4];
        const uint32_t counts[4] = {found.x, found.y, found.z, found.w};
        const int32_t base[4] = {shared.base[0], shared.base[1], shared.base[2], shared.base[3]};
        Fragment weights[kSlabs][2];
        uint32_t counted[kSlabs][2] = {};
        repeat<4>([&](int run) {
            for_rows<kSlabs>([&](int slab, int half) {
                const uint32_t bytes = rounded_weights(scores.at[slab][2 * run][half], scores.at[slab][2 * run + 1][half]);
                weights[slab][run / 2].pairs[run % 2 * 2 + half] = bytes;
                const uint32_t before = run == 0 ? base[0] : counted[slab][half];
                asm("dp4a.u32.u32 %0, %1, %2, %3;" : "=r"(counted[slab][half]) : "r"(bytes), "r"(counts[run]), "r"(before));
            });
        });
        for_rows<kSlabs>([&](int slab, int half) {
            const float added = fmaf(__uint_as_float(counted[slab][half]), inverse_unit, -kIntegerBase * inverse_unit);
            total[slab][half] = fmaf(total[slab][half], decay.at[slab][half], added);
        });
        if (!kPlain) count_unrounded(scores, inverse_unit);

        // Two groups of channels at a time, so that no product waits for the one before it.
        repeat<kDim / 16>([&](int pair) {
            constexpr int kPerQuarter = kDim / 64;
            const uint32_t rows = shared_address(tile.values[pair / kPerQuarter].bytes) + pair % kPerQuarter * 1024 + lane() * 16;
            const Fragment values[2] = {load_matrices<false>(rows), load_matrices<false>(rows + 512)};
            int32_t sums[2 * kSlabs][4];
            repeat<2>([&](int step) {
                repeat<2 * kSlabs>([&](int i) {
                    mma_unsigned(sums[i], weights[i / 2][step], values[i % 2].pairs + 2 * step, step == 0 ? base : sums[i]);
                });
            });
            repeat<2 * kSlabs>([&](int i) {
                repeat<4>([&](int j) {
                    float& value = out.at[i / 2][2 * pair + i % 2][j / 2][j % 2];
                    value = fmaf(value, decay.at[i / 2][j / 2], __int_as_float(sums[i][j]));
                });
            });
        });
    }

    // Adds the weights of the keys with a large n to the totals.
    DEVICE void count_unrounded(const Scores& weights, float inverse_unit) {
        float sums[kSlabs][2] = {};
        repeat<4>([&](int run) {
            const float4 found = reinterpret_cast<const float4*>(tile.values[run].large_counts)[lane() % 4];
            const float counts[4] = {found.x, found.y, found.z, found.w};
            for_rows<kSlabs>([&](int slab, int half) {
                repeat<4>([&](int key) { sums[slab][half] += weights.at[slab][2 * run + key / 2][half][key % 2] * counts[key]; });
            });
        });
        for_rows<kSlabs>([&](int slab, int half) { total[slab][half] += sums[slab][half] * (0x1p24f * inverse_unit); });
    }

    // out += (the tail's weight) · q·H, where the columns of H take the place of keys.
    DEVICE void add_first_order_term() {
        const Copier columns(Candidates<kDim>(p, work, kTokens).tiles->keys);
        repeat<kDim / Tile::kSlots>([&](int index) {
            columns.fetch(tile.keys, p.quantised.first_matrix_tile + index);
            await_copies();
            float factor[kSlabs][2];
            for_rows<kSlabs>([&](int slab, int half) { factor[slab][half] = row_sum(total[slab][half]); });
            logits<true>(0).for_each([&](float term, int slab, int half, int group, int column) {
                float& value = out.at[slab][8 * index + group][half][column];
                value = fmaf(term, factor[slab][half], value);
            });
            __syncthreads();
        });
    }

    static DEVICE uint32_t own_row(int slab, int half) { return (warp() * kSlabs + slab) * 16 + 8 * half + lane() / 4; }

    // A spare row is zeros, and is never stored.
    DEVICE void load_queries() {
        const Quantised& from = work.is_patch_text ? p.quantised_text : p.quantised;
        const uint64_t first = head_start(p, work.batch, work.head, from.queries_per_head);
        repeat<kSlabs>([&](int slab) {
            const uint32_t token = shared.assignment.query_rows[(warp() * kSlabs + slab) * 16 + lane() % 16];
            const char* piece = from.queries + (first + (token == kNone ? 0 : token)) * kDim + lane() / 16 * 16;
            repeat<kDim / 32>([&](int step) {
                start_copy(shared_address(shared.operands.queries[slab]) + step * 512 + copy_offset(), piece + step * 32, token != kNone);
            });
        });
        commit_copies();

        ByRow scales, shifts;
        uint32_t largest = 0;
        for_rows<kSlabs>([&](int slab, int half) {
            const uint32_t token = shared.assignment.query_rows[own_row(slab, half)];
            const QueryTerms terms = token == kNone ? QueryTerms{} : reinterpret_cast<const QueryTerms*>(from.query_terms)[first + token];
            scales.at[slab][half] = for_base(terms.scale);
            shifts.at[slab][half] = -kIntegerBase * scales.at[slab][half];
            if (lane() % 4 == 0) shared.offsets[own_row(slab, half)] = terms.offset;
            largest = max(largest, magnitude_bits(terms.scale));
        });
        const float peak = warp_peak(largest);
        if (lane() % 4 == 0) shared.scales[threadIdx.x / 4] = scales, shared.shifts[threadIdx.x / 4] = shifts;
        if (lane() == 0) shared.largest_scales[warp()] = peak, shared.base[warp()] = kIntegerBaseBits;
        await_copies();
    }

    DEVICE void store() {
        float lse[kSlabs][2], factor[kSlabs][2];
        const ByRow levels = from_keepers(level), tops = from_keepers(highest);
        for_rows<kSlabs>([&](int slab, int half) {
            const float sum = row_sum(total[slab][half]), offset = shared.offsets[own_row(slab, half)];
            // 0, or NaN if the query or anything that it saw is not finite.
            const float spoilt = 0 * offset + 0 * tops.at[slab][half];
            const float log2_mass = levels.at[slab][half] + fast_log2(sum * unit * (1.0f / 255));
            const bool is_empty = tops.at[slab][half] == kNoLevel;
            factor[slab][half] = is_empty ? 0 : __fdividef(1, sum) + spoilt;
            lse[slab][half] = is_empty ? minus_infinity() : fmaf(log2_mass, kLn2, offset + spoilt);
        });
        const float2* gains = reinterpret_cast<const float2*>(Profile::of(p.profiles, work.flat_kv_head(p)).value_gain);
        repeat<kDim / 8>([&](int group) {
            const float2 gain = gains[4 * group + lane() % 4];
            const float sizes[2] = {__fdividef(1, gain.x), __fdividef(1, gain.y)};
            repeat<kSlabs * 4>([&](int i) {
                float& value = out.at[i / 4][group][i / 2 % 2][i % 2];
                value = value * factor[i / 4][i / 2 % 2] * sizes[i % 2];
            });
        });
        Output<kRows, kDim>{p, shared.assignment, warp() * kSlabs, out, lse}.store(shared.staging, [&](float low, float high) {
            return p.is_bf16 ? pack_saturated<bf16>(low, high) : pack_saturated<f16>(low, high);
        });
    }
};

DYNAMIC_SHARED(attend, sizeof(Shared))

KERNEL(kThreads, kResidentBlocks) attend(const __grid_constant__ AttentionParams p) {
    extern __shared__ __align__(128) char memory[];
    Shared& shared = *reinterpret_cast<Shared*>(memory);
    if (shared.assignment.take(p, true)) Block(p, shared).run();
}
