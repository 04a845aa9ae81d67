// Parameters of the kernel that decodes compressed weights.
#pragma once

#include "scalars.h"

// A thread decodes a row, which has this many bytes of elements, and a warp decodes a strip of rows.
#define ECF8_ROW_BYTES 256
#define ECF8_STRIP_ROWS 32
// Each warp of a block takes several strips, to pay for loading the tables.
#define ECF8_STRIPS_PER_BLOCK 16
// What follows the stream.
#define ECF8_PADDING_BYTES 640

// An entry of the run table gives whole codewords that its index starts with. From bit 31 down lie their exponents,
// at most 16 bits of them. Bits 8 to 11 hold their total length, and bits 0 to 3 the width of the exponents less 4.
#define ECF8_INDEX_BITS 11

// Every array but `out` is aligned and padded to 16 bytes.
struct Ecf8Params {
    DEVICE_PTR(const uint32_t) runs;
    DEVICE_PTR(const uint8_t) moves;          // By quarter of an exponent: how far it moves, with a sign.
    DEVICE_PTR(const uint64_t) strip_starts;  // In bits of the stream.
    DEVICE_PTR(const uint16_t) row_bits;      // The length of each row's codewords.
    DEVICE_PTR(const uint8_t) raw;
    DEVICE_PTR(const uint8_t) stream;
    DEVICE_PTR(uint8_t) out;
    uint64_t stream_bits;  // Without the padding.
    uint64_t out_bytes;
};
