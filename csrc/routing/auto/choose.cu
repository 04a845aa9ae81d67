// Turns the probes' outputs into errors, and those into each batch item's precision and exact blocks.

#include "../../common/profile.cuh"
#include "ladder.cuh"

// What a row of the loop costs in 8 bits: a quarter of full precision on GeForce cards, and half on others.
constexpr float kInt8Cost = 0.4f;
// The estimate must stay this many standard errors below the budget.
constexpr float kMargin = 1.5f;
// With a density, 8 bits may raise the error by this factor.
constexpr float kInt8Allowance = 1.1f;

// The lane's channels of one output.
struct Output {
    float at[kMaxHeadDim / 32];

    // Joins `count` adjacent records of every part.
    static DEVICE Output of(const AutoParams& p, uint64_t probe, uint32_t first, uint32_t count) {
        const uint32_t dim = p.pack.layer.head_dim;
        const auto record = [&](uint32_t index) { return record_of(p, probe, index / count, first + index % count); };
        float top = kNoLogit, mass = 0;
        for (uint32_t index = lane(); index < p.parts * count; index += 32) top = fmaxf(top, record(index)[dim + 1]);
        repeat<5>([&](int i) { top = fmaxf(top, __shfl_xor_sync(kAllLanes, top, 1 << i)); });
        Output sum = {};
#pragma unroll 4
        for (uint32_t index = 0; index < p.parts * count; ++index) {
            const float* from = record(index);
            const float weight = fast_exp2(from[dim + 1] - top);
            mass += weight * from[dim];
            repeat<kMaxHeadDim / 32>([&](int i) { sum.at[i] += 32 * i + lane() < dim ? weight * from[32 * i + lane()] : 0; });
        }
        const float gain = mass == 0 ? 0 : 1 / mass;
        repeat<kMaxHeadDim / 32>([&](int i) { sum.at[i] *= gain; });
        return sum;
    }
};

// A block takes a probe, and a warp one of its rungs or, the last, its output in 8 bits. The error of that is taken to
// come on top of each rung's.
KERNEL(32 * (kRungs + 1)) measure_errors(const __grid_constant__ AutoParams p) {
    __shared__ float outputs[kRungs + 1][kMaxHeadDim];
    const uint32_t rung = warp();
    const Output own = (rung < kRungs ? is_measured(p, rung) : p.allows_int8) ? Output::of(p, blockIdx.x, rung, rung < kRungs ? 1 : kWarps) : Output{};
    repeat<kMaxHeadDim / 32>([&](int i) { outputs[rung][32 * i + lane()] = own.at[i]; });
    __syncthreads();
    if (rung == kRungs) return;
    float size = 0, errors[2] = {};
    repeat<kMaxHeadDim / 32>([&](int i) {
        const float exact = outputs[kRungs - 1][32 * i + lane()], error = own.at[i] - exact;
        size += fabsf(exact), errors[0] += fabsf(error), errors[1] += fabsf(error + (outputs[kRungs][32 * i + lane()] - exact));
    });
    size = warp_sum(size), errors[0] = warp_sum(errors[0]), errors[1] = warp_sum(errors[1]);
    if (lane() != 0) return;
    // A probe whose exact output is not finite says nothing.
    ProbeErrors& result = reinterpret_cast<ProbeErrors*>(p.errors)[blockIdx.x];
    repeat<2>([&](int int8) { result.errors[int8][rung] = is_finite(size) ? errors[int8] : 0; });
    if (rung == 0) result.size = is_finite(size) ? size : 0;
}

struct Choice {
    float density, error;

    // Whatever is dropped, every centroid is visited.
    DEVICE float cost() const { return density < 1 ? density + 1.0f / kLeaf : 1; }
};

// Lives in shared memory: one batch item's relative error at each rung in one precision, and that plus the margin.
struct Curve {
    float errors[kRungs], bounds[kRungs];

    // For eight adjacent lanes.
    DEVICE void measure(const ProbeErrors* probes, uint32_t count, uint32_t int8, uint32_t rung) {
        const auto sum = [](float x) {
            repeat<3>([&](int i) { x += __shfl_xor_sync(kAllLanes, x, 1 << i); });
            return x;
        };
        float size = 0, error = 0, variance = 0;
#pragma unroll 8
        for (uint32_t index = lane() % 8; index < count; index += 8) size += probes[index].size, error += probes[index].errors[int8][rung];
        size = sum(size), error = sum(error);
        const float ratio = error == 0 ? 0 : error / size, gain = error == 0 ? 0 : 1 / size;
        // Neighbours are of one head and alike, so what differs between them is chance.
#pragma unroll 4
        for (uint32_t index = lane() % 8 * 2; index < count; index += 16) {
            const ProbeErrors &a = probes[index], &b = probes[index + 1];
            const float difference = (a.errors[int8][rung] - b.errors[int8][rung] - ratio * (a.size - b.size)) * gain;
            variance += difference * difference;
        }
        variance = sum(variance);
        if (lane() % 8 == 0) errors[rung] = ratio, bounds[rung] = ratio + kMargin * sqrtf(variance);
    }

