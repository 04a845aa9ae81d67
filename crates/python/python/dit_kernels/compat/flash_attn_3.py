"""The functions of FlashAttention 3, whose module is `flash_attn_interface`.

With `return_attn_probs` the result is the output and the log-sum-exp. That is [batch, heads, queries], or
[heads, all tokens] for packed sequences, and -inf for a query that has no keys.
"""

import functools
import inspect
from collections.abc import Sequence

import torch
from torch import Tensor

from .._switch import Call, Packing
from .._switch.core import Result
from .._switch.plain import Extras
from ._peer import Function, PeerCall, batch_call, packed_call, peer_function, tokens_first

__all__ = ["flash_attn_func", "flash_attn_qkvpacked_func", "flash_attn_varlen_func"]

_MODULES = ("flash_attn_interface", "flash_attn_3.flash_attn_interface")


def _describe(call: Call, scale: float | None, causal: bool, with_lse: bool, extras: Extras) -> PeerCall:
    def finish(out: Tensor, lse: Tensor | None) -> Result:
        out = tokens_first(out, call.packing is not None)
        return out if lse is None or not with_lse else (out, lse if call.packing is None else lse[0])

    call = call._replace(scale=None if scale is None else float(scale), is_causal=causal, with_lse=with_lse)
    return PeerCall(call, finish, extras)


def _as_installed(described: PeerCall, real: Function) -> PeerCall:
    """Early releases always return the log-sum-exp too, and the engines of their time rely on that."""
    call = described.call
    if not _always_returns_lse(real, call.packing is not None, call.query.device):
        return described
    return _describe(call, call.scale, call.is_causal, True, described.extras)


@torch.compiler.assume_constant_result
def _always_returns_lse(real: Function, is_packed: bool, device: torch.device) -> bool:
    return _probe(real, is_packed, device)


@functools.cache
def _probe(real: Function, is_packed: bool, device: torch.device) -> bool:
    parameters = inspect.signature(real).parameters
    if "return_attn_probs" in parameters:
        return False
    # Among the releases without that argument, only a call can tell.
    x = torch.zeros(1, 1, 1, 64, dtype=torch.bfloat16, device=device)
    if "qkv" in parameters:
        return isinstance(real(torch.stack([x, x, x], 2)), tuple)
    if not is_packed:
        return isinstance(real(x, x, x), tuple)
    limits = torch.arange(2, dtype=torch.int32, device=device)
    lengths = {name: None for name in ("seqused_q", "seqused_k") if name in parameters}
    return isinstance(
        real(x[0], x[0], x[0], limits, limits, max_seqlen_q=1, max_seqlen_k=1, **lengths), tuple
    )


@peer_function(*_MODULES, adapt=_as_installed)
def flash_attn_func(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    softmax_scale: float | None = None,
    causal: bool = False,
    qv: Tensor | None = None,
    q_descale: Tensor | None = None,
    k_descale: Tensor | None = None,
    v_descale: Tensor | None = None,
    window_size: Sequence[int] = (-1, -1),
    attention_chunk: int = 0,
    softcap: float = 0.0,
    num_splits: int = 1,
    pack_gqa: bool | None = None,
    deterministic: bool = False,
    sm_margin: int = 0,
    return_attn_probs: bool = False,
) -> PeerCall:
    """On [batch, tokens, heads, channels] tensors."""
    window, descales = (window_size[0], window_size[1]), (q_descale, k_descale, v_descale)
    extras = Extras(
        window, attention_chunk, softcap, None, None if qv is None else qv.transpose(1, 2), descales
    )
    return _describe(batch_call(q, k, v), softmax_scale, causal, return_attn_probs, extras)


@peer_function(*_MODULES, adapt=_as_installed)
def flash_attn_varlen_func(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    cu_seqlens_q: Tensor,
    cu_seqlens_k: Tensor,
    max_seqlen_q: int,
    max_seqlen_k: int,
    seqused_q: Tensor | None = None,
    seqused_k: Tensor | None = None,
    softmax_scale: float | None = None,
    causal: bool = False,
    qv: Tensor | None = None,
    q_descale: Tensor | None = None,
    k_descale: Tensor | None = None,
    v_descale: Tensor | None = None,
    window_size: Sequence[int] = (-1, -1),
    attention_chunk: int = 0,
    softcap: float = 0.0,
    num_splits: int = 1,
    pack_gqa: bool | None = None,
    deterministic: bool = False,
    sm_margin: int = 0,
    return_attn_probs: bool = False,
) -> PeerCall:
    """On [all tokens, heads, channels] tensors, in which `cu_seqlens` are the limits of the sequences."""
    call = packed_call(q, k, v, Packing(cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k))
    window, descales = (window_size[0], window_size[1]), (q_descale, k_descale, v_descale)
    qv = None if qv is None else qv.transpose(0, 1)[None]
    extras = Extras(window, attention_chunk, softcap, None, qv, descales, seqused_q, seqused_k)
    return _describe(call, softmax_scale, causal, return_attn_probs, extras)


@peer_function(*_MODULES, adapt=_as_installed)
def flash_attn_qkvpacked_func(
    qkv: Tensor,
    softmax_scale: float | None = None,
    causal: bool = False,
    q_descale: Tensor | None = None,
    k_descale: Tensor | None = None,
    v_descale: Tensor | None = None,
    window_size: Sequence[int] = (-1, -1),
    attention_chunk: int = 0,
    softcap: float = 0.0,
    deterministic: bool = False,
    num_heads_q: int | None = None,
    sm_margin: int = 0,
    return_attn_probs: bool = False,
) -> PeerCall:
    """`qkv` is [batch, tokens, 3, heads, channels], or has the heads of q, k and v in turn along one axis."""
    if qkv.ndim == 5 and qkv.shape[2] == 3:
        q, k, v = qkv.unbind(2)
    elif qkv.ndim == 4 and num_heads_q is not None and (qkv.shape[2] - num_heads_q) % 2 == 0:
        key_heads = (qkv.shape[2] - num_heads_q) // 2
        q, k, v = qkv.split([num_heads_q, key_heads, key_heads], 2)
    else:
        expected = "[batch, tokens, 3, heads, channels], or all heads along one axis and num_heads_q"
        raise ValueError(f"qkv has shape {list(qkv.shape)}, expected {expected}")
    window, descales = (window_size[0], window_size[1]), (q_descale, k_descale, v_descale)
    extras = Extras(window, attention_chunk, softcap, descales=descales)
    return _describe(batch_call(q, k, v), softmax_scale, causal, return_attn_probs, extras)
