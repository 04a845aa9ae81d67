"""Our place among diffusers' attention backends. All use of its private names is here.

Every backend gets a wrapper that does nothing outside a switched attention module. So no processor is ever
changed, and calls that stay stock use whichever backend the model was given.
"""

import functools
import importlib
import re
import sys
from collections.abc import Callable
from typing import Any

from .. import _masks, _operators
from .._attention import attention
from ..ring import require_splittable
from ._models import Model
from ._requests import Loops
from ._schedule import Schedule
from ._sparsity import Sparsity
from ._switch import Layer, Switch
from ._ulysses import Share
from ._visit import Call, Visit, thread

_NAME = "dit_kernels"
_DISPATCH = "diffusers.models.attention_dispatch"
_OLDEST = 0, 35

_dispatch: Any = None
_own_layer: Any = None


def _fault() -> str | None:
    version = importlib.import_module("diffusers").__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST:
        return f"diffusers {version} is too old: expected {_OLDEST[0]}.{_OLDEST[1]} or later"
    dispatch = sys.modules.get(_DISPATCH) or importlib.import_module(_DISPATCH)
    registry = getattr(dispatch, "_AttentionBackendRegistry", None)
    if not (
        isinstance(getattr(registry, "_backends", None), dict)
        and hasattr(registry, "register")
        and hasattr(getattr(dispatch, "AttentionBackendName", None), "NATIVE")
        and hasattr(dispatch, "_templated_context_parallel_attention")
        == hasattr(dispatch, "TemplatedUlyssesAttention")
    ):
        return f"diffusers {version} keeps its attention backends in a way that dit_kernels does not know"
    return None


def require_supported() -> None:
    if (fault := _fault()) is not None:
        raise RuntimeError(f"{fault}. dit_kernels.sdpa works with any version")


def offer() -> None:
    """Adds our name to the backends that `set_attention_backend` takes, if diffusers has a place for it."""
    global _dispatch, _own_layer
    if _dispatch is not None or _fault() is not None:
        return
    _own_layer = Layer(Switch(Sparsity(Model(), "auto", Schedule(), "all", None, {}), Loops()), 0)
    _dispatch = sys.modules[_DISPATCH]
    names, registry = _dispatch.AttentionBackendName, _dispatch._AttentionBackendRegistry
    # diffusers takes only members of its enumeration.
    member: Any = str.__new__(names, _NAME)
    member._name_, member._value_ = _NAME.upper(), _NAME
    names._member_map_[member._name_] = names._value2member_map_[_NAME] = member
    type.__setattr__(names, member._name_, member)
    registry.register(member)(_own_backend)
    if isinstance(parallel := getattr(registry, "_supports_context_parallel", None), set):
        parallel.add(_NAME)
    elif isinstance(parallel, dict):
        parallel[member] = True


def own_layer() -> Layer:
    """What stands for every layer that has chosen our backend by name."""
    layer: Layer = _own_layer
    return layer


def is_chosen_by(model: Any) -> bool:
    processors = (getattr(module, "processor", None) for module in model.modules())
    return any(getattr(processor, "_attention_backend", None) == _NAME for processor in processors)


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
        keywords["_parallel_config"] = _parallel_config
    return _take(thread.running.visit or Visit(_own_layer), _dispatch._native_attention, keywords)


def intercept() -> None:
    """Wraps the backends that have no wrapper yet."""
    offer()
    backends = _dispatch._AttentionBackendRegistry._backends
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
    parallel = keywords.get("_parallel_config")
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
        return visit.attend(call).transpose(1, 2)
    return _across_processes(visit, (query, key, value), mask, call.scale, parallel)


def _across_processes(
    visit: Visit, qkv: tuple[Any, ...], mask: Any, scale: float | None, parallel: Any
) -> Any:
    config, switch = parallel.context_parallel_config, visit.layer.switch
    if config.ring_degree > 1:
        # Dense attention is within any of auto's budgets.
        require_splittable(switch.sparsity.method, ("dense", "auto"))
    share = Share(config._ulysses_local_rank, config.ulysses_degree, qkv[0].shape[2])

    def between_collectives(_: object, q: Any, k: Any, v: Any, mask: Any, *_rest: Any, **_more: Any) -> Any:
        q, k, v = (tensor.transpose(1, 2) for tensor in (q, k, v))
        if config.ring_degree == 1:
            return visit.attend(Call(q, k, v, mask, scale=scale), share).transpose(1, 2)
        return tuple(result.transpose(1, 2) for result in attention(q, k, v, scale=scale, return_lse=True))

    if config.ring_degree > 1:
        _operators.count(switch.tally, None)
    return _dispatch._templated_context_parallel_attention(
        *qkv, mask, forward_op=between_collectives, backward_op=None, _parallel_config=parallel
    )
