// Turns the probes' outputs into an error for each probe, rung and precision.

#include "../pack/parts.cuh"
#include "ladder.cuh"

// Joins a probe's records, in one warp. A lane has eight channels, and lanes with the same ones take turns.
class Output {
    const uint32_t slabs, sharers = slabs > 2 ? 1 : 4 / slabs, turn = lane() * sharers / 32, piece = lane() % (32 / sharers);
    float top = kNoLogit, mass = 0;

public:
    float at[8] = {};

    DEVICE explicit Output(const Layer& layer) : slabs(slabs_of(layer)) {}

    DEVICE bool has_own_channels(uint32_t dim) const { return turn == 0 && piece * 8 < dim; }

    // Adds some of a probe's `records`, with `offset` on their logits, but for those whose rank is below `lowest`.
    DEVICE void add(const Partial* partials, Span records, float offset, const uint16_t* ranks, uint32_t lowest) {
        constexpr int kAtOnce = 8;
#pragma unroll 1
        for (uint32_t first = records.start; first < records.end; first += kAtOnce * sharers) {
            uint4 pairs[kAtOnce];
            float2 terms[kAtOnce];
            uint32_t found[kAtOnce];
            repeat<kAtOnce>([&](int i) {
                const uint32_t record = min(first + i * sharers + turn, records.end - 1);
                const Partial& partial = own_slab(partials, record);
                pairs[i] = pairs_of(partial), terms[i] = partial.log_mass_and_unit, found[i] = ranks[lowest ? record : 0];
            });
            float highest = top;
            repeat<kAtOnce>([&](int i) {
                const bool counts = first + i * sharers + turn < records.end && found[i] >= lowest;
                highest = fmaxf(highest, terms[i].x = counts ? terms[i].x + offset : minus_infinity());
            });
            raise_to(highest);
            repeat<kAtOnce>([&](int i) {
                const float weight = fast_exp2(terms[i].x - top);
                mass += weight;
                add(pairs[i], weight * terms[i].y);
            });
        }
    }

    // Adds a record to the values of all keys so far.
    DEVICE void shift_values(const Partial& partial) { add(pairs_of(partial), mass * partial.log_mass_and_unit.y); }

    DEVICE const Partial& own_slab(const Partial* partials, uint32_t record) const { return partials[record * slabs + min(piece / 8, slabs - 1)]; }

    DEVICE void normalise() {
#pragma unroll 1
        for (uint32_t apart = 32 / sharers; apart < 32; apart *= 2) {
            raise_to(fmaxf(top, __shfl_xor_sync(kAllLanes, top, apart)));
            mass += __shfl_xor_sync(kAllLanes, mass, apart);
            repeat<8>([&](int i) { at[i] += __shfl_xor_sync(kAllLanes, at[i], apart); });
        }
        const float gain = mass == 0 ? 0 : __fdividef(1, mass);
        repeat<8>([&](int i) { at[i] *= gain; });
    }

private:
    DEVICE uint4 pairs_of(const Partial& partial) const { return reinterpret_cast<const uint4*>(partial.pairs)[piece % 8]; }

    DEVICE void add(const uint4& pairs, float weight) {
        repeat<4>([&](int i) {
            const float2 values = f16::unpack((&pairs.x)[i]);
            at[2 * i] += weight * values.x, at[2 * i + 1] += weight * values.y;
        });
    }

    DEVICE void raise_to(float highest) {
        const float decay = fast_exp2(top - highest);
        top = highest, mass *= decay;
        repeat<8>([&](int i) { at[i] *= decay; });
    }
};

// A block takes a probe. A warp takes one of its rungs, or its output in 8 bits, whose error is taken to come on top of each
// rung's, or the exact output of its partner.
KERNEL(32 * (kRungs + 2), 2) measure_errors(const __grid_constant__ AutoParams p) {
    // The exact output, that in 8 bits, and the partner's.
    __shared__ float outputs[3][8][32];
    const Head head(p, blockIdx.x / p.pack.probes.count);
    const Layer& layer = p.pack.layer;
    const uint32_t rung = uniform_warp(), own_probe = blockIdx.x % p.pack.probes.count, even = p.pack.probes.even;
    const bool has_tail = rung < kRungs - 1, is_in_bytes = rung == kRungs, is_partner = rung == kRungs + 1;
    const uint32_t probe = is_partner ? partner_of(own_probe, even) : own_probe;
    Output own(layer);
    if (head.length > 0 && (is_in_bytes || is_measured(p, rung))) {
        const uint16_t* ranks = p.ranks + head.row_at(probe_slot(p, head.index, probe));
        const uint32_t lowest = has_tail ? p.lowest_ranks[head.batch * kRungs + rung] : 0;
        const uint32_t blocks = divide_up(layer.keys, kBlock), in_bytes = p.allows_int8 ? divide_up(head.length, byte_record_slots(head.length)) : 0;
        const Span tail = {first_tail_record(p, rung), first_tail_record(p, rung + 1)};
        const Span rest = is_in_bytes ? Span{blocks, blocks + in_bytes} : Span{0, head.keys.count};
        const Partial *tails = Partial::first_of(layer, p.tails, head.index, probe), *others = Partial::first_of(layer, p.pack.probes, head.index, probe);
        const Partial& first_order = own.own_slab(tails, kFirstOrderRecord);
        const float offset = first_order.log_mass_and_unit.x;
#pragma unroll 1
        for (int is_tail = has_tail; is_tail >= 0; --is_tail) {
            own.add(is_tail ? tails : others, is_tail ? tail : rest, is_tail ? offset : 0, ranks, is_tail ? 0 : lowest);
            if (is_tail) own.shift_values(first_order);
        }
        own.normalise();
    }
    if (!has_tail) repeat<8>([&](int i) { outputs[rung - (kRungs - 1)][i][lane()] = own.at[i]; });
    __syncthreads();
    if (rung >= kRungs) return;
    float size = 0, apart = 0, errors[2] = {};
    repeat<8>([&](int i) {
        if (!own.has_own_channels(layer.head_dim)) return;
        const float exact = outputs[0][i][lane()], error = own.at[i] - exact;
        size += fabsf(exact), apart += fabsf(outputs[2][i][lane()] - exact);
        errors[0] += fabsf(error), errors[1] += fabsf(error + (outputs[1][i][lane()] - exact));
    });
    size = warp_sum(size), apart = warp_sum(apart), errors[0] = warp_sum(errors[0]), errors[1] = warp_sum(errors[1]);
    if (lane() != 0) return;
    // A probe whose exact output is not finite says nothing.
    const Norms norms(p, head.batch);
    const uint32_t index = blockIdx.x % norms.probes;
    repeat<2>([&](int int8) { norms.errors(int8, rung)[index] = is_finite(size) ? errors[int8] : 0; });
    if (rung != 0) return;
    const float signal = is_finite(apart) ? apart * rsqrtf(2) : size;
    norms.sizes[index] = is_finite(size) ? size : 0;
    norms.signals[index] = is_finite(size) ? fmaxf(signal, size * kLeastSignal * p.rounding_error) : 0;
    const uint32_t token = head.query_slots ? Probe(p.pack, head.index, probe).token(tokens_of(p.pack.query_order, head.batch, head.own)) : 0;
    norms.kinds[index] = EndPlace(query_body(layer, head.batch), token).zone() | (probe < even ? Norms::kEven : 0);
}
