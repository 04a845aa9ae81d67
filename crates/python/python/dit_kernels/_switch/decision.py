"""Whether a call is ours: whether the kernels can do it, and whether that pays.

`torch.compile` traces this file, so it goes by shapes, types and flags alone. It never goes by a timing, so
that a seed fixes a picture.
"""

import math
from typing import NamedTuple

import torch

from .. import _masks, _private, _tensors
from .._settings import Settings
from .call import Call

GRADIENTS, GENERAL = "gradients", "a mask that differs between queries or heads"
FEW_QUERIES, FEW_KEYS, SHORT = "few queries", "few keys", "a short sequence"

_PLAIN = ("Tensor", "Parameter", "AsyncCollectiveTensor", *_tensors.STAND_INS)
_FLOATS = (torch.float16, torch.bfloat16, torch.float32)
# The limits of planning.
_MOST_CHANNELS, _MOST_HEADS, _MOST_TOKENS = 256, 1 << 24, 1 << 26


class _Least(NamedTuple):
    """The least numbers of tokens at which a device's kernels are no slower than the stock one."""

    queries: int
    keys: int


# Measured by benches/short_calls.py. Packing the keys is paid back only by many queries.
_ON_CPU = _Least(queries=128, keys=0)
# Below these `auto` stays dense in 16 bits, which at best equals the stock kernel, and a kernel takes less
# time than the Python that launches it.
_ON_GPU = _Least(queries=256, keys=2048)


def why_slower(call: Call, settings: Settings) -> str | None:
    """Why the stock kernel would be faster, or None."""
    query, key = call.query, call.key
    if not (_is_plain(query) and _is_plain(key)) or query.is_nested or key.is_nested:
        return None
    if query.ndim < 2 or key.ndim < 2:
        return None
    (queries, keys), least = call.lengths(), _ON_GPU if query.is_cuda else _ON_CPU
    if settings.min_tokens is not None:
        least = _Least(settings.min_tokens, settings.min_tokens)
    if queries < least.queries and queries < keys:
        return FEW_QUERIES
    if queries >= least.queries and keys >= least.keys:
        return None
    # Asked last, so that a graph that was compiled for long sequences serves every method.
    if settings.min_tokens is None and settings.names_an_approximation():
        return None
    return FEW_KEYS if keys < queries and queries >= least.queries else SHORT


def why_unable(call: Call) -> str | None:
    """Why the kernels cannot do this call, or None. The values in its mask are not looked at."""
    query, key, value, mask = call.query, call.key, call.value, call.attn_mask
    if call.is_causal:
        return "causal attention"
    if call.dropout_p:
        return "dropout"
    with_gradients = torch.is_grad_enabled()
    for tensor in (query, key, value) if mask is None else (query, key, value, mask):
        if not _is_plain(tensor):
            return "nested tensors" if getattr(tensor, "is_nested", False) is True else "a tensor subclass"
        if tensor.is_nested or tensor.layout != torch.strided:
            return "nested tensors" if tensor.is_nested else "sparse tensors"
        if with_gradients and tensor.requires_grad:
            return GRADIENTS
    device = query.device
    if not (query.is_cpu or query.is_cuda) or (query.is_cuda and torch.version.hip):
        return "a device other than the CPU and NVIDIA's GPUs"
    if key.device != device or value.device != device or (mask is not None and mask.device != device):
        return "tensors on several devices"
    if not torch.compiler.is_dynamo_compiling():
        if _private.is_transformed():
            return "vmap or forward gradients"
        if query.is_neg() or key.is_neg() or value.is_neg():
            return "lazily negated tensors"
    if call.scale is not None and not (isinstance(call.scale, (int, float)) and -1e30 < call.scale < 1e30):
        return "a scale that is not a finite number"
    return (
        _why_not_these_types(query, key, value)
        or _why_not_these_shapes(query, key, value, call.enable_gqa)
        or (None if mask is None else _why_not_this_mask(mask, query, key))
    )


def _is_plain(tensor: object) -> bool:
    return type(tensor) is torch.Tensor or type(tensor).__name__ in _PLAIN


def _why_not_these_types(query: torch.Tensor, key: torch.Tensor, value: torch.Tensor) -> str | None:
    dtype = query.dtype
    if dtype not in _FLOATS or key.dtype not in _FLOATS or value.dtype not in _FLOATS:
        return "a type other than float32, float16 and bfloat16"
    if torch.is_autocast_enabled("cuda" if query.is_cuda else "cpu"):
        return None
    if key.dtype != dtype or value.dtype != dtype:
        return "mixed types"
    return "float32 on a GPU" if dtype == torch.float32 and query.is_cuda else None


def _why_not_these_shapes(
    query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, enable_gqa: bool
) -> str | None:
    q, k = query.shape, key.shape
    if len(q) < 2 or len(q) != len(k) or k[:-1] != value.shape[:-1] or q[-1] != k[-1]:
        return "shapes that differ"
    if q[-1] != value.shape[-1]:
        return "values of another head size"
    if q[-1] % 8 or q[-1] > _MOST_CHANNELS:
        return "a head size that is not a multiple of 8 up to 256"
    if query.numel() == 0 or key.numel() == 0:
        return "empty tensors"
    if q[:-2] != k[:-2]:
        batch_fits = q[:-3] == k[:-3] or (len(q) == 4 and k[0] == 1)
        heads_fit = q[-3] == k[-3] or k[-3] == 1 or (enable_gqa and q[-3] % k[-3] == 0)
        if not (batch_fits and heads_fit):
            return "shapes that differ"
    if math.prod(q[:-2]) > _MOST_HEADS or max(q[-2], k[-2]) > _MOST_TOKENS:
        return "too many heads or tokens"
    if query.stride(-1) != 1 or key.stride(-1) != 1 or value.stride(-1) != 1:
        return "channels that are not contiguous"
    return None


def _why_not_this_mask(mask: torch.Tensor, query: torch.Tensor, key: torch.Tensor) -> str | None:
    # PyTorch refuses a mask of fewer axes, or of another type.
    types = (torch.bool, torch.float32, query.dtype)
    is_cast = mask.dtype in _FLOATS and torch.is_autocast_enabled("cuda" if query.is_cuda else "cpu")
    if mask.ndim < 2 or not (mask.dtype in types or is_cast):
        return _masks.MISFIT
    reason = _masks.why_general(mask, query.shape, key.shape[-2])
    # A mask that is written out for every query may be padding all the same. Only its values can tell.
    return None if reason == GENERAL and query.ndim == 4 and _fits(mask, query, key) else reason


def _fits(mask: torch.Tensor, query: torch.Tensor, key: torch.Tensor) -> bool:
    logits = (*query.shape[:-1], key.shape[-2])
    return all(mask.shape[axis] in (1, logits[axis]) for axis in range(-mask.ndim, 0))
