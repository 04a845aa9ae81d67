// The direction along which a node of the clustering tree is split, found by 2-means on a sample.
#pragma once

#include "sequence.cuh"

constexpr uint32_t kSampledPerNode = 128, kRefinements = 4;

DEVICE int32_t add_dot(const uint4& a, const uint4& b, int32_t sum) {
    return add_dot(a.x, b.x, add_dot(a.y, b.y, add_dot(a.z, b.z, add_dot(a.w, b.w, sum))));
}

// Lives in shared memory, and belongs to one warp. A lane projects every 32nd row, and sums two of the features.
struct Direction {
    static constexpr uint32_t kParts = kSampledPerNode / 32;
    // The quarters of a row are permuted, so that one quarter of any eight rows covers all the banks.
    uint4 rows[kSampledPerNode][4];
    uint4 quarters[4];

    static DEVICE uint32_t quarter_at(uint32_t row, uint32_t quarter) { return quarter ^ row / 2 % 4; }

    // Fetches the features of `token_of(row)` for `count` rows, and fills up the last 32 with zeros.
    template <class Token>
    DEVICE void fetch(const Sequence& sequence, uint32_t count, Token token_of) {
        uint32_t tokens[kParts];
        repeat<kParts>([&](int part) { tokens[part] = token_of(min(part * 32 + lane(), count - 1)); });
        __syncwarp();
        repeat<kParts>([&](int part) {
            if (part * 32 >= count) return;
            repeat<4>([&](int eight) {
                const uint32_t owner = eight * 8 + lane() / 4, row = part * 32 + owner;
                const uint4& from = sequence.quarter(__shfl_sync(kAllLanes, tokens[part], owner), lane() % 4);
                start_copy(shared_address(&rows[row][quarter_at(row, lane() % 4)]), &from, row < count);
            });
        });
        commit_copies();
        await_own_copies();
        __syncwarp();
    }

    // Where the lane's rows lie along the direction.
    DEVICE void project(uint32_t count, int32_t* places) const {
        const uint4 along[4] = {quarters[0], quarters[1], quarters[2], quarters[3]};
        repeat<kParts>([&](int part) {
            places[part] = 0;
            if (part * 32 >= count) return;
            repeat<4>([&](int i) { places[part] += add_dot(rows[part * 32 + lane()][quarter_at(lane(), i)], along[i], 0); });
        });
    }

    // `tokens` are those of a node of `size` slots. If all of them fit the sample, it is left in `rows`, in order.
    DEVICE void find(const Sequence& sequence, const uint32_t* tokens, uint32_t size) {
        const uint32_t count = min(size, kSampledPerNode);
        fetch(sequence, count, [&](uint32_t row) { return tokens[size > count ? sampled({0, size}, kSampledPerNode, row) : row]; });

        // The lane's two features, four rows to a word.
        uint32_t columns[kSampledPerNode / 4][2];
        int2 total = {};
        repeat<kParts>([&](int part) {
            if (part * 32 >= count) return;
            repeat<8>([&](int i) {
                const uint32_t row = part * 32 + i * 4;
                const uint32_t front = pair(row) | pair(row + 1) << 16, back = pair(row + 2) | pair(row + 3) << 16;
                total.x = add_dot(columns[row / 4][0] = __byte_perm(front, back, 0x6420), 0x01010101, total.x);
                total.y = add_dot(columns[row / 4][1] = __byte_perm(front, back, 0x7531), 0x01010101, total.y);
            });
        });
        point(total, count, {int8_t(columns[0][0]), int8_t(columns[0][1])}, 1);

        // A bit for each row: whether it lies beyond the mean.
        uint32_t chosen[kParts] = {1};
#pragma unroll 1
        for (uint32_t step = 0; step < kRefinements; ++step) {
            int32_t places[kParts], chosen_count = 0;
            project(count, places);
            const int32_t sum = __reduce_add_sync(kAllLanes, places[0] + places[1] + places[2] + places[3]);
            uint32_t moved = 0;
            repeat<kParts>([&](int part) {
                const uint32_t beyond = __ballot_sync(kAllLanes, part * 32 + lane() < count && places[part] * int32_t(count) > sum);
                moved |= beyond ^ chosen[part];
                chosen[part] = beyond, chosen_count += __popc(beyond);
            });
            if (!moved) return;
            int2 sums[2] = {};
            repeat<kParts>([&](int part) {
                if (part * 32 >= count) return;
                repeat<8>([&](int i) {
                    // Four bits become four bytes.
                    const uint32_t flags = (chosen[part] >> 4 * i & 15) * 0x204081 & 0x01010101;
                    int2& own = sums[i % 2];
                    own = {add_dot(columns[part * 8 + i][0], flags, own.x), add_dot(columns[part * 8 + i][1], flags, own.y)};
                });
            });
            point(total, count, {sums[0].x + sums[1].x, sums[0].y + sums[1].y}, chosen_count);
        }
    }

private:
    DEVICE uint32_t pair(uint32_t row) const {
        return reinterpret_cast<const uint16_t*>(&rows[row][quarter_at(row, lane() / 8)])[lane() % 8];
    }

    // Points from the mean of all `count` rows to the mean of `chosen_count` of them.
    DEVICE void point(int2 total, int32_t count, int2 chosen_sum, int32_t chosen_count) {
        const int32_t x = count * chosen_sum.x - chosen_count * total.x, y = count * chosen_sum.y - chosen_count * total.y;
        const uint32_t peak = __reduce_max_sync(kAllLanes, uint32_t(max(abs(x), abs(y))));
        const int32_t shift = max(25 - __clz(peak), 0);
        __syncwarp();
        reinterpret_cast<uint16_t*>(quarters)[lane()] = (x >> shift & 0xff) | (y >> shift & 0xff) << 8;
        __syncwarp();
    }
};
