// Index maps: which queries a block takes, and which keys they see. Every method differs only here.
//
// A block's keys form one list, without gaps. A position in that list leads to a slot, through the mask or the
// block's rectangle, and a slot leads to a token, through the order.
#pragma once

#include "split.cuh"
#include "tile.cuh"

constexpr uint32_t kNone = 0xffffffff;

// Tokens of a grid, counted row by row.
struct Rectangle {
    uint32_t first, count, width, stride;

    static DEVICE Rectangle run(uint32_t first, uint32_t count) { return {first, count, count, count}; }

    DEVICE uint32_t operator[](uint32_t index) const {
        return first + index + (width == stride ? 0 : index / width * (stride - width));
    }
};

// The places that a block's keys come from, in the order visited. The tail is first, so that its first-order
// term can use the tail's weight before any exact key adds to it.
enum Source { kCentroids, kPatchTextBefore, kPatchTextAfter, kTokens, kSources };

// Whether keys are chosen by frames or windows.
DEVICE bool has_pattern(const AttentionParams& p) { return p.listed_count || p.patches.tiles; }

// The last of 0..32 to pass a test that holds for a prefix.
template <class Test>
DEVICE uint32_t last_where(Test test) {
    uint32_t found = 0;
    repeat<5>([&](int i) { found += test(found + (16 >> i)) ? 16 >> i : 0; });
    return found;
}

// One row of the block mask. All lanes of a warp call its methods together.
struct MaskRow {
    const uint32_t* words;
    uint32_t blocks;

    DEVICE bool keeps(uint32_t block) const { return words[block / 32] >> block % 32 & 1; }

    // A bit for each of the 32 blocks from `first` that holds keys. There is at least one.
    DEVICE uint32_t existing(uint32_t first) const { return kAllLanes >> (32 - min(blocks - first, 32u)); }

    // The 32 blocks from `first`, of which those past the keys are never kept.
    DEVICE uint32_t word_at(uint32_t first) const { return first < blocks ? words[first / 32] & existing(first) : 0; }

    DEVICE uint32_t count_kept() const {
        uint32_t count = 0;
#pragma unroll 1
        for (uint32_t first = lane() * 32; first < blocks; first += 32 * 32) count += __popc(word_at(first));
        return __reduce_add_sync(kAllLanes, count);
    }

    // The kept block that has `rank` kept blocks before it. Each lane may ask for another.
    DEVICE uint32_t find_kept(uint32_t rank) const {
        const uint32_t lane = fresh_thread() % 32;
        uint32_t block = 0;
#pragma unroll 1
        for (uint32_t first = 0; first < blocks; first += 32 * 32) {
            const uint32_t word = word_at(first + lane * 32);
            const uint32_t through = running_sum(__popc(word), lane);
            const uint32_t before = through - __popc(word), total = __shfl_sync(kAllLanes, through, 31);

            const uint32_t owner = last_where([&](uint32_t i) { return __shfl_sync(kAllLanes, before, i) <= rank; });
            const uint32_t bits = __shfl_sync(kAllLanes, word, owner);
            const uint32_t rest = rank - __shfl_sync(kAllLanes, before, owner);
            const uint32_t bit = last_where([&](uint32_t i) { return __popc(bits & ((1u << i) - 1)) <= rest; });
            if (rank < total) block = first + 32 * owner + bit;
            rank -= total;  // Wraps once the block is found, and then matches nothing.
        }
        return block;
    }
};

// Which work item of which head a block takes. The long items of all heads start first, so that none is left to run
// alone at the end.
struct Place {
    uint32_t batch, head, item;

