"""Key masks and biases, from the forms in which callers give them. No mask's values are read on the host."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _tensors

MISFIT = "a mask that does not fit"


def why_general(mask: Any, query_shape: Sequence[int], keys: int) -> str | None:
    """Why this `attn_mask` is not one flag or bias for each batch item and key, or None if it is."""
    torch = _tensors.torch_of(mask)
    if mask.dtype != (torch.bool if torch else np.bool_) and not _is_additive(mask):
        return "a mask that is neither bool nor floating"
    shape = mask.shape
    if len(query_shape) == 4 and _is_usual(shape, keys) and shape[0] == query_shape[0]:
        return None
    logits = (*query_shape[:-1], keys)
    if len(shape) > len(logits):
        return MISFIT
    strides = mask.stride() if torch else mask.strides
    for axis in range(-mask.ndim, 0):
        if shape[axis] != 1 and shape[axis] != logits[axis]:
            return MISFIT
        if axis in (-2, -3) and shape[axis] > 1 and strides[axis] != 0:
            return "a mask that differs between queries or heads"
    return None


def flags(mask: Any, query_shape: Sequence[int], keys: int) -> Any:
    """[batch or 1, 1, 1, keys] with adjacent keys, from a mask that has passed `why_general`.

    An additive mask stays one: the kernels take floats for a bias."""
    is_torch = _tensors.torch_of(mask) is not None
    if is_torch and len(query_shape) == 4 and _is_usual(mask.shape, keys) and mask.stride(3) == 1:
        return _narrowed(mask)
    batch = tuple(query_shape[:-3])
    mask = mask[(None,) * (max(len(query_shape), 3) - mask.ndim)][..., :1, :1, :]
    spread, flat = (*batch, 1, 1, keys), (math.prod(batch), 1, 1, keys)
    if is_torch:
        return _narrowed(mask).expand(spread).reshape(flat).contiguous()
    # A broadcast view is read-only, which NumPy 1 cannot pass by DLPack.
    return np.broadcast_to(_narrowed(mask), spread).reshape(flat).copy()


def _is_additive(mask: Any) -> bool:
    return bool(mask.is_floating_point() if _tensors.torch_of(mask) else mask.dtype.kind == "f")


def _narrowed(mask: Any) -> Any:
    """A bias of more than 32 bits as float32, where what does not fit becomes infinite."""
    if mask.dtype.itemsize <= 4:
        return mask
    if _tensors.torch_of(mask):
        return mask.float()
    with np.errstate(over="ignore"):
        return mask.astype(np.float32)


def _is_usual(shape: Sequence[int], keys: int) -> bool:
    return len(shape) == 4 and shape[1] == 1 and shape[2] == 1 and shape[3] == keys


def padding(mask: Any, lengths: Any, query_shape: Sequence[int], key: Any) -> tuple[Any, Any]:
    """The keys' flags or biases, and the lengths that remain for planning: those not in a tensor."""
    if len(key.shape) != 4:
        return None, None  # The kernels' check names the fault.
    batch, _, keys, _ = key.shape
    if mask is not None:
        _tensors.require_tensor("attn_mask", mask)
        # Another framework's mask cannot be reshaped, and goes to the kernels as it is.
        if _tensors.torch_of(mask) or isinstance(mask, np.ndarray):
            _require_padding(mask, query_shape, keys)
            mask = flags(mask, query_shape, keys)
        elif len(mask.shape) == 2 and mask.shape[0] == query_shape[-2] > 1:
            raise NotImplementedError("attn_mask has a row for each query, expected [batch, 1, 1, keys]")
    if (torch := _tensors.torch_of(lengths)) is None or not _tensors.torch_of(key):
        return mask, lengths
    if lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise TypeError(f"the type of key_lengths is {lengths.dtype}, expected integers")
    if lengths.shape != (batch,):
        raise ValueError(f"key_lengths has shape {list(lengths.shape)}, expected [{batch}]")
    if (
        lengths.is_cpu
        and not _tensors.is_traced(lengths)
        and not all(0 <= n <= keys for n in lengths.tolist())
    ):
        raise ValueError(f"key_lengths is {lengths.tolist()}, expected lengths from 0 to {keys}")
    within = torch.arange(keys, device=key.device) < lengths.to(key.device)[:, None, None, None]
    if mask is None:
        return within, None
    return torch.where(within, mask, -math.inf) if _is_additive(mask) else mask & within, None


def packed_padding(mask: Any, key: Any) -> Any:
    """The flags or biases of all keys of packed sequences, from a mask that broadcasts along the queries."""
    if mask is None or len(key.shape) != 3:
        return None  # The kernels' check names the fault.
    _tensors.require_tensor("attn_mask", mask)
    if not (_tensors.torch_of(mask) or isinstance(mask, np.ndarray)):
        return mask
    _require_padding(mask, (1, 1, 1, 1), key.shape[0])
    return flags(mask, (1, 1, 1, 1), key.shape[0])


def _require_padding(mask: Any, query_shape: Sequence[int], keys: int) -> None:
    reason = why_general(mask, query_shape, keys)
    if reason == MISFIT:
        logits = [*query_shape[:-1], keys]
        raise ValueError(f"attn_mask has shape {list(mask.shape)}, expected one that broadcasts to {logits}")
    if reason is not None:
        raise NotImplementedError(
            f"attn_mask is {reason}, expected [batch, 1, 1, keys]: sdpa passes other masks to PyTorch"
        )
