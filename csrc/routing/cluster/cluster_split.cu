// Splits the nodes of the clustering tree. src/methods/cluster.rs gives the steps.
// All arithmetic is on integers, so the order is the CPU's however the threads are scheduled.

#include "direction.cuh"
#include "partition.cuh"

constexpr uint32_t kLeaf = 16;
// The most slots of a node that one warp splits, and of one that one block projects. The host has the same numbers.
constexpr uint32_t kSmallNode = 512, kLargeNode = 4096;
// Slots that a block of `cluster_project` takes.
constexpr uint32_t kProjectedPerBlock = 2048;

// Where a tree is cut, and the most slots of a node that is left whole.
struct Rule {
    uint32_t block, most_in_leaf;

    // The upper part of the tree, whose leaves are the small nodes, and the whole of it.
    static DEVICE Rule upper(const ClusterParams& p) { return {p.block, kSmallNode}; }
    static DEVICE Rule whole(const ClusterParams& p) { return {p.block, 0}; }
};

struct Node {
    Span slots;
    // The first slot of its second child, or its end if it is a leaf.
    uint32_t cut;

    DEVICE Node(Span slots, Rule rule) : slots(slots), cut(slots.end) {
        if (slots.size() <= rule.most_in_leaf) return;
#pragma unroll 1
        for (uint32_t shift = 31 - __clz(rule.block); (1u << shift) >= kLeaf && cut == slots.end; --shift) {
            const uint32_t first = slots.start >> shift, units = ((slots.end + (1u << shift) - 1) >> shift) - first;
            if (units >= 2) cut = (first + (units + 1) / 2) << shift;
        }
    }

    DEVICE bool is_leaf() const { return cut == slots.end; }

    // The low `depth` bits of `path` lead to it. Below a leaf, one path leads to that leaf and the others to nothing.
    DEVICE Node descendant(uint32_t path, uint32_t depth, Rule rule) const {
        Node node = *this;
#pragma unroll 1
        while (depth-- > 0) {
            node = Node(path >> depth & 1 ? Span{node.cut, node.slots.end} : Span{node.slots.start, node.cut}, rule);
        }
        return node;
    }
};

// A node of the upper tree, at the depth where the launch starts. Such nodes are numbered through all sequences.
struct Subtree {
    Sequence sequence;
    Node root;

    DEVICE Subtree(const ClusterParams& p, uint32_t number)
        : sequence(p, number >> p.level), root(Node(sequence.body, Rule::upper(p)).descendant(number, p.level, Rule::upper(p))) {}
};

// Four lanes take a token.
DEVICE void project(Crew crew, const Sequence& sequence, const Direction& direction, Span slots, int32_t* places) {
    constexpr uint32_t kAtOnce = 8;
    if (slots.size() == 0) return;
    const uint4 along = direction.quarters[lane() % 4];
    const uint32_t* tokens = sequence.order + slots.start;
#pragma unroll 1
    for (uint32_t first = crew.member / 32 * 8 * kAtOnce; first < slots.size(); first += crew.size / 4 * kAtOnce) {
        const auto index = [&](int i) { return first + 8 * i + lane() / 4; };
        uint4 quarters[kAtOnce];
        repeat<kAtOnce>([&](int i) { quarters[i] = sequence.quarter(tokens[min(index(i), slots.size() - 1)], lane() % 4); });
        repeat<kAtOnce>([&](int i) {
            int32_t place = add_dot(quarters[i], along, 0);
            repeat<2>([&](int bit) { place += __shfl_xor_sync(kAllLanes, place, 1 << bit); });
            if (lane() % 4 == 0 && index(i) < slots.size()) places[index(i)] = place;
        });
    }
}

// Near the root of a long sequence there are too few nodes to fill the GPU, so many blocks share the reading of each
// one's features. Each finds the direction for itself, which costs less than another launch.
KERNEL(256, 2) cluster_project(const __grid_constant__ ClusterParams p) {
    __shared__ Direction direction;
    const auto [sequence, node] = Subtree(p, blockIdx.x / p.parts);
    const uint32_t start = node.slots.start + blockIdx.x % p.parts * kProjectedPerBlock;
    if (node.is_leaf() || start >= node.slots.end) return;
    if (warp() == 0) direction.find(sequence, sequence.order + node.slots.start, node.slots.size());
    __syncthreads();
    const Span part = {start, min(start + kProjectedPerBlock, node.slots.end)};
    project({threadIdx.x, blockDim.x}, sequence, direction, part, sequence.projections + start);
}

