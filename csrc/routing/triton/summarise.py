"""A tail's statistics in one pass over k and v: each group's centroid, and a part of Σ (v − v̄)ᵀ·(k − k̄).

A program takes one part of a head's keys, and WIDTH channels each of the keys and of the values. For a
tilted tail, tilt.cu has written the biases, and the weights to use here. Otherwise the weights are null.
"""
# ptx: ELEMENT=f16,bf16 WIDTH=64,128 GROUP=16,32,64,128

from typing import Any

import triton
import triton.language as tl
from _parts import part_length
from _sequence import ELEMENTS, UNFUSED, Sequence, centre, length_of, read


@triton.jit
def summarise(
    k: tl.tuple,
    v: tl.tuple,
    shares: tl.tensor,
    group_weights: tl.tensor,
    mean_keys: tl.tensor,
    mean_values: tl.tensor,
    bias: tl.tensor,
    moments: tl.tensor,
    ELEMENT: tl.constexpr,
    WIDTH: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    head, part, dim = tl.program_id(0), tl.program_id(1), k.octets * 8
    key_slab, value_slab = tl.program_id(2) % tl.cdiv(dim, WIDTH), tl.program_id(2) // tl.cdiv(dim, WIDTH)
    key_channels = key_slab * WIDTH + tl.arange(0, WIDTH)
    value_channels = value_slab * WIDTH + tl.arange(0, WIDTH)
    length, has_moment, tilted = length_of(k, head), moments.to(tl.int64) != 0, shares.to(tl.int64) != 0
    # A weight is at most GROUP. With that and a half taken out, weighted offsets stay finite in f16.
    taken_out = tl.where(tilted, 4.0 * GROUP, 4.0)
    first = part * part_length(length)
    end = tl.minimum(first + part_length(length), length)

    moment = tl.zeros((WIDTH, WIDTH), tl.float32)
    for start in tl.range(first, end, GROUP, num_stages=2):
        slots, count = start + tl.arange(0, GROUP), tl.minimum(end - start, GROUP)
        row = head.to(tl.int64) * tl.cdiv(k.tokens, GROUP) + start // GROUP
        share = tl.load(shares + head.to(tl.int64) * k.tokens + slots, tilted & (slots < end), 1.0 / count)[
            :, None
        ]
        mean_key, keys = centre(read(k, head, slots, end, key_channels, ELEMENT), count, share)
        mean_value, values = centre(read(v, head, slots, end, value_channels, ELEMENT), count, share)
        tl.store(mean_keys + row * dim + key_channels, mean_key, (key_channels < dim) & (value_slab == 0))
        tl.store(
            mean_values + row * dim + value_channels, mean_value, (value_channels < dim) & (key_slab == 0)
        )
        tl.store(bias + row, tl.log(count.to(tl.float32)), (tl.program_id(2) == 0) & ~tilted)
        root = tl.where(tilted, tl.sqrt(share * (tl.load(group_weights + row, tilted, 0.0) / taken_out)), 0.5)
        moment = tl.dot((values * root).to(ELEMENT).T, (keys * root).to(ELEMENT), moment)

    out = moments + (head.to(tl.int64) * tl.num_programs(1) + part) * dim * dim
    inside = (value_channels < dim)[:, None] & (key_channels < dim)[None, :] & has_moment
    tl.store(out + value_channels[:, None] * dim + key_channels[None, :], moment * taken_out, inside)


def specialise(element: str, width: str, group: str) -> dict[str, Any]:
    means = f"*{ELEMENTS[element]}"
    pointers = {"mean_keys": means, "mean_values": means, "bias": "*fp32", "moments": "*fp32"}
    constants = {"ELEMENT": ELEMENTS[element], "WIDTH": int(width), "GROUP": int(group)}
    return {
        "kernel": summarise,
        "arguments": {"k": Sequence(), "v": Sequence(), "shares": "*fp32", "group_weights": "*fp32"}
        | pointers
        | constants,
        "aligned": list(pointers),
        "options": {"num_warps": int(width) // (8 if group == "128" else 16)} | UNFUSED,
    }
