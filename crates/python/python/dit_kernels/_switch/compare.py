"""Choosing the calls that are compared with the stock kernel or saved, by their layer and step."""

import os
import sys
import threading
import weakref
from collections import Counter

import torch

from .._settings import Settings


class Places:
    """Numbers layers as they first appear, and the calls of each as its steps, where a host does not."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._layers: weakref.WeakKeyDictionary[torch.nn.Module, int] = weakref.WeakKeyDictionary()
        self._calls: Counter[int] = Counter()
        self._shapes: set[object] = set()

    def is_new(self, *shapes: torch.Size) -> bool:
        """Whether this is the first time that it is asked of these shapes."""
        with self._lock:
            is_new = shapes not in self._shapes
            self._shapes.add(shapes)
        return is_new

    def find(self, layer: int | None, step: int | None) -> tuple[int, int]:
        with self._lock:
            if layer is None:
                module = _calling_module()
                layer = 0 if module is None else self._layers.setdefault(module, len(self._layers))
            self._calls[layer] += 1
            return layer, self._calls[layer] - 1 if step is None else step


def _calling_module() -> torch.nn.Module | None:
    frame = sys._getframe(1)
    while frame.f_back is not None:
        frame = frame.f_back
        if frame.f_code.co_name == "forward" and isinstance(frame.f_locals.get("self"), torch.nn.Module):
            return frame.f_locals["self"]
    return None


def is_due(settings: Settings, layer: int, step: int) -> bool:
    """Diagonals of the table of layers and steps, so that every layer and every step has its turn."""
    return bool(settings.compare_every) and (layer + step) % settings.compare_every == 0


def relative_error(*results: torch.Tensor | tuple[torch.Tensor, ...]) -> torch.Tensor:
    """The relative L1 error of one output against another, on the device. Rows of NaN do not count."""
    found, exact = (result[0] if isinstance(result, tuple) else result for result in results)
    difference = (found - exact).abs_().nansum(dtype=torch.float32)
    return difference / exact.abs().nansum(dtype=torch.float32).clamp_min(torch.finfo(torch.float32).tiny)


def save(path: str | os.PathLike[str], qkv: tuple[torch.Tensor, ...], scale: float | None) -> None:
    """Writes a file for `ditk compare`. That assumes the usual scale, so any other goes into the queries."""
    from safetensors.torch import save_file

    q, k, v = qkv
    if scale is not None:
        q = (q.float() * (scale * q.shape[-1] ** 0.5)).to(q.dtype)
    layout = torch.contiguous_format
    copies = [tensor.to("cpu", memory_format=layout, copy=True) for tensor in (q, k, v)]
    save_file(dict(zip("qkv", copies, strict=True)), path)
