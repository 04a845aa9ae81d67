// Decodes Huffman-coded exponents and joins them with their signs and mantissas.
//
// For each span, a block's threads count the codewords in their windows, scan the counts to learn where their
// elements go, decode the windows again into shared memory, and write the elements out in order. The host has
// checked the spans and gaps against the stream.
// ptx: EXPONENT_BITS=4,8

#include "../common/kernel.cuh"
#include "../common/params/ecf8.h"

constexpr uint32_t kThreads = ECF8_SPAN_WINDOWS;
constexpr uint32_t kWindowBits = 8 * ECF8_WINDOW_BYTES;
constexpr uint32_t kWindowWords = ECF8_WINDOW_BYTES / 4;
constexpr uint32_t kElementBytes = EXPONENT_BITS / 4;
constexpr uint32_t kExponentsPerWord = 32 / EXPONENT_BITS;
// A group is the elements of one 16-byte store. Its exponents take two words, and so do its raw bits.
constexpr uint32_t kGroupElements = 2 * kExponentsPerWord;
// Slots count elements from a multiple of this, so that a warp's loads and stores fill whole cache lines.
constexpr uint32_t kOriginAlignment = 256;

// A spare word after each window puts neighbouring threads' words in different banks.
__host__ __device__ constexpr uint32_t padded(uint32_t word) { return word + word / kWindowWords; }

struct Shared {
    alignas(16) uint32_t runs[1 << ECF8_INDEX_BITS];
    alignas(16) uint8_t lengths[256];
    alignas(8) Ecf8Codeword codewords[256];
    alignas(16) Ecf8Span spans[ECF8_SPANS_PER_BLOCK + 1];
    // By slot, packed from bit 0 up.
    alignas(8) uint32_t exponents[(kOriginAlignment + ECF8_SPAN_ELEMENTS) / kExponentsPerWord];
    uint32_t stream[padded(kThreads * kWindowWords + ECF8_LOOKAHEAD_BYTES / 4)];
    uint32_t warp_totals[kThreads / 32];
};

struct Run {
    uint32_t exponents, count, length;
};

// Reads the span's stream from a given bit on.
struct Reader {
    const Shared& shared;
    const uint32_t codeword_count;
    uint32_t bit, high, low;

    DEVICE Reader(const Shared& shared, uint32_t codeword_count, uint32_t bit)
        : shared(shared), codeword_count(codeword_count), bit(bit), high(word(bit / 32)), low(word(bit / 32 + 1)) {}

    DEVICE uint32_t word(uint32_t index) const { return shared.stream[padded(index)]; }

    // One or more codewords. Bits that are none, which only padding has, are taken for a neighbouring one.
    DEVICE Run peek() const {
        const uint32_t bits = __funnelshift_l(low, high, bit);
        const uint32_t entry = shared.runs[bits >> (32 - ECF8_INDEX_BITS)];
        const uint32_t payload = entry % (1u << ECF8_COUNT_SHIFT);
        const uint32_t count = entry % (1u << ECF8_LENGTH_SHIFT) >> ECF8_COUNT_SHIFT;
        if (count != 0) return {payload, count, entry >> ECF8_LENGTH_SHIFT};
        uint32_t index = payload;
#pragma unroll 1
        while (index + 1 < codeword_count && shared.codewords[index + 1].bits <= bits) ++index;
        const uint32_t exponent = shared.codewords[index].exponent;
        return {exponent, 1, shared.lengths[exponent]};
    }

    // By at most 32 bits.
    DEVICE void advance(uint32_t length) {
        const uint32_t next = bit + length;
        if ((next ^ bit) & 32) {
            high = low;
            low = word(next / 32 + 1);
        }
        bit = next;
    }
};

template <typename Piece>
DEVICE void copy_together(void* to, const void* from, uint32_t bytes) {
#pragma unroll 1
    for (uint32_t piece = threadIdx.x; piece < bytes / uint32_t(sizeof(Piece)); piece += kThreads) {
        static_cast<Piece*>(to)[piece] = __ldg(static_cast<const Piece*>(from) + piece);
    }
}

