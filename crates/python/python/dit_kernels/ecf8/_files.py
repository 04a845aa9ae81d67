"""Checkpoints: reading them, and converting them."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING

from .. import _native, _tensors
from ._notices import warn_of_float32
from ._progress import Progress, reporter
from ._tensor import CompressedTensor, torch_device
from ._types import CODED, gpu_named, tensor_of, torch_dtype

if TYPE_CHECKING:
    import torch

Path = str | os.PathLike[str]


def compress_file(
    source: Path,
    target: Path,
    *,
    format_version: int = 2,
    dtype: str | torch.dtype | None = None,
    progress: Progress = None,
) -> None:
    """Compresses a safetensors file into a file, or a model folder into a folder, as `ditk compress` does.

    The output has at most `format_version`; release 0.1.0 reads only version 1. Long work shows its progress,
    unless `progress` is False, or a function to call with the bytes done and their total. Ctrl-C leaves no
    output.

    Float32 tensors do not shrink. With `dtype` "bfloat16" they are rounded first, and cannot be restored.
    """
    if dtype is not None and str(dtype).removeprefix("torch.") != "bfloat16":
        raise ValueError(f"dtype is {dtype!r}, expected bfloat16 or None")
    if format_version not in (1, 2):
        raise ValueError(f"format_version is {format_version!r}, expected 1 or 2")
    with reporter(progress, "compressing") as report:
        sizes = _native.compress_file(source, target, format_version, dtype is not None, report)
    warn_of_float32(source, *sizes, 'pass dtype="bfloat16"')


def decompress_file(source: Path, target: Path, *, progress: Progress = None) -> None:
    """Undoes `compress_file` byte for byte, or decodes a published ECF8 or DFloat11 folder."""
    with reporter(progress, "decompressing") as report:
        _native.decompress_file(source, target, report)


class Checkpoint:
    """A safetensors file or a folder of shards: ordinary, compressed by us, or published as ECF8 or DFloat11.

    Opening reads the headers. A tensor's data is read and checked when it is asked for.
    Published matrices are flat.
    """

    def __init__(self, path: Path) -> None:
        self._files = _native.Checkpoint(path)

    def keys(self) -> list[str]:
        """The names of the tensors, sorted."""
        return self._files.names()

    def metadata(self) -> dict[str, str]:
        """The metadata of the original files."""
        return self._files.metadata()

    def get_compressed(self, name: str, device: str | torch.device = "cpu") -> CompressedTensor:
        """An FP8, BF16 or F16 tensor, compressed on `device`, also if the file stores it plain."""
        (type_name, shape), gpu, threads = self._files.info(name), gpu_named(device), _tensors.host_threads()
        if (target := torch_device(gpu)) is None:
            return CompressedTensor(self._files.weight(name, gpu, threads), shape, type_name)
        return CompressedTensor(tensor_of(self._files.indexed(name, threads)).to(target), shape, type_name)

    def get_tensor(self, name: str) -> torch.Tensor:
        """Any tensor, decoded, on the CPU."""
        import torch

        type_name, shape = self._files.info(name)
        dtype, data = torch_dtype(type_name), tensor_of(self._files.read(name, _tensors.host_threads()))
        if type_name == "F4":
            # PyTorch counts pairs.
            shape = [*shape[:-1], shape[-1] // 2] if shape[-1] % 2 == 0 else [len(data)]
        return data.view(dtype).reshape(shape) if len(data) else torch.empty(shape, dtype=dtype, device="cpu")

    def get_weight(self, name: str) -> torch.Tensor:
        """Any tensor, on the CPU and unscaled, as `load_into` keeps it: compressed if that saves memory."""
        # First, because importing it registers what follows.
        import torch  # noqa: F401

        from ._packed import SMALL_BYTES, Packed, Recipe
        from ._weight import CompressedWeight

        type_name, shape = self._files.info(name)
        if type_name in CODED:
            dtype = torch_dtype(type_name)
            if (size := math.prod(shape) * dtype.itemsize) >= SMALL_BYTES:
                indexed = tensor_of(self._files.indexed(name, _tensors.host_threads()))
                if indexed.nbytes < size:
                    return CompressedWeight.whole(
                        Packed(indexed, None, Recipe(dtype, tuple(shape), (dtype,)))
                    )
        return self.get_tensor(name)