    // The lowest density that fits, as do all rungs above it. Errors are convex between rungs, so a straight line
    // overstates them.
    DEVICE Choice within(float max_error) const {
        int rung = kRungs - 1;
        while (rung > 0 && bounds[rung] <= max_error && bounds[rung - 1] <= max_error) --rung;
        Choice found = {density_of(rung), errors[rung]};
        if (rung > 0 && bounds[rung] <= max_error && is_finite(bounds[rung - 1])) {
            const float share = (max_error - bounds[rung]) / (bounds[rung - 1] - bounds[rung]);
            found.density += share * (density_of(rung - 1) - found.density);
            found.error += share * (errors[rung - 1] - found.error);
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

// For one warp. The loops visit every tile of the leaves' centroids, so the cut is always at the foot of the tree.
DEVICE void open_every_node(const AutoParams& p, uint64_t row) {
    for (uint32_t word = lane(); word < p.cut_words; word += 32) p.cuts[row * p.cut_words + word] = kAllLanes;
}

// A block takes a strip, and writes its rows of the mask. Each finds its batch item's decision for itself, which costs
// less than another launch.
KERNEL(kThreads) choose_blocks(const __grid_constant__ AutoParams p) {
    __shared__ Curve curves[2];
    __shared__ Tally tally;
    __shared__ uint32_t ties_in_row[kStripBlocks], earlier_ties[kWarps];
    const Layer& layer = p.pack.layer;
    const uint32_t strips = divide_up(layer.queries, kStripBlocks * kBlock), first_row = blockIdx.x % strips * kStripBlocks;
    const Head head(p, blockIdx.x / strips);
    const uint32_t probes = layer.heads * p.probes, first_strip = head.batch * layer.heads * strips;
    const ProbeErrors* errors = reinterpret_cast<const ProbeErrors*>(p.errors) + uint64_t(head.batch) * probes;
    curves[threadIdx.x / 64].measure(errors, probes, threadIdx.x / 64, threadIdx.x / 8 % kRungs);
    tally.load(p.histograms + head.batch * kRanks);
    const Decision decision(p, curves);
    const Threshold threshold = tally.for_density(decision.density);
    if (blockIdx.x == first_strip && threadIdx.x == 0) p.verdicts[head.batch] = decision.verdict;

    // Ties go to the first pairs of the batch item.
    const uint32_t rows = min(head.queries.count - first_row, kStripBlocks);
    const auto rank_at = [&](uint32_t row, uint32_t column) -> int32_t {
        return column < head.keys.count ? head.ranks[uint64_t(first_row + row) * head.pitch + column] : -1;
    };
    uint32_t earlier = 0;
    for (uint32_t strip = first_strip + threadIdx.x; strip < blockIdx.x; strip += kThreads) {
        earlier += p.strip_histograms[uint64_t(strip) * kRanks + threshold.rank];
    }
    earlier = __reduce_add_sync(kAllLanes, earlier);
    if (lane() == 0) earlier_ties[warp()] = earlier;
    for (uint32_t row = warp(); row < rows; row += kWarps) {
        uint32_t ties = 0;
#pragma unroll 4
        for (uint32_t column = lane(); column < head.keys.count; column += 32) ties += rank_at(row, column) == int32_t(threshold.rank);
        ties = __reduce_add_sync(kAllLanes, ties);
        if (lane() == 0) ties_in_row[row] = ties;
    }
    __syncthreads();

    for (uint32_t row = warp(); row < rows; row += kWarps) {
        const uint64_t index = uint64_t(head.index) * head.queries.count + first_row + row;
        uint32_t ties = __reduce_add_sync(kAllLanes, (lane() < row ? ties_in_row[lane()] : 0) + (lane() < kWarps ? earlier_ties[lane()] : 0));
#pragma unroll 4
        for (uint32_t word = 0; word < p.mask_words; ++word) {
            const int32_t rank = rank_at(row, 32 * word + lane());
            const uint32_t tied = __ballot_sync(kAllLanes, rank == int32_t(threshold.rank));
            const bool in_time = tied >> lane() & 1 && ties + lanes_before(tied) < threshold.ties;
            const uint32_t kept = __ballot_sync(kAllLanes, rank > int32_t(threshold.rank) || in_time);
            if (lane() == 0) p.mask[index * p.mask_words + word] = kept;
            ties += __popc(tied);
        }
        open_every_node(p, index);
    }
}

// The routing of dense attention at full precision. The grid is [heads, blocks that share a head].
KERNEL(kThreads) keep_every_block(const __grid_constant__ AutoParams p) {
    const Layer& layer = p.pack.layer;
    const Head head(p, blockIdx.x);
    const uint32_t thread = blockIdx.y * kThreads + threadIdx.x, threads = gridDim.y * kThreads;
    if (head.own == 0 && thread == 0) p.verdicts[head.batch] = {};
    for (uint32_t row = thread / 32; row < head.queries.count; row += threads / 32) {
        const uint64_t index = uint64_t(head.index) * head.queries.count + row;
        for (uint32_t word = lane(); word < p.mask_words; word += 32) {
            const uint32_t kept = head.keys.count - min(32 * word, head.keys.count);
            p.mask[index * p.mask_words + word] = kept >= 32 ? kAllLanes : (1u << kept) - 1;
        }
        open_every_node(p, index);
    }
    for (uint32_t slot = thread; p.query_order && slot < layer.queries; slot += threads) {
        p.query_order[uint64_t(head.index) * layer.queries + slot] = slot;
    }
    if (!p.key_order || head.own % (layer.heads / layer.kv_heads) != 0) return;
    for (uint32_t slot = thread; slot < layer.keys; slot += threads) p.key_order[uint64_t(head.kv_head) * layer.keys + slot] = slot;
}
