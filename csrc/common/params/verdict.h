// What `auto` chose for one batch item. The twin of `Verdict` in src/methods/auto.rs.
#pragma once

#include "scalars.h"

struct Verdict {
    float estimated_error;
    uint32_t int8, sparse, ordered;
};
