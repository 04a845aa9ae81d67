// Which queries are probes, and the zones at the ends of a sequence, as src/methods/auto/samples.rs defines them.
#pragma once

#include "../../common/params/pack.h"
#include "../layer.cuh"
#include "policy.cuh"

constexpr uint32_t kZones = 2 * kZoneStarts;
// That of text.
constexpr uint32_t kNoZone = kZones;

// Takes a value from a constant table by comparisons, which keeps the table out of memory.
template <class Value, int kCount>
DEVICE Value entry_of(const Value (&table)[kCount], uint32_t index) {
    Value found = table[0];
    repeat<kCount>([&](int i) { found = index == i ? table[i] : found; });
    return found;
}

DEVICE uint32_t zone_start(uint32_t entry) {
    constexpr uint32_t kStarts[] = AUTO_ZONE_STARTS;
    return entry_of(kStarts, entry);
}

// Where a query lies from the nearer end of those that are not text.
struct EndPlace {
    uint32_t is_at_end, distance;
    bool is_text;

    DEVICE EndPlace(Span body, uint32_t token) : is_text(token - body.start >= body.size()) {
        const uint32_t from_start = token - body.start, from_end = body.end - 1 - token;
        is_at_end = from_end < from_start, distance = min(from_start, from_end);
    }

    DEVICE uint32_t zone() const {
        uint32_t entry = 0;
        repeat<kZoneStarts - 1>([&](int i) { entry += zone_start(i + 1) <= distance; });
        return is_text ? kNoZone : 2 * entry + is_at_end;
    }
};

// One of a head's probes. `head` counts through the batch.
struct Probe {
    // A slot for one that is spread evenly, and a token for one from the ends.
    uint32_t place;
    bool is_from_ends;

    DEVICE Probe(const PackParams& p, uint32_t head, uint32_t index) {
        const uint32_t batch = head / p.layer.heads, even = p.probes.even, pairs = (p.probes.count - even) / 2;
        const Span body = query_body(p.layer, batch);
        place = sampled({0, query_length(p.layer, batch)}, even, min(index, even - 1));
        is_from_ends = index >= even && body.size() > 0;
        if (!is_from_ends) return;
        const uint32_t zones = p.probes.near_zones, turn = head % p.layer.heads * pairs + (index - even) / 2;
        const Span distances = {zone_start(turn % zones), zone_start(turn % zones + 1)};
        // A packed sequence may be shorter than the zones.
        const uint32_t distance = min(sampled(distances, divide_up(p.layer.heads * pairs, zones), turn / zones), body.size() - 1);
        place = (index - even) % 2 ? body.end - 1 - distance : body.start + distance;
    }

    DEVICE uint32_t token(const uint32_t* order) const { return order && !is_from_ends ? order[place] : place; }
};

// The probe whose output an evenly spread one's is compared with, to tell the signal from a constant.
DEVICE uint32_t partner_of(uint32_t index, uint32_t even) { return (index + 1 + ((index + 1) * kPartnerHash >> 16) * (even - 1) / 65536) % even; }
