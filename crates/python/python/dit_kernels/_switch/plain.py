"""FlashAttention's meaning of a call, computed by PyTorch, for when neither we nor a real package can do it.

Tensors are [batch, heads, tokens, channels]. Causal masks, windows and ALiBi go by positions that are aligned
to the end: the last query meets the last key. A query that sees no key gets zeros, and a log-sum-exp of -inf.
"""

from typing import NamedTuple

import torch

from .call import Call

# The logits that exist at a time.
_MOST_LOGITS = 1 << 26


class Extras(NamedTuple):
    """What FlashAttention offers beyond a `Call`. The kernels do none of it."""

    # The keys before and after its own position that a query sees. -1 is all of them.
    window: tuple[int, int] = (-1, -1)
    # Queries see only the keys of their own run of so many positions.
    chunk: int = 0
    softcap: float = 0.0
    # [heads] or [batch, heads].
    alibi_slopes: torch.Tensor | None = None
    # Second queries, whose products with the values are added to the logits.
    qv: torch.Tensor | None = None
    # The factors of q, k and v in FP8, each [batch, key heads].
    descales: tuple[torch.Tensor | None, ...] = (None, None, None)
    # How many tokens of each packed sequence count.
    used_queries: torch.Tensor | None = None
    used_keys: torch.Tensor | None = None
    # [sequences, pages]: where each finds its keys, if k and v are [pages, heads, page size, channels].
    pages: torch.Tensor | None = None

    def reason(self) -> str | None:
        """Why the kernels cannot do a call that has these."""
        if self.window[0] >= 0 or self.window[1] >= 0 or self.chunk:
            return "a sliding window"
        if self.softcap or self.alibi_slopes is not None or self.qv is not None:
            return "softcap, ALiBi or qv"
        if any(descale is not None for descale in self.descales):
            return "FP8 inputs"
        if self.used_queries is not None or self.used_keys is not None or self.pages is not None:
            return "paged or partly used sequences"
        return None