DEVICE void load_stream(Shared& shared, const uint8_t* stream, uint32_t windows) {
    const uint32_t vectors = (windows * ECF8_WINDOW_BYTES + ECF8_LOOKAHEAD_BYTES) / 16;
#pragma unroll 1
    for (uint32_t vector = threadIdx.x; vector < vectors; vector += kThreads) {
        const uint4 bytes = __ldg(reinterpret_cast<const uint4*>(stream) + vector);
        const uint32_t words[4] = {bytes.x, bytes.y, bytes.z, bytes.w};
#pragma unroll
        for (uint32_t word = 0; word < 4; ++word) {
            shared.stream[padded(4 * vector) + word] = __byte_perm(words[word], 0, 0x0123);
        }
    }
}

// The codewords that start before `end_bit`.
DEVICE uint32_t count_codewords(Reader reader, uint32_t end_bit) {
    uint32_t count = 0;
#pragma unroll 1
    while (reader.bit + ECF8_INDEX_BITS <= end_bit) {
        const Run run = reader.peek();
        count += run.count;
        reader.advance(run.length);
    }
#pragma unroll 1
    for (; reader.bit < end_bit; ++count) {
        reader.advance(reader.shared.lengths[reader.peek().exponents % (1u << EXPONENT_BITS)]);
    }
    return count;
}

// The sum of `count` over the threads before this one. Includes a barrier.
DEVICE uint32_t exclusive_scan(Shared& shared, uint32_t count) {
    const uint32_t lane = threadIdx.x % 32, warp = threadIdx.x / 32;
    uint32_t sum = count;
#pragma unroll
    for (uint32_t distance = 1; distance < 32; distance *= 2) {
        const uint32_t earlier = __shfl_up_sync(~0u, sum, distance);
        if (lane >= distance) sum += earlier;
    }
    if (lane == 31) shared.warp_totals[warp] = sum;
    __syncthreads();
#pragma unroll
    for (uint32_t earlier = 0; earlier + 1 < kThreads / 32; ++earlier) {
        if (earlier < warp) sum += shared.warp_totals[earlier];
    }
    return sum - count;
}

// Decodes the exponents for slots `first` to `end` of `words`, and stores only whole words: a word belongs to the
// thread that has its first slot, which reads on into the next window to fill it.
DEVICE void decode_exponents(Reader reader, uint32_t first, uint32_t end, uint32_t* words) {
    const uint32_t first_owned = (threadIdx.x == 0 ? first : first + kExponentsPerWord - 1) / kExponentsPerWord;
    uint32_t word = first / kExponentsPerWord, filled_bits = first % kExponentsPerWord * EXPONENT_BITS;
    uint32_t pending = 0;
#pragma unroll 1
    while (word * kExponentsPerWord < end) {
        const Run run = reader.peek();
        reader.advance(run.length);
        const uint32_t overflow = __funnelshift_l(run.exponents, 0, filled_bits);
        pending |= run.exponents << filled_bits;
        filled_bits += run.count * EXPONENT_BITS;
        if (filled_bits >= 32) {
            if (word >= first_owned) words[word] = pending;
            ++word;
            pending = overflow;
            filled_bits -= 32;
        }
    }
}

// Eight bytes of elements from a word of exponents and a word of raw bits.
DEVICE uint2 join(uint32_t exponents, uint32_t raw) {
#if EXPONENT_BITS == 4
    const uint32_t even = (raw & 0x80808080) | (exponents << 3 & 0x78787878) | (raw >> 4 & 0x07070707);
    const uint32_t odd = (raw << 4 & 0x80808080) | (exponents >> 1 & 0x78787878) | (raw & 0x07070707);
#else
    const uint32_t even = (exponents << 7 & 0x80808080) | (raw & 0x7f7f7f7f);
    const uint32_t odd = (raw & 0x80808080) | (exponents >> 1 & 0x7f7f7f7f);
#endif
    return {__byte_perm(even, odd, 0x5140), __byte_perm(even, odd, 0x7362)};
}

