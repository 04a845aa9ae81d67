"""One call of a switched attention module: which of the attention calls inside it are ours.

`torch.compile` traces this file, so it decides only by shapes, types and flags. The rest is left to `Layer`.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch

from .. import _masks, _operators, _private
from .._intercept import Catcher
from .._switch import Call, Hints, decision
from .._switch.attempt import options_for
from .._switch.core import Result, Stock
from ._models import Tokens
from ._switch import Layer, Ticket
from ._ulysses import Share

# The kernels take up to 256 channels in steps of 8, and an additive outer mask needs one more step.
_MORE_CHANNELS, _MOST_CHANNELS = 8, 256
# So few keys, against several times as many queries, are a prompt's. Nothing is gained on them.
_MOST_PROMPT_KEYS = 1024

Finish = Callable[[torch.Tensor], torch.Tensor]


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


class Visit:
    def __init__(self, layer: Layer, states: Any = None, context: Any = None) -> None:
        self.layer, self.seen, self._taken = layer, False, False
        # The tokens of the module's own states and of its context, if it is given both.
        self._tokens: tuple[int, int] | None = None
        if context is not states and isinstance(states, torch.Tensor) and isinstance(context, torch.Tensor):
            self._tokens = (states.shape[1], context.shape[1]) if states.ndim == context.ndim == 3 else None

    def catcher(self) -> Catcher:
        return _Catcher()

    def why_stock(self, call: Call, *, is_split: bool = False) -> str | None:
        """With `is_split`, the call holds one process's tokens, and its mask is the caller's to check."""
        self.seen = True
        q, k, switch = call.query, call.key, self.layer.switch
        if (
            not (q.is_nested or k.is_nested)
            and q.ndim >= 2
            and k.ndim >= 2
            and self._is_cross(*call.lengths())
        ):
            return "cross-attention"
        if self._taken and (switch.sparsity.method != "auto" or switch.sparsity.keeps_state):
            return "a later call in the same layer"
        if is_split or self._is_outer(call):
            call = call._replace(attn_mask=None)
        if (reason := switch.core.why_stock(call, has_rival=not is_split)) is not None:
            return reason
        self._taken, mask = True, call.attn_mask
        if _operators.is_exporting():
            if mask is not None and _masks.why_general(mask, q.shape, k.shape[-2]) is not None:
                return decision.GENERAL
        elif torch.compiler.is_dynamo_compiling():
            return None
        # Known before the operator, these calls can use the backend that the model was given.
        return self.layer.why_stock(Ticket.read(thread.running.ticket), None if is_split else call.lengths())

    def _is_cross(self, queries: int, keys: int) -> bool:
        if self._tokens is not None and queries == self._tokens[0]:
            return keys != self._tokens[0] + self._tokens[1]
        return keys <= _MOST_PROMPT_KEYS and 2 * keys <= queries

    def stock(self, reason: str, attend: Stock) -> Result:
        return self.layer.switch.core.leave(reason, lambda: _outside_visits(attend))

    def attend(
        self, call: Call, stock: Stock, finish: Finish = lambda out: out, share: Share | None = None
    ) -> torch.Tensor:
        """A call that `why_stock` has passed. `finish` gives our output the layout of that of `stock`."""
        call, unpad = _without_outer_mask(call) if self._is_outer(call) else (call, lambda out: out)
        layer, ticket = self.layer, thread.running.ticket
        if not (_operators.is_exporting() or torch.compiler.is_dynamo_compiling()):
            hints = Hints(finish=lambda out, _: finish(unpad(out)))
            return layer.attend(call, lambda: _outside_visits(stock), hints, ticket, share)
        (q, k, v), mask, sparsity = call.operands(), call.attn_mask, layer.switch.sparsity
        if mask is not None and _masks.why_general(mask, call.query.shape, k.shape[2]) is None:
            mask = _masks.flags(mask, call.query.shape, k.shape[2])
        if _operators.is_exporting():
            # An exported graph must run in other processes, so it holds plain calls of `attention`.
            tokens = Tokens() if ticket is None else ticket.tokens
            hints = Hints(options=sparsity.options(tokens, 0, call.lengths(), share))
            options = options_for(sparsity.settings, call, hints)
            out = sparsity.attend((q, k, v), mask, call.scale, options, tokens, 0, None, share)
        else:
            place = [] if share is None else list(share)
            out = torch.ops.dit_kernels.layer_attention(
                q, k, v, mask, layer.handle, ticket, call.scale, place
            )
        return finish(unpad(out if call.query.ndim == 4 else out.reshape(call.query.shape)))

    def _is_outer(self, call: Call) -> bool:
        mask, q = call.attn_mask, call.query
        return bool(
            mask is not None
            and self.layer.switch.sparsity.model.family.has_outer_mask
            and not self.layer.is_refiner
            and mask.shape[1:] == (1, q.shape[-2], q.shape[-2])
            and q.shape[-1] + _MORE_CHANNELS <= _MOST_CHANNELS
            and not mask.requires_grad
        )

    def leave(self, module: Any, outer: "Visit | None") -> None:
        if outer is not None:
            outer.seen = True
        # One of diffusers' caches may have skipped the module, and then there was no call to count.
        if not self.seen and not _private.has_diffusers_hook(module):
            name = type(getattr(module, "processor", module)).__name__
            _operators.count(self.layer.switch.tally, f"{name}, which computes attention by its own means")


def _outside_visits(stock: Stock) -> Result:
    visit, thread.running.visit = thread.running.visit, None
    try:
        return stock()
    finally:
        thread.running.visit = visit


def _without_outer_mask(call: Call) -> tuple[Call, Finish]:
    """A call that the kernels take, and what makes its output that of the given one."""
    assert call.attn_mask is not None
    diagonal = call.attn_mask[:, 0].diagonal(dim1=1, dim2=2).expand(call.query.shape[0], -1)
    if diagonal.dtype == torch.bool:
        padded = ~diagonal[:, None, :, None]
        return call._replace(attn_mask=diagonal[:, None, None].contiguous()), lambda out: out.masked_fill_(
            padded, 0
        )
    # A product that is added to the logits is one more channel of q and k.
    channels = call.query.shape[3]
    scale = channels**-0.5 if call.scale is None else call.scale
    extra = torch.nn.functional.pad(diagonal.float().sqrt()[:, None, :, None], (0, _MORE_CHANNELS - 1))
    q, k, v = (
        torch.cat([tensor, (extra * factor).to(tensor.dtype).expand(*tensor.shape[:3], -1)], dim=3)
        for tensor, factor in zip(call.operands(), (1 / scale, 1, 0), strict=True)
    )
    return Call(q, k, v, scale=scale, enable_gqa=call.enable_gqa), lambda out: out[..., :channels]


class _Catcher(Catcher):
    """For processors that call PyTorch's function, and not one of diffusers' backends."""

    def caught(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        call = Call(*args, **kwargs)
        if (visit := thread.running.visit) is None:
            return call.by_pytorch()
        reason = visit.why_stock(call)
        return visit.attend(call, call.by_pytorch) if reason is None else visit.stock(reason, call.by_pytorch)
