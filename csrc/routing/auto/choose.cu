// Turns the probes' errors into each batch item's precision, exact blocks and cuts.

#include "cut.cuh"

// What a row of the loop costs in 8 bits: a quarter of full precision on GeForce cards, and half on others.
constexpr float kInt8Cost = 0.4f;
// The estimate must stay this many standard errors below the budget.
constexpr float kMargin = 1.5f;
// With a density, 8 bits may raise the error by this factor.
constexpr float kInt8Allowance = 1.1f;

struct Choice {
    float density, error;

    // With every node open, which is how it is near the density at which the tail stops paying.
    DEVICE float cost() const { return density < 1 ? density + 1.0f / kLeaf : 1; }
};

// Lives in shared memory: one batch item's relative error at each rung in one precision, and that plus the margin.
struct Curve {
    float errors[kRungs], bounds[kRungs];

    // For one warp. Neighbours are of one head and alike, so what differs between them is chance.
    DEVICE void measure(const Norms& norms, uint32_t int8, uint32_t rung) {
        const auto for_neighbours = [&](float ratio, float gain) {
            constexpr int kAtOnce = 6;
            float3 sums = {};
#pragma unroll 1
            for (uint32_t first = 0; first < norms.probes / 2; first += 32 * kAtOnce) {
                repeat<kAtOnce>([&](int i) {
                    const uint32_t index = first + 32 * i + lane(), clamped = min(index, norms.probes / 2 - 1);
                    const float2 size = reinterpret_cast<const float2*>(norms.sizes)[clamped];
                    const float2 error = reinterpret_cast<const float2*>(norms.errors(int8, rung))[clamped];
                    const float difference = (error.x - error.y - ratio * (size.x - size.y)) * gain;
                    const float3 added = {sums.x + (size.x + size.y), sums.y + (error.x + error.y), sums.z + difference * difference};
                    sums = index == clamped ? added : sums;
                });
            }
            return sums;
        };
        const float3 totals = for_neighbours(0, 0);
        const float size = warp_sum(totals.x), error = warp_sum(totals.y);
        const float ratio = error == 0 ? 0 : error / size, variance = warp_sum(for_neighbours(ratio, error == 0 ? 0 : 1 / size).z);
        if (lane() == 0) errors[rung] = ratio, bounds[rung] = ratio + kMargin * sqrtf(variance);
    }

    // The lowest density that fits, as do all rungs above it. Between rungs, a straight line overstates the square of
    // the error. The error itself may lie above one: on noise it goes as the root of the share that is dropped.
    DEVICE Choice within(float max_error) const {
        int rung = kRungs - 1;
        while (rung > 0 && bounds[rung] <= max_error && bounds[rung - 1] <= max_error) --rung;
        Choice found = {density_of(rung), errors[rung]};
        const auto square = [](float x) { return x * x; };
        if (rung > 0 && bounds[rung] < max_error && is_finite(square(bounds[rung - 1]))) {
            const float share = (square(max_error) - square(bounds[rung])) / (square(bounds[rung - 1]) - square(bounds[rung]));
            found.density += share * (density_of(rung - 1) - found.density);
            found.error = sqrtf(square(found.error) + share * (square(errors[rung - 1]) - square(found.error)));
        }
        return found.cost() < 1 ? found : Choice{1, errors[kRungs - 1]};
    }
};

struct Decision {
    Verdict verdict;
    double density;

    DEVICE Decision(const AutoParams& p, const Curve (&curves)[2]) {
        Choice choices[2];
        repeat<2>([&](int int8) {
            const Choice given = {float(p.density), curves[int8].errors[p.density < 1 ? 0 : kRungs - 1]};
            choices[int8] = p.density > 0 ? given : curves[int8].within(p.max_error);
        });
        const bool prefers_int8 = p.density > 0 ? choices[1].error <= kInt8Allowance * choices[0].error
                                                : curves[1].bounds[kRungs - 1] <= p.max_error && kInt8Cost * choices[1].cost() < choices[0].cost();
        const bool int8 = p.allows_int8 && (prefers_int8 || !p.allows_full);
        const Choice choice = int8 ? choices[1] : choices[0];
        density = p.density > 0 ? p.density : choice.density;
        verdict = {choice.error, int8, density < 1, 1};
    }
};

// For one warp. A cut's first bits are the blocks'. All nodes above them are open, having no centroids here.
DEVICE void write_cut(const AutoParams& p, const Head& head, uint32_t slot, uint32_t lowest, uint32_t* cut) {
#pragma unroll 1
    for (uint32_t first = 0; first < p.cut_words; first += 16) {
        const NodeCut node(p, head, slot, 2 * first + lane(), lowest);
        const uint32_t closed = node.is_closed ? node.dropped : 0, next = __shfl_down_sync(kAllLanes, closed, 1), word = first + lane() / 2;
        if (lane() % 2 == 0 && word < p.cut_words) cut[word] = ~(closed | next << kNodeBlocks);
    }
}

constexpr uint32_t kWarps = 2 * kRungs, kThreads = 32 * kWarps;
static_assert(kWarps * kBlock == kStripSlots, "a warp takes a row of the mask");

