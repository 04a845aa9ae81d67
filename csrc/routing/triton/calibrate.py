"""Prism's factor on the dot products of each head and band: one over its temperature and √width."""

from typing import Any

import triton
import triton.language as tl
from _means import read_means
from _sequence import Sequence, length_of

# The floor on the root mean square of whole vectors.
RMS_FLOOR = tl.constexpr(1e-6)
WIDTH = tl.constexpr(256)
ROWS = tl.constexpr(64)


@triton.jit
def band_share(
    means: tl.tensor, sequence: tl.tuple, head: tl.tensor, block: tl.tensor, band: tl.tensor
) -> tl.tensor:
    """The root mean square of a head's means within the band, over that of all their channels."""
    dim, count = sequence.octets * 8, tl.cdiv(length_of(sequence, head), block)
    first = head.to(tl.int64) * tl.cdiv(sequence.tokens, block)
    squares = tl.zeros((ROWS, WIDTH), tl.float32)
    for start in tl.range(0, count, ROWS, num_stages=1):
        high, low = read_means(means, first, start + tl.arange(0, ROWS), count, tl.arange(0, WIDTH), dim)
        mean = high.to(tl.float32) + low.to(tl.float32)
        squares += mean * mean
    energy = tl.sum(squares, 0) / count
    inside = tl.sum(tl.where(band != 0, energy, 0.0), 0) / tl.sum(band, 0)
    return tl.sqrt(inside) / tl.maximum(tl.sqrt(tl.sum(energy, 0) / dim), RMS_FLOOR)


@triton.jit
def calibrate(
    q: tl.tuple,
    k: tl.tuple,
    query_means: tl.tensor,
    key_means: tl.tensor,
    bands: tl.tensor,
    factors: tl.tensor,
    block: tl.tensor,
    scale: tl.tensor,
    calibrated: tl.tensor,
) -> None:
    head, channels, dim = tl.program_id(0), tl.arange(0, WIDTH), q.octets * 8
    band = tl.load(bands + tl.program_id(1) * dim + channels, channels < dim, 0)
    shares = band_share(query_means, q, head, block, band)
    shares *= band_share(key_means, k, head // (q.heads // k.heads), block, band)
    narrowing = tl.sqrt(tl.sum(band, 0) / dim)
    factor = scale / narrowing / tl.where(calibrated != 0, narrowing * shares, 1.0)
    # A band with no energy has no temperature. NaN makes it select nothing.
    usable = (shares != 0) & (tl.abs(factor) < float("inf"))
    tl.store(factors + 2 * head + tl.program_id(1), tl.where(usable, factor, float("nan")))


def specialise() -> dict[str, Any]:
    pointers = {"query_means": "*bf16", "key_means": "*bf16", "bands": "*i32", "factors": "*fp32"}
    scalars = {"block": "i32", "scale": "fp32", "calibrated": "i32"}
    return {
        "kernel": calibrate,
        "arguments": {"q": Sequence(), "k": Sequence()} | pointers | scalars,
        "aligned": list(pointers),
        "options": {"num_warps": 16},
    }
