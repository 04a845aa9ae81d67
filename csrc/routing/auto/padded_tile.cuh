// Rows of 16-bit elements in shared memory, for products that are too small to repay a swizzle.
#pragma once

#include "../../common/mma.cuh"

// The padding spreads eight rows over the banks.
template <int kRows, int kColumns>
struct alignas(16) PaddedTile {
    uint16_t at[kRows][kColumns + 8];

    // For the whole block: starts to copy `columns` of each of `count` rows, with zeros after them. `row_at` may
    // give null for a row of zeros, in whose place `anywhere` is named but not read.
    template <class Row>
    DEVICE void fetch(uint32_t count, uint32_t columns, const void* anywhere, Row row_at) {
#pragma unroll 4
        for (uint32_t piece = threadIdx.x; piece < count * (kColumns / 8); piece += blockDim.x) {
            const uint32_t row = piece / (kColumns / 8), column = piece % (kColumns / 8) * 8;
            const uint16_t* from = row_at(row);
            const bool exists = from && column < columns;
            start_copy(shared_address(&at[row][column]), exists ? from + column : anywhere, exists);
        }
        commit_copies();
    }

    // Rows from 16·slab and columns from 16·step: as the left operand, as two right ones, and as two right ones transposed.
    DEVICE Fragment left(int slab, int step) const { return load<false>(16 * slab + lane() % 16, 16 * step + lane() / 16 * 8); }
    DEVICE Fragment right(int slab, int step) const { return load<true>(16 * slab + lane() % 16, 16 * step + lane() / 16 * 8); }
    DEVICE Fragment right_transposed(int slab, int step) const {
        return load<false>(16 * slab + lane() % 8 + lane() / 16 * 8, 16 * step + lane() / 8 % 2 * 8);
    }

    // Sixteen of `queries` against every row.
    template <class T, int kQueries>
    DEVICE Accumulator<1, kRows> scores(const PaddedTile<kQueries, kColumns>& queries, int slab) const {
        Accumulator<1, kRows> sums = {};
#pragma unroll 2
        for (int step = 0; step < kColumns / 16; ++step) {
            const Fragment own = queries.left(slab, step);
            repeat<kRows / 16>([&](int i) {
                const Fragment keys = right_transposed(i, step);
                mma(T{}, sums.at[0][2 * i], own, keys.pairs);
                mma(T{}, sums.at[0][2 * i + 1], own, keys.pairs + 2);
            });
        }
        return sums;
    }

private:
    template <bool kTranspose>
    DEVICE Fragment load(uint32_t row, uint32_t column) const { return load_matrices<kTranspose>(shared_address(&at[row][column])); }
};
