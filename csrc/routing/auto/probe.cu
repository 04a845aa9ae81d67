// Attention for a sample of each head's queries, in one pass as every rung of the ladder would leave it.
// ptx: ELEMENT=f16,bf16 WIDTH=64,128,256

#include "padded_tile.cuh"
#include "probe_bytes.cuh"

using T = ELEMENT;
// A block computes so many channels of the outputs, and each of its warps so many groups of eight.
constexpr int kWidth = WIDTH, kSlabWidth = kWidth < 128 ? kWidth : 128, kSlabs = kWidth / kSlabWidth, kGroups = kSlabWidth / kWarps / 8;
// A tile's rows are a block of keys, its centroids, the centre that these lack, and zeros.
constexpr int kCentreRow = kBlock + kBlock / kLeaf, kRows = kBlock + 16;
// A centroid may be this far above the reference in base 2, so that one which is far too heavy leaves the keys their weights.
constexpr float kCentroidSlack = 40;

struct Shared {
    PaddedTile<16, kWidth> queries;
    union {
        Tally tally;
        PaddedTile<kRows, kWidth> keys;
    };
    PaddedTile<kRows, kSlabWidth> values;
    // Null for padding.
    const uint16_t *key_rows[kCentreRow], *value_rows[kCentreRow];
    float biases[kRows];
    // The lowest rank that each rung keeps.
    uint32_t lowest[kRungs];
};

using Outputs = Accumulator<1, 8 * kGroups>;

// The slot of one of a head's probes.
DEVICE uint32_t probe_slot(const AutoParams& p, uint32_t probe) { return sampled({0, p.pack.layer.queries}, p.probes, probe); }

DEVICE uint32_t probe_token(const AutoParams& p, const Head& head, uint32_t probe) {
    const uint32_t* order = tokens_of(p.pack.query_order, head.batch, head.own);
    return order ? order[probe_slot(p, probe)] : probe_slot(p, probe);
}

class Ladder {
    const AutoParams& p;
    const Layer& layer = p.pack.layer;
    const Head& head;
    Shared& shared;
    const uint32_t first_probe, dim = layer.head_dim, slab_start = blockIdx.y * kSlabWidth;

    Outputs out[kRungs] = {};
    // Of the lane's two rows. The four lanes that share them each keep the masses of two rungs.
    float reference[2] = {kNoLogit, kNoLogit}, mass[2][2] = {}, tail_mass[2][2] = {};

public:
    DEVICE Ladder(const AutoParams& p, const Head& head, Shared& shared, uint32_t first_probe)
        : p(p), head(head), shared(shared), first_probe(first_probe) {}

    DEVICE void run(Span blocks, float* const (&records)[2]) {
        prepare();
#pragma unroll 1
        for (uint32_t block = blocks.start; block < blocks.end; ++block) {
            fetch(block);
            uint32_t ranks[2];
            repeat<2>([&](int half) {
                ranks[half] = head.ranks[uint64_t(probe_slot(p, first_probe + 8 * half + lane() / 4) / kBlock) * head.pitch + block];
            });
            await_copies();
            add_block(ranks);
        }
        if (blocks.size() > 0) add_first_order_term();
        store(records);
    }

private:
    DEVICE uint32_t channel_of(int group) const { return slab_start + (warp() * kGroups + group) * 8; }

    DEVICE void prepare() {
        shared.queries.fetch(16, dim, layer.q.data, [&](uint32_t row) {
            return row_of<uint16_t>(layer.q, head.batch, head.own, probe_token(p, head, first_probe + row));
        });
        shared.tally.load(p.histograms + head.batch * kRanks);
        // Ties are dropped, which can only overstate the error.
        if (threadIdx.x < kRungs) {
            const double density = p.density > 0 ? p.density : density_of(threadIdx.x);
            shared.lowest[threadIdx.x] = threadIdx.x == kRungs - 1 ? 0 : shared.tally.for_density(density).rank + 1;
        }
        __syncthreads();
        const float* centre = Profile::of(p.pack.profiles, head.kv_head).key_centre;
#pragma unroll 1
        for (uint32_t at = threadIdx.x; at < (kRows - kCentreRow) * kWidth; at += kThreads) {
            const uint32_t row = kCentreRow + at / kWidth, column = at % kWidth;
            shared.keys.at[row][column] = row == kCentreRow ? uint16_t(T::pack(centre[column], 0)) : 0;
            if (column < kSlabWidth) shared.values.at[row][column] = 0;
            if (column == 0) shared.biases[row] = minus_infinity();
        }
        await_copies();
    }

