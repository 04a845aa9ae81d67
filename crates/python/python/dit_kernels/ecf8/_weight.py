"""A tensor that any module can use as its weight, and that is decoded for each operation which reads it.

It reports the shape, type and device of the plain tensor. Moves, casts, copies and views stay compressed. A
write decodes it, changes it and compresses it again.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from . import _internals
from ._devices import has_decoder, platform_of
from ._internals import leaves, map_only
from ._joined import Joined, join
from ._notices import warn_of_no_decoder
from ._origin import after_adding
from ._packed import Packed, Recipe

aten = torch.ops.aten
_PICKLE_VERSION = 1


class CompressedWeight(torch.Tensor):  # type: ignore[misc]
    _packed: Packed

    __torch_function__ = _internals.NO_TORCH_FUNCTION

    def __new__(cls, data: torch.Tensor, requires_grad: bool = False) -> Any:
        """Like `torch.nn.Parameter`. Offloading code remakes a parameter by calling its type."""
        return torch.nn.Parameter(data, requires_grad)

    @classmethod
    def over(cls, packed: Packed, shape: Sequence[int], strides: Sequence[int], offset: int) -> Any:
        dtype, device = packed.recipe.casts[-1], packed.payload.device
        weight = _internals.make_wrapper(
            cls, shape, strides=strides, storage_offset=offset, dtype=dtype, device=device
        )
        weight._packed = packed
        return weight

    @classmethod
    def whole(cls, packed: Packed) -> Any:
        shape = packed.recipe.shape
        return cls.over(packed, shape, [math.prod(shape[axis + 1 :]) for axis in range(len(shape))], 0)

    def __init__(self, *_: object, **__: object) -> None:
        pass

    def decode(self) -> torch.Tensor:
        """The plain tensor."""
        return self._part_of(self._packed.decode())

    def _part_of(self, values: torch.Tensor) -> torch.Tensor:
        if self._is_whole():
            return values
        return values.as_strided(self.shape, self.stride(), values.storage_offset() + self.storage_offset())

    def _is_whole(self) -> bool:
        return bool(self.shape == self._packed.recipe.shape and self.is_contiguous())

    def _with(self, packed: Packed) -> Any:
        return self.over(packed, self.shape, self.stride(), self.storage_offset())

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        first: Any = args[0] if args else None
        if func in (aten.detach.default, aten.alias.default):
            return _alias(first, first)
        if func.is_view and (result := func.decompose(*args, **kwargs)) is not NotImplemented:
            # Inference mode passes on `to` and `reshape` whole, which only sometimes make a view.
            return result
        if func is aten.copy_.default:
            return _copy(*args, **kwargs)
        if func in _SIGNS and _keeps_origin(*args):
            return _add(func, *args, **kwargs)
        if _internals.is_mutating(func) and func is not aten.record_stream.default:
            return _write(func, args, kwargs)
        # A compiler gets plain operations on the decoded tensor, and finds the best order by itself.
        if func is aten.cat.default and any(map(_is_eager, first)):
            return _cat(*args, **kwargs)
        if _is_eager(first):
            handler = _view if func.is_view else _HANDLERS.get(func)
            if handler is not None and (result := handler(func, *args, **kwargs)) is not NotImplemented:
                return result
        args, kwargs = map_only(cls, cls.decode, (args, kwargs))
        return func(*args, **kwargs)

    # What `torch.compile` and `torch.export` take it apart with.

    @property
    def _payload(self) -> torch.Tensor:
        return self._packed.payload

    _ditk_bytes = _payload

    @property
    def _scale(self) -> torch.Tensor | None:
        return self._packed.scale

    def __tensor_flatten__(self) -> tuple[list[str], Any]:
        names = ["_ditk_bytes" if is_compressed(self) else "_payload"]
        return names if self._scale is None else [*names, "_scale"], (
            tuple(self._packed.recipe),
            self.storage_offset(),
        )

    @staticmethod
    def __tensor_unflatten__(inner: Any, context: Any, shape: Any, strides: Any) -> Any:
        recipe, offset = context
        packed = Packed(inner.get("_ditk_bytes", inner.get("_payload")), inner.get("_scale"), Recipe(*recipe))
        return CompressedWeight.over(packed, shape, strides, offset)

    # What PyTorch does without dispatching.

    @property
    def data(self) -> Any:
        return self.detach()

    @data.setter
    def data(self, value: torch.Tensor) -> None:
        # Offloading assigns to `data`, which by itself would move the description and leave the payload
        # behind.
        if not isinstance(value, CompressedWeight):
            value = self.whole(Packed.plain(value.detach()))
        torch.Tensor.data.__set__(self, value)
        self._packed = value._packed

    def data_ptr(self) -> int:
        """For an entry of a state dict, the address of a decoded copy that lives as long as the entry.

        That is how safetensors reads a tensor. A parameter has no address, because the copy would stay.
        """
        if isinstance(self, torch.nn.Parameter) or type(self._payload) is not torch.Tensor:
            return int(super().data_ptr())
        if getattr(self, "_read_from", None) is not self._payload:
            self._read_from, self._readable = self._payload, self._packed.readable()
        return int(self._part_of(self._readable).data_ptr())

    def storage(self) -> Any:
        """The payload's, by which safetensors tells whether two tensors share memory."""
        return self._payload.untyped_storage()

    def share_memory_(self) -> Any:
        self._packed.map(torch.Tensor.share_memory_)
        return self

    def numpy(self, *, force: bool = False) -> Any:
        return self.decode().numpy(force=force)

    def tolist(self) -> Any:
        return self.decode().tolist()

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        if id(self._packed) not in memo:
            # The compiler of PyTorch 2.4 makes its stand-ins by catching this method, and not `torch.clone`.
            memo[id(self._packed)] = self._packed.map(torch.Tensor.clone)
        twin = self._with(memo[id(self._packed)]).requires_grad_(self.requires_grad)
        return torch.nn.Parameter(twin, self.requires_grad) if isinstance(self, torch.nn.Parameter) else twin

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        packed = self._payload, self._scale, tuple(self._packed.recipe)
        geometry = tuple(self.shape), self.stride(), self.storage_offset()
        return _restore, (
            _PICKLE_VERSION,
            packed,
            geometry,
            isinstance(self, torch.nn.Parameter),
            self.requires_grad,
        )

    def __repr__(self) -> str:
        return f"CompressedWeight(shape={tuple(self.shape)}, dtype={self.dtype}, device='{self.device}')"


