"""Decoding as a PyTorch operator, `dit_kernels::decode_weight`, and the memory that it decodes into."""

import math
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .. import _native, _tensors
from .._operators import define
from ._devices import has_decoder, is_rocm
from ._types import array_of, as_bytes, coded_name, tensor_of

# The C library hands out smaller blocks from memory that is already mapped.
_LARGE_BYTES = 1 << 20
_ALIGNMENT = 64
# The largest host buffer that no tensor uses. On a GPU, PyTorch's allocator reuses memory by itself.
_spare: list[Any] = []


def _type_name(dtype: torch.dtype) -> str:
    if (name := coded_name(dtype)) is None:
        raise TypeError(f"got {dtype}, expected float16, float8_e5m2, float8_e4m3fn or bfloat16")
    return name


def encode(tensor: torch.Tensor) -> torch.Tensor:
    """The indexed form of a tensor, on the host: bytes that decode on whichever device they are moved to."""
    return tensor_of(
        _native.encode_indexed(array_of(tensor), _type_name(tensor.dtype), _tensors.host_threads())
    )


def _give_back(buffer: Any) -> None:
    _spare[:] = [max([buffer, *_spare], key=len)]


def _take(size: int) -> Any:
    try:
        buffer = _spare.pop()
    except IndexError:
        return None
    return buffer if len(buffer) >= size else None


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device, *, shared: bool) -> torch.Tensor:
    """Like `torch.empty`. A `shared` tensor's memory serves the next one, once nothing refers to it.

    Mapping fresh memory in small pages takes longer than decoding into it. NumPy asks for huge ones.
    """
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _LARGE_BYTES:
        return torch.empty(shape, dtype=dtype, device=device)
    buffer = _take(size + _ALIGNMENT) if shared else None
    if buffer is None:
        buffer = np.empty(size + _ALIGNMENT, np.uint8)
    lent = buffer[-buffer.ctypes.data % _ALIGNMENT :][:size]
    if shared:
        weakref.finalize(lent, _give_back, buffer)
    return torch.empty(0, dtype=dtype, device=device).set_(torch.from_numpy(lent).untyped_storage(), 0, shape)


def decode_now(indexed: torch.Tensor, shape: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
    """The tensor of this shape and type whose indexed form is given."""
    if not has_decoder(indexed.device):
        # Only a pickle that is loaded there puts compressed bytes on such a device.
        return decode_now(indexed.cpu(), shape, dtype).to(indexed.device)
    type_name, out = _type_name(dtype), allocate(shape, dtype, indexed.device, shared=True)
    tensors = {"the weight": indexed, "out": as_bytes(out)}
    if is_rocm():
        # Such a build may describe even host memory as AMD's, which NumPy never does.
        capsules = {name: tensor.numpy().__dlpack__() for name, tensor in tensors.items()}
        loan = _tensors.Loan(capsules, 0, _tensors.host_threads(), None)
    else:
        loan = _tensors.lend(tensors)
    _native.decode_indexed(type_name, out.nbytes, loan)
    return out


def decode(indexed: torch.Tensor, shape: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
    """Through the operator only where that is needed, since it takes longer than a launch."""
    return (decode_weight if indexed.is_meta or _tensors.is_traced(indexed) else decode_now)(
        indexed, shape, dtype
    )


def _fake(indexed: torch.Tensor, shape: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
    _type_name(dtype)
    return indexed.new_empty(shape, dtype=dtype)


define("decode_weight(Tensor indexed, SymInt[] shape, ScalarType dtype) -> Tensor", decode_now, _fake)
decode_weight = torch.ops.dit_kernels.decode_weight

# Weights of one shape compress to different sizes, and should still share a compiled graph. The compiler
# fixes the size of whatever a module holds unless its name is listed here, so our classes hold the bytes
# under this one.
if hasattr(getattr(torch.compiler, "config", None), "dynamic_sources"):
    torch.compiler.config.dynamic_sources += r",.*\._ditk_bytes$"
