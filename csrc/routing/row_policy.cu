// One step of the drift-and-age policy: rank the rows, choose the best, and take those as refreshed.
// ptx: ELEMENT=f16,bf16

#include "../common/params/rows.h"
#include "team.cuh"

constexpr uint32_t kThreads = 256, kLanesPerRow = 8, kChoosers = 1024;
// Forced rows rank first, so that the budget pays for them, and NaN ranks next.
constexpr uint32_t kForced = 0, kNotANumber = 1;

// The row that a thread shares with its neighbours.
struct Row {
    uint64_t index;
    uint32_t batch, list, token;

    DEVICE Row(const RowPolicyParams& p) : index((uint64_t(blockIdx.x) * kThreads + threadIdx.x) / kLanesPerRow) {
        const uint32_t flat_list = index / p.queries;
        batch = flat_list / p.lists, list = flat_list % p.lists, token = index % p.queries;
    }

    // Visits this thread's 16-byte pieces of the row's present and last queries, in all heads of its list.
    template <class Visit>
    DEVICE void for_each_piece(const RowPolicyParams& p, Visit visit) const {
#pragma unroll 1
        for (uint32_t head = list * p.heads_per_list; head < (list + 1) * p.heads_per_list; ++head) {
            const uint4* now = row_of<uint4>(p.q, batch, head, token);
            uint4* last = row_of<uint4>(p.last_queries, batch, head, token);
#pragma unroll 1
            for (uint32_t piece = threadIdx.x % kLanesPerRow; piece < p.head_dim / 8; piece += kLanesPerRow) {
                visit(now[piece], last[piece]);
            }
        }
    }
};

DEVICE float drift(const RowPolicyParams& p, const Row& row) {
    float moved = 0, size = 0;
    const auto add = [&](uint32_t now_pair, uint32_t last_pair) {
        const float2 now = ELEMENT::unpack(now_pair), last = ELEMENT::unpack(last_pair);
        moved += (now.x - last.x) * (now.x - last.x) + (now.y - last.y) * (now.y - last.y);
        size += last.x * last.x + last.y * last.y;
    };
    row.for_each_piece(p, [&](uint4 now, uint4 last) {
        add(now.x, last.x), add(now.y, last.y), add(now.z, last.z), add(now.w, last.w);
    });
    const uint32_t neighbours = ((1u << kLanesPerRow) - 1) << (threadIdx.x % 32 / kLanesPerRow * kLanesPerRow);
    for (int step = kLanesPerRow / 2; step > 0; step /= 2) {
        moved += __shfl_xor_sync(neighbours, moved, step);
        size += __shfl_xor_sync(neighbours, size, step);
    }
    return sqrtf(moved) / (sqrtf(size) + 1e-6f);
}

KERNEL(kThreads) rank_rows(const RowPolicyParams p) {
    const Row row(p);
    if (row.index >= p.rows) return;
    const uint32_t age = p.ages[row.index];
    uint32_t rank = kForced;
    if (!p.first && age < p.max_age && !p.pinned[row.token]) {
        const float score = p.given_scores.data ? row_of<float>(p.given_scores, row.batch, row.list, 0)[row.token]
                                                : __fadd_rn(drift(p, row), __fmul_rn(p.age_weight, age));
        rank = isnan(score) ? kNotANumber : rank_of(score);
    }
    if (threadIdx.x % kLanesPerRow == 0) p.ranks[row.index] = rank;
}

// A block takes a list.
KERNEL(kChoosers) choose_rows(const RowPolicyParams p) {
    __shared__ Team<kChoosers> team;
    const uint64_t start = uint64_t(blockIdx.x) * p.queries;
    const Cutoff cutoff = best(team, p.ranks + start, p.queries, p.budget);
    uint32_t ties = 0;
#pragma unroll 1
    for (uint32_t first = 0; first < p.queries; first += kChoosers) {
        const uint32_t token = first + threadIdx.x, rank = token < p.queries ? p.ranks[start + token] : kUnranked;
        const bool chosen = team.is_chosen(rank, cutoff, ties) || rank == kForced;
        if (token < p.queries) p.flags[start + token] = chosen;
    }
}

KERNEL(kThreads) refresh_rows(const RowPolicyParams p) {
    const Row row(p);
    if (row.index >= p.rows) return;
    const bool chosen = p.flags[row.index];
    if (threadIdx.x % kLanesPerRow == 0) p.ages[row.index] = chosen ? 0 : p.ages[row.index] + 1;
    if (chosen) row.for_each_piece(p, [](const uint4& now, uint4& last) { last = now; });
}