// Writes the elements of slots `first` to `end`. `raw` and `out` point at slot 0.
DEVICE void write_elements(const Shared& shared, const uint8_t* raw, uint8_t* out, uint32_t first, uint32_t end) {
    const bool aligned = reinterpret_cast<uint64_t>(out) % 16 == 0;
    const uint32_t first_byte = first * kElementBytes, end_byte = end * kElementBytes;
#pragma unroll 1
    for (uint32_t group = threadIdx.x; group * kGroupElements < end; group += kThreads) {
        if (group < first / kGroupElements) continue;
        const uint2 raw_bits = __ldg(reinterpret_cast<const uint2*>(raw) + group);
        const uint2 exponents = reinterpret_cast<const uint2*>(shared.exponents)[group];
        const uint2 front = join(exponents.x, raw_bits.x), back = join(exponents.y, raw_bits.y);
        const uint32_t at = 16 * group;
        if (aligned && at >= first_byte && at + 16 <= end_byte) {
            *reinterpret_cast<uint4*>(out + at) = {front.x, front.y, back.x, back.y};
            continue;
        }
        const uint32_t words[4] = {front.x, front.y, back.x, back.y};
#pragma unroll
        for (uint32_t byte = 0; byte < 16; ++byte) {
            if (at + byte >= first_byte && at + byte < end_byte) out[at + byte] = words[byte / 4] >> byte % 4 * 8;
        }
    }
}

DEVICE void decode_span(Shared& shared, const Ecf8Params& p, Ecf8Span span, Ecf8Span next) {
    const uint32_t windows = next.window - span.window;
    const uint32_t first = span.element % kOriginAlignment, end = first + uint32_t(next.element - span.element);
    const bool has_window = threadIdx.x < windows;
    const uint32_t window_bit = threadIdx.x * kWindowBits;
    const uint32_t start_bit = has_window ? window_bit + __ldg(p.gaps + span.window + threadIdx.x) : 0;
    load_stream(shared, p.stream + span.window * ECF8_WINDOW_BYTES, windows);
    __syncthreads();

    // The first and last groups are read whole, though the span may not reach one of their words.
    if (threadIdx.x == 0) {
        shared.exponents[first / kGroupElements * 2] = 0;
        shared.exponents[(end - 1) / kGroupElements * 2 + 1] = 0;
    }
    const Reader reader(shared, p.codeword_count, start_bit);
    const uint32_t count = has_window ? count_codewords(reader, window_bit + kWindowBits) : 0;
    const uint32_t slot = first + exclusive_scan(shared, count);
    // The stream's last window also counts its padding.
    if (has_window) decode_exponents(reader, slot, min(slot + count, end), shared.exponents);
    __syncthreads();

    const uint64_t origin = span.element - first;
    write_elements(shared, p.raw + origin * EXPONENT_BITS / 8, p.out + origin * kElementBytes, first, end);
}

KERNEL(kThreads) decode(const Ecf8Params p) {
    __shared__ Shared shared;
    copy_together<uint4>(shared.runs, p.runs, sizeof(shared.runs));
    copy_together<uint4>(shared.lengths, p.lengths, sizeof(shared.lengths));
    copy_together<uint2>(shared.codewords, p.codewords, p.codeword_count * sizeof(Ecf8Codeword));
    const uint64_t first = uint64_t(blockIdx.x) * ECF8_SPANS_PER_BLOCK;
    const uint32_t spans = min(p.span_count - first, uint64_t(ECF8_SPANS_PER_BLOCK));
    copy_together<uint4>(shared.spans, p.spans + first, (spans + 1) * sizeof(Ecf8Span));
    __syncthreads();
#pragma unroll 1
    for (uint32_t span = 0; span < spans; ++span) decode_span(shared, p, shared.spans[span], shared.spans[span + 1]);
}
