// Fixed-width integers for headers that NVRTC, nvcc and bindgen all read. NVRTC has no <stdint.h>.
#pragma once

#ifdef __CUDACC_RTC__
typedef signed char int8_t;
typedef unsigned char uint8_t;
typedef short int16_t;
typedef unsigned short uint16_t;
typedef int int32_t;
typedef unsigned uint32_t;
typedef long long int64_t;
typedef unsigned long long uint64_t;
#else
#include <stdint.h>
#endif

// A device address: a typed pointer to a kernel, an integer to the host.
#ifdef __CUDACC__
#define DEVICE_PTR(T) T*
#else
#define DEVICE_PTR(T) uint64_t
#endif
