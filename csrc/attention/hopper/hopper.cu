// Attention for one tile of query rows: the Hopper loop behind every method at full precision.
//
// DIM is the head dimension rounded up.
// target: sm_90a
// ptx: ELEMENT=f16,bf16 DIM=64,128

#include "../shared/stage.cuh"
#include "../shared/tail.cuh"
#include "block.cuh"

using T = ELEMENT;
constexpr int kDim = DIM, kKeys = 128;
// As many as fit.
constexpr int kSlots = kDim == 128 ? 3 : 4;

// Its panels are swizzled as `wgmma` has it for rows of 128 bytes.
using KeyTile = SharedTile<kKeys, kDim>;
using Scores = Accumulator<1, kKeys>;

struct Shared {
    struct alignas(1024) Slot {
        union {
            KeyTile keys;
            // The output's way to global memory, in the last slot, which has no keys.
            SharedTile<kWarpgroupRows, kDim> staging[2];
        };
        KeyTile values;
    } slots[kSlots];
    // Of a slow round: what to add to each key's score.
    float2 biases[kSlots][kKeys / 2];
    Stage<kKeys> stage;
    Ring<kSlots> ring;
    Assignment<kWarpgroupRows> assignments[kWarpgroups];
    Compactor compactor;
};

struct Loader {
    const AttentionParams& p;
    Shared& shared;
    const Work& work = shared.assignments[0].work;
    RingWriter<kSlots> ring = {{shared.ring}};

    DEVICE Loader(const AttentionParams& p, Shared& shared) : p(p), shared(shared) {}

    DEVICE void load_keys(int source) {
#pragma unroll 1
        for (Cursor cursor = {source, 0}; cursor.done < KeyList(p, work, source).count;) {
            const auto listed = shared.stage.list_next(p, work, KeyList(p, work, source), cursor, shared.compactor);
            cursor.done += listed.taken;
            sync_warpgroup();
            load_stage(source, listed.count);
            sync_warpgroup();
        }
    }

    DEVICE void begin_run() {}

    // The rows of Cᵀ take the place of keys.
    DEVICE void load_first_order_matrix() {
        const Tensor& covariance = p.tail.covariance;
        uint32_t rows[KeyTile::kPasses];
        repeat<KeyTile::kPasses>([&](int pass) { rows[pass] = min(copy_row(pass), p.head_dim - 1); });
        shared.slots[ring.slot].keys.fetch({row_of<char>(covariance, work.batch, work.kv_head, 0), covariance.token_stride}, rows, p.head_dim);
        ring.publish_and_take_next(kPlainRound);
    }

private:
    DEVICE void load_stage(int source, uint32_t count) {
        const KeyList list(p, work, source);
        const GlobalRows keys(list.keys, list.key_stride), values(list.values, list.value_stride);
        const bool has_biases = source == kCentroids || biases_of(p.key_mask, work.batch);
#pragma unroll 1
        for (uint32_t done = 0; done < count; done += kKeys) {
            const auto rows = shared.stage.rows(shared.stage.first_tile() + done / kKeys * shared.stage.kTileBytes);
            shared.slots[ring.slot].keys.fetch(keys, rows.of_pass, p.head_dim);
            // Such tiles come only in a biased stage.
            const bool is_slow = has_biases || count - done < kKeys;
            if (is_slow) reinterpret_cast<float*>(shared.biases[ring.slot])[own_thread()] = shared.stage.bias_of(done + own_thread());
            ring.publish_and_take_next(is_slow ? kSlowRound : kPlainRound);
            shared.slots[ring.slot].values.fetch(values, rows.of_pass, p.head_dim);
        }
    }
};

// The two computing warpgroups start their products in turn, so that those of one run during the other's softmax.
class Turns {
    // After those of the block and of the warpgroups.
    static constexpr uint32_t kFirstBarrier = 1 + kWarpgroups;
    const uint32_t own;
    const bool is_shared;

public:
    DEVICE Turns(const AttentionParams& p, uint32_t warpgroup) : own(warpgroup - 1), is_shared(has_two_computing(p)) {
        if (own == 1) pass();
    }

    DEVICE void take() const {
        if (is_shared) asm volatile("bar.sync %0,256;" ::"r"(kFirstBarrier + own) : "memory");
    }

    DEVICE void pass() const {
        if (is_shared) asm volatile("bar.arrive %0,256;" ::"r"(kFirstBarrier + (own ^ 1)) : "memory");
    }

    // Leaves no barrier half way.
    DEVICE void end() const {
        if (own == 0) take();
    }
};

// One warp's 16 rows.
struct Rows {
    const AttentionParams& p;
    Shared& shared;
    const uint32_t warpgroup;
    const Assignment<kWarpgroupRows>& assignment = shared.assignments[warpgroup];
    const Turns turns = {p, warpgroup};
    RingReader<kSlots> ring = {{shared.ring}};

    Softmax<1, kDim> softmax;
    Fragment queries[kDim / 16], weights[kKeys / 16];

