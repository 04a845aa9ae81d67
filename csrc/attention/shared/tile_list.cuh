// A block's keys as a list of whole tiles of 64 slots, for the integer loop.
//
// Values in bytes are stored transposed, so keys cannot be picked one by one. Each listed tile comes with a bit for
// each slot that the block's queries see.
#pragma once

#include "../../common/byte_tile.cuh"
#include "work.cuh"

// Bits `from` to `to` of a tile's 64, either of which may lie outside it.
DEVICE uint64_t bits_between(int32_t from, int32_t to) {
    const auto below = [](int32_t end) { return end >= 64 ? ~0ull : (1ull << max(end, 0)) - 1; };
    return below(to) & ~below(from);
}

// The tiles that one source of keys may need.
template <int kDim>
struct Candidates {
    const AttentionParams& p;
    const Work& work;
    int source;
    const ByteTile<kDim>* tiles;
    uint32_t first, end;

    DEVICE Candidates(const AttentionParams& p, const Work& work, int source) : p(p), work(work), source(source), first(0) {
        const Quantised& from = source == kPatchTextBefore ? p.quantised_text : p.quantised;
        tiles = reinterpret_cast<const ByteTile<kDim>*>(from.tiles) + uint64_t(work.flat_kv_head(p)) * from.tiles_per_head;
        if (source == kCentroids) {
            tiles += from.first_centroid_tile;
            const uint32_t rows = work.cut ? p.tail.first_block_centroid + work.mask.blocks : divide_up(work.key_length, 1 << p.tail.group_log2);
            end = work.has_tail ? divide_up(rows, 64) : 0;
        } else if (source == kTokens) {
            const bool is_split = !p.mask.bits && !has_pattern(p);
            first = is_split ? work.first_position / 64 : 0;
            end = divide_up(is_split ? work.end_position : work.key_length, 64);
        } else if (source == kPatchTextBefore && work.patch_text != kNone) {
            // These tiles hold the text after the image too.
            const uint32_t text = p.text_before + p.text_after;
            end = divide_up(text, 64);
            tiles += uint64_t(work.patch_text / max(text, 1u)) * end;
        } else {
            end = 0;
        }
    }

    // The slots of a tile that the block sees, were none of them padding.
    DEVICE uint64_t seen(uint32_t tile) const {
        if (source == kCentroids) return centroids_of_dropped_blocks(tile);
        if (source != kTokens) return ~0ull;
        if (p.mask.bits) return work.mask.keeps(tile * 64 >> p.mask.block_log2) ? ~0ull : 0;
        if (!has_pattern(p)) return ~0ull;
        return in_rectangle(work.own, tile) | (work.sees_shared ? p.shared_bits[tile] : 0);
    }

private:
    DEVICE uint64_t centroids_of_dropped_blocks(uint32_t tile) const {
        const uint32_t first_of_blocks = p.tail.first_block_centroid / 64;
        const bool is_of_blocks = work.cut && tile >= first_of_blocks;
        const uint32_t shift = is_of_blocks ? 0 : p.mask.block_log2 - p.tail.group_log2;
        const uint32_t first_block = (is_of_blocks ? tile - first_of_blocks : tile) * (64 >> shift);
        const Dropped low = work.dropped_at(first_block / 32 * 32), high = work.dropped_at(first_block / 32 * 32 + 32);
        const uint64_t dropped = (is_of_blocks ? low.closed | uint64_t(high.closed) << 32 : low.open | uint64_t(high.open) << 32) >> first_block % 32;
        if (shift == 0) return dropped;
        uint64_t bits = 0;
#pragma unroll 4
        for (uint32_t block = 0; block < 64 >> shift; ++block) bits |= (dropped >> block & 1) * ((1u << (1 << shift)) - 1) << (block << shift);
        return bits;
    }

    static DEVICE uint64_t in_rectangle(const Rectangle& own, uint32_t tile) {
        if (own.count == 0) return 0;
        const int32_t start = int32_t(own.first - tile * 64);
        uint64_t bits = 0;
#pragma unroll 1
        for (uint32_t row = max(-start, 0) / own.stride; row < own.count / own.width; ++row) {
            const int32_t from = start + int32_t(row * own.stride);
            if (from >= 64) break;
            bits |= bits_between(from, from + own.width);
        }
        return bits;
    }
};

// Lives in shared memory. A tile is plain if every live slot is seen, no logit can be coarse and no n is large.
// The others need the slower form of the loop.
struct TileList {
    static constexpr uint32_t kRoom = 2 * kThreads;
    // Logits in base 2 below this are exact enough in f32 for one subtraction to place the weights.
    static constexpr float kFineLogits = 0x1p22f;

    // The loop fetches one tile ahead, so the last of each kind is listed twice.
    uint32_t plain[kRoom + 1], others[kRoom + 1];
    uint64_t seen[kRoom];
    Compactor compactor;

    struct Counts {
        uint32_t plain, others;
    };

    // For the whole warpgroup: lists the next candidates that have a slot to see, and moves past them.
    template <int kDim>
    DEVICE Counts fill(const Candidates<kDim>& candidates, uint32_t& next, float query_scale) {
        Counts counts = {};
#pragma unroll 1
        for (; next < candidates.end && max(counts.plain, counts.others) + kThreads <= kRoom; next += kThreads) {
            const uint32_t tile = next + fresh_thread();
            uint64_t slots = tile < candidates.end ? candidates.seen(tile) : 0;
            bool is_plain = false;
            if (slots) {
                const typename ByteTile<kDim>::Header header = candidates.tiles[tile].values[1].summary.header;
                slots &= header.live;
                const float largest = query_scale * header.largest_scale * (kDim * 127 * 127) + header.largest_bias;
                is_plain = slots && slots == header.live && largest < kFineLogits;
            }
            const uint32_t first = compactor.place(is_plain, counts.plain), second = compactor.place(slots && !is_plain, counts.others);
            if (is_plain) plain[first] = tile;
            if (slots && !is_plain) others[second] = tile, seen[second] = slots;
        }
        sync_warpgroup();
        if (own_thread() == 0 && counts.plain > 0) plain[counts.plain] = plain[counts.plain - 1];
        if (own_thread() == 0 && counts.others > 0) others[counts.others] = others[counts.others - 1];
        // The shuffles show the compiler that all lanes agree.
        return {__shfl_sync(kAllLanes, counts.plain, 0), __shfl_sync(kAllLanes, counts.others, 0)};
    }
};
