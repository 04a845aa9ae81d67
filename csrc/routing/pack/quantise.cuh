// Rounding rows to the bytes that common/byte_tile.cuh describes.
#pragma once

#include "../../common/byte_tile.cuh"
#include "row_pair.cuh"

// The integer loop takes no wider heads.
constexpr bool kQuantises = kWidth <= 128;
using Tile = ByteTile<kQuantises ? kWidth : 128>;

// A tile's unit is this many times what its largest value needs, so that its other values find an n that fits closely.
constexpr float kLeastCount = 3, kLargeCount = 16, kMostCount = 4096;
// Ratios of units must leave room in the loop's sums.
constexpr float kSmallestUnit = 0x1p-24f, kLargestUnit = 0x1p24f;

constexpr uint32_t kSummaryWords = (sizeof(Tile::Header) + 2 * sizeof(float)) / 4;

// The low bytes of four numbers that have had `kIntegerBase` added.
DEVICE uint32_t low_bytes(float a, float b, float c, float d) {
    const auto join = [](float low, float high) { return __byte_perm(__float_as_uint(low), __float_as_uint(high), 0x40); };
    return __byte_perm(join(a, b), join(c, d), 0x5410);
}

// The larger magnitude, or NaN if either is.
DEVICE float larger(float a, float b) {
    asm("max.NaN.f32 %0,%1,%2;" : "=f"(a) : "f"(fabsf(a)), "f"(fabsf(b)));
    return a;
}

// One instruction, for numbers that are not subnormal.
DEVICE float reciprocal(float x) {
    asm("rcp.approx.ftz.f32 %0,%0;" : "+f"(x));
    return x;
}

// The Hadamard transform, which spreads a large channel over all of them. `kLanes` adjacent lanes share the row.
template <int kLanes, int kCount>
DEVICE void rotate(float (&row)[kCount]) {
#pragma unroll
    for (int step = 1; step < kCount; step *= 2) {
        repeat<kCount>([&](int i) {
            if (i & step) return;
            const float low = row[i], high = row[i + step];
            row[i] = low + high, row[i + step] = low - high;
        });
    }
#pragma unroll
    for (int step = 1; step < kLanes; step *= 2) {
        const float sign = lane() & step ? -1 : 1;
        repeat<kCount>([&](int i) { row[i] = fmaf(row[i], sign, __shfl_xor_sync(kAllLanes, row[i], step)); });
    }
}

// Rotates a row, and rounds it into the low bytes of its floats. Returns what a unit of them is worth, which is not
// finite if the row is not.
template <int kLanes, int kCount>
DEVICE float quantise_row(float (&row)[kCount]) {
    rotate<kLanes>(row);
    float peak = row[0];
    repeat<kCount - 1>([&](int i) { peak = larger(peak, row[i + 1]); });
#pragma unroll
    for (int step = 1; step < kLanes; step *= 2) peak = larger(peak, __shfl_xor_sync(kAllLanes, peak, step));
    const float unit = peak * (1.0f / 127), gain = peak > 1e-30f ? reciprocal(unit) : 0;
    repeat<kCount>([&](int i) { row[i] = fmaf(row[i], gain, kIntegerBase); });
    return unit;
}

// The same for a lane's pair of rows. `store(half, piece, bytes)` takes the result. Returns the unit of its own row.
template <class Store>
DEVICE float quantise_pair(float (&rows)[2][8 * kPieces], Store store) {
    float units[2];
    repeat<2>([&](int half) { units[half] = quantise_row<4>(rows[half]); });
    repeat<2 * kPieces>([&](int i) {
        const float* eight = rows[i / kPieces] + i % kPieces * 8;
        store(i / kPieces, i % kPieces, uint2{low_bytes(eight[0], eight[1], eight[2], eight[3]), low_bytes(eight[4], eight[5], eight[6], eight[7])});
    });
    return of_own_row(units);
}

// The same for queries, which it centres and balances first.
template <class Store>
DEVICE float quantise_queries(const RowPair& rows, const Profile& profile, Store store) {
    float balanced[2][8 * kPieces];
    repeat<kPieces>([&](int piece) {
        const Piece mean = Piece::load(profile.query_mean, piece), balance = Piece::load(profile.balance, piece);
        repeat<16>([&](int i) { balanced[i % 2][8 * piece + i / 2] = (rows.at(i % 2, piece, i / 2) - mean.at[i / 2]) * balance.at[i / 2]; });
    });
    return quantise_pair(balanced, store);
}

// `QueryTerms::scale` from a query's unit. Each side's rotation has lengthened it by √kWidth.
DEVICE float scale_of_query(const Layer& layer, float unit) { return is_finite(unit) ? unit * (layer.scale * (kLog2E / kWidth)) : 0; }

// Which of its tile's quarters a warp's slots are.
DEVICE uint32_t quarter() { return warp() % 4; }