    DEVICE Rows(const AttentionParams& p, Shared& shared, uint32_t warpgroup) : p(p), shared(shared), warpgroup(warpgroup), softmax(p.scale) {
        const Work& work = assignment.work;
        const ItemTensor& q = work.is_patch_text ? p.patches.text_q : p.q;
        load_queries(queries, 2 * p.head_dim, [&](int half) {
            const uint32_t row = assignment.query_rows[own_row(half)];
            return row == kNone ? nullptr : row_of<uint32_t>(q, work.batch, work.head, row);
        });
        // The softmax needs the highest score to be the highest logit.
        const uint32_t signs = p.scale.negative ? 0x80008000 : 0;
        repeat<kDim / 4>([&](int i) { queries[i / 4].pairs[i % 4] ^= signs; });
        pin(queries);
    }

    DEVICE void attend_to_run() {
        Round round = ring.await();
        if (round == kLastRound) return;
        {
            Scores scores;
            start_scores(scores);
            await_products<0>();
            pin(scores.at);
            if (round == kSlowRound) add_biases(scores);
            hand_on(scores, weigh(scores));
        }
        round = ring.await();
#pragma unroll 1
        while (round != kLastRound) {
#pragma unroll 1
            while (round == kSlowRound) round = attend_to_round<true>();
#pragma unroll 1
            while (round == kPlainRound) round = attend_to_round<false>();
        }
        start_values();
        await_products<0>();
        pin(softmax.out.at);
    }

    DEVICE void finish_tail() {
        if (p.tail.covariance.data) {
            Scores term;
            ring.await();
            start_scores(term);
            await_products<0>();
            pin(term.at);
            ring.release();
            add_first_order_term<kDim>(p, assignment.work, softmax, term, 0);
        }
        add_key_centre<T>(p, assignment.work, softmax, [&](int, int step) { return queries[step]; });
    }

    DEVICE void store() {
        turns.end();
        float lse[1][2];
        softmax.finish(lse, p.scale);
        const Output<kWarpgroupRows, kDim> output = {p, assignment, own_slab(), softmax.out, lse};
        output.store(shared.slots[ring.slot].staging[warpgroup - 1], [](float low, float high) { return pack_saturated<T>(low, high); });
    }

private:
    // It has to wait for the earlier tile's P·V.
    struct Rescaling {
        bool is_due;
        float factor[1][2];
    };

    // The loop. A tile's softmax is computed during P·V of the tile before. Returns what the next round is.
    template <bool kBiased>
    DEVICE Round attend_to_round() {
        Scores scores;
        turns.take();
        start_scores(scores);
        start_values();
        turns.pass();
        await_products<1>();
        pin(scores.at);
        if (kBiased) add_biases(scores);
        const Rescaling rescaling = weigh(scores);
        // This wait is a loop, which also keeps ptxas from moving the next one ahead of the softmax.
        const Round next = ring.next().await();
        await_products<0>();
        pin(softmax.out.at);
        hand_on(scores, rescaling);
        return next;
    }

    DEVICE void start_scores(Scores& scores) {
        const Matrix<128> keys(shared.slots[ring.slot].keys.address());
        begin_products();
        start_product<T>(scores.at[0], queries, [&](int step) { return keys.at(step / 4 * KeyTile::kPanelBytes + step % 4 * 32); });
        commit_products();
    }

    DEVICE void start_values() {
        const Matrix<128> values(shared.slots[ring.slot].values.address(), KeyTile::kPanelBytes);
        begin_products();
        repeat<kKeys / 16>([&](int step) { wgmma_transposed<true>(T{}, softmax.out.at[0], weights[step], values.at(step * 16 * KeyTile::kPitch)); });
        commit_products();
    }

    DEVICE void add_biases(Scores& scores) const {
        scores.for_each([&](float& score, int, int, int group, int column) {
            const float2 pair = shared.biases[ring.slot][4 * group + lane() % 4];
            score += column == 0 ? pair.x : pair.y;
        });
    }

    DEVICE Rescaling weigh(Scores& scores) {
        Rescaling rescaling = {};
        softmax.raise_references(scores, p.scale, [&](const float(&factor)[1][2]) { rescaling = {true, {{factor[0][0], factor[0][1]}}}; });
        softmax.weigh(scores, p.scale);
        pin(scores.at);
        return rescaling;
    }

    // Ends a round, and leaves its weights to the next. No product may be running.
    DEVICE void hand_on(const Scores& weighed, const Rescaling& rescaling) {
        if (rescaling.is_due) softmax.rescale(rescaling.factor);
        repeat<kKeys / 16>([&](int step) { weights[step] = weighed.rounded<T>(0, step); });
        pin(softmax.out.at);
        pin(weights);
        // Any earlier, and ptxas puts off the exponentials until P·V has ended.
        ring.release();
    }
};

DYNAMIC_SHARED(attend, sizeof(Shared))

KERNEL(kWarpgroups* kThreads, 1) attend(const __grid_constant__ AttentionParams p) {
    extern __shared__ __align__(1024) char memory[];
    run_block<Loader, Rows>(p, *reinterpret_cast<Shared*>(memory), false);
}