    DEVICE void fetch(uint32_t block) {
        const uint32_t row = threadIdx.x, kv_head = head.kv_head % layer.kv_heads;
        const uint16_t *key = nullptr, *value = nullptr;
        float bias = minus_infinity();
        if (const uint32_t slot = block * kBlock + row; row < kBlock && slot < head.length) {
            const uint32_t* order = tokens_of(p.pack.key_order, head.batch, kv_head);
            const uint32_t token = order ? order[slot] : slot;
            if (is_live(layer.key_mask, head.batch, token)) {
                key = row_of<uint16_t>(layer.k, head.batch, kv_head, token), value = row_of<uint16_t>(layer.v, head.batch, kv_head, token);
                bias = 0;
            }
        }
        if (const uint32_t leaf = block * (kBlock / kLeaf) + row - kBlock; row >= kBlock && row < kCentreRow && leaf * kLeaf < head.length) {
            const uint64_t index = uint64_t(head.kv_head) * divide_up(layer.keys, kLeaf) + leaf;
            key = reinterpret_cast<const uint16_t*>(p.pack.summary.keys) + index * dim;
            value = reinterpret_cast<const uint16_t*>(p.pack.summary.values) + index * dim;
            bias = p.pack.summary.bias[index] * kLog2E;
        }
        __syncthreads();
        if (row < kCentreRow) shared.key_rows[row] = key, shared.value_rows[row] = value ? value + slab_start : nullptr, shared.biases[row] = bias;
        __syncthreads();
        shared.keys.fetch(kCentreRow, dim, layer.q.data, [&](uint32_t row) { return shared.key_rows[row]; });
        shared.values.fetch(kCentreRow, dim - min(slab_start, dim), layer.q.data, [&](uint32_t row) { return shared.value_rows[row]; });
    }

    // Side 0 is the block's keys, and side 1 its centroids.
    DEVICE void add_block(const uint32_t (&ranks)[2]) {
        Accumulator<1, kRows> scores = shared.keys.scores<T>(shared.queries, 0);
        float centre[2], top[2][2] = {{kNoLogit, kNoLogit}, {kNoLogit, kNoLogit}}, sums[2][2] = {};
        repeat<2>([&](int half) { centre[half] = __shfl_sync(kAllLanes, scores.at[0][kBlock / 8][half][0], kCentreRow % 8 / 2, 4); });
        scores.for_each([&](float& score, int, int half, int group, int column) {
            const int side = group >= kBlock / 8;
            score = fmaf(score + (side ? centre[half] : 0), layer.scale * kLog2E, shared.biases[8 * group + lane() % 4 * 2 + column]);
            top[side][half] = fmaxf(top[side][half], score);
        });
        repeat<4>([&](int i) { top[i / 2][i % 2] = row_max(top[i / 2][i % 2]); });
        scores.for_each([&](float& score, int, int half, int group, int) {
            sums[group >= kBlock / 8][half] += score = fast_exp2(score - top[group >= kBlock / 8][half]);
        });
        Outputs added[2] = {};
        repeat<kRows / 16>([&](int step) {
            const Fragment weights = scores.rounded<T>(0, step);
            repeat<kGroups / 2>([&](int pair) {
                const Fragment values = shared.values.right(step, warp() * kGroups / 2 + pair);
                repeat<2>([&](int i) { mma(T{}, added[step == kBlock / 16].at[0][2 * pair + i], weights, values.pairs + 2 * i); });
            });
        });

        repeat<2>([&](int half) {
            const float raised = fmaxf(reference[half], fmaxf(top[0][half], top[1][half] - kCentroidSlack));
            const float decay = fast_exp2(reference[half] - raised);
            const float exact = fast_exp2(top[0][half] - raised), approximate = fast_exp2(top[1][half] - raised);
            const float exact_mass = exact * row_sum(sums[0][half]), approximate_mass = approximate * row_sum(sums[1][half]);
            reference[half] = raised;
            repeat<2>([&](int i) {
                const bool is_kept = ranks[half] >= shared.lowest[lane() % 4 * 2 + i];
                mass[half][i] = mass[half][i] * decay + (is_kept ? exact_mass : approximate_mass);
                tail_mass[half][i] = tail_mass[half][i] * decay + (is_kept ? 0 : approximate_mass);
            });
            repeat<kRungs>([&](int rung) {
                const bool is_kept = ranks[half] >= shared.lowest[rung];
                repeat<2 * kGroups>([&](int i) {
                    const auto at = [&](Outputs& outputs) -> float& { return outputs.at[0][i / 2][half][i % 2]; };
                    at(out[rung]) = fmaf(at(out[rung]), decay, is_kept ? exact * at(added[0]) : approximate * at(added[1]));
                });
            });
        });
    }

