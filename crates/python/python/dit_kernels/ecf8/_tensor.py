"""One compressed tensor, which the caller decodes."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .. import _native, _tensors
from ._types import array_of, as_bytes, bytes_of, coded_name, gpu_named, tensor_of, torch_dtype

if TYPE_CHECKING:
    import torch


def torch_device(gpu: int | None) -> str | None:
    """The device's name, if PyTorch is loaded and can keep tensors there."""
    torch = sys.modules.get("torch")
    if torch is None or (gpu is not None and not torch.cuda.is_available()):
        return None
    return "cpu" if gpu is None else f"cuda:{gpu}"


class CompressedTensor:
    """An FP8, bfloat16 or float16 tensor, compressed. `encode` and `Checkpoint.get_compressed` make one.

    It can be copied, pickled and moved, and `decode` can be compiled.
    """

    def __init__(self, held: Any, shape: Sequence[int], type_name: str) -> None:
        # The indexed form in a PyTorch tensor, or a `_native.Weight` where PyTorch cannot hold that.
        self._ditk_bytes, self._type_name = held, type_name
        self.shape = tuple(shape)
        self._dtype = None
        if not isinstance(held, _native.Weight):
            # A compiler cannot follow what registers the operator, nor the look-up of the type.
            from . import _operator  # noqa: F401

            self._dtype = torch_dtype(type_name)

    @classmethod
    def encode(cls, tensor: torch.Tensor, device: str | torch.device | None = None) -> CompressedTensor:
        """Compresses on the host, and puts the result on `device`: by default the tensor's."""
        found = tensor.dtype if _tensors.torch_of(tensor) else type(tensor).__name__
        if (type_name := coded_name(found)) is None:
            expected = "float16, float8_e5m2, float8_e4m3fn or bfloat16"
            raise TypeError(f"got {found}, expected a PyTorch tensor of {expected}")
        gpu = (
            None
            if device is None and tensor.is_cpu
            else gpu_named(tensor.device if device is None else device)
        )
        return cls._from_values(array_of(tensor), tensor.shape, type_name, gpu)

    @classmethod
    def _from_values(
        cls, values: NDArray[np.uint8], shape: Sequence[int], type_name: str, gpu: int | None
    ) -> CompressedTensor:
        threads = _tensors.host_threads()
        if (device := torch_device(gpu)) is None:
            return cls(_native.Weight.encode(values, type_name, gpu, threads), shape, type_name)
        indexed = tensor_of(_native.encode_indexed(values, type_name, threads))
        return cls(indexed if gpu is None else indexed.to(device), shape, type_name)

    @property
    def dtype(self) -> torch.dtype:
        return torch_dtype(self._type_name) if self._dtype is None else self._dtype

    @property
    def device(self) -> str:
        return str(self._ditk_bytes.device)

    @property
    def nbytes(self) -> int:
        """The memory that it occupies."""
        return int(self._ditk_bytes.resident_size if self._dtype is None else self._ditk_bytes.nbytes)

    def to(self, device: str | torch.device, non_blocking: bool = False) -> CompressedTensor:
        """The same tensor on `device`, still compressed."""
        gpu = gpu_named(device)
        if gpu == gpu_named(self.device):
            return self
        if self._dtype is None or (target := torch_device(gpu)) is None:
            return self._from_values(self._values(), self.shape, self._type_name, gpu)
        return type(self)(self._ditk_bytes.to(target, non_blocking=non_blocking), self.shape, self._type_name)

    def decode(self, out: Any = None, *, stream: int | None = None) -> Any:
        """Decodes into a new PyTorch tensor, or into `out`: contiguous, and of this type or of bytes."""
        if self._dtype is not None and _tensors.is_traced(self._ditk_bytes):
            import torch

            values = torch.ops.dit_kernels.decode_weight(self._ditk_bytes, self.shape, self._dtype)
            return values if out is None else out.copy_(values.reshape(-1).view(out.dtype).reshape(out.shape))
        if out is None:
            import torch

            from ._operator import allocate

            out = allocate(self.shape, self.dtype, torch.device(self.device), shared=False)
        _tensors.require_tensor("out", out)
        target = out
        if (framework := _tensors.torch_of(out)) is not None:
            if out.dtype not in (self.dtype, framework.uint8):
                raise TypeError(f"the type of out is {out.dtype}, expected {self.dtype} or torch.uint8")
            if not out.is_contiguous():
                raise ValueError(f"out has strides {out.stride()}, expected it to be contiguous")
            target = as_bytes(out.detach())
        loan = _tensors.lend({"out": target}, stream)
        if self._dtype is None:
            self._ditk_bytes.decode(loan)
        else:
            loan.capsules.update(_tensors.lend({"the weight": self._ditk_bytes}).capsules)
            _native.decode_indexed(self._type_name, math.prod(self.shape) * self._dtype.itemsize, loan)
        _tensors.mark_written(out)
        return out

    def _values(self) -> NDArray[np.uint8]:
        return (
            np.asarray(self._ditk_bytes.read(_tensors.host_threads()))
            if self._dtype is None
            else array_of(self.decode())
        )

    def __deepcopy__(self, memo: object) -> CompressedTensor:
        # Nothing ever changes the bytes.
        return type(self)(self._ditk_bytes, self.shape, self._type_name)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._dtype is None:
            encoded = _native.encode_indexed(self._values(), self._type_name, _tensors.host_threads())
            indexed = np.asarray(encoded).tobytes()
        else:
            indexed = bytes_of(self._ditk_bytes)
        return _restore, (indexed, self.shape, self._type_name, self.device)

    def __repr__(self) -> str:
        return f"CompressedTensor(shape={self.shape}, device={self.device!r}, nbytes={self.nbytes})"


def _restore(indexed: bytes, shape: Sequence[int], type_name: str, device: str) -> CompressedTensor:
    """Pickles name this function. Their version is that of the indexed form."""
    if indexed[:1] not in (b"", b"\1"):
        raise ValueError(f"the compressed tensor has version {indexed[0]}, but this release reads version 1")
    return CompressedTensor(tensor_of(bytearray(indexed)), shape, type_name).to(device)
