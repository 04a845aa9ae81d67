"""Compressed weights inside ComfyUI's layers.

A layer's weight is a plain tensor, one of our compressed ones, or ComfyUI's `QuantizedTensor`, which keeps
its elements in `_qdata` beside their scales. Those elements may be compressed in turn.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from dit_kernels import ecf8
from torch.nn import Module, Parameter

from .files import Tensors

_SCALES = ("weight_scale", "weight_scale_inv", "scale_weight")


def elements_of(weight: torch.Tensor | None) -> torch.Tensor:
    return getattr(weight, "_qdata", weight)


def is_compressed(weight: torch.Tensor | None) -> bool:
    return type(elements_of(weight)).__name__ == "CompressedWeight"


def saved_bytes(module: Module) -> int:
    """How much smaller the module is than ComfyUI takes it to be."""
    held = [elements_of(weight) for weight in module.parameters() if is_compressed(weight)]
    return sum(elements.nbytes - ecf8.resident_size(_holder(elements)) for elements in held)


def compress(layer: Module) -> None:
    """Compresses the layer's weight, if that saves memory."""
    weight = layer._parameters.get("weight")
    if weight is None or weight.is_meta or is_compressed(weight) or elements_of(weight).itemsize > 2:
        return
    smallest = ecf8.compress_module(_holder(elements_of(weight)), progress=False).weight
    if not is_compressed(smallest):
        return
    if elements_of(weight) is weight:
        layer.weight = smallest
    else:
        weight._qdata = smallest.detach()


def _holder(tensor: torch.Tensor) -> Module:
    holder = Module()
    holder.weight = Parameter(tensor, requires_grad=False)
    return holder


@contextmanager
def adopting() -> Iterator[None]:
    """Layers that this thread builds in here keep the weights that they load compressed, and copy none."""
    thread = threading.get_ident()
    layers: set[Module] = set()

    def watch(_parent: Module, _name: str, layer: Module | None) -> None:
        if layer is not None and threading.get_ident() == thread and layer not in layers:
            layers.add(layer)
            # A hook would not do: ComfyUI's layers do not all run theirs.
            layer._load_from_state_dict = partial(_load, layer, layer._load_from_state_dict)

    try:
        with torch.nn.modules.module.register_module_module_registration_hook(watch):
            yield
    finally:
        for layer in layers:
            del layer._load_from_state_dict


def _load(
    layer: Module,
    load: Callable[..., None],
    tensors: Tensors,
    prefix: str,
    metadata: object,
    strict: bool,
    missing: list[str],
    unexpected: list[str],
    errors: list[str],
) -> None:
    weight, placeholder = tensors.get(f"{prefix}weight"), layer._parameters.get("weight")
    if placeholder is not None and placeholder.is_meta:
        placeholder = None
    # Looking up a few rows would decode the whole table.
    is_table = isinstance(layer, torch.nn.Embedding)
    if is_table and is_compressed(weight):
        weight = tensors[f"{prefix}weight"] = elements_of(weight).decode()
    elif placeholder is not None and weight is not None and is_compressed(weight):
        if weight.shape == placeholder.shape and placeholder.is_contiguous():
            weight = tensors[f"{prefix}weight"] = _cast(weight, placeholder.dtype).to(placeholder.device)
            layer.weight = Parameter(weight, requires_grad=False)

    load(tensors, prefix, metadata, strict, missing, unexpected, errors)

    for name in (prefix + scale for scale in _SCALES):
        if name in tensors and name in unexpected and not tensors[name].float().eq(1).all():
            raise ValueError(f"this ComfyUI would ignore the scale {name}, and draw noise")
    # With dynamic VRAM a layer has no placeholder in memory. It copies the file's tensors, and notes the
    # types that ComfyUI's dynamic patcher would cast them to.
    for name, loaded in list(layer.named_parameters(recurse=False)):
        dtype = getattr(layer, f"{name}_comfy_model_dtype", None)
        if placeholder is None and dtype is not None and elements_of(loaded) is loaded:
            # The file's own, so that the model is not in memory twice.
            source = weight if name == "weight" and is_compressed(loaded) else loaded
            setattr(layer, name, Parameter(_cast(source, dtype), requires_grad=False))
    if weight is not None and not is_table:
        compress(layer)


def _cast(weight: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """A narrower type saves more if it is compressed anew, so that comes back plain."""
    return (weight.decode() if is_compressed(weight) and dtype.itemsize < weight.itemsize else weight).to(
        dtype
    )
