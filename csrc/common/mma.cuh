// Tensor-core products, and their operands in registers.
//
// In a slab of 16 rows of results, a lane holds columns 2·(lane % 4) and the next of every eight, for rows lane / 4
// and lane / 4 + 8.
#pragma once

#include "warp.cuh"

// Over the four lanes that share a row.
DEVICE float row_max(float x) {
    x = fmaxf(x, __shfl_xor_sync(kAllLanes, x, 1));
    return fmaxf(x, __shfl_xor_sync(kAllLanes, x, 2));
}

DEVICE float row_sum(float x) {
    x += __shfl_xor_sync(kAllLanes, x, 1);
    return x + __shfl_xor_sync(kAllLanes, x, 2);
}

// 16×16 elements or 16×32 bytes, as four matrices of 8 rows.
struct Fragment {
    uint32_t pairs[4];
};

// A warp's results: [slab][group of 8 columns][row half][column].
template <int kSlabs, int kColumns>
struct Accumulator {
    float at[kSlabs][kColumns / 8][2][2];

    // Calls `body(value, slab, half, group, column)` on every element.
    template <class Body>
    DEVICE void for_each(Body body) {
        repeat<kColumns / 8>([&](int group) {
            repeat<kSlabs * 4>([&](int i) { body(at[i / 4][group][i / 2 % 2][i % 2], i / 4, i / 2 % 2, group, i % 2); });
        });
    }

    // Columns 16·step and on, rounded, as the left operand of a product.
    template <class T>
    DEVICE Fragment rounded(int slab, int step) const {
        Fragment fragment;
        repeat<4>([&](int i) {
            const float* pair = at[slab][2 * step + i / 2][i % 2];
            fragment.pairs[i] = T::pack(pair[0], pair[1]);
        });
        return fragment;
    }
};

// sum += left (16×16) · right (16×8)
#define DEFINE_MMA(T)                                                                                        \
    DEVICE void mma(T, float (&sum)[2][2], const Fragment& left, const uint32_t* right) {                    \
        asm volatile("mma.sync.aligned.m16n8k16.row.col.f32." #T "." #T ".f32 "                              \
                     "{%0,%1,%2,%3},{%4,%5,%6,%7},{%8,%9},{%0,%1,%2,%3};"                                    \
                     : "+f"(sum[0][0]), "+f"(sum[0][1]), "+f"(sum[1][0]), "+f"(sum[1][1])                    \
                     : "r"(left.pairs[0]), "r"(left.pairs[1]), "r"(left.pairs[2]), "r"(left.pairs[3]),       \
                       "r"(right[0]), "r"(right[1]));                                                        \
    }
DEFINE_MMA(f16)
DEFINE_MMA(bf16)

// sum = start + left (16×32 bytes) · right (32×8 signed bytes)
#define DEFINE_INTEGER_MMA(name, Left)                                                                       \
    DEVICE void name(int32_t (&sum)[4], const Fragment& left, const uint32_t* right, const int32_t* start) { \
        asm volatile("mma.sync.aligned.m16n8k32.row.col.s32." #Left ".s8.s32 "                               \
                     "{%0,%1,%2,%3},{%4,%5,%6,%7},{%8,%9},{%10,%11,%12,%13};"                                \
                     : "=r"(sum[0]), "=r"(sum[1]), "=r"(sum[2]), "=r"(sum[3])                                \
                     : "r"(left.pairs[0]), "r"(left.pairs[1]), "r"(left.pairs[2]), "r"(left.pairs[3]),       \
                       "r"(right[0]), "r"(right[1]), "r"(start[0]), "r"(start[1]), "r"(start[2]), "r"(start[3])); \
    }
DEFINE_INTEGER_MMA(mma_signed, s8)
DEFINE_INTEGER_MMA(mma_unsigned, u8)

// Four matrices of 8 rows of 16 bytes. Each lane gives the address of one row in shared memory.
template <bool kTranspose>
DEVICE Fragment load_matrices(uint32_t address) {
    Fragment f;
    if constexpr (kTranspose) {
        asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0,%1,%2,%3},[%4];"
                     : "=r"(f.pairs[0]), "=r"(f.pairs[1]), "=r"(f.pairs[2]), "=r"(f.pairs[3])
                     : "r"(address)
                     : "memory");
    } else {
        asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0,%1,%2,%3},[%4];"
                     : "=r"(f.pairs[0]), "=r"(f.pairs[1]), "=r"(f.pairs[2]), "=r"(f.pairs[3])
                     : "r"(address)
                     : "memory");
    }
    return f;
}
