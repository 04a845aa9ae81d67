"""The ComfyUI nodes of dit-kernels."""

from .attention import SparseAttention
from .loader import CompressedModelLoader

NODE_CLASS_MAPPINGS = {"DitKernelsAttention": SparseAttention, "DitKernelsLoader": CompressedModelLoader}
NODE_DISPLAY_NAME_MAPPINGS = {
    "DitKernelsAttention": "Sparse Attention (dit-kernels)",
    "DitKernelsLoader": "Load Compressed Diffusion Model (dit-kernels)",
}
