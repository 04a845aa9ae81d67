"""The pieces of ring attention. The caller moves the shards between devices.

>>> import numpy as np
>>> from dit_kernels import merge
>>> q = np.ones((1, 1, 200, 8), np.float32)
>>> mask = np.tril(np.ones((4, 4), bool))
>>> early, late = q[:, :, :70], q[:, :, 70:]
>>> first = attend_shard(q, early, early, method="mask", block_mask=mask)
>>> second = attend_shard(q, late, late, method="mask", block_mask=mask, key_start=70)
>>> out, lse = merge(*first, *second)
>>> np.allclose(out, 1)
True
"""

from typing import Any, TypeVar

from . import _tensors
from ._attention import attention, merge

__all__ = ["attend_shard"]

Tensor = TypeVar("Tensor")


def attend_shard(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    method: str = "dense",
    block_mask: Any = None,
    block: int = 64,
    query_start: int = 0,
    key_start: int = 0,
    scale: float | None = None,
    max_error: float | None = None,
    density: float | None = None,
) -> tuple[Tensor, Tensor]:
    """The output and log-sum-exp of some queries over one shard of the keys, for `merge` to join.

    `block_mask` covers the whole sequence, in which these queries begin at `query_start` and these keys at
    `key_start`. Shards may be empty, and may begin or end inside a block.

    `auto` holds each shard's own output to `max_error`, or computes it at `density`.
    """
    require_splittable(method, ("dense", "mask", "auto"))
    if method != "mask" or block_mask is None or max_error is not None or density is not None:
        # `attention` refuses an option that the method does not take.
        return attention(
            query,
            key,
            value,
            method=method,
            block_mask=block_mask,
            scale=scale,
            max_error=max_error,
            density=density,
            return_lse=True,
        )
    if min(query_start, key_start) < 0 or block not in (64, 128):
        raise ValueError(
            f"got starts of {query_start} and {key_start} and blocks of {block}, "
            "expected starts of 0 or more and blocks of 64 or 128"
        )
    return _attend_masked(query, key, value, block_mask, block, (query_start, key_start), scale)


def require_splittable(method: str, allowed: tuple[str, ...]) -> None:
    if method not in allowed:
        raise ValueError(
            f"method {method!r} cannot run under ring attention, where no device sees all the keys: "
            f"use {' or '.join(allowed)}, or Ulysses, under which every method works"
        )


def _attend_masked(
    q: Any, k: Any, v: Any, mask: Any, block: int, starts: tuple[int, int], scale: float | None
) -> tuple[Any, Any]:
    for name, tensor in (("q", q), ("k", k), ("v", v), ("block_mask", mask)):
        _tensors.require_tensor(name, tensor)
    if any(len(tensor.shape) != 4 for tensor in (q, k, v)) or k.shape != v.shape:
        shapes = [tuple(tensor.shape) for tensor in (q, k, v)]
        raise ValueError(f"q, k and v have shapes {shapes}, expected [batch, heads, tokens, head_dim]")
    q = _tensors.autocast(q)
    out, lse = _tensors.empty_output(q), _tensors.empty(q, q.shape[:3], float32=True)
    for queries, rows in _aligned_parts(starts[0], q.shape[2], block):
        total = out[:, :, queries], lse[:, :, queries]
        for index, (keys, columns) in enumerate(_aligned_parts(starts[1], k.shape[2], block)):
            part = attention(
                q[:, :, queries],
                k[:, :, keys],
                v[:, :, keys],
                method="mask",
                block_mask=mask[..., rows, columns],
                block=block,
                scale=scale,
                return_lse=True,
                out=None if index else total[0],
                lse=None if index else total[1],
            )
            if index:
                merge(*total, *part, inplace=True)
    return out, lse


def _aligned_parts(start: int, length: int, block: int) -> list[tuple[slice, slice]]:
    """Cuts a shard at the first limit between blocks. Each part is its own tokens, and its blocks."""
    cut = -start % block
    limits = [(0, cut), (cut, length)] if 0 < cut < length else [(0, length)]
    parts = []
    for begin, end in limits:
        first = (start + begin) // block
        parts.append((slice(begin, end), slice(first, first + (end - begin + block - 1) // block)))
    return parts
