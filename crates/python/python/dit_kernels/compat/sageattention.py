"""The functions of SageAttention 2.2. The switch's settings choose the precision, and not these names."""

from torch import Tensor

from .._switch import Packing
from .._switch.core import Result
from ._peer import PeerCall, batch_call, packed_call, peer_function, require_axes, tokens_first

__all__ = [
    "sageattn",
    "sageattn_qk_int8_pv_fp8_cuda",
    "sageattn_qk_int8_pv_fp8_cuda_sm90",
    "sageattn_qk_int8_pv_fp16_cuda",
    "sageattn_qk_int8_pv_fp16_triton",
    "sageattn_varlen",
]

_MODULES = ("sageattention",)


def _describe(
    qkv: tuple[Tensor, ...], layout: str, is_causal: bool, scale: float | None, with_lse: bool, mask: object
) -> PeerCall:
    def finish(out: Tensor, lse: Tensor | None) -> Result:
        out = out.contiguous() if layout == "HND" else tokens_first(out, False)
        return (out, lse) if with_lse else out

    if layout not in ("HND", "NHD"):
        raise ValueError(f"tensor_layout is {layout!r}, expected 'HND' or 'NHD'")
    if layout == "HND":
        require_axes(4, "[batch, heads, tokens, channels]", *qkv)
    q, k, v = qkv if layout == "NHD" else (tensor.transpose(1, 2) for tensor in qkv)
    scale = None if scale is None else float(scale)
    call = batch_call(q, k, v, attn_mask=mask, is_causal=is_causal, scale=scale, with_lse=with_lse)
    return PeerCall(call, finish)


@peer_function(*_MODULES)
def sageattn(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    tensor_layout: str = "HND",
    is_causal: bool = False,
    sm_scale: float | None = None,
    return_lse: bool = False,
    **kwargs: object,
) -> PeerCall:
    """On [batch, heads, tokens, channels] tensors, or with the tokens before the heads for "NHD".

    With `return_lse` the log-sum-exp follows the output, as [batch, heads, queries]. An `attn_mask` among
    the further keywords is honoured, which SageAttention's own function does not do.
    """
    return _describe((q, k, v), tensor_layout, is_causal, sm_scale, return_lse, kwargs.get("attn_mask"))


@peer_function(*_MODULES)
def sageattn_varlen(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    cu_seqlens_q: Tensor,
    cu_seqlens_k: Tensor,
    max_seqlen_q: int,
    max_seqlen_k: int,
    is_causal: bool = False,
    sm_scale: float | None = None,
    smooth_k: bool = True,
    **kwargs: object,
) -> PeerCall:
    """On [all tokens, heads, channels] tensors, in which `cu_seqlens` are the limits of the sequences."""
    packing = Packing(cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k)
    scale = None if sm_scale is None else float(sm_scale)
    call = packed_call(q, k, v, packing, is_causal=is_causal, scale=scale)
    return PeerCall(call, lambda out, _: tokens_first(out, True))


@peer_function(*_MODULES)
def sageattn_qk_int8_pv_fp16_triton(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    tensor_layout: str = "HND",
    quantization_backend: str = "triton",
    is_causal: bool = False,
    attn_mask: Tensor | None = None,
    sm_scale: float | None = None,
    smooth_k: bool = True,
    return_lse: bool = False,
    **kwargs: object,
) -> PeerCall:
    """As `sageattn`."""
    return _describe((q, k, v), tensor_layout, is_causal, sm_scale, return_lse, attn_mask)


@peer_function(*_MODULES)
def sageattn_qk_int8_pv_fp16_cuda(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    tensor_layout: str = "HND",
    is_causal: bool = False,
    qk_quant_gran: str = "per_thread",
    sm_scale: float | None = None,
    pv_accum_dtype: str = "fp32",
    smooth_k: bool = True,
    smooth_v: bool = False,
    return_lse: bool = False,
    **kwargs: object,
) -> PeerCall:
    """As `sageattn`."""
    return _describe((q, k, v), tensor_layout, is_causal, sm_scale, return_lse, None)


@peer_function(*_MODULES)
def sageattn_qk_int8_pv_fp8_cuda(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    tensor_layout: str = "HND",
    is_causal: bool = False,
    qk_quant_gran: str = "per_thread",
    sm_scale: float | None = None,
    pv_accum_dtype: str = "fp32+fp16",
    smooth_k: bool = True,
    smooth_v: bool = False,
    return_lse: bool = False,
    **kwargs: object,
) -> PeerCall:
    """As `sageattn`."""
    return _describe((q, k, v), tensor_layout, is_causal, sm_scale, return_lse, None)


@peer_function(*_MODULES)
def sageattn_qk_int8_pv_fp8_cuda_sm90(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    tensor_layout: str = "HND",
    is_causal: bool = False,
    qk_quant_gran: str = "per_thread",
    sm_scale: float | None = None,
    pv_accum_dtype: str = "fp32+fp32",
    smooth_k: bool = True,
    return_lse: bool = False,
    **kwargs: object,
) -> PeerCall:
    """As `sageattn`."""
    return _describe((q, k, v), tensor_layout, is_causal, sm_scale, return_lse, None)
