"""The functions of FlashAttention 2.8.

With `return_attn_probs` the result is the output, the log-sum-exp, and an empty tensor. The log-sum-exp is
[batch, heads, queries], or [heads, all tokens] for packed sequences, and +inf for a query that has no keys.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._switch import Packing
from .._switch.core import Result
from .._switch.plain import Extras
from ._peer import PeerCall, batch_call, checked, packed_call, peer_function, tokens_first

__all__ = [
    "_flash_attn_forward",
    "flash_attn_func",
    "flash_attn_kvpacked_func",
    "flash_attn_qkvpacked_func",
    "flash_attn_varlen_func",
    "flash_attn_varlen_kvpacked_func",
    "flash_attn_varlen_qkvpacked_func",
]

Window = Sequence[int]
_MODULES = ("flash_attn.flash_attn_interface", "flash_attn")


class _Options(NamedTuple):
    dropout_p: float
    scale: float | None
    causal: bool
    window: Window
    softcap: float
    alibi_slopes: Tensor | None
    with_lse: bool

    def describe(
        self, q: Tensor, k: Tensor, v: Tensor, packing: Packing | None = None, pages: Tensor | None = None
    ) -> PeerCall:
        def finish(out: Tensor, lse: Tensor | None) -> Result:
            out = tokens_first(out, packing is not None)
            if lse is None or not self.with_lse:
                return out
            lse = lse.masked_fill(lse.isneginf(), torch.inf)
            return out, lse if packing is None else lse[0], out.new_empty(0)

        scale = None if self.scale is None else float(self.scale)
        fields = {
            "dropout_p": self.dropout_p,
            "is_causal": self.causal,
            "scale": scale,
            "with_lse": self.with_lse,
        }
        if packing is None:
            call = batch_call(q, k, v, **fields)
        elif pages is None:
            call = packed_call(q, k, v, packing, **fields)
        else:
            call = batch_call(q[None], k, v, packing=checked(packing, q.device), **fields)
        window = self.window[0], self.window[1]
        return PeerCall(call, finish, Extras(window, 0, self.softcap, self.alibi_slopes, pages=pages))


def _unpacked(name: str, tensor: Tensor, parts: int) -> tuple[Tensor, ...]:
    if tensor.ndim < 3 or tensor.shape[-3] != parts:
        raise ValueError(f"{name} has shape {list(tensor.shape)}, expected [..., {parts}, heads, channels]")
    return tuple(tensor.unbind(-3))


@peer_function(*_MODULES)
def flash_attn_func(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    dropout_p: float = 0.0,
    softmax_scale: float | None = None,
    causal: bool = False,
    window_size: Window = (-1, -1),
    softcap: float = 0.0,
    alibi_slopes: Tensor | None = None,
    deterministic: bool = False,
    return_attn_probs: bool = False,
) -> PeerCall:
    """On [batch, tokens, heads, channels] tensors."""
    options = _Options(
        dropout_p, softmax_scale, causal, window_size, softcap, alibi_slopes, return_attn_probs
    )
    return options.describe(q, k, v)


@peer_function(*_MODULES)
def flash_attn_kvpacked_func(
    q: Tensor,
    kv: Tensor,
    dropout_p: float = 0.0,
    softmax_scale: float | None = None,
    causal: bool = False,
    window_size: Window = (-1, -1),
    softcap: float = 0.0,
    alibi_slopes: Tensor | None = None,
    deterministic: bool = False,
    return_attn_probs: bool = False,
) -> PeerCall:
    """`kv` is [batch, tokens, 2, heads, channels]."""
    options = _Options(
        dropout_p, softmax_scale, causal, window_size, softcap, alibi_slopes, return_attn_probs
    )
    k, v = _unpacked("kv", kv, 2)
    return options.describe(q, k, v)


@peer_function(*_MODULES)
def flash_attn_qkvpacked_func(
    qkv: Tensor,
    dropout_p: float = 0.0,
    softmax_scale: float | None = None,
    causal: bool = False,
    window_size: Window = (-1, -1),
    softcap: float = 0.0,
    alibi_slopes: Tensor | None = None,
    deterministic: bool = False,
    return_attn_probs: bool = False,
) -> PeerCall:
    """`qkv` is [batch, tokens, 3, heads, channels]."""
    options = _Options(
        dropout_p, softmax_scale, causal, window_size, softcap, alibi_slopes, return_attn_probs
    )
    return options.describe(*_unpacked("qkv", qkv, 3))


@peer_function(*_MODULES)
def flash_attn_varlen_func(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    cu_seqlens_q: Tensor,
    cu_seqlens_k: Tensor,
    max_seqlen_q: int,
    max_seqlen_k: int,
    dropout_p: float = 0.0,
    softmax_scale: float | None = None,
    causal: bool = False,
    window_size: Window = (-1, -1),
    softcap: float = 0.0,
    alibi_slopes: Tensor | None = None,
    deterministic: bool = False,
    return_attn_probs: bool = False,
    block_table: Tensor | None = None,
) -> PeerCall:
    """On [all tokens, heads, channels] tensors, in which `cu_seqlens` are the limits of the sequences."""
    options = _Options(
        dropout_p, softmax_scale, causal, window_size, softcap, alibi_slopes, return_attn_probs
    )
    packing = Packing(cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k)
    return options.describe(q, k, v, packing, block_table)


@peer_function(*_MODULES)
def flash_attn_varlen_kvpacked_func(
    q: Tensor,
    kv: Tensor,
    cu_seqlens_q: Tensor,
    cu_seqlens_k: Tensor,
    max_seqlen_q: int,
    max_seqlen_k: int,
    dropout_p: float = 0.0,
    softmax_scale: float | None = None,
    causal: bool = False,
    window_size: Window = (-1, -1),
    softcap: float = 0.0,
    alibi_slopes: Tensor | None = None,
    deterministic: bool = False,
    return_attn_probs: bool = False,
) -> PeerCall:
    """`kv` is [all tokens, 2, heads, channels]."""
    options = _Options(
        dropout_p, softmax_scale, causal, window_size, softcap, alibi_slopes, return_attn_probs
    )
    packing = Packing(cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k)
    k, v = _unpacked("kv", kv, 2)
    return options.describe(q, k, v, packing)


@peer_function(*_MODULES)
def flash_attn_varlen_qkvpacked_func(
    qkv: Tensor,
    cu_seqlens: Tensor,
    max_seqlen: int,
    dropout_p: float = 0.0,
    softmax_scale: float | None = None,
    causal: bool = False,
    window_size: Window = (-1, -1),
    softcap: float = 0.0,
    alibi_slopes: Tensor | None = None,
    deterministic: bool = False,
    return_attn_probs: bool = False,
) -> PeerCall:
    """`qkv` is [all tokens, 3, heads, channels]."""
    options = _Options(
        dropout_p, softmax_scale, causal, window_size, softcap, alibi_slopes, return_attn_probs
    )
    q, k, v = _unpacked("qkv", qkv, 3)
    return options.describe(q, k, v, Packing(cu_seqlens, cu_seqlens, max_seqlen, max_seqlen))


@peer_function(*_MODULES)
def _flash_attn_forward(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    dropout_p: float,
    softmax_scale: float,
    causal: bool,
    window_size_left: int,
    window_size_right: int,
    softcap: float,
    alibi_slopes: Tensor | None,
    return_softmax: bool,
) -> PeerCall:
    """What ring attention calls. A fourth result follows the three: the state of dropout's generator."""
    window = window_size_left, window_size_right
    described = _Options(dropout_p, softmax_scale, causal, window, softcap, alibi_slopes, True).describe(
        q, k, v
    )

    def finish(out: Tensor, lse: Tensor | None) -> Result:
        return *described.finish(out, lse), out.new_zeros(2, dtype=torch.int64)

    # A ring calls this with gradients switched off, from the forward pass of a function that has them.
    is_training = q.requires_grad or k.requires_grad or v.requires_grad
    return described._replace(finish=finish, why_stock="gradients" if is_training else None)