def _restore(version: int, parts: Any, geometry: Any, is_parameter: bool, requires_grad: bool) -> Any:
    """Pickles name this function."""
    if version != _PICKLE_VERSION:
        raise ValueError(f"the compressed weight has version {version}, but this release reads version 1")
    payload, scale, recipe = parts
    packed = Packed(payload, scale, Recipe(*recipe))
    weight = CompressedWeight.over(packed, *geometry).requires_grad_(requires_grad)
    return torch.nn.Parameter(weight, requires_grad) if is_parameter else weight


torch.serialization.add_safe_globals([_restore])


def is_compressed(tensor: object) -> bool:
    return isinstance(tensor, CompressedWeight) and tensor._packed.recipe.coded is not None


def compressed_if_smaller(values: torch.Tensor) -> torch.Tensor:
    # Making a weight contiguous could change which kernel reads it, and so the results.
    if values.is_contiguous() and (packed := Packed.smallest(values)).recipe.coded is not None:
        return CompressedWeight.whole(packed)
    return values


def _is_eager(tensor: Any) -> bool:
    """Whether it is compressed, and not a compiler's stand-in."""
    return is_compressed(tensor) and type(tensor._payload) is torch.Tensor


def _alias(weight: Any, like: torch.Tensor) -> Any:
    """A view of `weight` with the geometry of `like`."""
    # A view shares the version counter of its base, which a tensor made in inference mode could not.
    if torch.is_inference_mode_enabled() and not weight.is_inference():
        with torch.inference_mode(False):
            return _alias(weight, like)
    return CompressedWeight.over(weight._packed, like.shape, like.stride(), like.storage_offset())


def _view(func: Any, weight: Any, *args: Any, **kwargs: Any) -> Any:
    if func is aten.view.dtype:
        return NotImplemented
    outline = torch.empty(weight._packed.recipe.shape, dtype=weight.dtype, device="meta")
    views = func(weight._part_of(outline), *args, **kwargs)
    return map_only(torch.Tensor, lambda view: _alias(weight, view), views)


def _moved(packed: Packed, device: Any, non_blocking: bool) -> Packed:
    return packed.map(lambda part: part.to(device, non_blocking=non_blocking))


def _to_copy(func: Any, weight: Any, *, dtype: Any = None, device: Any = None, **options: Any) -> Any:
    dtype, device = dtype or weight.dtype, torch.device(device or weight.device)
    if not (has_decoder(device) or device.type == "meta"):
        warn_of_no_decoder(platform_of(device))
        return NotImplemented
    keeps_order = options.get("memory_format") in (None, torch.preserve_format, torch.contiguous_format)
    if not (weight._is_whole() and dtype.is_floating_point and keeps_order):
        return NotImplemented
    packed = _moved(weight._packed, device, options.get("non_blocking", False))
    if dtype == weight.dtype and packed.payload is weight._payload:
        packed = packed.map(torch.clone)
    return weight._with(packed.cast(dtype))