def attend(call: Call, extras: Extras) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The output, and the log-sum-exp if the call asks for it. Packed sequences wait for the GPU."""
    if call.packing is None:
        return _attend_batch(call, extras)
    q, k, v = call.query, call.key, call.value
    out = q.new_zeros((1, q.shape[2], q.shape[1], v.shape[3]), dtype=_result_type(q)).transpose(1, 2)
    lse = q.new_full(q.shape[:3], -torch.inf, dtype=torch.float32) if call.with_lse else None
    query_spans = _spans("cu_seqlens_q", call.packing.cu_seqlens_q, q.shape[2], extras.used_queries)
    all_keys = k.shape[2] if extras.pages is None else None
    key_spans = _spans("cu_seqlens_k", call.packing.cu_seqlens_k, all_keys, extras.used_keys)
    if len(query_spans) != len(key_spans):
        raise ValueError(f"got {len(query_spans)} sequences of queries, but {len(key_spans)} of keys")
    for index, (queries, keys) in enumerate(zip(query_spans, key_spans, strict=True)):
        own_k, own_v = (_keys_of(tensor, keys, extras.pages, index) for tensor in (k, v))
        own = call._replace(query=q[:, :, queries], key=own_k, value=own_v, packing=None)
        out[:, :, queries], own_lse = _attend_batch(own, _of_sequence(extras, index, queries))
        if lse is not None:
            lse[:, :, queries] = own_lse
    return out, lse


def _spans(name: str, limits: torch.Tensor, tokens: int | None, used: torch.Tensor | None) -> list[slice]:
    starts = limits.tolist()
    if (
        not starts
        or starts[0] < 0
        or starts != sorted(starts)
        or (tokens is not None and starts[-1] > tokens)
    ):
        raise ValueError(
            f"{name} is {starts}, expected limits that rise from 0 to at most the {tokens} tokens"
        )
    lengths = limits.diff().tolist() if used is None else used.tolist()
    return [slice(start, start + length) for start, length in zip(starts, lengths, strict=False)]


def _keys_of(tensor: torch.Tensor, span: slice, pages: torch.Tensor | None, index: int) -> torch.Tensor:
    if pages is None:
        return tensor[:, :, span]
    length = span.stop - span.start
    own = pages[index, : -(-length // tensor.shape[2])].long()
    return tensor[own].transpose(0, 1).flatten(1, 2)[None, :, :length]


def _of_sequence(extras: Extras, index: int, queries: slice) -> Extras:
    def own(tensor: torch.Tensor | None) -> torch.Tensor | None:
        return tensor if tensor is None or tensor.ndim == 1 else tensor[index : index + 1]

    qv = None if extras.qv is None else extras.qv[:, :, queries]
    return extras._replace(
        alibi_slopes=own(extras.alibi_slopes), qv=qv, descales=tuple(map(own, extras.descales))
    )


def _result_type(q: torch.Tensor) -> torch.dtype:
    return torch.bfloat16 if q.element_size() == 1 else q.dtype


def _descaled(tensor: torch.Tensor, descale: torch.Tensor | None) -> torch.Tensor:
    if descale is None:
        return tensor.to(_result_type(tensor))
    factors = descale.repeat_interleave(tensor.shape[1] // descale.shape[1], 1)[:, :, None, None]
    return (tensor.float() * factors).to(_result_type(tensor))


def _attend_batch(call: Call, extras: Extras) -> tuple[torch.Tensor, torch.Tensor | None]:
    q, k, v = map(_descaled, call[:3], extras.descales)
    (batch, heads, queries, _), keys = q.shape, k.shape[2]
    if k.shape[1] == 0 or heads % k.shape[1]:
        raise ValueError(f"q has {heads} heads, expected a multiple of the {k.shape[1]} heads of k")
    call = call._replace(query=q, key=k, value=v, enable_gqa=heads != k.shape[1])
    if queries == 0 or keys == 0:
        lse = q.new_full(q.shape[:3], -torch.inf, dtype=torch.float32)
        return q.new_zeros(batch, heads, queries, v.shape[3]), lse
    needs_logits = call.with_lse or bool(extras.softcap) or extras.qv is not None
    needs_bias = max(extras.window) >= 0 or bool(extras.chunk) or extras.alibi_slopes is not None
    causal_fits = not call.is_causal or (queries == keys and call.attn_mask is None)
    if not needs_logits and not needs_bias and causal_fits:
        return call.by_pytorch(), None

    outs, lses, step = [], [], max(1, _MOST_LOGITS // max(1, batch * heads * keys))
    for start in range(0, queries, step):
        rows = slice(start, min(start + step, queries))
        bias = _bias(call, extras, rows)
        sees_none = bias.isneginf().all(-1, keepdim=True)
        part = call._replace(query=q[:, :, rows], attn_mask=bias.masked_fill(sees_none, 0), is_causal=False)
        if needs_logits:
            out, lse = _by_logits(part, extras.softcap, None if extras.qv is None else extras.qv[:, :, rows])
            lses.append(lse.masked_fill(sees_none[..., 0], -torch.inf))
        else:
            out = part._replace(attn_mask=bias.masked_fill(sees_none, 0).to(q.dtype)).by_pytorch()
        outs.append(out.masked_fill(sees_none, 0))
    return torch.cat(outs, 2), torch.cat(lses, 2) if lses else None


def _bias(call: Call, extras: Extras, rows: slice) -> torch.Tensor:
    """What is added to the logits of some rows: -inf where a key is hidden."""
    queries, keys, device = call.query.shape[2], call.key.shape[2], call.query.device
    own = torch.arange(rows.start, rows.stop, device=device)[:, None] + (keys - queries)
    other = torch.arange(keys, device=device)
    before, after = extras.window[0], 0 if call.is_causal else extras.window[1]
    hidden = torch.zeros(len(own), keys, dtype=torch.bool, device=device)
    if before >= 0:
        hidden |= other < own - before
    if after >= 0:
        hidden |= other > own + after
    if extras.chunk:
        hidden |= other // extras.chunk != own // extras.chunk
    bias = torch.zeros(hidden.shape, dtype=torch.float32, device=device).masked_fill(hidden, -torch.inf)
    if extras.alibi_slopes is not None:
        bias = bias - extras.alibi_slopes.float().view(-1, call.query.shape[1], 1, 1) * (own - other).abs()
    if (mask := call.attn_mask) is not None:
        mask = mask if mask.ndim < 2 or mask.shape[-2] == 1 else mask[..., rows, :]
        bias = bias.where(mask, -torch.inf) if mask.dtype == torch.bool else bias + mask
    return bias


def _by_logits(call: Call, softcap: float, qv: torch.Tensor | None) -> tuple[torch.Tensor, torch.Tensor]:
    q = call.query
    k, v = (x.float().repeat_interleave(q.shape[1] // x.shape[1], 1) for x in (call.key, call.value))
    logits = q.float() @ k.mT if qv is None else q.float() @ k.mT + qv.float() @ v.mT
    channels = q.shape[3] + (0 if qv is None else qv.shape[3])
    logits = logits * (channels**-0.5 if call.scale is None else call.scale)
    logits = (softcap * (logits / softcap).tanh() if softcap else logits) + call.attn_mask
    weights = torch.nn.functional.dropout(logits.softmax(-1), call.dropout_p)
    return (weights @ v).to(q.dtype), logits.logsumexp(-1)
