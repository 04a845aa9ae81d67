"""The functions of FlashAttention and SageAttention, with their signatures and results, on our kernels.

    from dit_kernels.compat import flash_attn_varlen_func, sageattn

They run with the settings of `dit_kernels.enable`, or else with auto. What the kernels cannot do, or would do
more slowly, goes to the real package if it is installed, and otherwise to PyTorch with the same meaning.

The names here are those of FlashAttention 2. Those of 3, whose arguments differ, are in `flash_attn_3`.
"""

from . import bert_padding, flash_attn_3
from .flash_attn_2 import (
    flash_attn_func,
    flash_attn_kvpacked_func,
    flash_attn_qkvpacked_func,
    flash_attn_varlen_func,
    flash_attn_varlen_kvpacked_func,
    flash_attn_varlen_qkvpacked_func,
)
from .sageattention import (
    sageattn,
    sageattn_qk_int8_pv_fp8_cuda,
    sageattn_qk_int8_pv_fp8_cuda_sm90,
    sageattn_qk_int8_pv_fp16_cuda,
    sageattn_qk_int8_pv_fp16_triton,
    sageattn_varlen,
)

__all__ = [
    "bert_padding",
    "flash_attn_3",
    "flash_attn_func",
    "flash_attn_kvpacked_func",
    "flash_attn_qkvpacked_func",
    "flash_attn_varlen_func",
    "flash_attn_varlen_kvpacked_func",
    "flash_attn_varlen_qkvpacked_func",
    "sageattn",
    "sageattn_qk_int8_pv_fp8_cuda",
    "sageattn_qk_int8_pv_fp8_cuda_sm90",
    "sageattn_qk_int8_pv_fp16_cuda",
    "sageattn_qk_int8_pv_fp16_triton",
    "sageattn_varlen",
]
