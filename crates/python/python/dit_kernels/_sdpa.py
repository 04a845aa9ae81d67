"""A `scaled_dot_product_attention` that takes every call. PyTorch is imported on first use."""

from __future__ import annotations

import importlib
import math
import sys
from typing import Any

from . import _masks, _native, _tensors
from ._attention import attention, with_four_axes
from ._tally import Tally

# PyTorch cannot stand in for a call with one of these: they change what is computed, or where it goes.
_BINDING = (
    *("block_mask", "key_lengths", "patch_text", "rows", "row_cache", "row_scores"),
    *("out", "lse", "return_lse", "stream"),
)
# What a call takes beside the description of its method.
_PER_CALL = (*_BINDING, "routing", "reuse", "jitter", "threads")
_PLAIN = ("Tensor", "Parameter", "AsyncCollectiveTensor", *_tensors.STAND_INS)
# The limits of planning.
_MOST_CHANNELS, _MOST_HEADS, _MOST_TOKENS = 256, 1 << 24, 1 << 26


def sdpa(
    query: Any = None,
    key: Any = None,
    value: Any = None,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
    method: str | None = None,
    tally: Tally | None = None,
    **options: Any,
) -> Any:
    """`scaled_dot_product_attention` by our kernels where they can do it, and by PyTorch's elsewhere.

    The keywords are those of `attention`. The method is dense by default, and auto given a `max_error`.
    `tally` counts the calls that were ours, and the reasons for the others.

    Without tensors it returns a context manager. Inside that, this thread's calls of PyTorch's function
    come here with these keywords, and its `report()` counts them.
    """
    torch, _operators = _with_operators()
    if method is None:
        method = "dense" if options.get("max_error") is None else "auto"
    if query is None and key is None and value is None:
        from ._redirect import Redirect

        if attn_mask is not None or dropout_p or is_causal or scale is not None or enable_gqa:
            raise TypeError("got arguments of a call, but no query, key and value")
        if not torch.compiler.is_dynamo_compiling():
            _validate(method, options)
        return Redirect(method, tally, options)

    reason = why_stock(query, key, value, attn_mask, dropout_p, is_causal, enable_gqa=enable_gqa)
    if reason is None and scale is not None and not is_usual_scale(scale):
        reason = "a scale that is not a finite number"
    binding = [name for name, given in options.items() if name in _BINDING and not _is_unset(given)]
    if reason is not None:
        if binding:
            raise NotImplementedError(
                f"the call goes to PyTorch for {reason}, so it cannot take {binding[0]}"
            )
        if (options or method != "dense") and not torch.compiler.is_dynamo_compiling():
            _validate(method, options)
        _operators.count(tally, reason)
        # Its public name may have been assigned this function.
        return torch._C._nn.scaled_dot_product_attention(
            query, key, value, attn_mask, dropout_p, is_causal, scale=scale, enable_gqa=enable_gqa
        )

    traced = _tensors.is_traced(query)
    if binding or (traced and options.get("routing") is not None):
        result = attention(query, key, value, attn_mask, scale=scale, method=method, **options)
        _operators.count(tally, None)
        return result
    q, k, v, key_mask = operands(query, key, value, attn_mask)
    if traced:
        options = {name: option for name, option in options.items() if name not in (*_BINDING, "routing")}
        # Only a compiled graph is given the tally anew at each run. Any other may outlive it.
        is_compiled = torch.compiler.is_dynamo_compiling() and not _operators.is_exporting()
        handle = tally.handle if tally is not None and is_compiled else None
        if handle is None:
            _operators.count(tally, None)
        keywords = _operators.as_keywords(options)
        out = torch.ops.dit_kernels.sdpa(q, k, v, key_mask, handle, method=method, scale=scale, **keywords)
    else:
        options.pop("return_lse", None)
        out = _operators.attend_or_pass_on(q, k, v, key_mask, method, scale, options, tally)
    return out if query.ndim == 4 else out.reshape(query.shape)


