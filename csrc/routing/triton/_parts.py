"""How a head's keys are shared among the programs that sum their first moment."""

import triton
import triton.language as tl

# The host sizes the grid and the partial sums by the same two numbers.
MOST_PARTS = tl.constexpr(32)
PART_UNIT = tl.constexpr(512)


@triton.jit
def part_length(length: tl.tensor) -> tl.tensor:
    """Depends only on the head's own keys, so that batch mates cannot change the order of summation."""
    return tl.maximum(tl.cdiv(length, MOST_PARTS * PART_UNIT), 1) * PART_UNIT
