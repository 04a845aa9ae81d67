"""Adds to each key block's bias the logarithm of the Frobenius norm of Σ (k − k̄)ᵀ·v."""
# ptx: ELEMENT=f16,bf16 BLOCK=64,128

from typing import Any

import triton
import triton.language as tl
from _means import add_product, split
from _sequence import ELEMENTS, UNFUSED, Sequence, length_of, read_centred

# Keeps the logarithm finite.
FLOOR = tl.constexpr(1e-5)
WIDTH = tl.constexpr(64)


@triton.jit
def weigh_covariance(
    k: tl.tuple, v: tl.tuple, bias: tl.tensor, ELEMENT: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    row, blocks = tl.program_id(0), tl.cdiv(k.tokens, BLOCK)
    head, first = row // blocks, row % blocks * BLOCK
    slots, channels = first + tl.arange(0, BLOCK), tl.arange(0, WIDTH)
    if first >= length_of(k, head):
        return

    squares = tl.zeros((WIDTH, WIDTH), tl.float32)
    for key_start in range(0, k.octets * 8, WIDTH):
        keys = split(read_centred(k, head, slots, key_start + channels, ELEMENT).T)
        for value_start in range(0, k.octets * 8, WIDTH):
            # Centring the values changes nothing but the rounding.
            values = read_centred(v, head, slots, value_start + channels, ELEMENT)
            moment = add_product(tl.zeros_like(squares), keys, split(values.T))
            squares += moment * moment
    weight = tl.log(tl.sqrt(tl.sum(squares)) + FLOOR)
    tl.atomic_add(bias + row, tl.where(weight < float("inf"), weight, float("-inf")), sem="relaxed")


def specialise(element: str, block: str) -> dict[str, Any]:
    arguments = {"k": Sequence(), "v": Sequence(), "bias": "*fp32"}
    return {
        "kernel": weigh_covariance,
        "arguments": arguments | {"ELEMENT": ELEMENTS[element], "BLOCK": int(block)},
        "options": {"num_warps": 8, "num_stages": 1} | UNFUSED,
    }
