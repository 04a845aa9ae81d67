"""What holds the elements of a `CompressedWeight`, as a storage does for an ordinary tensor."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import torch

from ._casts import shortened
from ._devices import has_decoder
from ._operator import decode, encode
from ._types import coded_name

if TYPE_CHECKING:
    from ._origin import Origin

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


@dataclass(eq=False)
class Packed:
    """Views share one, so that a write through any of them reaches all."""

    payload: torch.Tensor
    scale: torch.Tensor | None
    recipe: Recipe
    # How it was stored before something was added to it.
    origin: Origin | None = None
    _readable: weakref.ref[torch.Tensor] | None = field(default=None, init=False)

    @classmethod
    def plain(cls, values: torch.Tensor) -> Packed:
        return cls(values.contiguous(), None, Recipe(None, tuple(values.shape), (values.dtype,)))

    @classmethod
    def smallest(cls, values: torch.Tensor) -> Packed:
        """Compressed, if that saves memory."""
        can_decode = has_decoder(values.device) and coded_name(values.dtype)
        if can_decode and values.nbytes >= SMALL_BYTES and (indexed := encode(values)).nbytes < values.nbytes:
            return cls(
                indexed.to(values.device), None, Recipe(values.dtype, tuple(values.shape), (values.dtype,))
            )
        return cls.plain(values)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.payload, self.scale, self.origin) if part is not None)

    def map(self, change: Callable[[torch.Tensor], torch.Tensor]) -> Packed:
        return replace(
            self, payload=change(self.payload), scale=None if self.scale is None else change(self.scale)
        )

    def cast(self, dtype: torch.dtype) -> Packed:
        """For a compressed one. The cast is made after each decoding, unless making it now saves memory."""
        coded, _, casts = self.recipe
        if coded is None or dtype == casts[-1]:
            return replace(self)
        if dtype.itemsize < coded.itemsize and not self.payload.is_meta:
            return self.smallest(self.decode().to(dtype))
        if self.scale is None:
            casts = shortened((coded, *casts, dtype))[1:] or (coded,)
        else:
            casts = shortened((*casts, dtype))
        return Packed(self.payload, self.scale, self.recipe._replace(casts=casts))

    def become(self, other: Packed) -> None:
        self.payload, self.scale, self.recipe = other.payload, other.scale, other.recipe
        self.origin, self._readable = other.origin, None

    def readable(self) -> torch.Tensor:
        """The elements, at one address for as long as anyone holds them. That is how ties are recognised."""
        if (values := self._readable and self._readable()) is None:
            self._readable = weakref.ref(values := self.decode())
        return values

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
    return values.mul_(spread_scale(scale, values.shape))


def spread_scale(scale: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
    """Repeats the scales of blocks, so that they broadcast to `shape`."""
    for axis, (blocks, length) in enumerate(zip(scale.shape, shape, strict=True)):
        if blocks not in (1, length):
            scale = scale.repeat_interleave(SCALE_BLOCK, axis).narrow(axis, 0, length)
    return scale
