// Turns the probes' errors into each batch item's precision, exact blocks and cuts.

#include "cut.cuh"
#include "decide.cuh"

// For one warp: a bit for each zone that the block of queries around `slot` holds a query of.
DEVICE uint32_t zones_of_block(const AutoParams& p, const Head& head, uint32_t slot) {
    const uint32_t* order = tokens_of(p.pack.query_order, head.batch, head.own);
    const uint32_t size = 1 << p.query_block_log2, first = slot & ~(size - 1);
    uint32_t zones = 0;
#pragma unroll 1
    for (uint32_t done = 0; done < size; done += 32) {
        const uint32_t own = first + done + lane();
        if (own < head.query_slots) zones |= 1 << EndPlace(query_body(p.pack.layer, head.batch), order ? order[own] : own).zone();
    }
    repeat<5>([&](int i) { zones |= __shfl_xor_sync(kAllLanes, zones, 1 << i); });
    return zones & ~(1 << kNoZone);
}

// For one warp. A cut's first bits are the blocks'. All nodes above them are open, having no centroids here.
DEVICE void write_cut(const AutoParams& p, const Head& head, uint32_t slot, uint32_t lowest, uint32_t* cut) {
#pragma unroll 1
    for (uint32_t first = 0; first < p.cut_words; first += 16) {
        const NodeCut node(p, head, slot, 2 * first + lane(), lowest);
        const uint32_t closed = node.is_closed ? node.dropped : 0, next = __shfl_down_sync(kAllLanes, closed, 1), word = first + lane() / 2;
        if (lane() % 2 == 0 && word < p.cut_words) cut[word] = ~(closed | next << kNodeBlocks);
    }
}

// A warp takes a row of the mask.
constexpr uint32_t kWarps = kStripSlots / kBlock, kThreads = 32 * kWarps;

// A block takes a strip, and writes its rows of the mask. Each finds its batch item's decision for itself, which costs
// less than another launch. The two rows in a block of 128 queries come out equal.
KERNEL(kThreads) choose_blocks(const __grid_constant__ AutoParams p) {
    __shared__ Evidence<kWarps> evidence;
    __shared__ Tally<kThreads> tally;
    __shared__ uint32_t ties_in_row[kWarps], earlier_ties[kWarps];
    const Layer& layer = p.pack.layer;
    const uint32_t own = uniform_warp(), strips = divide_up(layer.queries, kStripSlots), slot = blockIdx.x % strips * kStripSlots + own * kBlock;
    const Head head(p, blockIdx.x / strips);
    evidence.measure(p, head);
    tally.load(p.histograms + head.batch * kRanks);
    const float pairs = float(layer.heads) * head.queries.scored.size() * head.keys.scored.size();
    const Decision<kWarps> decision(p, evidence, p.kept_ages[head.batch], pairs > 0 ? 1 - tally.total / pairs : 0);
    const uint32_t guarded_rung = decision.guarded_rung(zones_of_block(p, head, slot));
    const uint32_t guarded_rank = guarded_rung ? p.lowest_ranks[head.batch * kRungs + guarded_rung] : kTextRank;
    // Under a budget, one pair less than the density asks for could be the one with a sink.
    const Threshold threshold = tally.for_density(decision.density, p.density == 0);
    const uint32_t lowest = min(threshold.rank + 1, guarded_rank);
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
                    const bool is_kept_tie = tied >> lane() & 1 && threshold.keeps_tie(ties + lanes_before(tied));
                    const uint32_t kept = __ballot_sync(kAllLanes, ranks[i] >= int32_t(lowest) || is_kept_tie);
                    if (lane() == 0 && first + i < p.mask_words) mask[first + i] = kept;
                }
                ties += __popc(tied);
            });
        }
    };

    // Ties are counted through the whole batch item.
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
    if (slot < head.query_slots) write_cut(p, head, slot, lowest, p.cuts + row * p.cut_words);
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
