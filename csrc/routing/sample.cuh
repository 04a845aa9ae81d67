// The fixed samples of tokens that clustering and the tilted tail take. The twin of src/methods/cluster.rs.
#pragma once

#include "../common/element.cuh"

constexpr uint32_t kSampledTokens = 64, kMaxHeadDim = 256;
constexpr float kOutlierFactor = 3;

struct Span {
    uint32_t start, end;

    DEVICE uint32_t size() const { return end - start; }
};

// The tokens that are neither text nor padding, when `length` of `tokens` are not padding.
DEVICE Span body_of(uint32_t tokens, uint32_t length, uint32_t text_before, uint32_t text_after) {
    return {min(text_before, length), min(tokens - text_after, length)};
}

// One place in each of `Count` equal parts of `span`, shifted by multiples of the golden ratio.
template <uint32_t Count>
DEVICE uint32_t sampled(Span span, uint32_t index) {
    const uint32_t place = index << 16 | ((index + 1) * 0x9e3779b1u) >> 16;
    return span.start + uint32_t(uint64_t(place) * span.size() / (Count << 16));
}

// The queries that are sampled: where they are the keys' tokens, only those that are not padding.
DEVICE Span sampled_queries(Span queries, Span keys, bool same_tokens) {
    return same_tokens && keys.size() > 0 ? keys : queries;
}

// A sample of tokens, in shared memory.
template <class Element>
struct Sample {
    // Null in an empty sample.
    const uint16_t* rows[kSampledTokens];
    float medians[kMaxHeadDim], sizes[kSampledTokens], quartile;

    // For a whole block of at least 64 threads: samples the tokens `span` of `heads` heads, which take turns.
    DEVICE void draw(const Tensor& tensor, uint32_t batch, uint32_t first_head, uint32_t heads, Span span, uint32_t dim) {
        const uint32_t own = threadIdx.x;
        const auto row = [&](uint32_t place) -> const uint16_t* {
            if (span.size() == 0) return nullptr;
            return row_of<uint16_t>(tensor, batch, first_head + place % heads, sampled<kSampledTokens>(span, place));
        };
        if (own < kSampledTokens) rows[own] = row(own);
        __syncthreads();
        measure(dim);
        if (own < kSampledTokens) {
            uint32_t place = own;
            while (quartile > 0 && sizes[place] > kOutlierFactor * quartile) place = (place + 1) % kSampledTokens;
            rows[own] = row(place);
        }
        __syncthreads();
    }

    // What is not finite counts as 0, and so does all of an empty sample.
    DEVICE float at(uint32_t index, uint32_t channel) const {
        const float value = rows[index] ? Element::unpack(rows[index][channel]).x : 0;
        return fabsf(value) < -minus_infinity() ? value : 0;
    }

    template <uint32_t kCount>
    DEVICE float rough_median(uint32_t first, uint32_t channel) const {
        if constexpr (kCount == 1) {
            return at(first % 3 * 21 + first / 3 * 7 / 3, channel);
        } else {
            const auto third = [&](uint32_t part) { return rough_median<kCount / 3>(first + part * kCount / 3, channel); };
            const float a = third(0), b = third(1);
            return fmaxf(fminf(a, b), fminf(fmaxf(a, b), third(2)));
        }
    }

    DEVICE void measure(uint32_t dim) {
#pragma unroll 1
        for (uint32_t channel = threadIdx.x; channel < dim; channel += blockDim.x) medians[channel] = rough_median<27>(0, channel);
        __syncthreads();
#pragma unroll 2
        for (uint32_t index = threadIdx.x / 32; index < kSampledTokens; index += blockDim.x / 32) {
            float size = 0;
#pragma unroll 1
            for (uint32_t c = threadIdx.x % 32; c < dim; c += 32) size = fmaxf(size, fabsf(at(index, c) - medians[c]));
            size = __uint_as_float(__reduce_max_sync(kAllLanes, __float_as_uint(size)));
            if (threadIdx.x % 32 == 0) sizes[index] = size;
        }
        __syncthreads();
        if (threadIdx.x < kSampledTokens) {
            const float own = sizes[threadIdx.x];
            uint32_t rank = 0;
#pragma unroll 8
            for (uint32_t other = 0; other < kSampledTokens; ++other) {
                rank += sizes[other] < own || (sizes[other] == own && other < threadIdx.x);
            }
            if (rank == kSampledTokens * 3 / 4 - 1) quartile = own;
        }
        __syncthreads();
    }

    // The mean of `measure(value − centre)`.
    template <class Measure>
    DEVICE float mean_about(uint32_t channel, float centre, Measure measure) const {
        float sum = 0;
#pragma unroll 4
        for (uint32_t index = 0; index < kSampledTokens; ++index) sum += measure(at(index, channel) - centre);
        return sum * (1.0f / kSampledTokens);
    }

    DEVICE float mean(uint32_t channel) const {
        return mean_about(channel, 0, [](float value) { return value; });
    }
};