def _is_unset(option: object) -> bool:
    return option is None or option is False


def _with_operators() -> tuple[Any, Any]:
    import torch

    # A relative import takes microseconds, even of a module that is loaded.
    name = f"{__package__}._operators"
    return torch, sys.modules.get(name) or importlib.import_module(name)


def _validate(method: str, options: dict[str, Any]) -> None:
    """Raises for a bad method or option, even if no call is ever ours."""
    described = {name: value for name, value in options.items() if name not in _PER_CALL}
    _native.Layer(method, described).needs_grid(sum(options.get("rope_axes") or [128]))


def is_usual_scale(scale: Any) -> bool:
    return isinstance(scale, int | float) and -1e30 < scale < 1e30


def operands(query: Any, key: Any, value: Any, attn_mask: Any) -> tuple[Any, Any, Any, Any]:
    """q, k, v and the flags of the keys as the kernels take them, for a call that `why_stock` has passed."""
    q, k, v = _tensors.autocast(query), _tensors.autocast(key), _tensors.autocast(value)
    if q.ndim != 4:
        q, k, v = with_four_axes(q, k, v)
    elif q.shape[0] != k.shape[0]:
        k, v = _tensors.with_batch(k, q.shape[0]), _tensors.with_batch(v, q.shape[0])
    return q, k, v, None if attn_mask is None else _masks.flags(attn_mask, query.shape, k.shape[2])


def why_stock(
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    enable_gqa: bool = False,
) -> str | None:
    """Why `sdpa` would pass this call to PyTorch, or None. A GPU may still refuse a method that it lacks."""
    import torch

    if is_causal:
        return "causal attention"
    if dropout_p:
        return "dropout"
    with_gradients = torch.is_grad_enabled()
    for tensor in (query, key, value) if attn_mask is None else (query, key, value, attn_mask):
        if type(tensor) is not torch.Tensor and type(tensor).__name__ not in _PLAIN:
            return "nested tensors" if getattr(tensor, "is_nested", False) else "a tensor subclass"
        if tensor.is_nested or tensor.layout != torch.strided:
            return "nested tensors" if tensor.is_nested else "sparse tensors"
        if with_gradients and tensor.requires_grad:
            return "gradients"
    device = query.device
    if not (query.is_cpu or query.is_cuda) or (query.is_cuda and torch.version.hip):
        return "a device other than the CPU and NVIDIA's GPUs"
    if (
        key.device != device
        or value.device != device
        or (attn_mask is not None and attn_mask.device != device)
    ):
        return "tensors on several devices"
    if not torch.compiler.is_dynamo_compiling():
        if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
            return "vmap or forward gradients"
        if query.is_neg() or key.is_neg() or value.is_neg():
            return "lazily negated tensors"
    return (
        _why_not_these_types(torch, query, key, value)
        or _why_not_these_shapes(query, key, value, enable_gqa)
        or (None if attn_mask is None else _why_not_this_mask(attn_mask, query, key))
    )


def _why_not_these_types(torch: Any, query: Any, key: Any, value: Any) -> str | None:
    dtype, floats = query.dtype, (torch.float16, torch.bfloat16, torch.float32)
    if dtype not in floats or key.dtype not in floats or value.dtype not in floats:
        return "a type other than float32, float16 and bfloat16"
    if torch.is_autocast_enabled("cuda" if query.is_cuda else "cpu"):
        return None
    if key.dtype != dtype or value.dtype != dtype:
        return "mixed types"
    return "float32 on a GPU" if dtype == torch.float32 and query.is_cuda else None


def _why_not_these_shapes(query: Any, key: Any, value: Any, enable_gqa: bool) -> str | None:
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


def _why_not_this_mask(mask: Any, query: Any, key: Any) -> str | None:
    # PyTorch refuses a mask of fewer axes.
    return _masks.MISFIT if mask.ndim < 2 else _masks.why_general(mask, query.shape, key.shape[-2])
