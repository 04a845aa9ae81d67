// How the packing pass divides a head's keys when it sums their first moment.
#pragma once

#include "../../common/warp.cuh"

// A head's keys are shared among so many blocks at most, in multiples of so many slots. The host has the same numbers.
constexpr uint32_t kMostParts = 32, kPartUnit = 512;

// Depends only on the head's own keys, so that batch mates cannot change the order of summation.
DEVICE uint32_t part_length(uint32_t length) { return max(divide_up(length, kMostParts * kPartUnit), 1u) * kPartUnit; }

// `auto`'s probes have two records in 8 bits for each part, so that two warps share the work.
DEVICE uint32_t byte_record_slots(uint32_t length) { return part_length(length) / 2; }
