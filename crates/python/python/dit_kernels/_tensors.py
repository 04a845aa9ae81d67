"""All that depends on a tensor's framework: its memory, its stream, and allocating beside it."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from . import _private

_DLPACK_CUDA, _DLPACK_MANAGED = 2, 13
_DLPACK_DEFAULT_STREAM = 1
# The subclasses that stand for a plain tensor while PyTorch traces.
STAND_INS = ("FakeTensor", "FunctionalTensor")


class Loan(NamedTuple):
    """DLPack capsules by name, and what a call on them runs on."""

    capsules: dict[str, object]
    stream: int
    threads: int | None
    # Given a number of bytes, returns their address and their owner. They are ours in the order of `stream`.
    allocate: Callable[[int], tuple[int, object]] | None


class _OutOfHostMemory(MemoryError, RuntimeError):
    """A `RuntimeError` too, as PyTorch's own is."""


def torch_of(tensor: object) -> Any:
    """The module `torch` if this is one of its tensors, and otherwise None. It is never imported here."""
    torch = sys.modules.get("torch")
    return torch if torch is not None and isinstance(tensor, torch.Tensor) else None


def host_threads() -> int | None:
    """As many threads as PyTorch uses, if it is loaded."""
    torch = sys.modules.get("torch")
    return None if torch is None else int(torch.get_num_threads())


def is_traced(tensor: object) -> bool:
    """Whether PyTorch may be recording, so that it must be shown an operator and not a write by DLPack."""
    if (torch := torch_of(tensor)) is None:
        return False
    return bool(
        torch.compiler.is_compiling() or _private.is_recording() or type(tensor).__name__ in STAND_INS
    )


def mark_written(tensor: Any) -> None:
    """Tells autograd of a write by DLPack, so that it refuses a gradient that needs the old values."""
    if (torch := torch_of(tensor)) is not None:
        torch.autograd.graph.increment_version(tensor)


def require_tensor(name: str, tensor: Any) -> None:
    if not hasattr(tensor, "__dlpack__"):
        raise TypeError(f"{name} is a {type(tensor).__name__}, expected a tensor that supports DLPack")
    if (torch := torch_of(tensor)) is None:
        return
    if tensor.requires_grad and torch.is_grad_enabled():
        raise RuntimeError(
            f"{name} requires gradients, but dit_kernels is for inference: "
            "call it under torch.no_grad() or torch.inference_mode()"
        )
    if not (tensor.is_cpu or tensor.is_cuda):
        raise ValueError(f"{name} is on {tensor.device}, expected the CPU or CUDA")
    if tensor.layout != torch.strided or tensor.is_nested:
        raise ValueError(f"{name} is sparse or nested, expected a plain strided tensor")


def lend(tensors: Mapping[str, Any], stream: int | None = None, threads: int | None = None) -> Loan:
    """Lends the tensors that are not None. The first decides the stream."""
    given = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    for name, tensor in given.items():
        require_tensor(name, tensor)
    return lend_checked(given, stream, threads)


def lend_checked(given: Mapping[str, Any], stream: int | None, threads: int | None) -> Loan:
    """As `lend`, for tensors that have passed `require_tensor`."""
    first = next(iter(given.values()))
    torch = torch_of(first)
    if stream is not None and (torch is not None or not _is_on_gpu(first)):
        raise ValueError("stream is for CUDA tensors outside PyTorch, whose current stream is always used")
    allocate = None if torch is None else partial(_allocate, first.device)
    if torch is not None and first.is_cuda:
        stream = _private.current_stream(first.get_device())
    capsules = {name: _capsule(name, tensor, stream) for name, tensor in given.items()}
    return Loan(capsules, stream or 0, host_threads() if threads is None else threads, allocate)