def _cat(tensors: Sequence[Any], dim: int = 0) -> torch.Tensor:
    values = torch.cat(map_only(CompressedWeight, CompressedWeight.decode, list(tensors)), dim)
    if values.is_meta or not values.is_contiguous() or type(values) is not torch.Tensor:
        return values
    if not all(is_compressed(tensor) and tensor._is_whole() for tensor in tensors):
        return Joined.mark(values, compressed_if_smaller)
    parts = [copy.copy(tensor._packed) for tensor in tensors]
    return Joined.mark(values, lambda values: CompressedWeight.whole(join(parts, dim, values)))


def _pin_memory(func: Any, weight: Any, *_: object, **__: object) -> Any:
    return weight._with(weight._packed.map(torch.Tensor.pin_memory))


def _is_pinned(func: Any, weight: Any, *_: object, **__: object) -> Any:
    return weight._payload.is_pinned()


def _record_stream(func: Any, weight: Any, stream: Any) -> None:
    weight._packed.map(lambda part: func(part, stream))


def _allocate_like(func: Any, weight: Any, *args: Any, **kwargs: Any) -> Any:
    """These read no element."""
    outline = torch.empty_strided(weight.shape, weight.stride(), dtype=weight.dtype, device="meta")
    return func(outline, *args, **{**kwargs, "device": kwargs.get("device") or weight.device})


_HANDLERS: dict[Any, Callable[..., Any]] = {
    _internals.TO_COPY: _to_copy,
    aten.clone.default: _to_copy,
    _internals.PIN_MEMORY: _pin_memory,
    aten.is_pinned.default: _is_pinned,
    aten.record_stream.default: _record_stream,
    aten.empty_like.default: _allocate_like,
    aten.zeros_like.default: _allocate_like,
    aten.new_empty.default: _allocate_like,
    aten.new_zeros.default: _allocate_like,
}


def _copy(target: Any, source: Any, non_blocking: bool = False) -> Any:
    if is_compressed(source) and target.is_cuda and has_decoder(target.device):
        # The compressed bytes are what crosses the bus.
        source = source._with(_moved(source._packed, target.device, non_blocking))
    if not (is_compressed(target) and target._is_whole()):
        return _write(aten.copy_.default, (target, source, non_blocking), {})
    if is_compressed(source) and source._is_whole() and source.shape == target.shape:
        packed = _moved(source._packed, target.device, non_blocking).cast(target.dtype)
    else:
        packed = Packed.smallest(torch.empty_like(target).copy_(source))
    target._packed.become(packed)
    return target


_SIGNS = {aten.add_.Tensor: 1, aten.sub_.Tensor: -1}


def _keeps_origin(weight: Any, other: object) -> bool:
    """Whether this sum may fuse a LoRA into a weight that is stored in a narrower type, or unfuse one."""
    if not (isinstance(weight, CompressedWeight) and weight._is_whole() and isinstance(other, torch.Tensor)):
        return False
    packed = weight._packed
    is_widened = _is_eager(weight) and (packed.recipe.coded or weight.dtype).itemsize < weight.itemsize
    return other.shape == weight.shape and not weight.is_meta and (is_widened or packed.origin is not None)


def _add(func: Any, weight: Any, other: Any, alpha: float = 1) -> Any:
    other = other.decode() if isinstance(other, CompressedWeight) else other
    # A plain payload would be written in place, but going back starts from the values before the write.
    result = func(weight.decode().clone(), other, alpha=alpha)
    weight._packed.become(after_adding(weight._packed, _SIGNS[func] * alpha * other, result))
    return weight


def _write(func: Any, args: Any, kwargs: Any) -> Any:
    """Runs an operation that changes some of its arguments."""
    if torch.Tag.inplace_view in func.tags:
        raise NotImplementedError(
            f"{func} would change the shape or memory of a compressed weight: decode() it first"
        )
    decoded: dict[Packed, torch.Tensor] = {}
    originals: dict[int, Any] = {}

    def unwrap(weight: Any) -> torch.Tensor:
        if weight._packed not in decoded:
            decoded[weight._packed] = weight._packed.decode()
        part = weight._part_of(decoded[weight._packed])
        originals[id(part)] = weight
        return part

    written = [
        x for x in leaves(_internals.written_arguments(func, args, kwargs)) if isinstance(x, CompressedWeight)
    ]
    args, kwargs = map_only(CompressedWeight, unwrap, (args, kwargs))
    result = func(*args, **kwargs)
    for packed in {weight._packed for weight in written}:
        packed.origin = None
        if packed.recipe.coded is not None:
            packed.become(Packed.smallest(decoded[packed]))
    return map_only(torch.Tensor, lambda tensor: originals.get(id(tensor), tensor), result)
