"""Fused projections: weights that are made by concatenating compressed ones.

A model may also concatenate weights in every step, and must not pay for encoding then. So `torch.cat` gives
plain values, which are compressed only if the next thing that happens to them makes them a parameter.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from ._internals import leaves
from ._operator import decode, encode
from ._packed import Packed, spread_scale

# What a caller asks of the result in order to build the layer for it.
_QUESTIONS = (
    *(getattr(torch.Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim")),
    *(getattr(torch.Tensor, name) for name in ("size", "dim", "numel", "__len__")),
)


class Joined(torch.Tensor):  # type: ignore[misc]
    """An ordinary tensor that knows how to compress itself. Any use turns it into a `torch.Tensor`."""

    compress: Callable[[torch.Tensor], torch.Tensor]

    @classmethod
    def mark(cls, values: torch.Tensor, compress: Callable[[torch.Tensor], torch.Tensor]) -> torch.Tensor:
        values.__class__, values.compress = cls, compress
        return values

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _QUESTIONS:
            return super().__torch_function__(func, types, args, kwargs)
        compressors = {}
        for tensor in leaves((args, kwargs)):
            if type(tensor) is cls:
                compressors[id(tensor)] = tensor.compress
                del tensor.compress
                tensor.__class__ = torch.Tensor
        result = func(*args, **kwargs)
        # `torch.nn.Parameter` detaches what it is given, and insists on getting the same class back.
        if func is torch.Tensor.detach and not args[0].requires_grad:
            del result
            _exchange(args[0], compressors[id(args[0])](args[0]))
            return args[0].detach()
        if func is torch.Tensor.copy_ and len(args) > 1 and _fills_a_parameter(*args[:2]):
            target, source = args[:2]
            weight = compressors[id(source)](source).to(target.device, target.dtype)
            _exchange(target, torch.nn.Parameter(weight, target.requires_grad))
        return result


def _fills_a_parameter(target: torch.Tensor, source: torch.Tensor) -> bool:
    is_plain = type(target) is torch.nn.Parameter and not vars(target) and target.grad is None
    return is_plain and target.shape == source.shape and target.is_contiguous() and not target.is_meta


def _exchange(tensor: torch.Tensor, compressed: torch.Tensor) -> None:
    """Makes `tensor` the compressed one, unless something else refers to its memory."""
    if type(compressed) not in (torch.Tensor, torch.nn.Parameter):
        try:
            torch.utils.swap_tensors(tensor, compressed)
        except RuntimeError:
            # It has the right values, and stays plain.
            pass


def join(parts: Sequence[Packed], axis: int, values: torch.Tensor) -> Packed:
    """What holds `values`, the concatenation of `parts`. Like parts keep their stored type and scales."""
    coded, _, casts = parts[0].recipe
    kinds = {(part.recipe.coded, part.recipe.casts, part.scale is None) for part in parts}
    if coded is None or len(kinds) > 1:
        return Packed.smallest(values)
    as_integers = torch.uint8 if coded.itemsize == 1 else torch.int16
    bits = torch.cat(
        [decode(part.payload, part.recipe.shape, coded).view(as_integers) for part in parts], axis
    )
    scales = []
    for part in parts:
        if part.scale is not None:
            outline = list(part.scale.shape)
            outline[axis] = part.recipe.shape[axis]
            scales.append(spread_scale(part.scale, outline).expand(outline))
    if (
        len({scale.select(axis, 0).shape for scale in scales}) > 1
        or 8 * sum(x.nbytes for x in scales) > bits.nbytes
    ):
        return Packed.smallest(values)
    recipe = parts[0].recipe._replace(shape=tuple(values.shape))
    return Packed(
        encode(bits.view(coded)).to(values.device), torch.cat(scales, axis) if scales else None, recipe
    )
