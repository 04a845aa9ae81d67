"""One call of a switched attention module: which of the attention calls inside it are ours.

`torch.compile` traces this file, so it decides only by shapes, types and flags. The rest is left to `Layer`.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .. import _operators, _sdpa
from .._redirect import Catcher
from ._models import Tokens
from ._switch import Layer, Ticket
from ._ulysses import Share


class _Running:
    """The call of an attention module, and that of the model, which a thread is inside."""

    def __init__(self) -> None:
        self.visit: Visit | None = None
        self.ticket: Any = None


class _Thread(threading.local):
    def __init__(self) -> None:
        # `torch.compile` can read a thread's own attributes, but loses writes to them.
        self.running = _Running()


thread = _Thread()


class Call(NamedTuple):
    """The arguments of `scaled_dot_product_attention`."""

    query: Any
    key: Any
    value: Any
    attn_mask: Any = None
    dropout_p: float = 0.0
    is_causal: bool = False
    scale: float | None = None
    enable_gqa: bool = False


class Visit:
    def __init__(self, layer: Layer, states: Any = None, context: Any = None) -> None:
        self.layer, self.seen, self._taken = layer, False, False
        # Given a context, attention is joint if that is among the queries, and otherwise cross.
        has_context = context is not None and context is not states and isinstance(states, torch.Tensor)
        self._own_tokens = states.shape[1] if has_context and states.ndim == 3 else None

    def catcher(self) -> Catcher:
        return _Catcher()

    def why_stock(self, call: Call, *, is_split: bool = False) -> str | None:
        """With `is_split`, the call holds one process's tokens, and its mask is the caller's to check."""
        self.seen = True
        q, k, v = call.query, call.key, call.value
        mask = None if is_split or self._is_outer(call.attn_mask, q) else call.attn_mask
        if not (q.is_nested or k.is_nested) and q.ndim >= 2 and k.ndim >= 2:
            if q.shape[-2] != k.shape[-2] or (
                self._own_tokens is not None and q.shape[-2] == self._own_tokens
            ):
                return "cross-attention"
        if self._taken:
            return "a later call in the same layer"
        self._taken = True
        reason = _sdpa.why_stock(q, k, v, mask, call.dropout_p, call.is_causal, enable_gqa=call.enable_gqa)
        if reason is None and call.scale is not None and not _sdpa.is_usual_scale(call.scale):
            return "a scale that is not a finite number"
        if reason is None and (_operators.is_exporting() or not torch.compiler.is_dynamo_compiling()):
            # Known before the operator, these calls can use the backend that the model was given.
            return self.layer.why_stock(Ticket.read(thread.running.ticket), None if is_split else q.shape[-2])
        return reason

    def stock(self, reason: str, attend: Callable[[], Any]) -> Any:
        _operators.count(self.layer.switch.tally, reason)
        visit, thread.running.visit = thread.running.visit, None
        try:
            return attend()
        finally:
            thread.running.visit = visit

    def attend(self, call: Call, share: Share | None = None) -> Any:
        """A call that `why_stock` has passed."""
        query, key, value, mask = call.query, call.key, call.value, call.attn_mask
        if not self._is_outer(mask, query):
            out = self._attend(*_sdpa.operands(query, key, value, mask), call.scale, share)
            return out if query.ndim == 4 else out.reshape(query.shape)
        q, k, v, _ = _sdpa.operands(query, key, value, None)
        diagonal = mask[:, 0].diagonal(dim1=1, dim2=2).expand(q.shape[0], -1)
        if mask.dtype == torch.bool:
            out = self._attend(q, k, v, diagonal[:, None, None].contiguous(), call.scale, share)
            return out.masked_fill(~diagonal[:, None, :, None], 0)
        # A product that is added to the logits is one more channel of q and k.
        channels = q.shape[3]
        scale = channels**-0.5 if call.scale is None else call.scale
        extra = torch.nn.functional.pad(diagonal.float().sqrt()[:, None, :, None], (0, 7))
        widened = [
            torch.cat([tensor, (extra * factor).to(tensor.dtype).expand(*tensor.shape[:3], 8)], dim=3)
            for tensor, factor in ((q, 1 / scale), (k, 1), (v, 0))
        ]
        return self._attend(widened[0], widened[1], widened[2], None, scale, share)[..., :channels]

    def _is_outer(self, mask: Any, q: Any) -> bool:
        return bool(
            mask is not None
            and self.layer.switch.sparsity.model.family.has_outer_mask
            and mask.shape[1:] == (1, q.shape[-2], q.shape[-2])
            and q.shape[-1] <= 248
            and not mask.requires_grad
        )

    def _attend(self, q: Any, k: Any, v: Any, key_mask: Any, scale: float | None, share: Share | None) -> Any:
        layer, ticket = self.layer, thread.running.ticket
        if _operators.is_exporting():
            # An exported graph must run in other processes, so it holds plain calls of `attention`.
            tokens = Tokens() if ticket is None else ticket.tokens
            return layer.switch.sparsity.attend((q, k, v), key_mask, scale, tokens, 0, None, share)
        if torch.compiler.is_dynamo_compiling():
            place = [] if share is None else list(share)
            return torch.ops.dit_kernels.layer_attention(
                q, k, v, key_mask, layer.handle, ticket, scale, place
            )
        return layer.attend(q, k, v, key_mask, scale, ticket, share)

    def leave(self, module: Any, outer: "Visit | None") -> None:
        if outer is not None:
            outer.seen = True
        # One of diffusers' caches may have skipped the module, and then there was no call to count.
        if not self.seen and not hasattr(module, "_diffusers_hook"):
            name = type(getattr(module, "processor", module)).__name__
            _operators.count(self.layer.switch.tally, f"{name}, which computes attention by its own means")


class _Catcher(Catcher):
    """For processors that call PyTorch's function, and not one of diffusers' backends."""

    def caught(self, *args: Any, **kwargs: Any) -> Any:
        def stock() -> Any:
            return torch._C._nn.scaled_dot_product_attention(*args, **kwargs)

        if (visit := thread.running.visit) is None:
            return stock()
        call = Call(*args, **kwargs)
        reason = visit.why_stock(call)
        return visit.attend(call) if reason is None else visit.stock(reason, stock)