// A block takes a strip, and writes its rows of the mask. Each finds its batch item's decision for itself, which costs
// less than another launch. The two rows in a block of 128 queries come out equal.
KERNEL(kThreads) choose_blocks(const __grid_constant__ AutoParams p) {
    __shared__ Curve curves[2];
    __shared__ Tally<kThreads> tally;
    __shared__ uint32_t ties_in_row[kWarps], earlier_ties[kWarps];
    const Layer& layer = p.pack.layer;
    const uint32_t own = uniform_warp(), strips = divide_up(layer.queries, kStripSlots), slot = blockIdx.x % strips * kStripSlots + own * kBlock;
    const Head head(p, blockIdx.x / strips);
    curves[own / kRungs].measure(Norms(p, head.batch), own / kRungs, own % kRungs);
    tally.load(p.histograms + head.batch * kRanks);
    const Decision decision(p, curves);
    // Under a budget, one pair less than the density asks for could be the one with a sink.
    const Threshold threshold = tally.for_density(decision.density, p.density == 0);
    const uint32_t first_strip = head.batch * layer.heads * strips;
    if (blockIdx.x == first_strip && threadIdx.x == 0) p.verdicts[head.batch] = decision.verdict;

    // Goes on counting ties along the warp's row, and writes it to `mask` unless that is null.
    const uint32_t columns = slot < head.query_slots ? head.keys.count : 0;
    const auto scan_row = [&](uint32_t& ties, uint32_t* mask) {
        constexpr int kAtOnce = 4;
#pragma unroll 1
        for (uint32_t first = 0; first < p.mask_words; first += kAtOnce) {
            int32_t ranks[kAtOnce];
            repeat<kAtOnce>([&](int i) {
                const uint32_t column = 32 * (first + i) + lane();
                ranks[i] = column < columns ? p.ranks[head.row_at(slot) + column] : -1;
            });
            repeat<kAtOnce>([&](int i) {
                const uint32_t tied = __ballot_sync(kAllLanes, ranks[i] == int32_t(threshold.rank));
                if (mask) {
                    const bool in_time = tied >> lane() & 1 && ties + lanes_before(tied) < threshold.ties;
                    const uint32_t kept = __ballot_sync(kAllLanes, ranks[i] > int32_t(threshold.rank) || in_time);
                    if (lane() == 0 && first + i < p.mask_words) mask[first + i] = kept;
                }
                ties += __popc(tied);
            });
        }
    };

    // Ties go to the first pairs of the batch item.
    uint32_t earlier = 0, ties = 0;
#pragma unroll 1
    for (uint32_t strip = first_strip + threadIdx.x; strip < blockIdx.x; strip += kThreads) {
        earlier += p.strip_histograms[uint64_t(strip) * kRanks + threshold.rank];
    }
    scan_row(ties, nullptr);
    earlier = __reduce_add_sync(kAllLanes, earlier);
    const uint32_t rows_alike = (1 << p.query_block_log2) / kBlock, leader = own & ~(rows_alike - 1);
    if (lane() == 0) earlier_ties[own] = earlier, ties_in_row[own] = own == leader ? ties : 0;
    __syncthreads();
    if (slot >= layer.queries) return;
    ties = __reduce_add_sync(kAllLanes, (lane() < leader ? ties_in_row[lane()] : 0) + (lane() < kWarps ? earlier_ties[lane()] : 0));
    const uint64_t row = uint64_t(head.index) * divide_up(layer.queries, kBlock) + slot / kBlock;
    scan_row(ties, p.mask + row * p.mask_words);
    if (slot < head.query_slots) write_cut(p, head, slot, threshold.rank + 1, p.cuts + row * p.cut_words);
}

// The routing of dense attention at full precision. The grid is [heads, blocks that share a head].
KERNEL(kThreads) keep_every_block(const __grid_constant__ AutoParams p) {
    const Layer& layer = p.pack.layer;
    const Head head(p, blockIdx.x);
    const uint32_t thread = blockIdx.y * kThreads + threadIdx.x, threads = gridDim.y * kThreads;
    if (head.own == 0 && thread == 0) p.verdicts[head.batch] = {};
    const uint32_t rows = divide_up(layer.queries, kBlock);
#pragma unroll 1
    for (uint32_t row = thread / 32; row < rows; row += threads / 32) {
        const uint64_t index = uint64_t(head.index) * rows + row;
#pragma unroll 1
        for (uint32_t word = lane(); word < p.mask_words; word += 32) {
            const uint32_t kept = head.keys.count - min(32 * word, head.keys.count);
            p.mask[index * p.mask_words + word] = kept >= 32 ? kAllLanes : (1u << kept) - 1;
        }
#pragma unroll 1
        for (uint32_t word = lane(); word < p.cut_words; word += 32) p.cuts[index * p.cut_words + word] = kAllLanes;
    }
#pragma unroll 1
    for (uint32_t slot = thread; p.query_order && slot < layer.queries; slot += threads) {
        p.query_order[uint64_t(head.index) * layer.queries + slot] = slot;
    }
    if (!p.key_order || head.own % (layer.heads / layer.kv_heads) != 0) return;
#pragma unroll 1
    for (uint32_t slot = thread; slot < layer.keys; slot += threads) p.key_order[uint64_t(head.kv_head) * layer.keys + slot] = slot;
}
