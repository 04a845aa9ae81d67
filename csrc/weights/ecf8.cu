// Decodes Huffman-coded exponents and joins them with their signs and mantissas.
//
// The index tells each thread where the codewords of its row start, so the stream is followed once, and warps never
// wait for each other. A warp copies its strip's part of the stream to shared memory, its threads decode their rows
// there, and it writes the elements out in order.
//
// The caller's memory may hold anything. Where a thread writes depends on no data, and what it reads is clamped.
// ptx: EXPONENT_BITS=4,8

#include "../common/kernel.cuh"
#include "../common/params/ecf8.h"

constexpr uint32_t kWarps = 8;
constexpr uint32_t kThreads = 32 * kWarps;
constexpr uint32_t kStripBytes = ECF8_STRIP_ROWS * ECF8_ROW_BYTES;
// A group is the elements of one 16-byte store. Its exponents take two words, and so do its raw bits.
constexpr uint32_t kRowGroups = ECF8_ROW_BYTES / 16;
constexpr uint32_t kRowWords = 2 * kRowGroups;
// A row ends with a whole group, and its thread reads two words ahead.
constexpr uint32_t kLookaheadBytes = 48;
// Enough for codewords as long as the exponents that they stand for. A longer part is read where it lies.
constexpr uint32_t kStagedBytes = kStripBytes / 2;
// A step gives at least 8 bits of exponents, and takes at most one word of the stream.
constexpr uint32_t kMostWordsRead = 4 * kRowWords + 2;
constexpr uint32_t kQuarters = 4 << EXPONENT_BITS;

static_assert(4 * kMostWordsRead + kLookaheadBytes + 16 <= ECF8_PADDING_BYTES, "reads must end in the padding");
static_assert(kMostWordsRead <= ECF8_STRIP_ROWS * kRowWords, "staged reads must end in the strip");

struct Strip {
    alignas(16) uint32_t stream[kStagedBytes / 4];
    // The first exponent of a word is at its top. A spare word puts each row in other banks than the next.
    uint32_t rows[ECF8_STRIP_ROWS][kRowWords + 1];
};

struct Shared {
    alignas(16) uint32_t runs[1 << ECF8_INDEX_BITS];
    alignas(16) int8_t moves[kQuarters];
    Strip strips[kWarps];
};

DEVICE uint32_t swap_bytes(uint32_t word) { return __byte_perm(word, 0, 0x0123); }

// A run with its true width, which is not 0 whatever the table holds.
DEVICE uint32_t usable(uint32_t run) { return (run & 0xffff0f0c) + 4; }

DEVICE void load_tables(Shared& shared, const Ecf8Params& p) {
#pragma unroll
    for (uint32_t first = 0; first < sizeof(shared.runs) / 16; first += kThreads) {
        const uint4 runs = __ldg(reinterpret_cast<const uint4*>(p.runs) + first + threadIdx.x);
        reinterpret_cast<uint4*>(shared.runs)[first + threadIdx.x] = {usable(runs.x), usable(runs.y), usable(runs.z),
                                                                      usable(runs.w)};
    }
    if (threadIdx.x < kQuarters / 16) {
        reinterpret_cast<uint4*>(shared.moves)[threadIdx.x] = __ldg(reinterpret_cast<const uint4*>(p.moves) + threadIdx.x);
    }
}

DEVICE uint32_t inclusive_sum(uint32_t value, uint32_t lane) {
#pragma unroll
    for (uint32_t distance = 1; distance < 32; distance *= 2) {
        const uint32_t earlier = __shfl_up_sync(~0u, value, distance);
        if (lane >= distance) value += earlier;
    }
    return value;
}

DEVICE void stage(uint32_t* to, const uint8_t* from, uint32_t bytes, uint32_t lane) {
    const uint32_t address = __cvta_generic_to_shared(to);
#pragma unroll
    for (uint32_t first = 0; first < kStagedBytes; first += 16 * 32) {
        const uint32_t at = first + 16 * lane;
        if (at < bytes) {
            asm volatile("cp.async.cg.shared.global [%0], [%1], 16;" ::"r"(address + at), "l"(from + at) : "memory");
        }
    }
    // A thread whose row is damaged reads on, and should not find what an earlier block left there.
    const uint32_t beyond = (bytes + 15) / 16 + lane;
    if (beyond < kStagedBytes / 16) reinterpret_cast<uint4*>(to)[beyond] = {};
    asm volatile("cp.async.wait_all;" ::: "memory");
    __syncwarp();
}

