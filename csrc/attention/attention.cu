// Attention for one tile of query rows: the Ampere loop behind every method at full precision.
//
// DIM is the head dimension rounded up, and ROWS the queries in a tile.
// ptx: ELEMENT=f16,bf16 DIM=64,96,128 ROWS=64,128
// ptx: ELEMENT=f16,bf16 DIM=160,192,256 ROWS=64

#include "shared/output.cuh"
#include "shared/stage.cuh"
#include "shared/tail.cuh"

using T = ELEMENT;
constexpr int kDim = DIM, kRows = ROWS;
constexpr int kSlabs = kRows / 64, kSteps = kDim / 16;
// Keys in a tile: fewer at the largest dimensions, to stay within the registers and 99 KB of shared memory.
constexpr int kKeys = kDim > 160 ? 32 : 64;
// Where there is room, the first 64 channels of the queries stay in registers, and leave their shared memory
// to the stage. At dimension 128 that lets two blocks of 64 rows fit a consumer GPU's multiprocessor.
constexpr bool kHoldsQueries = kRows == 64 || kDim == 64;
constexpr int kHeldSteps = 4;
// The blocks that should fit on one multiprocessor, which limits the registers.
constexpr int kResidentBlocks = kRows == 64 && kDim <= 128 ? 3 : 2;

// The largest tile has memory to spare on the GPUs that take it, and no registers.
constexpr bool kPadded = kRows == 128 && kDim == 128;

using QueryTile = SharedTile<kRows, kDim, kPadded>;
using KeyTile = SharedTile<kKeys, kDim, kPadded>;
using Scores = Accumulator<kSlabs, kKeys>;

struct Shared {
    KeyTile k, v;
    // Also the output's way to global memory.
    QueryTile q;
    char room_for_stage[kHoldsQueries ? 16 : sizeof(Stage<kKeys>)];
    Assignment<kRows> assignment;
    Cursor cursor;
    Compactor compactor;

    DEVICE Stage<kKeys>& stage() { return *reinterpret_cast<Stage<kKeys>*>(kHoldsQueries ? q.bytes : room_for_stage); }
};
static_assert(!kHoldsQueries || QueryTile::kPanelBytes >= sizeof(Stage<kKeys>));

class Block {
    const AttentionParams& p;
    Shared& shared;
    const Work& work;
    Fragment held_queries[kSlabs][kHeldSteps];
    // The shuffle shows the compiler that all lanes agree, so this can live in a uniform register.
    const uint32_t first_slab = __shfl_sync(kAllLanes, warp(), 0) * kSlabs;
    Softmax<kSlabs, kDim> softmax;

public:
    DEVICE Block(const AttentionParams& p, Shared& shared) : p(p), shared(shared), work(shared.assignment.work), softmax(p.scale) {}

    DEVICE void run() {
        load_queries();
#pragma unroll 1
        for (Cursor cursor = {kCentroids, 0}; cursor.source < kSources; cursor = {cursor.source + 1, 0}) {
            if (cursor.source == kPatchTextBefore && work.patch_text == kNone) cursor.source = kTokens;
            while (cursor.done < KeyList(p, work, cursor.source).count) cursor = attend_to_next_stage(cursor);
            if (cursor.source != kCentroids || !work.has_tail) continue;
            if (p.tail.covariance.data) add_covariance();
            add_key_centre<T>(p, work, softmax, [&](int slab, int step) { return queries(slab, step); });
        }
        store();
    }

private:
    // The loop. V arrives while Q·Kᵀ is computed, and the next K while the weights and P·V are.
    template <bool kBiased>
    DEVICE void attend_to_stage(GlobalRows keys, GlobalRows values, uint32_t count) {
        const Stage<kKeys>& stage = shared.stage();
        uint32_t tile = stage.first_tile();
        const uint32_t end = stage.end_of(count);
        shared.k.fetch(keys, stage.rows(tile).of_pass, p.head_dim);
#pragma unroll 1
        do {
            await_copies();
            shared.v.fetch(values, stage.rows(tile).of_pass, p.head_dim);

            Scores scores;
            scores.for_each([&](float& score, int, int, int group, int column) {
                score = kBiased ? stage.bias(tile, group, column) : 0;
            });
            add_query_key_products(scores);

            await_copies();
            softmax.raise_references(scores, p.scale, [&](const float(&factor)[kSlabs][2]) { softmax.rescale(factor); });
            tile += stage.kTileBytes;
            if (tile < end) shared.k.fetch(keys, stage.rows(tile).of_pass, p.head_dim);

            softmax.weigh(scores, p.scale);
            add_product<T, kKeys / 16>(
                softmax.out, [&](int slab, int step) { return scores.rounded<T>(slab, step); },
                [&](int step, int i) { return shared.v.right(step, i); });
        } while (tile < end);
    }

