"""Going back to a weight's stored type when what was added to it is taken away again.

Fusing a LoRA into an FP8 weight gives values that only the wider type of the model can hold. Subtracting the
LoRA gives the old values plus the noise of two roundings, which would have to stay in that type for good. So
a fused weight remembers how it was stored, and what has been added. Once nothing is outstanding it is
rounded to the stored type, which removes the noise from all but a few tiny elements. Those are kept aside.
"""

import hashlib
from dataclasses import dataclass, replace

import torch

from ._operator import decode, encode
from ._packed import Packed, Recipe, spread_scale
from ._types import array_of

# With more elements than one in this many to keep aside, the way back costs more than it is worth.
_LEAST_RARITY = 8


@dataclass(frozen=True)
class Origin:
    recipe: Recipe
    scale: torch.Tensor | None
    # The elements that rounding would not restore: their places in the flat weight, and their bits.
    places: torch.Tensor
    bits: torch.Tensor
    # A digest of each tensor that has been added and not yet subtracted.
    outstanding: tuple[bytes, ...]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.scale, self.places, self.bits) if part is not None)


def after_adding(packed: Packed, change: torch.Tensor, result: torch.Tensor) -> Packed:
    """What holds `result`, the sum of the elements of `packed` and `change`."""
    change, origin = change.to(result.dtype), packed.origin
    if origin is None:
        return replace(Packed.smallest(result), origin=_remember(packed, change, result))
    outstanding = list(origin.outstanding)
    if (undone := _digest(-change)) in outstanding:
        outstanding.remove(undone)
    else:
        outstanding.append(_digest(change))
    if outstanding:
        return replace(Packed.smallest(result), origin=replace(origin, outstanding=tuple(outstanding)))
    device, coded = result.device, origin.recipe.coded
    scale = None if origin.scale is None else origin.scale.to(device)
    bits = _nearest_bits(packed.decode() + change, scale, coded)
    bits[origin.places.to(device)] = origin.bits.to(device)
    return Packed(encode(bits.view(coded)).to(device), scale, origin.recipe)


def _remember(packed: Packed, change: torch.Tensor, result: torch.Tensor) -> Origin | None:
    coded, shape, _ = packed.recipe
    nearest = _nearest_bits(result - change, packed.scale, coded)
    bits = decode(packed.payload, shape, coded).view(nearest.dtype).flatten()
    places = (nearest != bits).nonzero().flatten()
    if len(places) * _LEAST_RARITY > len(bits):
        return None
    places = places.int() if len(bits) < 2**31 else places
    scale = None if packed.scale is None else packed.scale.cpu()
    return Origin(packed.recipe, scale, places.cpu(), bits[places].cpu(), (_digest(change),))


def _nearest_bits(values: torch.Tensor, scale: torch.Tensor | None, coded: torch.dtype) -> torch.Tensor:
    """The nearest elements of the stored type, flat and as integers."""
    values = values.float() if scale is None else values.float() / spread_scale(scale, values.shape)
    limit = torch.finfo(coded).max
    nearest = values.clamp(-limit, limit).to(coded).flatten()
    return nearest.view(torch.uint8 if coded.itemsize == 1 else torch.int16)


def _digest(change: torch.Tensor) -> bytes:
    # Adding zero makes negative zeros positive.
    return hashlib.sha256(array_of(change + 0.0).data).digest()
