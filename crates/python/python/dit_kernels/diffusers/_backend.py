"""Our place among diffusers' attention backends.

Every backend gets a wrapper that does nothing outside a switched attention module. So no processor is ever
changed, and calls that stay stock use whichever backend the model was given.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch

from .. import _masks, _operators, _private
from .._switch import Call, Hints, plain
from .._switch import Switch as Core
from ..ring import require_splittable
from ._models import Model
from ._requests import Loops
from ._schedule import Schedule
from ._sparsity import Sparsity
from ._switch import Layer, Switch, Ticket
from ._ulysses import Share
from ._visit import Visit, thread

_NAME = "dit_kernels"

_own_layer: Any = None


def require_supported() -> None:
    if (fault := _private.diffusers_fault()) is not None:
        raise RuntimeError(f"{fault}. dit_kernels.enable works with any version")


def offer() -> None:
    """Adds our name to the backends that `set_attention_backend` takes, if diffusers has a place for it."""
    global _own_layer
    # Looking for a fault may import the backends, which comes back here.
    if _private.diffusers_fault() is None and _own_layer is None:
        _own_layer = Layer(Switch(Sparsity(Model(), "auto", Schedule(), None, None, {}), Loops()), 0)
        _private.add_backend(_NAME, _own_backend)


def own_layer() -> Layer:
    """What stands for every layer that has chosen our backend by name."""
    layer: Layer = _own_layer
    return layer


def is_chosen_by(model: Any) -> bool:
    return any(_private.backend_of(module) == _NAME for module in model.modules())


def _own_backend(
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
    _parallel_config: Any = None,
) -> Any:
    keywords = {"query": query, "key": key, "value": value, "attn_mask": attn_mask, "dropout_p": dropout_p}
    keywords |= {"is_causal": is_causal, "scale": scale, "enable_gqa": enable_gqa}
    if _parallel_config is not None:
        keywords[_private.PARALLEL_CONFIG] = _parallel_config
    return _take(thread.running.visit or Visit(_own_layer), _private.native_backend(), keywords)


def intercept() -> None:
    """Wraps the backends that have no wrapper yet."""
    offer()
    backends = _private.backends()
    for name, backend in list(backends.items()):
        if name != _NAME and not hasattr(backend, "_dit_kernels_wrapper"):
            backends[name] = _wrapped(backend)


def _wrapped(backend: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(backend)
    def wrapper(*args: Any, **keywords: Any) -> Any:
        visit = thread.running.visit
        return backend(*args, **keywords) if visit is None or args else _take(visit, backend, keywords)

    wrapper._dit_kernels_wrapper = True  # type: ignore[attr-defined]
    return wrapper


def _take(visit: Visit, backend: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    """A backend's call, on [batch, tokens, heads, head_dim] tensors."""
    query, key, value, mask = keywords["query"], keywords["key"], keywords["value"], keywords.get("attn_mask")
    if mask is not None and mask.ndim == 2 and mask.shape == (query.shape[0], key.shape[1]):
        mask = mask[:, None, None]
    call = Call(
        query.transpose(1, 2),
        key.transpose(1, 2),
        value.transpose(1, 2),
        mask,
        keywords.get("dropout_p", 0.0),
        keywords.get("is_causal", False),
        keywords.get("scale"),
        keywords.get("enable_gqa", False),
    )
    parallel = keywords.get(_private.PARALLEL_CONFIG)
    config = None if parallel is None else parallel.context_parallel_config
    reason = visit.why_stock(call, is_split=config is not None)
    if reason is None and keywords.get("return_lse"):
        reason = "a call for the log-sum-exp"
    if reason is None and config is not None and mask is not None:
        shape = (*call.query.shape[:2], mask.shape[-2], query.shape[3])
        under_ring = "a mask under ring attention" if config.ring_degree > 1 else None
        reason = under_ring or _masks.why_general(mask, shape, mask.shape[-1])
    if reason is not None:
        return visit.stock(reason, lambda: backend(**keywords))
    if config is None:
        return visit.attend(call, lambda: backend(**keywords), lambda out: out.transpose(1, 2))
    return _across_processes(visit, (query, key, value), mask, call.scale, parallel)


def _across_processes(
    visit: Visit, qkv: tuple[Any, ...], mask: Any, scale: float | None, parallel: Any
) -> Any:
    config, switch = parallel.context_parallel_config, visit.layer.switch
    if config.ring_degree > 1:
        require_splittable(switch.sparsity.method, ("dense", "auto"))
    share = Share(_private.ulysses_rank(config), config.ulysses_degree, qkv[0].shape[2])

    def between_collectives(_: object, q: Any, k: Any, v: Any, mask: Any, *_rest: Any, **_more: Any) -> Any:
        q, k, v = (tensor.transpose(1, 2) for tensor in (q, k, v))
        call = Call(q, k, v, mask, scale=scale, enable_gqa=q.shape[1] != k.shape[1])
        if config.ring_degree == 1:
            return visit.attend(call, call.by_pytorch, share=share).transpose(1, 2)
        return tuple(result.transpose(1, 2) for result in _attend_shard(switch, call._replace(with_lse=True)))

    if config.ring_degree > 1:
        _operators.count(switch.tally, None)
    return _private.attend_across_processes(qkv, mask, between_collectives, parallel)


def _attend_shard(switch: Switch, call: Call) -> tuple[Any, Any]:
    """One turn of a ring. It is not counted, since the whole ring is one call."""
    ticket = None if torch.compiler.is_compiling() else Ticket.read(thread.running.ticket)
    hints = Hints(noise=ticket and ticket.noise, finish=lambda out, lse: (out, lse), has_rival=False)
    uncounted = Core(switch.sparsity.settings, None)
    outputs: tuple[Any, Any] = uncounted.attend(call, lambda: plain.attend(call, plain.Extras()), hints)
    return outputs
