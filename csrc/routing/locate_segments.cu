// Turns the limits of packed sequences into the place and the lengths of each segment. No other kernel reads the
// limits, so what is checked here is all that they can reach. If any limit is bad, every segment is made empty.
// The runs of block-causal attention get the same tables.

#include "../common/params/segments.h"
#include "../common/warp.cuh"

constexpr uint32_t kThreads = 256, kNoFault = 0xffffffff, kQueryTensors = 3, kTensors = 7;
// In a fault's code, the index lies below its kind.
constexpr uint32_t kKindShift = 28;
// NaN in either 16-bit type, twice, and in f32.
constexpr uint32_t kNotANumber = 0x7fff7fff;

DEVICE int32_t previous_limit(const Limits& limits, uint32_t index) { return index ? limits.entries[index - 1] : 0; }

// Exact only if the limits before it are good, which is enough to find the first that is not.
DEVICE bool is_bad(const Limits& limits, uint32_t index) {
    const uint32_t value = limits.entries[index], previous = previous_limit(limits, index);
    return value > limits.total || value < previous || (index && value - previous > limits.longest);
}

// Of queries and of keys. No one reads the keys of a segment without queries.
DEVICE uint2 lengths_of(const SegmentParams& p, uint32_t segment) {
    const auto length = [&](const Limits& limits) { return uint32_t(limits.entries[segment + 1]) - uint32_t(limits.entries[segment]); };
    return {length(p.queries), length(p.queries) ? length(p.keys) : 0};
}

// For the whole block: the code of the first fault.
DEVICE uint32_t find_fault(const SegmentParams& p) {
    __shared__ uint32_t in_warp[kThreads / 32];
    uint32_t first = kNoFault;
#pragma unroll 1
    for (uint32_t index = threadIdx.x; index <= p.segments; index += kThreads) {
        bool has_changed = false;
        if (p.reuses_routing && index < p.segments) {
            const uint2 lengths = lengths_of(p, index);
            has_changed = lengths.x != p.routed_lengths[index] || lengths.y != p.routed_lengths[p.segments + index];
        }
        const uint32_t kind = is_bad(p.queries, index) ? 1 : is_bad(p.keys, index) ? 2 : has_changed ? 3 : 0;
        if (kind) first = min(first, kind << kKindShift | index);
    }
    first = __reduce_min_sync(kAllLanes, first);
    if (lane() == 0) in_warp[warp()] = first;
    __syncthreads();
    return __reduce_min_sync(kAllLanes, in_warp[lane() % (kThreads / 32)]);
}

DEVICE void record(const SegmentParams& p, uint32_t code) {
    const uint32_t kind = code >> kKindShift, index = code % (1 << kKindShift);
    const Limits& limits = kind == 1 ? p.queries : p.keys;
    if (p.fault->kind == 0) *p.fault = {kind, index, limits.entries[index], previous_limit(limits, index), limits.total, limits.longest};
}

// Where a segment lies in the caller's tensors: its batch item, and of its queries and its keys the first and the number.
struct Segment {
    uint32_t item;
    uint2 starts, lengths;
};

DEVICE Segment given_segment(const SegmentParams& p, uint32_t segment) {
    return {0, {uint32_t(p.queries.entries[segment]), uint32_t(p.keys.entries[segment])}, lengths_of(p, segment)};
}

DEVICE Segment causal_segment(const SegmentParams& p, uint32_t segment) {
    const uint32_t unclipped = p.runs.first_end + segment % p.runs.count * p.runs.len, queries = p.queries.total;
    const uint32_t start = max(unclipped, p.runs.len) - p.runs.len, end = min(unclipped, queries);
    return {segment / p.runs.count, {start, 0}, {end - start, max(end + p.keys.total, queries) - queries}};
}

// An empty sequence starts at the first token, so that a kernel which reads its row 0 regardless stays inside the tensor.
DEVICE void write_segment(const SegmentParams& p, uint32_t segment, const Segment& found) {
    const uint2 lengths = found.lengths;
    const uint64_t first_query = lengths.x ? found.starts.x : 0, first_key = lengths.y ? found.starts.y : 0;
    repeat<kTensors>([&](int i) {
        p.offsets[i * p.segments + segment] = found.item * p.batch_strides[i] + (i < kQueryTensors ? first_query : first_key) * p.token_strides[i];
    });
    p.lengths[segment] = lengths.x, p.lengths[p.segments + segment] = lengths.y;
    if (p.routes) p.routed_lengths[segment] = lengths.x, p.routed_lengths[p.segments + segment] = lengths.y;
    const uint32_t blocks = divide_up(lengths.y, p.block);
    p.key_spans[segment] = {blocks, 0, blocks};
}

// The rows that no segment has are those of a query without keys. After a fault that is all of them, and they are NaN.
DEVICE void fill_other_rows(const SegmentParams& p, bool is_sound) {
    const uint32_t start = is_sound ? p.queries.entries[0] : 0, covered = is_sound ? p.queries.entries[p.segments] - start : 0;
    const uint32_t bits = is_sound ? 0 : kNotANumber;
#pragma unroll 1
    for (uint32_t row = blockIdx.x * kThreads / 32 + warp(); row < p.queries.total - covered; row += gridDim.x * kThreads / 32) {
        const uint32_t token = row < start ? row : row + covered;
#pragma unroll 1
        for (uint32_t head = 0; head < p.heads; ++head) {
            if (8 * lane() < p.head_dim) row_of<uint4>(p.out, 0, head, token)[lane()] = {bits, bits, bits, bits};
            if (lane() == 0 && p.lse.data) *row_of<float>(p.lse, 0, head, token) = is_sound ? minus_infinity() : __uint_as_float(bits);
        }
    }
}

// Every block checks all limits, and the first writes the tables. With `routes` and `reuses_routing` there is only one.
KERNEL(kThreads) locate_segments(const __grid_constant__ SegmentParams p) {
    const uint32_t fault = p.runs.len ? kNoFault : find_fault(p);
    if (p.out.data && !p.runs.len) fill_other_rows(p, fault == kNoFault);
    if (blockIdx.x != 0) return;
    if (fault != kNoFault && threadIdx.x == 0) record(p, fault);
#pragma unroll 1
    for (uint32_t segment = threadIdx.x; segment < p.segments; segment += kThreads) {
        write_segment(p, segment, p.runs.len ? causal_segment(p, segment) : fault == kNoFault ? given_segment(p, segment) : Segment{});
    }
}
