"""Key-padding masks, from the forms in which callers give them. No mask's values are read on the host."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _tensors


def why_general(mask: Any, query_shape: Sequence[int], keys: int) -> str | None:
    """Why this `attn_mask` is not one flag for each batch item and key, or None if it is."""
    torch = _tensors.torch_of(mask)
    if mask.dtype != (torch.bool if torch else np.bool_):
        return "an additive mask"
    logits = (*query_shape[:-1], keys)
    if mask.ndim > len(logits):
        return "a mask that does not fit"
    strides = mask.stride() if torch else mask.strides
    for axis in range(-mask.ndim, 0):
        if mask.shape[axis] != 1 and mask.shape[axis] != logits[axis]:
            return "a mask that does not fit"
        if axis in (-2, -3) and mask.shape[axis] > 1 and strides[axis] != 0:
            return "a mask that differs between queries or heads"
    return None


def flags(mask: Any, query_shape: Sequence[int], keys: int) -> Any:
    """[batch, keys], from a mask that has passed `why_general`."""
    batch = tuple(query_shape[:-3])
    mask = mask[(None,) * (max(len(query_shape), 3) - mask.ndim)][..., :1, :1, :]
    if _tensors.torch_of(mask):
        return mask.expand(*batch, 1, 1, keys).reshape(math.prod(batch), keys).contiguous()
    return np.ascontiguousarray(np.broadcast_to(mask, (*batch, 1, 1, keys)).reshape(math.prod(batch), keys))


def padding(mask: Any, lengths: Any, query_shape: Sequence[int], key: Any) -> tuple[Any, Any]:
    """The flags of the keys, and the lengths that remain for planning: those that are not in a tensor."""
    if len(key.shape) != 4:
        return None, None  # The kernels' check names the fault.
    batch, keys = key.shape[0], key.shape[2]
    if mask is not None:
        _tensors.require_tensor("attn_mask", mask)
        # Another framework's mask cannot be reshaped, and goes to the kernels as it is.
        if _tensors.torch_of(mask) or isinstance(mask, np.ndarray):
            _require_padding(mask, query_shape, keys)
            mask = flags(mask, query_shape, keys)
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
    within = torch.arange(keys, device=key.device) < lengths.to(key.device)[:, None]
    return within if mask is None else mask & within, None


def _require_padding(mask: Any, query_shape: Sequence[int], keys: int) -> None:
    reason = why_general(mask, query_shape, keys)
    if reason == "a mask that does not fit":
        logits = [*query_shape[:-1], keys]
        raise ValueError(f"attn_mask has shape {list(mask.shape)}, expected one that broadcasts to {logits}")
    if reason is not None:
        raise NotImplementedError(
            f"attn_mask is {reason}, expected bool [batch, 1, 1, keys]: sdpa passes other masks to PyTorch"
        )
