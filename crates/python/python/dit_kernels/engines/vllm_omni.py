"""For vllm-omni, whose backends are a closed list. `register()` puts us in the place of one of them."""

import functools
import importlib
from typing import Any

from torch import Tensor

from .._switch import Call
from ..compat._peer import PeerCall, run, switch_in_force

__all__ = ["register"]

_BACKENDS = "vllm_omni.diffusion.attention.backends"


@functools.cache
def _backend() -> type:
    """Its backend for PyTorch's attention, which still gets the calls that are not ours."""
    stock: Any = importlib.import_module(f"{_BACKENDS}.sdpa")

    class Impl(stock.SDPAImpl):  # type: ignore[misc]
        def forward(self, query: Tensor, key: Tensor, value: Tensor, attn_metadata: object = None) -> Tensor:
            """On [batch, tokens, heads, channels] tensors."""
            mask = getattr(attn_metadata, "attn_mask", None)
            if mask is not None and mask.shape == key.shape[:2]:
                mask = (mask if mask.is_floating_point() else mask.bool())[:, None, None]
            q, k, v = (tensor.transpose(1, 2) for tensor in (query, key, value))
            call = Call(q, k, v, mask, 0.0, self.causal, self.softmax_scale, enable_gqa=True)
            by_stock = functools.partial(super().forward, query, key, value, attn_metadata)
            return run(switch_in_force(), PeerCall(call, lambda out, _: out.transpose(1, 2)), by_stock)

    class Backend(stock.SDPABackend):  # type: ignore[misc]
        @staticmethod
        def get_impl_cls() -> type:
            return Impl

    return Backend


def __getattr__(name: str) -> type:
    # The engine finds a backend by its path.
    if name == "Backend":
        return _backend()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def register(backend: str = "TORCH_SDPA") -> None:
    """Choose the same backend in vllm-omni, and call this in every worker."""
    registry = importlib.import_module(f"{_BACKENDS}.registry")
    registry.register_diffusion_backend(
        registry.DiffusionAttentionBackendEnum[backend], f"{__name__}.Backend"
    )