// A block takes a node that `cluster_project` has projected.
KERNEL(1024) cluster_partition(const __grid_constant__ ClusterParams p) {
    __shared__ Partition partition;
    const auto [sequence, node] = Subtree(p, blockIdx.x);
    if (node.is_leaf()) return;
    const uint32_t start = node.slots.start;
    partition.run({threadIdx.x, blockDim.x}, sequence.projections + start, sequence.order + start, sequence.spare + start,
                  node.slots.size(), node.cut - start);
}

struct LargeNodeMemory {
    static constexpr uint32_t kMostCrews = 4;
    Direction directions[kMostCrews];
    Partition partitions[kMostCrews];
    int32_t places[kLargeNode];
    uint32_t spare[kLargeNode];
};

DYNAMIC_SHARED(cluster_split_large, sizeof(LargeNodeMemory))

// A block takes a node of at most `kLargeNode` slots through `depths` depths, with a crew for each node in turn.
KERNEL(512) cluster_split_large(const __grid_constant__ ClusterParams p) {
    extern __shared__ __align__(16) char bytes[];
    LargeNodeMemory& memory = *reinterpret_cast<LargeNodeMemory*>(bytes);
    const Subtree subtree(p, blockIdx.x);
    const Sequence& sequence = subtree.sequence;
#pragma unroll 1
    for (uint32_t depth = 0; depth < p.depths; ++depth) {
        const uint32_t crews = min(1u << depth, LargeNodeMemory::kMostCrews);
        const Crew crew = {threadIdx.x % (blockDim.x / crews), blockDim.x / crews};
        const uint32_t own = threadIdx.x / crew.size;
#pragma unroll 1
        for (uint32_t path = own; path < 1u << depth; path += crews) {
            const Node node = subtree.root.descendant(path, depth, Rule::upper(p));
            if (!__syncthreads_or(!node.is_leaf())) continue;
            const uint32_t start = node.slots.start, size = node.is_leaf() ? 0 : node.slots.size();
            const uint32_t offset = start - subtree.root.slots.start;
            if (size > 0 && crew.member < 32) memory.directions[own].find(sequence, sequence.order + start, size);
            __syncthreads();
            project(crew, sequence, memory.directions[own], {start, start + size}, memory.places + offset);
            memory.partitions[own].run(crew, memory.places + offset, sequence.order + start, memory.spare + offset, size, node.cut - start);
        }
    }
}

// For one warp, and a node of at most 32·kHeld slots whose direction has been found.
template <int kHeld>
DEVICE void split_in_warp(const Sequence& sequence, Direction& direction, uint32_t* tokens, uint32_t size, uint32_t cut) {
    int32_t places[kHeld] = {};
    repeat<kHeld / Direction::kParts>([&](int chunk) {
        const uint32_t first = chunk * kSampledPerNode, count = min(size - first, kSampledPerNode);
        if (first >= size) return;
        if (kHeld > Direction::kParts) direction.fetch(sequence, count, [&](uint32_t row) { return tokens[first + row]; });
        direction.project(count, places + chunk * Direction::kParts);
    });
    repeat<kHeld>([&](int i) { places[i] = i * 32 + lane() < size ? places[i] : kPlaceOffset; });
    partition_in_warp(places, tokens, size, cut);
}

// A block takes a node of at most `kSmallNode` slots down to its leaves, with a warp for each node. Three blocks just
// fit the shared memory of a consumer GPU.
KERNEL(128, 3) cluster_split_small(const __grid_constant__ ClusterParams p) {
    __shared__ Direction directions[4];
    const Subtree subtree(p, blockIdx.x);
    const Sequence& sequence = subtree.sequence;
    const Node root(subtree.root.slots, Rule::whole(p));
    // Whether this warp has made a node that needs splitting.
    bool has_more = !root.is_leaf();
#pragma unroll 1
    for (uint32_t depth = 0; __syncthreads_or(has_more); ++depth) {
        has_more = false;
#pragma unroll 1
        for (uint32_t path = warp(); path < 1u << depth; path += blockDim.x / 32) {
            const Node node = root.descendant(path, depth, Rule::whole(p));
            if (node.is_leaf()) continue;
            has_more |= !Node({node.slots.start, node.cut}, Rule::whole(p)).is_leaf() || !Node({node.cut, node.slots.end}, Rule::whole(p)).is_leaf();
            uint32_t* tokens = sequence.order + node.slots.start;
            const uint32_t size = node.slots.size(), cut = node.cut - node.slots.start;
            directions[warp()].find(sequence, tokens, size);
            if (size <= kSampledPerNode) {
                split_in_warp<Direction::kParts>(sequence, directions[warp()], tokens, size, cut);
            } else {
                split_in_warp<kSmallNode / 32>(sequence, directions[warp()], tokens, size, cut);
            }
        }
    }
}
