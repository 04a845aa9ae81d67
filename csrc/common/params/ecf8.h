// Parameters of the kernel that decodes compressed weights.
#pragma once

#include "scalars.h"

// A thread takes the codewords that start in its window of the stream.
#define ECF8_WINDOW_BYTES 32
// The zeros or further stream that must follow a window, for codewords that run past it.
#define ECF8_LOOKAHEAD_BYTES 64
// The limits of a span, which a block decodes at once.
#define ECF8_SPAN_WINDOWS 256
#define ECF8_SPAN_ELEMENTS 28672
// A block decodes this many spans, to pay for loading the tables.
#define ECF8_SPANS_PER_BLOCK 2

// An entry of the run table gives the whole codewords that its index starts with: their exponents from bit 0 up,
// their number, and their total length. If the number is 0, the low bits say where to search the codewords from.
#define ECF8_INDEX_BITS 10
#define ECF8_COUNT_SHIFT 24
#define ECF8_LENGTH_SHIFT 27

struct Ecf8Codeword {
    uint32_t bits;  // At the top.
    uint32_t exponent;
};

// The first window of a span, and the element of that window's first codeword.
struct Ecf8Span {
    uint64_t window, element;
};

// Every array but `out` is aligned and padded to 16 bytes.
struct Ecf8Params {
    DEVICE_PTR(const uint32_t) runs;
    DEVICE_PTR(const uint8_t) lengths;                // By exponent; 256 of them.
    DEVICE_PTR(const struct Ecf8Codeword) codewords;  // Ascending.
    DEVICE_PTR(const struct Ecf8Span) spans;          // One more than `span_count`.
    DEVICE_PTR(const uint8_t) gaps;                   // By window: the bits before its first codeword.
    DEVICE_PTR(const uint8_t) raw;
    DEVICE_PTR(const uint8_t) stream;
    DEVICE_PTR(uint8_t) out;
    uint64_t span_count;
    uint32_t codeword_count;
};
