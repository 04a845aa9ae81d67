// Stages: stretches of a block's keys, written out as rows to fetch.
//
// Resolving a few thousand keys at once keeps masks, orders and rectangles out of the loop, which then spends
// one instruction on the address of a key, wherever that key lies.
#pragma once

#include "centroid_list.cuh"

// How far a block has come.
struct Cursor {
    int source;
    uint32_t done;
};

// The keys of one source: `count` positions from `first`, and the tensors that their rows index. A tail has a position
// for each block.
struct KeyList {
    uint32_t first, count;
    // The token of row 0, unless the rows are centroids.
    uint32_t first_token;
    char *keys, *values;
    uint32_t key_stride, value_stride;

    DEVICE KeyList(const AttentionParams& p, const Work& work, int source) {
        first = first_token = 0;
        if (source == kTokens) {
            read(work, p.k, 0, p.v, 0);
            first = work.first_position;
            count = max(work.end_position, first) - first;
        } else if (source == kCentroids) {
            read(work, p.tail.keys, 0, p.tail.values, 0);
            count = work.has_tail ? work.mask.blocks : 0;
        } else {
            const bool after = source == kPatchTextAfter;
            const uint32_t token = after ? p.keys - p.text_after : 0, length = after ? p.text_after : p.text_before;
            read(work, p.patches.text_k, work.patch_text + (after ? p.text_before : 0), p.v, token);
            first_token = token;
            count = min(length, max(work.key_length, token) - token);
        }
    }

private:
    template <class AnyTensor>
    DEVICE void read(const Work& work, const AnyTensor& k, uint32_t first_key, const AnyTensor& v, uint32_t first_value) {
        keys = row_of<char>(k, work.batch, work.kv_head, first_key);
        values = row_of<char>(v, work.batch, work.kv_head, first_value);
        key_stride = k.token_stride;
        value_stride = v.token_stride;
    }
};

// A plain stage holds whole tiles of ordinary keys. A biased one holds half as many, each with a term to add
// to its score: a key's bias, a centroid's weight, or −∞ for the places that fill up a last tile.
template <int kKeys>
struct alignas(16) Stage {
    static constexpr uint32_t kPlainKeys = 2048, kBiasedKeys = kPlainKeys / 2;
    static constexpr int kPasses = kKeys / 16;
    // Tiles of 128 keys are Hopper's, where no other block computes while this one lists.
    static constexpr bool kIsUrgent = kKeys == 128;

    // A tile's entries are transposed, so that the rows which one thread copies are adjacent.
    struct alignas(4 * kPasses) Rows {
        uint32_t of_pass[kPasses];
    };
    // The rows; in a biased stage the second half holds the bits of the biases.
    uint32_t entries[kPlainKeys];

    // A thread names a tile by the offset of its own `Rows` in it, so one register is both counter and address.
    static constexpr uint32_t kTileBytes = 4 * kKeys;
    static DEVICE uint32_t first_tile() { return copy_row(0) * sizeof(Rows); }
    static DEVICE uint32_t end_of(uint32_t count) { return divide_up(count, kKeys) * kTileBytes; }

    DEVICE Rows rows(uint32_t tile) const { return at<Rows>(tile); }

    // The bias of one of this lane's two columns in a group of 8.
    DEVICE float bias(uint32_t tile, int group, int column) const {
        const uint2 pair = at<uint2>(tile / kTileBytes * kTileBytes + lane() % 4 * 8, 4 * kBiasedKeys + 32 * group);
        return __uint_as_float(column == 0 ? pair.x : pair.y);
    }

    DEVICE float bias_of(uint32_t key) const { return __uint_as_float(entries[kBiasedKeys + key]); }

    // What `list_next` has found: `count` keys, from `taken` positions.
    struct Listed {
        uint32_t count, taken;
        bool is_plain;
    };

    // Lists the keys of a source that follow the cursor. For the whole warpgroup, which then has to meet.
    DEVICE Listed list_next(const AttentionParams& p, const Work& work, const KeyList& list, Cursor cursor, Compactor& compactor) {
        const uint32_t first = list.first + cursor.done, left = list.count - cursor.done;
        if (cursor.source == kCentroids) return list_centroids(p, work, first);
        // A ragged end is left to one biased stage.
        const uint32_t whole = left % kKeys == 0 ? left : left / kBiasedKeys * kBiasedKeys;
        uint32_t plain = cursor.source == kTokens ? min(whole, kPlainKeys) : 0;
        uint32_t count = plain ? plain : min(left, kBiasedKeys), taken = count;

        fill(p, work, cursor.source, first, count);
        const float* biases = biases_of(p.key_mask, work.batch);
        if (p.key_mask.live && (!plain || biases || has_masked(p, work, count))) {
            plain = 0, taken = min(count, kBiasedKeys);
            count = drop_masked(p, work, list.first_token, taken, compactor);
            if (count == 0) return {0, taken, false};
        }
        if (!plain) write_biases(count, biases, list.first_token, p.scale.nat);
        return {count, taken, plain != 0};
    }

private:
    // Resolves `count` positions from `first`.
    DEVICE void fill(const AttentionParams& p, const Work& work, int source, uint32_t first, uint32_t count) {
        if (kIsUrgent && (source != kTokens || !(p.mask.bits || has_pattern(p)))) {
            return fill_with<8>(count, [&](uint32_t index) { return first + index; });
        }
        if (source != kTokens || !p.mask.bits) {
            return fill_with<1>(count, [&](uint32_t index) {
                return source == kTokens ? work.unmasked_key(p, first + index) : first + index;
            });
        }
        // A stage starts on a block's edge and spans at most 32 blocks: one for each lane.
        const uint32_t shift = p.mask.block_log2, lane_block = work.mask.find_kept((first >> shift) + fresh_thread() % 32);
        const uint32_t* order = tokens_of(p.key_order, work.batch, work.kv_head);
        fill_with<kIsUrgent ? 8 : 4>(count, [&](uint32_t index) {
            const uint32_t block = __shfl_sync(kAllLanes, lane_block, index >> shift);
            const uint32_t slot = block << shift | index & (1 << shift) - 1;
            return min(order ? order[slot] : slot, p.keys - 1);
        });
    }