// For the whole block, of which four warps share a tile. `bias` is added to the logit of the lane's own row, in base e.
template <bool kCentres>
DEVICE void quantise_tile(const PackParams& p, const RowSource& key_source, const RowSource& value_source, float bias,
                          const Profile& profile, Exchange& exchange, Tile* tile) {
    const uint32_t live = key_source.live;
    const RowPair keys(key_source, p.layer.head_dim);
    const Rows values(value_source, p.layer.head_dim);
    float balanced[2][8 * kPieces], logits[2] = {};
    repeat<kPieces>([&](int piece) {
        const Piece centre = kCentres ? Piece::load(profile.key_centre, piece) : Piece{};
        const Piece mean = Piece::load(profile.query_mean, piece), balance = Piece::load(profile.balance, piece);
        repeat<16>([&](int i) {
            const float key = keys.at(i % 2, piece, i / 2) - centre.at[i / 2];
            logits[i % 2] += mean.at[i / 2] * key, balanced[i % 2][8 * piece + i / 2] = key * reciprocal(balance.at[i / 2]);
        });
    });
    bias += p.layer.scale * of_own_row({row_sum(logits[0]), row_sum(logits[1])});
    float key_scale = quantise_pair(balanced, [&](int half, int piece, uint2 bytes) {
        if (tile) *reinterpret_cast<uint2*>(tile->keys[quarter()].at(row_in(half), channel_in(0)) + 512 * piece) = bytes;
    });
    const Channels gains = Channels::load(profile.value_gain);
    const auto value_at = [&](int row) { return values.less(row, {}).times(gains); };
    const auto lane_peak = [&](int row) {
        float peak = value_at(row).at[0];
        repeat<kHeld - 1>([&](int i) { peak = larger(peak, value_at(row).at[i + 1]); });
        return peak;
    };
    float peak = by_row(lane_peak, [](float a, float b) { return larger(a, b); });

    // A row that is not finite must spoil those who attend to it, and no scale.
    const bool is_live = live >> own_row() & 1, is_usable = is_live && is_finite(key_scale + peak + bias);
    if (!is_usable) key_scale = peak = bias = 0;
    float largest[4] = {peak, key_scale, fabsf(bias) * kLog2E, is_usable ? __fdividef(1, peak) : 0};
    repeat<4>([&](int i) { largest[i] = warp_peak(__float_as_uint(largest[i])); });
    exchange.max(largest, 4);
    if (!tile) return;

    const float inverse_unit = for_base(1 / fminf(fmaxf(largest[0] * (kLeastCount / 126.5f), kSmallestUnit), kLargestUnit));
    const float unit = 1 / inverse_unit;
    const float count = is_usable ? fminf(fmaxf(floorf(__fdividef(127 * unit, peak)), 1), kMostCount) : 1;
    // The tile's flag decides, so that no rounding can hide a large n from it.
    const bool has_large = 127 * unit * largest[3] >= kLargeCount, is_large = has_large && count >= kLargeCount;
    const float gain = fminf(count * inverse_unit, __fdividef(127.25f, peak));
    float row_gains[16];
    repeat<16>([&](int row) { row_gains[row] = __shfl_sync(kAllLanes, gain, row); });
    repeat<kHeld>([&](int i) {
        const auto rounded = [&](int row) { return fmaf(value_at(row).at[i], row_gains[row], kIntegerBase); };
        const auto four = [&](int row) { return low_bytes(rounded(row), rounded(row + 1), rounded(row + 2), rounded(row + 3)) ^ p.quantised.value_flip; };
        tile->values_at(quarter(), first_channel() + i) = {four(0), four(4), four(8), four(12)};
    });

    if (lane() >= 16) return;
    tile->keys[quarter()].scales[lane()] = key_scale;
    tile->keys[quarter()].biases[lane()] = is_usable ? bias * kLog2E - fast_log2(count) : is_live ? -minus_infinity() : minus_infinity();
    tile->values[quarter()].large_counts[lane()] = is_large ? count : 0;
    tile->values[0].counts[lane() / 4][quarter()][lane() % 4] = is_large ? 0 : uint8_t(count);
    if (quarter() > 1 || (quarter() == 1 && lane() >= kSummaryWords)) tile->values[quarter()].words[lane()] = 0;
    if (lane() != 0) return;
    Tile::Summary& summary = tile->values[1].summary;
    reinterpret_cast<uint16_t*>(&summary.header.live)[quarter()] = live;
    if (quarter() != 0) return;
    summary.unit = unit, summary.inverse_unit = inverse_unit;
    summary.header.largest_scale = largest[1];
    summary.header.largest_bias = has_large ? -minus_infinity() : largest[2];
}

// A key head's tile, where the head counts through the batch.
DEVICE Tile* tile_of(const Quantised& quantised, uint32_t kv_head, uint32_t index) {
    return reinterpret_cast<Tile*>(quantised.tiles) + uint64_t(kv_head) * quantised.tiles_per_head + index;
}
