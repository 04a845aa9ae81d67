// What samples say of one key head and the queries that it serves.
#pragma once

#include "kernel.cuh"

constexpr uint32_t kMaxHeadDim = 256;

// Past the head dimension, means are 0 and gains are finite. The host knows only the size.
struct alignas(16) Profile {
    // The variances are of the queries times the scale.
    float query_mean[kMaxHeadDim], query_variance[kMaxHeadDim];
    // The mean key, rounded to the element type. Softmax ignores it, so it is taken off before keys are rounded.
    float key_centre[kMaxHeadDim];
    // What brings a channel of the centred keys, and of the values, to a size of about 1.
    float key_gain[kMaxHeadDim], value_gain[kMaxHeadDim];
    // In 8 bits, queries are multiplied by this and keys divided. It evens out their channels, with random signs.
    float balance[kMaxHeadDim];

    static DEVICE const Profile& of(const float* profiles, uint32_t kv_head) {
        return reinterpret_cast<const Profile*>(profiles)[kv_head];
    }
};