// Fills `words` words of `row`, at least one, from the codewords that start at `bit` of `stream`.
DEVICE void decode_row(const Shared& shared, const uint32_t* stream, uint32_t bit, uint32_t* row, uint32_t words) {
    constexpr uint32_t kRowWordIsFull = 32, kStreamWordIsUsed = 32 << 8;
    stream += bit / 32;
    uint32_t high = swap_bytes(stream[0]), low = swap_bytes(stream[1]);
    // Byte 0 counts the bits of exponents that wait to be stored, and byte 1 those of `high` that are used. Runs
    // have their width and length in the same places, so one addition keeps both counts. Shifts take 5 bits of them.
    uint32_t counts = bit % 32 << 8;
    uint32_t older = 0, newer = 0;
    uint32_t word = 0;
#pragma unroll 1
    do {
        uint32_t bits = __funnelshift_l(low, high, counts >> 8);
#pragma unroll
        for (uint32_t step = 0; step < 2; ++step) {
            const uint32_t run = shared.runs[bits >> (32 - ECF8_INDEX_BITS)];
            bits = __funnelshift_l(0, bits, run >> 8);
            older = __funnelshift_l(newer, older, run);
            newer = __funnelshift_l(run, newer, run);
            counts += run;
        }
        if (counts & kRowWordIsFull) row[word++] = __funnelshift_r(newer, older, counts);
        if (counts & kStreamWordIsUsed) {
            high = low;
            low = swap_bytes(stream[2]);
            ++stream;
        }
        counts &= 0x1f1f;
    } while (word != words);
}

// Undoes the permutation of the elements in a word. No move carries from one element into the next.
DEVICE uint32_t move_back(const Shared& shared, uint32_t elements) {
#if EXPONENT_BITS == 4
    const uint32_t quarters = elements >> 1 & 0x3f3f3f3f;
#pragma unroll
    for (uint32_t byte = 0; byte < 4; ++byte) {
        elements += uint32_t(shared.moves[__byte_perm(quarters, 0, 0x4440 + byte)]) * (2u << 8 * byte);
    }
    return elements;
#else
    const uint32_t quarters = elements >> 5 & 0x03ff03ff;
    return elements + uint32_t(shared.moves[quarters & 0xffff]) * (1u << 5) +
           uint32_t(shared.moves[quarters >> 16]) * (1u << 21);
#endif
}

// Eight bytes of elements from a word of a row and a word of raw bits.
DEVICE uint2 join(const Shared& shared, uint32_t row_word, uint32_t raw) {
    const uint32_t exponents = swap_bytes(row_word);
#if EXPONENT_BITS == 4
    const uint32_t even = (raw & 0x80808080) | (exponents >> 1 & 0x78787878) | (raw >> 4 & 0x07070707);
    const uint32_t odd = (raw << 4 & 0x80808080) | (exponents << 3 & 0x78787878) | (raw & 0x07070707);
#else
    const uint32_t even = (exponents << 7 & 0x80808080) | (raw & 0x7f7f7f7f);
    const uint32_t odd = (raw & 0x80808080) | (exponents >> 1 & 0x7f7f7f7f);
#endif
    return {move_back(shared, __byte_perm(even, odd, 0x5140)), move_back(shared, __byte_perm(even, odd, 0x7362))};
}

// The elements of the group that a lane writes in its turn number `turn`.
DEVICE uint4 group_of(const Shared& shared, const Strip& strip, uint32_t turn, uint32_t lane, uint2 raw) {
    const uint32_t* exponents = &strip.rows[turn * (32 / kRowGroups) + lane / kRowGroups][lane % kRowGroups * 2];
    const uint2 front = join(shared, exponents[0], raw.x), back = join(shared, exponents[1], raw.y);
    return {front.x, front.y, back.x, back.y};
}

