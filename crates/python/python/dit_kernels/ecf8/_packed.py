"""What holds the elements of a `CompressedWeight`, as a storage does for an ordinary tensor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ._operator import decode, encode
from ._types import coded_name

# The tables of a smaller tensor outweigh what it saves.
SMALL_BYTES = 32 << 10
# The side of the blocks that each have a scale, in the checkpoints that have such.
SCALE_BLOCK = 128


class Recipe(NamedTuple):
    """How a payload becomes elements."""

    # The type that was compressed, or None if the payload is the elements themselves.
    coded: torch.dtype | None
    shape: tuple[int, ...]
    # The types that the elements pass through, so that they round as if each cast had been made at once.
    # The scale is applied in the first.
    casts: tuple[torch.dtype, ...]

    def cast(self, dtype: torch.dtype) -> Recipe:
        casts = self.casts
        if len(casts) > 1 and casts[-1].itemsize >= 4 > casts[-2].itemsize:
            # That step rounded nothing.
            casts = casts[:-1]
        return self._replace(casts=casts if casts[-1] == dtype else (*casts, dtype))


@dataclass(eq=False)
class Packed:
    """Views share one, so that a write through any of them reaches all."""

    payload: torch.Tensor
    scale: torch.Tensor | None
    recipe: Recipe

    @classmethod
    def plain(cls, values: torch.Tensor) -> Packed:
        return cls(values.contiguous(), None, Recipe(None, tuple(values.shape), (values.dtype,)))

    @classmethod
    def smallest(cls, values: torch.Tensor) -> Packed:
        """Compressed, if that saves memory."""
        can_decode = values.device.type in ("cpu", "cuda") and coded_name(values.dtype)
        if can_decode and values.nbytes >= SMALL_BYTES and (indexed := encode(values)).nbytes < values.nbytes:
            return cls(
                indexed.to(values.device), None, Recipe(values.dtype, tuple(values.shape), (values.dtype,))
            )
        return cls.plain(values)

    @property
    def nbytes(self) -> int:
        return int(self.payload.nbytes + (0 if self.scale is None else self.scale.nbytes))

    def map(self, change: Callable[[torch.Tensor], torch.Tensor]) -> Packed:
        return Packed(change(self.payload), None if self.scale is None else change(self.scale), self.recipe)

    def become(self, other: Packed) -> None:
        self.payload, self.scale, self.recipe = other.payload, other.scale, other.recipe

    def decode(self) -> torch.Tensor:
        coded, shape, casts = self.recipe
        if coded is None:
            return self.payload
        values = decode(self.payload, shape, coded).to(casts[0])
        if self.scale is not None:
            values = apply_scale(values, self.scale)
        for dtype in casts[1:]:
            values = values.to(dtype)
        return values


def apply_scale(values: torch.Tensor, scale: torch.Tensor) -> torch.Tensor:
    """Multiplies in place. `scale` is in float32 and has as many axes, so the product is rounded once."""
    for axis, (blocks, length) in enumerate(zip(scale.shape, values.shape, strict=True)):
        if blocks not in (1, length):
            scale = scale.repeat_interleave(SCALE_BLOCK, axis).narrow(axis, 0, length)
    return values.mul_(scale)
