// Turns the caller's row list or row flags into a routing's flags, ascending list and count.

#include "../common/params/rows.h"
#include "team.cuh"

constexpr uint32_t kThreads = 512, kUnlisted = 0xffffffff;

DEVICE int64_t entry_at(const StoreRowsParams& p, const char* given, uint32_t place) {
    return p.entry_bytes == 4 ? reinterpret_cast<const int32_t*>(given)[place]
                              : reinterpret_cast<const int64_t*>(given)[place];
}

// Notes for each row the first place that lists it. Entries that are out of range or repeated are left out, and
// the first of them is recorded for the host.
DEVICE void find_places(const StoreRowsParams& p, const char* given, uint32_t* places) {
    __shared__ uint32_t first_bad;
    if (threadIdx.x == 0) first_bad = kUnlisted;
#pragma unroll 1
    for (uint32_t row = threadIdx.x; row < p.queries; row += kThreads) places[row] = kUnlisted;
    __syncthreads();
#pragma unroll 1
    for (uint32_t place = threadIdx.x; place < p.entries; place += kThreads) {
        const uint64_t row = entry_at(p, given, place);
        // Of two places that list one row, the later is the repeat, whichever gets here first.
        const uint32_t bad = row < p.queries ? max(atomicMin(&places[row], place), place) : place;
        if (bad != kUnlisted) atomicMin(&first_bad, bad);
    }
    __syncthreads();
    if (threadIdx.x == 0 && first_bad != kUnlisted) {
        const bool is_first = atomicCAS(reinterpret_cast<unsigned long long*>(p.fault), 0, first_bad + 1) == 0;
        if (is_first) p.fault[1] = entry_at(p, given, first_bad);
    }
}

// A block takes a head.
KERNEL(kThreads) store_rows(const StoreRowsParams p) {
    __shared__ Team<kThreads> team;
    const char* given = row_of<char>(p.given, blockIdx.x / p.heads, blockIdx.x % p.heads, 0);
    const uint64_t start = uint64_t(blockIdx.x) * p.queries;
    // The list holds the places first. Packing writes only to entries that it has already read.
    uint32_t* list = p.list + start;
    if (p.entry_bytes > 1) find_places(p, given, list);

    uint32_t count = 0;
#pragma unroll 1
    for (uint32_t first = 0; first < p.queries; first += kThreads) {
        const uint32_t row = first + threadIdx.x;
        const bool chosen = row < p.queries && (p.entry_bytes > 1 ? list[row] != kUnlisted : given[row] != 0);
        const uint32_t place = team.count_before(chosen, count);
        if (chosen) list[place] = row;
        if (row < p.queries) p.flags[start + row] = chosen;
    }
    if (threadIdx.x == 0) p.counts[blockIdx.x] = count;
}
