// How a kernel states its launch settings, which `cargo xtask ptx` copies into the manifest.
#pragma once

#include "params/scalars.h"

// Starts a kernel's definition. The arguments are those of __launch_bounds__; the host launches blocks of
// exactly that many threads.
#define KERNEL(...) extern "C" __global__ void __launch_bounds__(__VA_ARGS__)

// Gives `kernel` that many bytes of dynamic shared memory.
#define DYNAMIC_SHARED(kernel, bytes) \
    extern "C" {                      \
    __device__ uint32_t kernel##_shared_bytes = (bytes); \
    }

#define DEVICE __device__ __forceinline__