    DEVICE explicit Place(const AttentionParams& p) {
        const uint32_t long_blocks = gridDim.x / p.items * p.long_items;
        const bool is_long = blockIdx.x < long_blocks;
        uint32_t index = is_long ? blockIdx.x : blockIdx.x - long_blocks, each = is_long ? p.long_items : p.items - p.long_items;
        uint32_t first = (is_long ? 0 : p.long_items) + p.first_long_item;
        if (p.queue.tiles) index = p.queue.tiles[blockIdx.x], each = p.items, first = 0;
        item = (index % each + first) % p.items;
        head = index / each % p.heads;
        batch = index / each / p.heads;
    }
};

// Of 32 blocks, those for which the centroids of their groups stand in, and those for which a single centroid does.
struct Dropped {
    uint32_t open, closed;
};

// What one block does.
struct Work {
    uint32_t batch, head, kv_head, key_length;
    // The tile's rows are `queries[first_row]` and on, as slots.
    Rectangle queries;
    uint32_t first_row;
    // The keys: by the mask if there is one, else `own`, set after the first `shared_before` of the shared keys.
    MaskRow mask;
    Rectangle own;
    bool sees_shared;
    uint32_t shared_before;
    uint32_t first_position, end_position;
    // Whether centroids stand in for any block, and the tile's row of the cuts if there are any.
    bool has_tail;
    const uint32_t* cut;
    // For a patch with its own text: that text's first row, and whether the tile's queries are from it.
    uint32_t patch_text;
    bool is_patch_text;
    // Where the tile's first row goes among the partial results, or kNone if it is final.
    uint32_t partial_row;

    DEVICE Work(const AttentionParams& p, const Place& place) : batch(place.batch), head(place.head) {
        const uint32_t item = place.item;
        kv_head = head / p.heads_per_kv;
        key_length = ::key_length(p, batch);
        mask = {};
        own = Rectangle::run(0, key_length);
        first_row = shared_before = first_position = 0;
        patch_text = partial_row = kNone;
        is_patch_text = sees_shared = has_tail = false;
        cut = nullptr;

        if (item < p.listed_count) {
            take_listed(p.listed[item]);
        } else if (p.patches.tiles) {
            take_patch(p, item - p.listed_count);
        } else if (p.mask.bits) {
            take_masked(p, item);
        } else {
            take_split(p, item);
        }
        if (key_length < p.keys && has_pattern(p)) drop_padding(p);
    }

    // Counted through the batch.
    DEVICE uint32_t flat_kv_head(const AttentionParams& p) const { return (batch * p.heads + head) / p.heads_per_kv; }

    // The row of q, or of the patch's text, for the tile's `row`; kNone if it has none or it is not wanted.
    DEVICE uint32_t query(const AttentionParams& p, uint32_t row) const {
        if (first_row + row >= queries.count) return kNone;
        const uint32_t slot = queries[first_row + row];
        if (is_patch_text) return slot;
        const uint32_t* table = p.chosen.list ? p.chosen.list + head_start(p, batch, head, p.queries)
                                              : tokens_of(p.query_order, batch, head);
        const uint32_t token = table ? table[slot] : slot;
        return is_wanted(p, batch, head, token) ? token : kNone;
    }

    // Leaves the tile's first rows to another warpgroup.
    DEVICE void skip_rows(const AttentionParams& p, uint32_t rows) {
        if (rows >= p.tile_rows) queries.count = 0;
        if (partial_row != kNone) partial_row += rows;
        first_row += rows;
    }

    // `first` is a multiple of 32, and may be past the keys.
    DEVICE Dropped dropped_at(uint32_t first) const {
        if (first >= mask.blocks) return {};
        const uint32_t dropped = ~mask.words[first / 32] & mask.existing(first), open = cut ? cut[first / 32] : kAllLanes;
        return {dropped & open, dropped & ~open};
    }

    // The token at a position, when there is no mask.
    DEVICE uint32_t unmasked_key(const AttentionParams& p, uint32_t position) const {
        if (position < shared_before) return p.shared_keys[position];
        if (position - shared_before < own.count) return own[position - shared_before];
        return p.shared_keys[position - own.count];
    }

private:
    DEVICE void take_listed(const ListedTile& tile) {
        queries = Rectangle::run(tile.first_query, tile.queries);
        own = Rectangle::run(tile.first_key, tile.keys);
        sees_shared = tile.shared > 0;
        shared_before = tile.shared_before;
        end_position = tile.keys + tile.shared;
    }

