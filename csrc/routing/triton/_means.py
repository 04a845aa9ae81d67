"""Pooled means: a row for each run of slots, as bf16 high parts followed by bf16 low parts.

The parts add up to sixteen significant bits, so three bf16 products on tensor cores give scores that rank
blocks as f32 would, at twice the rate of three tf32 products.
"""

import triton
import triton.language as tl


@triton.jit
def split(values: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    high = values.to(tl.bfloat16)
    return high, (values - high.to(tl.float32)).to(tl.bfloat16)


@triton.jit
def add_product(total: tl.tensor, left: tl.tuple, right: tl.tuple) -> tl.tensor:
    """Adds left · rightᵀ for split matrices, leaving out the product of the two low parts."""
    total = tl.dot(left[1], right[0].T, total)
    total = tl.dot(left[0], right[1].T, total)
    return tl.dot(left[0], right[0].T, total)


@triton.jit
def read_means(
    means: tl.tensor, first: tl.tensor, runs: tl.tensor, end: tl.tensor, channels: tl.tensor, dim: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Both parts of the rows `first + runs`, with zeros for the runs from `end` on."""
    high = means + (first + runs)[:, None] * (2 * dim) + channels[None, :]
    inside = (runs < end)[:, None] & (channels < dim)[None, :]
    return tl.load(high, inside, 0.0), tl.load(high + dim, inside, 0.0)
