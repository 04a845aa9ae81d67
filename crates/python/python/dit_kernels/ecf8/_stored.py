"""A checkpoint's tensors as a model takes them: scaled, cast, and compressed where that saves memory."""

import json
import math
import os
import pickle
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import torch

from .._tensors import host_threads
from ._files import Checkpoint
from ._operator import encode
from ._packed import SCALE_BLOCK, SMALL_BYTES, Packed, Recipe, apply_scale
from ._types import coded_name, tensor_of, torch_dtype
from ._weight import CompressedWeight, compressed_if_smaller

_COMPUTE_TYPES = (torch.bfloat16, torch.float16, torch.float32, torch.float64)
PICKLE_STEMS = {"model": "pytorch_model", "diffusion_pytorch_model": "diffusion_pytorch_model"}


class Stored:
    """The tensors of safetensors files, compressed or not."""

    def __init__(self, path: Path) -> None:
        self.path, self.checkpoint = path, Checkpoint(path)
        self.names = self.checkpoint.keys()
        # The scale that each weight is multiplied by.
        self.scales: dict[str, str] = {}

    def shape(self, name: str) -> list[int]:
        return self.checkpoint._files.info(name)[1]

    def type_name(self, name: str) -> str:
        return self.checkpoint._files.info(name)[0]

    def dtype(self, name: str) -> torch.dtype:
        return torch_dtype(self.type_name(name))

    def tensor(self, name: str) -> torch.Tensor:
        return self.checkpoint.get_tensor(name)

    def indexed(self, name: str) -> torch.Tensor:
        return tensor_of(self.checkpoint._files.indexed(name, host_threads()))

    def is_quantisation_note(self, name: str) -> bool:
        return self.checkpoint._files.is_quantisation_note(name)

    def find_scales(self, weights: Iterable[str], unused: Collection[str]) -> None:
        """Only among the `unused` tensors: a scale that the model has a place for is the model's to apply."""
        modules = {name.rpartition(".")[0] for name in unused}
        for name in weights:
            if name.rpartition(".")[0] in modules and (scale := self.checkpoint._files.scale(name)) in unused:
                self.scales[name] = str(scale)

    def nbytes(self, name: str) -> int:
        return int(math.prod(self.shape(name)) * self.dtype(name).itemsize)

    def compute_type(self, names: Iterable[str]) -> torch.dtype:
        """The type that most of these tensors' elements have, among those that a model can compute in."""
        sizes: Counter[torch.dtype] = Counter()
        for name in names:
            sizes[self.dtype(name)] += math.prod(self.shape(name))
        return max(_COMPUTE_TYPES, key=sizes.__getitem__)

    def fits(self, name: str, expected: Sequence[int]) -> bool:
        shape = self.shape(name)
        # The authors of ECF8 and DFloat11 publish their matrices flat, and PyTorch counts F4 in pairs.
        is_flat = coded_name(self.dtype(name)) is not None and shape == [math.prod(expected)]
        return shape == list(expected) or is_flat or self.type_name(name) == "F4"

    def scale_shape(self, name: str, weight: Sequence[int]) -> list[int]:
        """The shape that gives the scale of `name` as many axes as its weight."""
        scale, ones = self.scales[name], [1] * len(weight)
        shape = self.shape(scale)
        by_row, by_block = [*weight[:1], *ones[1:]], [-(-side // SCALE_BLOCK) for side in weight]
        if self.dtype(scale).is_floating_point:
            if math.prod(shape) == 1:
                return ones
            if shape in (by_row, by_row[:1]):
                return by_row
            if len(weight) == 2 and shape in (by_block, [1, weight[1]]):
                return shape
        raise ValueError(
            f"{self.path}: the scale {scale} is {self.type_name(scale)} of shape {shape}, expected "
            f"floats: one, one for each row or column, or one for each block of {SCALE_BLOCK} × {SCALE_BLOCK}"
        )

    def read(self, name: str, shape: Sequence[int], dtype: torch.dtype, *, compress: bool) -> torch.Tensor:
        """On the CPU."""
        scale, stored = None, self.dtype(name)
        if name in self.scales:
            scale = self.tensor(self.scales[name]).float().reshape(self.scale_shape(name, shape))
        plain_bytes = math.prod(shape) * dtype.itemsize
        # A narrower type saves more if it is compressed in turn.
        keeps_type = coded_name(stored) and dtype.is_floating_point and dtype.itemsize >= stored.itemsize
        if compress and keeps_type and plain_bytes >= SMALL_BYTES:
            if (indexed := self.indexed(name)).nbytes < plain_bytes:
                return CompressedWeight.whole(Packed(indexed, scale, Recipe(stored, tuple(shape), (dtype,))))
        values = self.tensor(name).reshape(shape)
        if scale is not None:
            values = apply_scale(values.float(), scale)
        if dtype == values.dtype:
            # Some of PyTorch's kernels round differently on memory that is not aligned as its own is.
            return values.clone()
        return compressed_if_smaller(values.to(dtype)) if compress else values.to(dtype)


class Pickled(Stored):
    """The tensors of the older files that `torch.save` writes. No code in them is run."""

    def __init__(self, path: Path) -> None:
        files = [path]
        if path.suffix == ".json":
            files = [path.with_name(name) for name in shards_of(path)]
        self.path, self.scales, self.tensors = path, {}, dict[str, torch.Tensor]()
        for file in files:
            try:
                state = torch.load(file, "cpu", weights_only=True, mmap=zipfile.is_zipfile(file))
            except (pickle.UnpicklingError, EOFError, OSError, RuntimeError) as cause:
                raise ValueError(f"{file} cannot be read as tensors: {cause}") from cause
            if not isinstance(state, dict) or not all(isinstance(x, torch.Tensor) for x in state.values()):
                raise ValueError(f"{file} holds something other than tensors by name")
            self.tensors |= state
        self.names = sorted(self.tensors)

    def shape(self, name: str) -> list[int]:
        return list(self.tensors[name].shape)

    def type_name(self, name: str) -> str:
        return str(self.dtype(name))

    def dtype(self, name: str) -> torch.dtype:
        return self.tensors[name].dtype

    def tensor(self, name: str) -> torch.Tensor:
        return self.tensors[name].detach().contiguous()

    def indexed(self, name: str) -> torch.Tensor:
        return encode(self.tensor(name))

    def is_quantisation_note(self, name: str) -> bool:
        return False

    def find_scales(self, weights: Iterable[str], unused: Collection[str]) -> None:
        modules = {name.rpartition(".")[0]: name for name in unused}
        for name in weights:
            if self.dtype(name).itemsize == 1 and (other := modules.get(name.rpartition(".")[0])):
                raise ValueError(f"{self.path}: {other} may scale {name}, which needs a safetensors file")


def shards_of(index: Path) -> list[str]:
    try:
        return sorted(set(json.loads(index.read_bytes())["weight_map"].values()))
    except (ValueError, KeyError, TypeError, AttributeError) as cause:
        raise ValueError(f"{index} is not an index of shards: {cause!r}") from cause


def open_stored(given: str | os.PathLike[str], stem: str | None) -> Stored:
    """`stem` is what the model's library calls its file."""
    path = Path(given)
    if _is_pickled(path):
        return Pickled(path)
    try:
        return Stored(path)
    except (ValueError, OSError):
        if stem is None:
            raise
        # The library reads one file and passes over the rest of the folder.
        if (file := path / f"{stem}.safetensors").is_file():
            return Stored(file)
        for file in (path / f"{PICKLE_STEMS[stem]}.{suffix}" for suffix in ("bin", "bin.index.json")):
            if file.is_file() and not any(path.glob("*.safetensors*")):
                return open_stored(file, None)
        raise


def _is_pickled(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(9)
    # A zip archive or a bare pickle. The header of a safetensors file opens at its ninth byte.
    return ".bin.index." in path.name or (start.startswith((b"PK\3\4", b"\x80\2")) and start[8:] != b"{")
