// What the lanes of a warp do together, and copies into shared memory.
#pragma once

#include "element.cuh"

DEVICE uint32_t lane() { return threadIdx.x % 32; }
DEVICE uint32_t warp() { return threadIdx.x / 32; }

// Calls `body(i)` for i in 0..kCount, unrolled, so that `i` can index registers.
template <int kCount, class Body>
DEVICE void repeat(Body body) {
#pragma unroll
    for (int i = 0; i < kCount; ++i) body(i);
}

DEVICE uint32_t divide_up(uint32_t count, uint32_t each) { return (count + each - 1) / each; }

// How many of the lanes before this one have their bit set.
DEVICE uint32_t lanes_before(uint32_t votes) { return __popc(votes & ((1u << lane()) - 1)); }

DEVICE float warp_sum(float x) {
    repeat<5>([&](int i) { x += __shfl_xor_sync(kAllLanes, x, 16 >> i); });
    return x;
}

// The sum of `own` over this lane and those before it.
DEVICE uint32_t running_sum(uint32_t own, uint32_t lane = ::lane()) {
    repeat<5>([&](int i) {
        const uint32_t earlier = __shfl_up_sync(kAllLanes, own, 1 << i);
        if (lane >= 1u << i) own += earlier;
    });
    return own;
}

// Floats that are not negative are ordered as their bits are, with NaN above them all.
DEVICE uint32_t magnitude_bits(float x) { return __float_as_uint(x) & 0x7fffffff; }
DEVICE float warp_peak(uint32_t bits) { return __uint_as_float(__reduce_max_sync(kAllLanes, bits)); }

// Adds the dot product of four signed bytes. NVRTC 12.0 leaves `__dp4a` as a call to a function that is not there.
DEVICE int32_t add_dot(uint32_t a, uint32_t b, int32_t sum) {
    asm("dp4a.s32.s32 %0, %1, %2, %0;" : "+r"(sum) : "r"(a), "r"(b));
    return sum;
}

DEVICE uint32_t shared_address(const void* pointer) { return uint32_t(__cvta_generic_to_shared(pointer)); }

// Starts to copy 16 bytes to shared memory, or to write zeros there.
DEVICE void start_copy(uint32_t to, const void* from, bool exists = true) {
    asm volatile("cp.async.cg.shared.global [%0],[%1],16,%2;" ::"r"(to), "l"(from), "r"(exists ? 16 : 0) : "memory");
}

DEVICE void commit_copies() { asm volatile("cp.async.commit_group;" ::: "memory"); }
DEVICE void await_own_copies() { asm volatile("cp.async.wait_group 0;" ::: "memory"); }

// Waits for this thread's copies, then for the block: afterwards everyone sees every copy, and everyone has
// finished reading what the next copies will overwrite.
DEVICE void await_copies() {
    await_own_copies();
    __syncthreads();
}
