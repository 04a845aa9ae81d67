// Attention for one tile of query rows: the Ampere loop with both products in 8-bit integers.
//
// DIM is the head dimension rounded up, and ROWS the queries in a tile.
// ptx: DIM=64,128 ROWS=64,128

#include "shared/byte_softmax.cuh"
#include "shared/output.cuh"
#include "shared/tile_list.cuh"

constexpr int kDim = DIM, kRows = ROWS, kSlabs = kRows / 64;
// The blocks that should fit on one multiprocessor, which limits the registers.
constexpr int kResidentBlocks = kRows == 64 ? 3 : 2;

using Tile = ByteTile<kDim>;
using Softmax = ByteSoftmax<kSlabs, kDim>;
using Scores = Softmax::Scores;
using Rows = Softmax::Rows;

// Each tile adds `kIntegerBase` to every output too. That is taken off after so many, before it costs precision.
constexpr uint32_t kTilesPerRun = 32;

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
    Rows scales[kThreads / 4], shifts[kThreads / 4];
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

class Block {
    const AttentionParams& p;
    Shared& shared;
    Tile& tile = shared.operands.tile;
    const Work& work = shared.assignment.work;

    Softmax softmax;
    // What the outputs hold too much, in the row that this lane keeps.
    float excess = 0;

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
            if (source == kCentroids && work.has_tail && p.tail.covariance.data) add_first_order_term();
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
            const Rows extra = Softmax::from_keepers(excess);
            softmax.out.for_each([&](float& value, int slab, int half, int, int) { value -= extra.at[slab][half]; });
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

        const Rows scales = shared.scales[threadIdx.x / 4], shifts = shared.shifts[threadIdx.x / 4];
        return Softmax::logits<kPlain>(tile, seen, [&](int slab, int group, int half, int column) {
            return fmaf(__int_as_float(sums[slab][group][2 * half + column]), scales.at[slab][half], shifts.at[slab][half]);
        });
    }

    template <bool kPlain>
    DEVICE void add_values(Scores& scores) {
        const float kept_decay = softmax.move_to(scores, tile.values[1]);
        excess = fmaf(excess, kept_decay, kIntegerBase);
        softmax.weigh<kPlain>(scores);
        const Rows decay = Softmax::from_keepers(kept_decay);
        const int32_t base[4] = {shared.base[0], shared.base[1], shared.base[2], shared.base[3]};
        Fragment weights[kSlabs][2];
        softmax.round<kPlain>(scores, tile, decay, base[0], weights);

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
                    float& value = softmax.out.at[i / 2][2 * pair + i % 2][j / 2][j % 2];
                    value = fmaf(value, decay.at[i / 2][j / 2], __int_as_float(sums[i][j]));
                });
            });
        });
    }

    DEVICE void add_first_order_term() {
        const Copier columns(Candidates<kDim>(p, work, kTokens).tiles->keys);
        repeat<kDim / Tile::kSlots>([&](int index) {
            columns.fetch(tile.keys, p.quantised.first_matrix_tile + index);
            await_copies();
            softmax.add_first_order_term(logits<true>(0), index, [](float& out, float term, float weight) { out = fmaf(term, weight, out); });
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

        Rows scales, shifts;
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
        float lse[kSlabs][2];
        softmax.finish(p, work, lse, [&](int slab, int half) { return shared.offsets[own_row(slab, half)]; });
        Output<kRows, kDim>{p, shared.assignment, warp() * kSlabs, softmax.out, lse}.store(shared.staging, [&](float low, float high) {
            return pack_output(p, low, high);
        });
    }
};

DYNAMIC_SHARED(attend, sizeof(Shared))

KERNEL(kThreads, kResidentBlocks) attend(const __grid_constant__ AttentionParams p) {
    extern __shared__ __align__(128) char memory[];
    Shared& shared = *reinterpret_cast<Shared*>(memory);
    if (shared.assignment.take(p, true)) Block(p, shared).run();
}
