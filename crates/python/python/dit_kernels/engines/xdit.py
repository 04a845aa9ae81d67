"""For xDiT, whose backends are a closed list. `register()` puts us in the place of one of them."""

import importlib
from collections.abc import Callable, Mapping
from functools import partial

from torch import Tensor

from .._switch import Call
from ..compat._peer import PeerCall, run, switch_in_force

__all__ = ["register"]

Backend = Callable[..., tuple[Tensor, Tensor | None]]


def _attend(
    stock: Backend,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    dropout_p: float,
    is_causal: bool,
    attention_kwargs: Mapping[str, object] | None = None,
) -> tuple[Tensor, Tensor | None]:
    """On [batch, heads, tokens, channels] tensors. A ring needs the log-sum-exp."""
    given = attention_kwargs or {}
    mask = given.get("attn_mask")
    call = Call(query, key, value, mask, dropout_p or 0.0, bool(is_causal), enable_gqa=True, with_lse=True)
    why_stock = "keys that are listed by index" if mask is None and "indices_k" in given else None
    described = PeerCall(call, lambda out, lse: (out, lse), why_stock=why_stock)
    keywords = {"dropout_p": dropout_p, "is_causal": is_causal, "attention_kwargs": attention_kwargs}
    outputs: tuple[Tensor, Tensor | None]
    outputs = run(switch_in_force(), described, lambda: stock(query, key, value, **keywords))
    return outputs


def register(backend: str = "SDPA_FLASH") -> None:
    """Choose the same backend in xDiT. It still gets the calls that are not ours."""
    module = importlib.import_module("xfuser.core.distributed.attention_backend")
    if backend not in (members := module.AttentionBackendType.__members__):
        raise ValueError(f"backend is {backend!r}, expected one of {', '.join(members)}")
    stock = module.ATTENTION_FUNCTION_REGISTRY[members[backend]]
    if getattr(stock, "func", None) is not _attend:
        module.register_attention_function(members[backend])(partial(_attend, stock))
