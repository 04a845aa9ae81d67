"""Keeping the casts that each decoding replays few, however often a weight has been cast."""

from functools import cache, reduce

import torch

Casts = tuple[torch.dtype, ...]


@cache
def shortened(casts: Casts) -> Casts:
    """The same first and last type and the same values, without the latest steps that round nothing."""
    *before, last = casts
    if len(before) > 1 and before[-1] == torch.float64:
        before.pop()

    def ending_after(count: int) -> Casts:
        return (*before[:count], last) if before[count - 1] != last else tuple(before[:count])

    # From a narrow type on, every possible value can be tried.
    narrow = next((at for at, dtype in enumerate(before) if dtype.itemsize <= 2), len(before))
    for count in range(narrow + 1, len(before)):
        if _agree(ending_after(count)[narrow:], (*before[narrow:], last)):
            return ending_after(count)
    return ending_after(len(before))


def _agree(a: Casts, b: Casts) -> bool:
    size = a[0].itemsize
    patterns = torch.arange(256**size, device="cpu").to(torch.uint8 if size == 1 else torch.int16).view(a[0])
    x, y = (reduce(torch.Tensor.to, casts, patterns).double() for casts in (a, b))
    return bool(((x == y) | (x.isnan() & y.isnan())).all())
