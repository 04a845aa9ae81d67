"""Adds up the parts of each head's first moment, in a fixed order, and divides by the number of keys."""
# ptx: ELEMENT=f16,bf16

from typing import Any

import triton
import triton.language as tl
from _sequence import ELEMENTS, Sequence, length_of

# The entries that one program takes. The host has the same number.
ENTRIES = tl.constexpr(512)


@triton.jit
def sum_moments(
    k: tl.tuple, moments: tl.tensor, covariance: tl.tensor, parts: tl.tensor, LARGEST: tl.constexpr
) -> None:
    head, size = tl.program_id(0).to(tl.int64), k.octets * k.octets * 64
    entries = tl.program_id(1) * ENTRIES + tl.arange(0, ENTRIES)
    total = tl.zeros((ENTRIES,), tl.float32)
    for part in range(parts):
        total += tl.load(moments + (head * parts + part) * size + entries, entries < size, 0.0)
    mean = total / tl.maximum(length_of(k, tl.program_id(0)), 1)
    # An infinite entry would turn a tail of no weight into NaN.
    saturated = tl.clamp(mean, -LARGEST, LARGEST, propagate_nan=tl.PropagateNan.ALL)
    tl.store(covariance + head * size + entries, saturated, entries < size)


def specialise(element: str) -> dict[str, Any]:
    pointers = {"moments": "*fp32", "covariance": f"*{ELEMENTS[element]}"}
    largest = {"f16": 65504.0, "bf16": float.fromhex("0x1.fep127")}[element]
    return {
        "kernel": sum_moments,
        "arguments": {"k": Sequence(), "parts": "i32", "LARGEST": largest} | pointers,
        "aligned": list(pointers),
    }