    DEVICE void take_patch(const AttentionParams& p, uint32_t item) {
        const PatchAxis &rows = p.patches.rows, &columns = p.patches.columns;
        const uint32_t patch = item / p.patches.tiles, tile = item % p.patches.tiles;
        const uint32_t row = patch / columns.patches, column = patch % columns.patches;
        const auto rectangle = [&](uint32_t top, uint32_t left, uint32_t height, uint32_t width) {
            return Rectangle{p.text_before + top * columns.length + left, height * width, width, columns.length};
        };
        const auto edge = [](const PatchAxis& axis, uint32_t index, uint32_t margin, uint32_t most) {
            return min(max(index * axis.patch, axis.offset + margin) - (axis.offset + margin), most);
        };
        const auto patch_edge = [&](const PatchAxis& axis, uint32_t index) { return edge(axis, index, 0, axis.length); };
        const auto window_edge = [&](const PatchAxis& axis, uint32_t index) {
            return edge(axis, index, axis.margin, axis.length - axis.window);
        };

        const uint32_t text = p.text_before + p.text_after;
        own = rectangle(window_edge(rows, row), window_edge(columns, column), rows.window, columns.window);
        end_position = own.count;
        if (p.patches.text_tiles) {
            patch_text = patch * text;
        } else {
            sees_shared = text > 0;
            shared_before = p.text_before;
            end_position += text;
        }

        is_patch_text = tile < p.patches.text_tiles;
        if (is_patch_text) {
            queries = Rectangle::run(patch_text, text);
            first_row = tile * p.tile_rows;
            partial_row = patch_text + first_row;
        } else {
            const uint32_t top = patch_edge(rows, row), left = patch_edge(columns, column);
            queries = rectangle(top, left, patch_edge(rows, row + 1) - top, patch_edge(columns, column + 1) - left);
            first_row = (tile - p.patches.text_tiles) * p.tile_rows;
        }
    }

    DEVICE void take_masked(const AttentionParams& p, uint32_t tile) {
        queries = Rectangle::run(0, query_length(p, batch));
        first_row = tile * p.tile_rows;
        const uint32_t shift = p.mask.block_log2;
        const uint64_t row = head_start(p, batch, head, p.mask.query_blocks) + (first_row >> shift);
        mask = {p.mask.bits + row * p.mask.words, divide_up(key_length, 1 << shift)};
        const uint32_t kept = mask.count_kept();
        end_position = kept << shift;
        if (kept > 0 && mask.keeps(mask.blocks - 1)) end_position -= (mask.blocks << shift) - key_length;
        has_tail = p.tail.keys.data && kept < mask.blocks;
        if (p.tail.cuts) cut = p.tail.cuts + row * p.tail.cut_words;
    }

    DEVICE void take_split(const AttentionParams& p, uint32_t item) {
        const Split split(p, batch, head);
        const uint32_t part = item / split.tiles, keys_per_part = divide_up(key_length, 64 * split.parts) * 64;
        queries = Rectangle::run(0, part < split.parts ? split.rows : 0);
        first_row = item % split.tiles * p.tile_rows;
        first_position = part * keys_per_part;
        end_position = min(first_position + keys_per_part, key_length);
        if (split.parts > 1) partial_row = item * p.tile_rows;
    }

    // The tokens of tiles and patches ascend, so padding is the end of the list.
    DEVICE void drop_padding(const AttentionParams& p) {
        uint32_t real = 0;
        while (real < end_position) {
            const uint32_t middle = (real + end_position) / 2;
            if (unmasked_key(p, middle) < key_length) {
                real = middle + 1;
            } else {
                end_position = middle;
            }
        }
    }
};
