"""For LightX2V. After `register()`, a configuration may name "dit_kernels" as a type of attention."""

import importlib
from typing import Any

from torch import Tensor

from ..compat import flash_attn_func, flash_attn_varlen_func

__all__ = ["register"]


class _Attention:
    """Tensors are [tokens, heads, channels] or have a batch in front. Outputs are [all tokens, the rest]."""

    def __init__(self) -> None:
        self.config: dict[str, object] = {}

    def apply(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        cu_seqlens_q: Tensor | None = None,
        cu_seqlens_kv: Tensor | None = None,
        max_seqlen_q: int | None = None,
        max_seqlen_kv: int | None = None,
        **more: Any,
    ) -> Tensor:
        options = {"softmax_scale": more.get("softmax_scale"), "causal": more.get("causal", False)}
        # The engine's own backends read the limits only of a batch, so it does not keep others right.
        if q.ndim == 3 or len(q) == 1 or cu_seqlens_q is None or cu_seqlens_kv is None:
            return flash_attn_func(*_with_batch(q, k, v), **options).flatten(0, 1).flatten(1)
        lengths = max_seqlen_q or q.shape[1], max_seqlen_kv or k.shape[1]
        q, k, v = (tensor.flatten(0, 1) for tensor in (q, k, v))
        return flash_attn_varlen_func(q, k, v, cu_seqlens_q, cu_seqlens_kv, *lengths, **options).flatten(1)

    def apply_with_lse(
        self, q: Tensor, k: Tensor, v: Tensor, softmax_scale: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """For ring attention. The log-sum-exp is [all tokens, heads]."""
        q, k, v = _with_batch(q, k, v)
        out, lse, _ = flash_attn_func(q, k, v, softmax_scale=softmax_scale, return_attn_probs=True)
        return out.flatten(0, 1).flatten(1), lse.transpose(1, 2).flatten(0, 1)


def _with_batch(q: Tensor, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return (q[None], k[None], v[None]) if q.ndim == 3 else (q, k, v)


def register(name: str = "dit_kernels") -> None:
    """Adds a type of attention, or replaces the one of that name."""
    template = importlib.import_module("lightx2v.common.ops.attn.template").AttnWeightTemplate
    registry = importlib.import_module("lightx2v.utils.registry_factory").ATTN_WEIGHT_REGISTER
    registry[name] = type(template)("DitKernelsWeight", (_Attention, template), {})
