// Tiles in shared memory and in registers, and the tensor-core products between them.
//
// A block has four warps. Each owns one or two slabs of 16 query rows. In a slab of results, a lane holds
// columns 2·(lane % 4) and the next of every eight, for rows lane / 4 and lane / 4 + 8.
#pragma once

#include "../../common/element.cuh"

constexpr int kThreads = 128;

DEVICE uint32_t lane() { return threadIdx.x % 32; }
DEVICE uint32_t warp() { return threadIdx.x / 32; }

// threadIdx.x, read anew. Whatever is derived from it here cannot be computed early and then held in a
// register throughout the loop.
DEVICE uint32_t fresh_thread() {
    uint32_t thread;
    asm volatile("mov.u32 %0,%%tid.x;" : "=r"(thread));
    return thread;
}

// Calls `body(i)` for i in 0..kCount, unrolled, so that `i` can index registers.
template <int kCount, class Body>
DEVICE void repeat(Body body) {
#pragma unroll
    for (int i = 0; i < kCount; ++i) body(i);
}

// Over the four lanes that share a row.
DEVICE float row_max(float x) {
    x = fmaxf(x, __shfl_xor_sync(kAllLanes, x, 1));
    return fmaxf(x, __shfl_xor_sync(kAllLanes, x, 2));
}

DEVICE float row_sum(float x) {
    x += __shfl_xor_sync(kAllLanes, x, 1);
    return x + __shfl_xor_sync(kAllLanes, x, 2);
}

// 16×16 elements, as four 8×8 matrices.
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

// Waits for this thread's copies, then for the block: afterwards everyone sees every copy, and everyone has
// finished reading what the next copies will overwrite.
DEVICE void await_copies() {
    asm volatile("cp.async.wait_group 0;" ::: "memory");
    __syncthreads();
}

// When a tile moves to or from global memory, eight adjacent threads take 16 bytes each of one row, and every
// thread takes every 16th row.
DEVICE uint32_t copy_row(int pass) { return threadIdx.x / 8 + 16 * pass; }
DEVICE uint32_t copy_byte() { return threadIdx.x % 8 * 16; }

// Rows in global memory, as one copying thread sees them.
struct GlobalRows {
    char* first;
    uint32_t stride;

    DEVICE GlobalRows(char* row_zero, uint32_t stride) : first(row_zero + copy_byte()), stride(stride) {}

    // ptxas makes one instruction of this pair, and three of a plain 64-bit multiply and add.
    DEVICE char* operator[](uint32_t row) const {
        char* address;
        asm("{\n.reg .u32 low,high;\nmov.b64 {low,high},%3;\n"
            "mad.lo.cc.u32 low,%1,%2,low;\nmadc.hi.u32 high,%1,%2,high;\nmov.b64 %0,{low,high};\n}"
            : "=l"(address)
            : "r"(row), "r"(stride), "l"(first));
        return address;
    }
};

// 16-bit elements in panels of 64 columns. The 16-byte pieces of a panel's row are permuted by the row's low
// bits, so that eight rows of one column, like eight pieces of one row, cover all the banks.
template <int kRows, int kColumns>
struct alignas(128) SharedTile {
    static constexpr int kPanels = (kColumns + 63) / 64, kRowBytes = 128, kPanelBytes = kRows * kRowBytes;
    static constexpr int kPasses = kRows / 16;
    char bytes[kPanels * kPanelBytes];

    static DEVICE uint32_t swizzle(uint32_t row, uint32_t byte) { return row * kRowBytes + (byte ^ row % 8 * 16); }
    DEVICE uint32_t address() const { return uint32_t(__cvta_generic_to_shared(bytes)); }

    static DEVICE uint32_t copy_offset(int pass, int panel) {
        return swizzle(copy_row(0), copy_byte()) + pass * 16 * kRowBytes + panel * kPanelBytes;
    }

    DEVICE uint4& piece(int pass, int panel) { return *reinterpret_cast<uint4*>(bytes + copy_offset(pass, panel)); }

    // Only the last panel may reach past the `columns` that a row really has.
    static DEVICE bool piece_exists(int panel, uint32_t columns) {
        return panel + 1 < kPanels || panel * kRowBytes + copy_byte() < 2 * columns;
    }

    // Starts to copy row `rows[pass]` of `from` to row `copy_row(pass)`, with zeros after `columns`.
    DEVICE void fetch(GlobalRows from, const uint32_t (&rows)[kPasses], uint32_t columns) {
        repeat<kPasses>([&](int pass) {
            const char* row = from[rows[pass]];
            repeat<kPanels>([&](int panel) {
                asm volatile("cp.async.cg.shared.global [%0],[%1],16,%2;" ::"r"(address() + copy_offset(pass, panel)),
                             "l"(row + panel * kRowBytes), "r"(piece_exists(panel, columns) ? 16 : 0)
                             : "memory");
            });
        });
        asm volatile("cp.async.commit_group;" ::: "memory");
    }

    // Rows from 16·slab and columns from 16·step, as the left operand.
    DEVICE Fragment left(int slab, int step) const { return load<false>(lane() % 16, lane() / 16, slab, step); }

    // The same, as two right operands of eight columns each.
    DEVICE Fragment right(int slab, int step) const { return load<true>(lane() % 16, lane() / 16, slab, step); }

    // The transpose of the same, as two right operands of eight rows each.
    DEVICE Fragment right_transposed(int slab, int step) const {
        return load<false>(lane() % 8 + lane() / 16 * 8, lane() / 8 % 2, slab, step);
    }

    // Writes this lane's two elements of a group of 8 columns, in the 8 rows from `row`.
    DEVICE void put_pair(uint32_t row, int group, uint32_t pair) {
        const uint32_t offset = (swizzle(lane() / 4, lane() % 4 * 4) ^ group % 8 * 16) + group / 8 * kPanelBytes;
        *reinterpret_cast<uint32_t*>(bytes + offset + row * kRowBytes) = pair;
    }

private:
    // Each lane names a row of one 8×8 matrix. Only four addresses differ by more than a constant.
    template <bool kTranspose>
    DEVICE Fragment load(uint32_t lane_row, uint32_t lane_piece, int slab, int step) const {
        const uint32_t in_panel = swizzle(lane_row, 16 * lane_piece) ^ step % 4 * 32;
        const uint32_t address = in_panel + (this->address() + slab * 16 * kRowBytes + step / 4 * kPanelBytes);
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
};

// sum += A·B over kSteps·16 inner elements. `left(slab, step)` gives A, and `right(step, i)` gives columns
// 16·i and on of B, which is loaded once for all of a warp's slabs.
template <class T, int kSteps, int kSlabs, int kColumns, class Left, class Right>
DEVICE void add_product(Accumulator<kSlabs, kColumns>& sum, Left left, Right right) {
    repeat<kSteps>([&](int step) {
        Fragment a[kSlabs];
        repeat<kSlabs>([&](int slab) { a[slab] = left(slab, step); });
        repeat<kColumns / 16>([&](int i) {
            const Fragment b = right(step, i);
            repeat<kSlabs>([&](int slab) {
                mma(T{}, sum.at[slab][2 * i], a[slab], b.pairs);
                mma(T{}, sum.at[slab][2 * i + 1], a[slab], b.pairs + 2);
            });
        });
    });
}
