// What the probes need beside the outputs that the packing pass has left: each rung's tail.
// ptx: ELEMENT=f16,bf16

#include "../../common/profile.cuh"
#include "cut.cuh"
#include "probe_tile.cuh"

using T = ELEMENT;
using Tile = ProbeTile<T>;
constexpr uint32_t kWarps = AUTO_PROBE_WARPS, kThreads = 32 * kWarps;

// The centroids in one tile that stand in for blocks which rank below `lowest`.
DEVICE void probe_tail(const AutoParams& p, const Head& head, uint32_t group, uint32_t index, uint32_t lowest, uint32_t record) {
    const Summary& summary = p.pack.summary;
    const Tile tile(p.pack, p.tails, head.index, group);
    const uint32_t first_of_blocks = summary.first_block_centroid, dim = p.pack.layer.head_dim;
    const bool is_of_blocks = first_of_blocks && index * kBlock >= first_of_blocks;
    const uint32_t end = is_of_blocks ? first_of_blocks + head.keys.count : divide_up(head.length, kLeaf);
    if (index * kBlock >= end) return tile.store_nothing(record);

    const uint32_t first = index * kBlock + lane() % 4 * 16, first_node = is_of_blocks ? (index - first_of_blocks / kBlock) * 4 : index / 4 * 4;
    const uint64_t start = uint64_t(head.kv_head) * summary.centroids;
    float biases[16];
    repeat<16>([&](int i) { biases[i] = summary.bias[start + min(first + i, end - 1)]; });
    // A bit for each of the lane's 16 centroids, or for each four of them.
    uint32_t seen[2];
    repeat<2>([&](int half) {
        const NodeCut node(p, head, probe_slot(p, head.index, group * kProbeRows + 8 * half + lane() / 4), first_node + lane() % 4, lowest);
        const uint32_t own = node.is_closed == is_of_blocks ? node.dropped : 0, of_tile = __shfl_sync(kAllLanes, own, index % 4, 4);
        seen[half] = is_of_blocks ? own : of_tile >> lane() % 4 * 4;
    });
    const uint32_t rows[2] = {min(index * kBlock + 2 * lane(), end - 1), min(index * kBlock + 2 * lane() + 1, end - 1)};
    const auto rows_of = [&](const uint32_t* all) { return TileRows{reinterpret_cast<const char*>(all + start * dim / 2), 2 * dim, rows}; };
    tile.attend(rows_of(summary.keys), rows_of(summary.values), record, [&](int half, int i) {
        return first + i < end && seen[half] >> (is_of_blocks ? i : i / 4) & 1 ? biases[i] * kLog2E : minus_infinity();
    });
}

// The record holds what every centroid's value lacks, and in place of a mass what its logit lacks.
DEVICE void probe_first_order(const AutoParams& p, const Head& head, uint32_t group) {
    const Layer& layer = p.pack.layer;
    const uint32_t dim = layer.head_dim;
    const Tile tile(p.pack, p.tails, head.index, group);
    const float* centre = Profile::of(p.pack.profiles, head.kv_head).key_centre;
    float offsets[2][2] = {};
#pragma unroll 1
    for (uint32_t first = 0; first < dim; first += 32) {
        const uint32_t channel = first + lane() % 4 * 8;
        const uint4 upper = tile.query_piece(0, channel), lower = tile.query_piece(1, channel);
        uint32_t pairs[4];
        repeat<4>([&](int i) { pairs[i] = T::pack(centre[channel + 2 * i], centre[channel + 2 * i + 1]); });
        mma(T{}, offsets, {{upper.x, lower.x, upper.y, lower.y}}, pairs);
        mma(T{}, offsets, {{upper.z, lower.z, upper.w, lower.w}}, pairs + 2);
    }
    const char* matrix = reinterpret_cast<const char*>(p.pack.summary.covariance + uint64_t(head.kv_head) * dim * dim / 2);
    const float2* all_terms = reinterpret_cast<const float2*>(p.pack.summary.covariance_terms) + uint64_t(head.kv_head) * dim;
#pragma unroll 1
    for (uint32_t slab = 0; slab < slabs_of(layer); ++slab) {
        float2 terms[16];
        repeat<16>([&](int i) { terms[i] = all_terms[min(slab * kSlab + lane() % 4 * 16 + i / 8 * 8, dim - 8) + i % 8]; });
        const uint32_t row = min(slab * kSlab + 2 * lane(), dim - 2), rows[2] = {row, row + 1};
        Tile::Sums sums = tile.products({matrix, 2 * dim, rows});
        repeat<2>([&](int half) {
            repeat<16>([&](int i) { sums(half, i) = fmaf(sums(half, i), layer.scale < 0 ? -terms[i].x : terms[i].x, terms[i].y); });
            tile.store(sums, half, kFirstOrderRecord, slab, offsets[half][0] * layer.scale * kLog2E, 1);
        });
    }
}

// Each warp writes one record for 16 probes.
KERNEL(kThreads, 2) probe(const __grid_constant__ AutoParams p) {
    __shared__ Tally<kThreads> tally;
    const uint32_t groups = p.pack.probes.count / kProbeRows, group = blockIdx.x % groups;
    const Head head(p, blockIdx.x / groups);
    tally.load(p.histograms + head.batch * kRanks);
    // Ties are dropped, which can only overstate the error.
    const uint32_t rung_in_lane = lane() % kRungs, age = kept_age(p, head.batch);
    const double density = p.density > 0 && !age ? p.density : density_of(rung_in_lane, age);
    const uint32_t lowest = rung_in_lane == kRungs - 1 ? 0 : tally.for_density(density).rank + 1;
    const uint32_t task = blockIdx.y * kWarps + uniform_warp();
    if (task == 0) {
        if (head.own == 0 && group == 0 && lane() < kRungs) p.lowest_ranks[head.batch * kRungs + lane()] = lowest;
        if (head.own == 0 && group == 0 && lane() == 0) p.kept_ages[head.batch] = age;
        return probe_first_order(p, head, group);
    }
    const uint32_t rung = (task - 1) / tail_tiles(p), index = (task - 1) % tail_tiles(p);
    if (rung >= kRungs - 1 || !is_measured(p, rung)) return;
    probe_tail(p, head, group, index, __shfl_sync(kAllLanes, lowest, rung), first_tail_record(p, rung) + index);
}