    DEVICE void add_first_order_term() {
        Outputs products = {};
#pragma unroll 2
        for (uint32_t step = 0; 16 * step < dim; ++step) {
            const Fragment queries = shared.queries.left(0, step);
            repeat<kGroups>([&](int group) {
                const uint32_t channel = min(channel_of(group), dim - 8) + lane() / 4;
                const uint32_t* row = p.pack.summary.covariance + (uint64_t(head.kv_head) * dim + channel) * dim / 2 + 8 * step + lane() % 4;
                const uint32_t pairs[2] = {row[0], 16 * step + 8 < dim ? row[4] : 0};
                mma(T{}, products.at[0][group], queries, pairs);
            });
        }
        const float2* terms = reinterpret_cast<const float2*>(p.pack.summary.covariance_terms) + uint64_t(head.kv_head) * dim;
        products.for_each([&](float& product, int, int, int group, int column) {
            const float2 term = terms[min(channel_of(group), dim - 8) + lane() % 4 * 2 + column];
            product = fmaf(layer.scale < 0 ? -product : product, term.x, term.y);
        });
        repeat<kRungs - 1>([&](int rung) {
            const float weights[2] = {__shfl_sync(kAllLanes, tail_mass[0][rung % 2], rung / 2, 4),
                                      __shfl_sync(kAllLanes, tail_mass[1][rung % 2], rung / 2, 4)};
            out[rung].for_each([&](float& value, int, int half, int group, int column) {
                value = fmaf(weights[half], products.at[0][group][half][column], value);
            });
        });
    }

    DEVICE void store(float* const (&records)[2]) const {
        const uint32_t length = dim + kRecordExtras;
        repeat<2>([&](int half) {
            repeat<kGroups>([&](int group) {
                if (channel_of(group) >= dim) return;
                float* to = records[half] + channel_of(group) + lane() % 4 * 2;
                repeat<kRungs>([&](int rung) {
                    if (!is_measured(p, rung)) return;
                    *reinterpret_cast<float2*>(to + rung * length) = {out[rung].at[0][group][half][0], out[rung].at[0][group][half][1]};
                });
            });
            if (channel_of(0) != 0) return;
            repeat<2>([&](int i) {
                *reinterpret_cast<float2*>(records[half] + (lane() % 4 * 2 + i) * length + dim) = {mass[half][i], reference[half]};
            });
        });
    }
};

DYNAMIC_SHARED(probe, sizeof(Shared))

// A block takes 16 probes against a part of the keys: along y for each slab of channels, and then in 8 bits.
KERNEL(kThreads) probe(const __grid_constant__ AutoParams p) {
    extern __shared__ __align__(16) char memory[];
    const uint32_t part = blockIdx.x % p.parts, groups = p.probes / 16, first_probe = blockIdx.x / p.parts % groups * 16;
    const Head head(p, blockIdx.x / p.parts / groups);
    const uint32_t each = divide_up(head.keys.count, p.parts), own = first_probe + lane() / 4;
    const Span blocks = {min(part * each, head.keys.count), min(part * each + each, head.keys.count)};
    const uint32_t record = blockIdx.y < kSlabs ? 0 : kRungs + warp();
    const uint64_t probe = uint64_t(head.index) * p.probes + own;
    float* const records[2] = {record_of(p, probe, part, record), record_of(p, probe + 8, part, record)};
    if (blockIdx.y < kSlabs) {
        Ladder(p, head, *reinterpret_cast<Shared*>(memory), first_probe).run(blocks, records);
    } else if constexpr (kWidth <= 128) {
        const uint32_t tokens[2] = {probe_token(p, head, own), probe_token(p, head, own + 8)};
        probe_in_bytes<kWidth>(p, head, tokens, blocks, records);
    }
}
