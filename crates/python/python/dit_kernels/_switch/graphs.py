"""A switch's calls in a graph that PyTorch compiles, exports or traces.

The graph holds an operator, which does `Switch.run` each time that it is executed. What it turns down then
goes to PyTorch's attention, since a graph cannot hold the host's stock kernel as well.
"""

from typing import Any

import torch

from .. import _masks, _operators, _tensors
from .._attention import attention
from .._settings import Settings
from .._tally import owner_of
from . import plain
from .attempt import Hints, Outputs, Result, attend_packed, options_for
from .call import Call, Packing
from .core import Switch


def attend(switch: Switch, call: Call, hints: Hints) -> Result:
    settings, (q, k, v), mask = switch.settings, call.operands(), call.attn_mask
    if mask is not None and _masks.why_general(mask, call.query.shape, k.shape[2]) is None:
        mask = _masks.flags(mask, call.query.shape, k.shape[2])
    # Only a compiled graph is given its handles anew at each run. Any other may outlive their owners.
    is_compiled = torch.compiler.is_dynamo_compiling() and not _operators.is_exporting()
    is_plain = not call.with_lse and call.packing is None
    changes = settings.watches() or settings.budgets is not None
    options, lse = options_for(settings, call, hints), None
    if is_compiled and switch.handle is not None and (changes or not is_plain):
        packing = call.packing or (None, None, 0, 0)
        out, lse = torch.ops.dit_kernels.switch_attention(
            q, k, v, mask, switch.handle, call.scale, call.with_lse, hints.has_rival, *packing
        )
    elif is_plain and options.get("routing") is None:
        tally = switch.tally.handle if is_compiled and switch.tally is not None else None
        if tally is None:
            _operators.count(switch.tally, None)
        keywords = _operators.as_keywords({name: x for name, x in options.items() if x is not None})
        keywords |= {"method": settings.method, "scale": call.scale, "min_tokens": settings.min_tokens}
        out = torch.ops.dit_kernels.sdpa(q, k, v, mask, tally, **keywords)
    else:
        _operators.count(switch.tally, None)
        out, lse = _by_attention(
            call._replace(query=q, key=k, value=v, attn_mask=mask), settings.method, options
        )
    out = out if call.query.ndim == 4 else out.reshape(call.query.shape)
    return out if hints.finish is None else hints.finish(out, lse)


def _by_attention(call: Call, method: str, options: dict[str, Any]) -> Outputs:
    if call.packing is not None:
        return attend_packed(call, method, options)
    tensors = call.query, call.key, call.value, call.attn_mask
    if call.with_lse:
        return attention(*tensors, scale=call.scale, method=method, return_lse=True, **options)
    return attention(*tensors, scale=call.scale, method=method, **options), None


def run_in_operator(switch: Switch, call: Call, hints: Hints) -> torch.Tensor:
    """The body of an operator that takes `Call.operands`, and whose fake kernel is `empty_output`."""
    call = call._replace(enable_gqa=call.query.shape[1] != call.key.shape[1])
    reason = switch.why_stock(call)
    out = (
        switch.run(call, call.by_pytorch, hints) if reason is None else switch.leave(reason, call.by_pytorch)
    )
    return _operators.like_output(call.query, out)


def _sdpa(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    key_mask: torch.Tensor | None = None,
    tally: torch.Tensor | None = None,
    *,
    method: str = "dense",
    scale: float | None = None,
    **keywords: Any,
) -> torch.Tensor:
    settings = Settings(method, **_operators.as_options(keywords))
    switch = Switch(settings, None if tally is None else owner_of(tally))
    return run_in_operator(switch, Call(q, k, v, key_mask, scale=scale), Hints())


def _switch_attention(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    mask: torch.Tensor | None,
    switch: torch.Tensor,
    scale: float | None,
    with_lse: bool,
    has_rival: bool,
    *limits: Any,
) -> tuple[torch.Tensor, torch.Tensor]:
    packing = None if limits[0] is None else Packing(*limits)
    call = Call(q, k, v, mask, scale=scale, enable_gqa=True, packing=packing, with_lse=with_lse)
    hints = Hints(finish=lambda out, lse: (out, lse), has_rival=has_rival)
    out, lse = owner_of(switch).run(call, lambda: plain.attend(call, plain.Extras()), hints)
    return _operators.like_output(q, out), lse.contiguous() if with_lse else _tensors.empty(
        q, (0,), float32=True
    )


def _fake_switch_attention(q: torch.Tensor, *rest: Any) -> tuple[torch.Tensor, torch.Tensor]:
    with_lse = rest[5]
    return _tensors.empty_output(q), _tensors.empty(q, q.shape[:3] if with_lse else (0,), float32=True)


_operators.define(
    "sdpa(Tensor q, Tensor k, Tensor v, Tensor? key_mask=None, Tensor? tally=None, *, "
    f"str method='dense', float? scale=None, {_operators.KEYWORDS}, SymInt? min_tokens=None) -> Tensor",
    _sdpa,
    lambda q, *_, **_keywords: _tensors.empty_output(q),
)
_operators.define(
    "switch_attention(Tensor q, Tensor k, Tensor v, Tensor? mask, Tensor switch, float? scale, "
    "bool with_lse, bool has_rival, Tensor? cu_seqlens_q, Tensor? cu_seqlens_k, SymInt max_seqlen_q, "
    "SymInt max_seqlen_k) -> (Tensor, Tensor)",
    _switch_attention,
    _fake_switch_attention,
    replayable=False,
)
