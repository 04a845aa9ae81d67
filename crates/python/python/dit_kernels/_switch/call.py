"""One call of attention, in the form that every switch brings its host's calls into."""

from typing import NamedTuple

import torch

from .. import _private, _tensors
from .._attention import with_four_axes

# PyTorch's attention has had `enable_gqa` since 2.5.
_PYTORCH_GROUPS_HEADS = torch.__version__ >= (2, 5)


class Packing(NamedTuple):
    """The limits of sequences that lie one after another along the token axis of a batch of one."""

    cu_seqlens_q: torch.Tensor
    cu_seqlens_k: torch.Tensor
    max_seqlen_q: int
    max_seqlen_k: int


class Call(NamedTuple):
    """The arguments of `scaled_dot_product_attention`, and then two that only its rivals have."""

    query: torch.Tensor
    key: torch.Tensor
    value: torch.Tensor
    attn_mask: torch.Tensor | None = None
    dropout_p: float = 0.0
    is_causal: bool = False
    scale: float | None = None
    enable_gqa: bool = False
    packing: Packing | None = None
    # Whether the result is a pair: the output, and each query's log-sum-exp.
    with_lse: bool = False

    def lengths(self) -> tuple[int, int]:
        """The queries and the keys of the longest sequence."""
        if self.packing is not None:
            return self.packing.max_seqlen_q, self.packing.max_seqlen_k
        return self.query.shape[-2], self.key.shape[-2]

    def operands(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """q, k and v as the kernels take them, for a call that `why_stock` has passed."""
        q, k, v = _tensors.autocast(self.query), _tensors.autocast(self.key), _tensors.autocast(self.value)
        if q.ndim != 4:
            q, k, v = with_four_axes(q, k, v)
        elif q.shape[0] != k.shape[0]:
            k, v = _tensors.with_batch(k, q.shape[0]), _tensors.with_batch(v, q.shape[0])
        return q, k, v

    def by_pytorch(self) -> torch.Tensor:
        """PyTorch's result, for a call that has no packing and needs no log-sum-exp."""
        q, k, v, mask, dropout_p, is_causal, scale, enable_gqa, _, _ = self
        attend = _private.pytorch_attention()
        if enable_gqa and _PYTORCH_GROUPS_HEADS:
            return attend(q, k, v, mask, dropout_p, is_causal, scale=scale, enable_gqa=True)
        if enable_gqa and q.shape[-3] != k.shape[-3]:
            k, v = (tensor.repeat_interleave(q.shape[-3] // k.shape[-3], -3) for tensor in (k, v))
        return attend(q, k, v, mask, dropout_p, is_causal, scale=scale)