    // Whether a key mask hides any of the `count` keys that `fill` has listed. For the whole warpgroup.
    DEVICE bool has_masked(const AttentionParams& p, const Work& work, uint32_t count) const {
        bool found = false;
#pragma unroll 4
        for (uint32_t entry = fresh_thread(); entry < divide_up(count, kKeys) * kKeys; entry += kThreads) {
            found |= !is_live(p.key_mask, work.batch, entries[entry]);
        }
        return any_in_warpgroup(found);
    }

    // Takes the masked keys out of the first `count`, which fit a biased stage, and returns how many are left. So they
    // are never read, and cost nothing. For the whole warpgroup.
    DEVICE uint32_t drop_masked(const AttentionParams& p, const Work& work, uint32_t first_token, uint32_t count, Compactor& compactor) {
        uint32_t* live = entries + kBiasedKeys;
        uint32_t left = 0;
        sync_warpgroup();
#pragma unroll 1
        for (uint32_t done = 0; done < count; done += kThreads) {
            const uint32_t entry = done + fresh_thread(), row = entries[entry];
            const bool is_kept = index_at(entry) < count && is_live(p.key_mask, work.batch, first_token + row);
            const uint32_t place = compactor.place(is_kept, left);
            if (is_kept) live[place] = row;
        }
        sync_warpgroup();
        fill_with<1>(left, [&](uint32_t index) { return live[index]; });
        sync_warpgroup();
        return left;
    }

    // With `biases`, the warpgroup has met since the rows were listed.
    DEVICE void write_biases(uint32_t count, const float* biases, uint32_t first_token, float nat) {
#pragma unroll 1
        for (uint32_t index = fresh_thread(); index < divide_up(count, kKeys) * kKeys; index += kThreads) {
            const float bias = biases ? biases[first_token + entries[entry_of(index)]] * nat : 0;
            entries[kBiasedKeys + index] = __float_as_uint(index < count ? bias : minus_infinity());
        }
    }

    // For the blocks from `first`. As in `fill_with`, the last centroid fills up the last tile.
    DEVICE Listed list_centroids(const AttentionParams& p, const Work& work, uint32_t first) {
        constexpr int kBatch = kIsUrgent ? 2 : 1;
        const uint32_t thread = fresh_thread();
        const CentroidList list(p, work, first, kBiasedKeys, thread % 32);
        const float* biases = row_of<float>(p.tail.bias, work.batch, work.kv_head, 0);
        // A warp's places then lie in different banks, both as they are and transposed.
        const uint32_t own = thread ^ thread % 16 / (32 / kPasses) << 5;
#pragma unroll 1
        for (uint32_t done = 0; done < list.count; done += kBatch * kThreads) {
            uint32_t rows[kBatch];
            float nats[kBatch];
            repeat<kBatch>([&](int i) { nats[i] = biases[rows[i] = list.row(min(done + i * kThreads + own, list.count - 1))]; });
            repeat<kBatch>([&](int i) {
                const uint32_t index = done + i * kThreads + own;
                entries[entry_of(index)] = rows[i];
                entries[kBiasedKeys + index] = __float_as_uint(index < list.count ? nats[i] * p.scale.nat : minus_infinity());
            });
        }
        return {list.count, list.blocks, false};
    }

    template <class Value>
    DEVICE Value at(uint32_t offset, int constant = 0) const {
        return *reinterpret_cast<const Value*>(reinterpret_cast<const char*>(entries) + offset + constant);
    }

    // Which of the stage's keys an entry holds.
    static DEVICE uint32_t index_at(uint32_t entry) {
        const uint32_t in_tile = entry % kKeys;
        return entry - in_tile + in_tile / kPasses + in_tile % kPasses * 16;
    }

    static DEVICE uint32_t entry_of(uint32_t index) { return index / kKeys * kKeys + index % 16 * kPasses + index % kKeys / 16; }

    // The last key also fills up the last tile: its weight there is 0, and unlike whatever follows it in memory,
    // it cannot bring in a NaN that does not belong. A thread has kBatch look-ups in flight.
    template <int kBatch, class Resolve>
    DEVICE void fill_with(uint32_t count, Resolve resolve) {
#pragma unroll 1
        for (uint32_t done = 0; done < count; done += kBatch * kThreads) {
            const uint32_t entry = done + fresh_thread(), index = index_at(entry);
            uint32_t rows[kBatch];
            repeat<kBatch>([&](int i) { rows[i] = resolve(min(index + i * kThreads, count - 1)); });
            repeat<kBatch>([&](int i) { entries[entry + i * kThreads] = rows[i]; });
        }
    }
};
