"""Attention on any framework's tensors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, overload

from . import _kernels, _masks, _native, _tensors
from ._kernels import RowCache
from ._settings import choose_method

if TYPE_CHECKING:
    from typing_extensions import Unpack

Tensor = TypeVar("Tensor")


class Options(TypedDict, total=False):
    """The keywords of `attention`. None is the default. One that the method has no use for is an error.

    precision         Of the products: by default full, or auto's choice.
    max_error         Auto's relative L1 error against dense attention: by default 0.02.
    density           The fraction of blocks kept: by default 0.2 for dfsattn, and otherwise 0.125.
    kept_blocks       In place of a density.
    order             given, hilbert or cluster.
    permutation       In place of an order, over the tokens that are not text.
    select            all, mask, mean, covariance, hierarchical, error, prism, tile or npa.
    tail              none, zeroth, hybrid or tilted.
    block             64 or 128 tokens.
    tail_group        Keys per centroid of the tail.
    sub_block         Tokens per sub-block of hierarchical scores.
    top_p             Prism's mass.
    rope              Prism's pairing of channels: half or interleaved.
    rope_axes         The channels of each rotary axis.
    window            NPA's height and width.
    jitter            How far NPA's patches move up and left.
    patch_text        NPA's text queries and keys, for one patch after another.
    reference_frames  A tile mask's: how many, or which.

    grid              Frames, height and width of the tokens that are not text.
    text_before, text_after
                      Text tokens at the start, which are exact in both directions.
    key_lengths       The keys of each batch item, as a list or a tensor. The rest are padding.
    cu_seqlens_q, cu_seqlens_k
                      int32 [segments + 1]: the limits of packed sequences, on the tensors' device.
    max_seqlen_q, max_seqlen_k
                      The most queries of one segment. It saves memory where there are many.
    block_causal      A query sees its own and earlier runs of so many tokens, aligned at the end.
    block_mask        bool [query blocks, key blocks], alone or after [batch or 1, heads or 1].

    rows              The rows of `out` to recompute: indices or flags, alone or after [batch or 1, heads or
                      1].
    row_cache         Chooses the rows and holds the output, in place of `rows` and `out`.
    row_scores        float32, shaped like flags: what the cache goes by, in place of drift.
    routing           Keeps the order and the selection, and says what auto chose.
    reuse             How much of the routing is used again.

    out               Where the output is written. Needed for tensors that are neither PyTorch's nor NumPy's.
    lse               Where the log-sum-exp is written: float32 [batch, heads, queries].
    max_workspace     The most bytes of scratch memory, kept to by taking heads in groups.
    threads           On the CPU: by default as many as PyTorch uses, or else one for each core.
    stream            The CUDA stream of tensors that are not PyTorch's.
    """

    precision: Literal["full", "int8"] | None
    max_error: float | None
    density: float | None
    kept_blocks: int | None
    order: str | None
    permutation: Sequence[int] | None
    select: str | None
    tail: str | None
    block: int | None
    tail_group: int | None
    sub_block: int | None
    top_p: float | None
    rope: str | None
    rope_axes: Sequence[int] | None
    window: Sequence[int] | None
    jitter: Sequence[int] | None
    patch_text: tuple[Any, Any] | None
    reference_frames: int | Sequence[int] | None

    grid: Sequence[int] | None
    text_before: int | None
    text_after: int | None
    key_lengths: Any
    cu_seqlens_q: Any
    cu_seqlens_k: Any
    max_seqlen_q: int | None
    max_seqlen_k: int | None
    block_causal: int | None
    block_mask: Any

    rows: Any
    row_cache: RowCache | None
    row_scores: Any
    routing: _native.Routing | None
    reuse: Literal["nothing", "order", "all", "checked"] | None

    out: Any
    lse: Any
    max_workspace: int | None
    threads: int | None
    stream: int | None


@overload
def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
    method: str | None = None,
    return_lse: Literal[False] = False,
    **options: Unpack[Options],
) -> Tensor: ...
@overload
def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
    method: str | None = None,
    return_lse: Literal[True],
    **options: Unpack[Options],
) -> tuple[Tensor, Tensor]: ...
def attention(
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
    method: str | None = None,
    return_lse: bool = False,
    **options: Any,
) -> Any:
    """As `scaled_dot_product_attention`, on [..., heads, tokens, head_dim] tensors, which are read in place.

    `method` is auto, dense, mask, dfsattn, pisa, prism, npa, tile, rows or cluster. By default it is dense,
    or auto given a `max_error` or a `density`. `help(Options)` lists the other keywords. `attn_mask` is bool
    or additive, and may differ only between batch items and between keys. Key heads may be grouped, whatever
    `enable_gqa` says. With `return_lse`, each query's natural log-sum-exp follows the output, as float32.

    With `cu_seqlens_q` and `cu_seqlens_k`, the tensors are packed as FlashAttention has them: [all tokens,
    heads, head_dim], and the log-sum-exp is [heads, all tokens].
    """
    if dropout_p or is_causal:
        raise NotImplementedError("dropout_p and is_causal are not supported: sdpa passes them to PyTorch")
    method = choose_method(options, "dense") if method is None else method
    _tensors.require_tensor("q", query)
    _tensors.require_tensor("k", key)
    _tensors.require_tensor("v", value)
    shape = query.shape
    q, k, v = _tensors.autocast(query), _tensors.autocast(key), _tensors.autocast(value)
    is_packed = options.get("cu_seqlens_q") is not None or options.get("cu_seqlens_k") is not None
    is_reshaped = len(shape) != 4 and not is_packed
    if is_reshaped:
        q, k, v = with_four_axes(q, k, v)
    if shape[0] != 1 and not is_packed:
        k, v = _tensors.with_batch(k, q.shape[0]), _tensors.with_batch(v, q.shape[0])
    key_mask = None
    if is_packed:
        key_mask = _masks.packed_padding(attn_mask, k)
    elif attn_mask is not None or "key_lengths" in options:
        key_mask, options["key_lengths"] = _masks.padding(attn_mask, options.get("key_lengths"), shape, k)
    if _tensors.is_traced(q):
        from . import _operators

        out, lse = _operators.attend(q, k, v, key_mask, method, scale, return_lse, options)
    else:
        out, lse = _kernels.attend(q, k, v, key_mask, method, scale, return_lse, options)
    if is_reshaped:
        out, lse = out.reshape(shape), lse.reshape(shape[:-1]) if return_lse else None
    return (out, lse) if return_lse else out


def with_four_axes(*qkv: Any) -> list[Any]:
    shapes = [tuple(tensor.shape) for tensor in qkv]
    if any(len(shape) < 2 or shape[:-3] != shapes[0][:-3] for shape in shapes):
        raise ValueError(f"q, k and v have shapes {shapes}, expected [..., heads, tokens, head_dim] alike")
    return [
        tensor.reshape(math.prod(shape[:-3]), *(1, *shape)[-3:])
        for tensor, shape in zip(qkv, shapes, strict=True)
    ]


def merge(
    out: Tensor,
    lse: Tensor,
    other_out: Tensor,
    other_lse: Tensor,
    *,
    inplace: bool = False,
    stream: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Joins results over disjoint keys, as if one call had seen them all. Either may have had no keys.

    Each pair is what `attention` returns with `return_lse`. With `inplace`, the first pair is overwritten.
    """
    tensors: dict[str, Any] = {"out": out, "lse": lse, "other_out": other_out, "other_lse": other_lse}
    for name, tensor in tensors.items():
        _tensors.require_tensor(name, tensor)
    if _tensors.is_traced(out) and stream is None:
        from . import _operators

        merged = _operators.merge(out, lse, other_out, other_lse)
        return (tensors["out"].copy_(merged[0]), tensors["lse"].copy_(merged[1])) if inplace else merged
    if not inplace:
        out, lse = _tensors.copy(out), _tensors.copy(lse)
    _kernels.merge_into(out, lse, other_out, other_lse, stream)
    return out, lse
