// A softmax-weighted mean over some of the keys, to which more can be added.
#pragma once

#include "../../common/element.cuh"

// Two adjacent channels of one output row.
struct Partial {
    float2 out = {0, 0};
    float lse = minus_infinity();

    // An empty side is never read, so it may hold anything.
    DEVICE void merge(float2 other_out, float other_lse) {
        if (other_lse == minus_infinity()) return;
        if (lse == minus_infinity()) {
            out = other_out;
            lse = other_lse;
            return;
        }
        const float top = fmaxf(lse, other_lse);
        const float mine = fast_exp2((lse - top) * kLog2E), theirs = fast_exp2((other_lse - top) * kLog2E);
        const float total = mine + theirs, inverse = 1 / total;
        out.x = (mine * out.x + theirs * other_out.x) * inverse;
        out.y = (mine * out.y + theirs * other_out.y) * inverse;
        lse = top + fast_log2(total) * kLn2;
    }
};