// For the last strip, and for an output that is not aligned.
DEVICE void write_bytes(const Shared& shared, const Strip& strip, const uint2* raw, uint8_t* out, uint32_t bytes,
                        uint32_t lane) {
#pragma unroll 1
    for (uint32_t turn = 0, at = 16 * lane; at < bytes; ++turn, at += 16 * 32) {
        const uint4 group = group_of(shared, strip, turn, lane, __ldg(raw + at / 16));
        const uint32_t words[4] = {group.x, group.y, group.z, group.w};
#pragma unroll
        for (uint32_t byte = 0; byte < 16; ++byte) {
            if (at + byte < bytes) out[at + byte] = words[byte / 4] >> byte % 4 * 8;
        }
    }
}

DEVICE void decode_strip(const Shared& shared, Strip& strip, const Ecf8Params& p, uint64_t index, uint32_t lane) {
    const uint64_t first_bit = min(__ldg(p.strip_starts + index), p.stream_bits);
    const uint32_t row_bits = __ldg(p.row_bits + index * ECF8_STRIP_ROWS + lane);
    const uint32_t bytes = min(p.out_bytes - index * kStripBytes, uint64_t(kStripBytes));
    const uint2* raw = reinterpret_cast<const uint2*>(p.raw + index * (kStripBytes / 2));
    uint8_t* out = p.out + index * kStripBytes;

    // Asked for now, the raw bits arrive while the exponents are decoded.
    const bool is_whole = bytes == kStripBytes && reinterpret_cast<uint64_t>(out) % 16 == 0;
    uint2 raw_groups[kRowGroups] = {};
    if (is_whole) {
#pragma unroll
        for (uint32_t turn = 0; turn < kRowGroups; ++turn) raw_groups[turn] = __ldg(raw + 32 * turn + lane);
    }

    // Bits count from the 16 bytes in which the strip starts.
    const uint8_t* stream = p.stream + first_bit / 128 * 16;
    const uint32_t left = min(p.stream_bits - first_bit, uint64_t(1) << 30);
    const uint32_t sum = inclusive_sum(row_bits, lane);
    const uint32_t bit = first_bit % 128 + min(sum - row_bits, left);
    const uint32_t stream_bytes = (first_bit % 128 + min(__shfl_sync(~0u, sum, 31), left)) / 8 + kLookaheadBytes;
    const uint32_t groups = (bytes + 15) / 16, before = lane * kRowGroups;
    const uint32_t words = 2 * min(groups - min(before, groups), kRowGroups);
    if (stream_bytes <= kStagedBytes) {
        stage(strip.stream, stream, stream_bytes, lane);
        if (words > 0) decode_row(shared, strip.stream, bit, strip.rows[lane], words);
    } else if (words > 0) {
        decode_row(shared, reinterpret_cast<const uint32_t*>(stream), bit, strip.rows[lane], words);
    }
    __syncwarp();

    if (is_whole) {
#pragma unroll
        for (uint32_t turn = 0; turn < kRowGroups; ++turn) {
            reinterpret_cast<uint4*>(out)[32 * turn + lane] = group_of(shared, strip, turn, lane, raw_groups[turn]);
        }
    } else {
        write_bytes(shared, strip, raw, out, bytes, lane);
    }
    __syncwarp();
}

DYNAMIC_SHARED(decode, sizeof(Shared))

// Three blocks fill the shared memory of an H100's multiprocessor.
KERNEL(kThreads, 3) decode(const Ecf8Params p) {
    extern __shared__ __align__(16) char memory[];
    Shared& shared = *reinterpret_cast<Shared*>(memory);
    load_tables(shared, p);
    __syncthreads();
    const uint32_t warp = threadIdx.x / 32;
#pragma unroll 1
    for (uint32_t strip = warp; strip < ECF8_STRIPS_PER_BLOCK; strip += kWarps) {
        const uint64_t index = uint64_t(blockIdx.x) * ECF8_STRIPS_PER_BLOCK + strip;
        if (index * kStripBytes >= p.out_bytes) break;
        decode_strip(shared, shared.strips[warp], p, index, threadIdx.x % 32);
    }
}