def _allocate(device: object, size: int) -> tuple[int, object]:
    """On a GPU this is in the order of the current stream, and during a capture from the graph's own pool."""
    torch = sys.modules["torch"]
    try:
        memory = torch.empty(size, dtype=torch.uint8, device=device)
    except RuntimeError as cause:
        # For the host's memory PyTorch has no exception of its own.
        if "can't allocate memory" not in str(cause) and "not enough memory" not in str(cause):
            raise
        raise _OutOfHostMemory(str(cause)) from None
    return memory.data_ptr(), memory


def _is_on_gpu(tensor: Any) -> bool:
    return tensor.__dlpack_device__()[0] in (_DLPACK_CUDA, _DLPACK_MANAGED)


def _capsule(name: str, tensor: Any, stream: int | None) -> object:
    if (torch := torch_of(tensor)) is not None:
        if type(tensor) is not torch.Tensor:
            # The result of a functional collective wraps its tensor until that has arrived.
            tensor = tensor.trigger_wait() if hasattr(tensor, "trigger_wait") else tensor
            if type(tensor).__torch_dispatch__ != torch.Tensor.__torch_dispatch__:
                kind = type(tensor).__name__
                raise TypeError(f"{name} is a {kind}, expected a tensor with memory of its own")
        if tensor.is_neg():
            raise ValueError(f"{name} is lazily negated, expected a plain strided tensor")
        # Unlike `__dlpack__`, this records no event and takes a tensor of any GPU.
        return torch.utils.dlpack.to_dlpack(tensor)
    consumer = (stream or _DLPACK_DEFAULT_STREAM) if _is_on_gpu(tensor) else None
    try:
        try:
            return tensor.__dlpack__(stream=consumer, max_version=(1, 0))
        except TypeError:
            return tensor.__dlpack__(stream=consumer)
    except BufferError as cause:
        raise TypeError(f"{name} cannot be passed by DLPack: {cause}") from cause


def empty(like: Any, shape: Sequence[int], *, float32: bool = False) -> Any:
    """An uninitialised tensor of the same framework and device, and unless `float32` of the same type."""
    if (torch := torch_of(like)) is not None:
        return like.new_empty(shape, dtype=torch.float32 if float32 else like.dtype)
    if isinstance(like, np.ndarray):
        return np.empty(shape, np.float32 if float32 else like.dtype)
    raise TypeError(f"cannot allocate a result for a {type(like).__name__}: pass the tensors to write to")


def empty_output(query: Any) -> Any:
    """Like the queries, with their order of heads and tokens in memory."""
    batch, heads, tokens, channels = shape = query.shape
    is_torch = torch_of(query) is not None
    strides = query.stride() if is_torch else getattr(query, "strides", None)
    if not (strides and 0 < strides[1] < strides[2]):
        return empty(query, shape)
    if is_torch:
        return query.new_empty_strided(shape, (tokens * heads * channels, channels, heads * channels, 1))
    return empty(query, (batch, tokens, heads, channels)).swapaxes(1, 2)


def copy(tensor: Any) -> Any:
    result = empty(tensor, tensor.shape)
    result[...] = tensor
    return result


def with_batch(tensor: Any, batch: int) -> Any:
    """A view that repeats a batch of one."""
    if len(tensor.shape) != 4 or tensor.shape[0] != 1 or batch == 1:
        return tensor
    shape = (batch, *tensor.shape[1:])
    if isinstance(tensor, np.ndarray):
        return np.broadcast_to(tensor, shape)
    return tensor.expand(shape) if torch_of(tensor) else tensor


def autocast(tensor: Any) -> Any:
    """The tensor in the type that `torch.autocast` would give to PyTorch's own attention."""
    torch = torch_of(tensor)
    if torch is None or not torch.is_autocast_enabled("cuda" if tensor.is_cuda else "cpu"):
        return tensor
    eligible = tensor.is_floating_point() and tensor.dtype != torch.float64
    return tensor.to(torch.get_autocast_dtype(tensor.device.type)) if eligible else tensor
