"""The mean of each run of slots. One warp takes a run, so no shared memory or barrier slows the stream."""
# ptx: ELEMENT=f16,bf16 WIDTH=64,128,256

from typing import Any

import triton
import triton.language as tl
from _means import split
from _sequence import ELEMENTS, Sequence, length_of, read


@triton.jit
def pool(
    source: tl.tuple,
    means: tl.tensor,
    bias: tl.tensor,
    run: tl.tensor,
    ELEMENT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    ROWS: tl.constexpr = min(16, 2048 // WIDTH)
    row, runs = tl.program_id(0), tl.cdiv(source.tokens, run)
    head, first = row // runs, row % runs * run
    end = tl.minimum(first + run, length_of(source, head))
    channels, dim = tl.arange(0, WIDTH), source.octets * 8

    total = tl.zeros((WIDTH,), tl.float32)
    for start in range(first, end, ROWS):
        total += tl.sum(read(source, head, start + tl.arange(0, ROWS), end, channels, ELEMENT), 0)
    mean = total / tl.maximum(end - first, 1)

    # A mean that is not finite becomes 0 with a bias of −∞: it ranks last and spoils no other score.
    finite = tl.min((tl.abs(mean) < float("inf")).to(tl.int32), 0) != 0
    high, low = split(tl.where(finite, mean, 0.0))
    out = means + row.to(tl.int64) * (2 * dim) + channels
    tl.store(out, high, channels < dim)
    tl.store(out + dim, low, channels < dim)
    tl.store(bias + row, tl.where(finite, 0.0, float("-inf")), bias.to(tl.int64) != 0)


def specialise(element: str, width: str) -> dict[str, Any]:
    arguments = {"source": Sequence(), "means": "*bf16", "bias": "*fp32", "run": "i32"}
    return {
        "kernel": pool,
        "arguments": arguments | {"ELEMENT": ELEMENTS[element], "WIDTH": int(width)},
        "aligned": ["means"],
        "options": {"num_warps": 1},
    }
