// What the C tests share: checks, and memory on either device.

#include <ditk.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#define OPEN_DRIVER() LoadLibraryA("nvcuda.dll")
#define SYMBOL(library, name) (void (*)(void)) GetProcAddress(library, name)
#else
#include <dlfcn.h>
#define OPEN_DRIVER() dlopen("libcuda.so.1", RTLD_NOW)
#define SYMBOL(library, name) dlsym(library, name)
#endif

#define REQUIRE(condition) \
    ((condition) ? (void)0 \
                 : (fprintf(stderr, "%s:%d: %s (%s)\n", __FILE__, __LINE__, #condition, ditk_last_error()), exit(1)))
#define OK(call) REQUIRE((call) == DITK_STATUS_OK)
#define REFUSED(call, status, cause) REQUIRE((call) == DITK_STATUS_##status && strstr(ditk_last_error(), cause))

// The driver is loaded at run time, so that the tests build without the CUDA toolkit.
static void *driver;
#define CUDA(name, parameters, ...) REQUIRE(((int(*) parameters)SYMBOL(driver, name))(__VA_ARGS__) == 0)

// Makes GPU 0 current as an engine would, and returns a new stream.
static inline void *start_cuda(void) {
    void *context, *stream;
    REQUIRE(driver = OPEN_DRIVER());
    CUDA("cuInit", (unsigned), 0);
    CUDA("cuDevicePrimaryCtxRetain", (void **, int), &context, 0);
    CUDA("cuCtxSetCurrent", (void *), context);
    CUDA("cuStreamCreate", (void **, unsigned), &stream, 1);
    return stream;
}

// A copy of `size` bytes: on the GPU after `start_cuda`, and otherwise on the heap.
static inline DitkTensor upload(const void *from, size_t size, uint32_t dtype, uint32_t rank, const int64_t *shape) {
    DitkTensor tensor = {.struct_size = sizeof tensor, .dtype = dtype, .rank = rank, .shape = shape};
    if (driver) {
        tensor.device = DITK_CUDA;
        CUDA("cuMemAlloc_v2", (void **, size_t), &tensor.data, size);
        CUDA("cuMemcpyHtoD_v2", (void *, const void *, size_t), tensor.data, from, size);
        CUDA("cuCtxSynchronize", (void), );
    } else {
        REQUIRE(tensor.data = malloc(size));
        memcpy(tensor.data, from, size);
    }
    return tensor;
}

static inline void download(void *to, DitkTensor tensor, size_t size) {
    if (driver) {
        CUDA("cuCtxSynchronize", (void), );
        CUDA("cuMemcpyDtoH_v2", (void *, void *, size_t), to, tensor.data, size);
    } else {
        memcpy(to, tensor.data, size);
    }
}

static inline void release(DitkTensor tensor) {
    if (driver) {
        CUDA("cuMemFree_v2", (void *), tensor.data);
    } else {
        free(tensor.data);
    }
}