    DEVICE Cursor attend_to_next_stage(Cursor cursor) {
        const KeyList list(p, work, cursor.source);
        const auto [count, taken, is_plain] = shared.stage().list_next(p, work, list, cursor, shared.compactor);
        if (count == 0) return {cursor.source, cursor.done + taken};
        __syncthreads();
        if (threadIdx.x == 0) shared.cursor = {cursor.source, cursor.done + taken};
        if (is_plain) {
            attend_to_stage<false>({list.keys, p.k.token_stride}, {list.values, p.v.token_stride}, count);
        } else {
            attend_to_stage<true>({list.keys, list.key_stride}, {list.values, list.value_stride}, count);
        }
        return shared.cursor;
    }

    // The rows of Cᵀ take the place of keys. It goes by a few channels at a time, to need fewer registers than the loop.
    DEVICE void add_covariance() {
        constexpr int kChannels = 32;
#pragma unroll 1
        for (uint32_t first = 0; first < p.head_dim; first += kChannels) {
            if (first % kKeys == 0) fetch_covariance(first);
            Accumulator<kSlabs, kChannels> term = {};
            add_query_key_products(term, first % kKeys / 16);
            add_first_order_term<kChannels>(p, work, softmax, term, first);
        }
        __syncthreads();
    }

    DEVICE void fetch_covariance(uint32_t first) {
        const Tensor& covariance = p.tail.covariance;
        uint32_t rows[KeyTile::kPasses];
        repeat<KeyTile::kPasses>([&](int pass) { rows[pass] = min(first + copy_row(pass), p.head_dim - 1); });
        __syncthreads();
        shared.k.fetch({row_of<char>(covariance, work.batch, work.kv_head, 0), covariance.token_stride}, rows, p.head_dim);
        await_copies();
    }

    // With the rows of the key tile from 16·key_slab.
    template <int kColumns>
    DEVICE void add_query_key_products(Accumulator<kSlabs, kColumns>& sum, int key_slab = 0) const {
        add_product<T, kSteps>(
            sum, [&](int slab, int step) { return queries(slab, step); },
            [&](int step, int i) { return shared.k.right_transposed(key_slab + i, step); });
    }

    DEVICE Fragment queries(int slab, int step) const {
        return kHoldsQueries && step < kHeldSteps ? held_queries[slab][step] : shared.q.left(first_slab + slab, step);
    }

    DEVICE void load_queries() {
        const ItemTensor& q = work.is_patch_text ? p.patches.text_q : p.q;
        uint32_t rows[QueryTile::kPasses];
        repeat<QueryTile::kPasses>([&](int pass) {
            // A spare row computes something that is never stored.
            const uint32_t row = shared.assignment.query_rows[copy_row(pass)];
            rows[pass] = row == kNone ? 0 : row;
        });
        shared.q.fetch({row_of<char>(q, work.batch, work.head, 0), q.token_stride}, rows, p.head_dim);
        await_copies();
        if (p.scale.negative) negate_queries();
        if constexpr (kHoldsQueries) {
            repeat<kSlabs>([&](int slab) {
                repeat<kHeldSteps>([&](int step) { held_queries[slab][step] = shared.q.left(first_slab + slab, step); });
            });
            __syncthreads();
        }
    }

    // The softmax needs the highest score to be the highest logit.
    DEVICE void negate_queries() {
        uint32_t* pairs = reinterpret_cast<uint32_t*>(shared.q.bytes);
#pragma unroll 1
        for (uint32_t i = threadIdx.x; i < kRows * QueryTile::kPanels * 32; i += kThreads) {
            // Padding takes four pairs after every row.
            pairs[kPadded ? i + i / (kDim / 2) * 4 : i] ^= 0x80008000;
        }
        __syncthreads();
    }

    DEVICE void store() {
        float lse[kSlabs][2];
        softmax.finish(lse, p.scale);
        Output<kRows, kDim>{p, shared.assignment, first_slab, softmax.out, lse}.store(shared.q, [](float low, float high) {
            return pack_saturated<T>(low, high);
        });
    }
};

DYNAMIC_SHARED(attend, sizeof(Shared))

KERNEL(kThreads, kResidentBlocks) attend(const __grid_constant__ AttentionParams p) {
    extern __shared__ __align__(128) char memory[];
    Shared& shared = *reinterpret_cast<Shared*>(memory);
    if (shared.assignment.take(p, false)) Block(p, shared).run();
}
