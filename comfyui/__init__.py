"""The ComfyUI nodes of dit-kernels."""

from pathlib import Path

from . import wheel

wheel.provide(Path(__file__).parent)

# These import dit_kernels, so they come after it has been found.
# ruff: noqa: E402
from . import files
from .attention import SparseAttention
from .loader import CompressedModelLoader, CompressedTextEncoderLoader
from .saver import CompressedModelSaver, FileCompressor

files.teach_comfyui_our_format()

WEB_DIRECTORY = "web"
# Saved workflows know a node by its key.
_NODES = {
    "DitKernelsAttention": (SparseAttention, "Sparse Attention"),
    "DitKernelsLoader": (CompressedModelLoader, "Load Compressed Diffusion Model"),
    "DitKernelsTextEncoderLoader": (CompressedTextEncoderLoader, "Load Compressed Text Encoder"),
    "DitKernelsSaver": (CompressedModelSaver, "Save Compressed Model"),
    "DitKernelsFileCompressor": (FileCompressor, "Compress Model File"),
}
NODE_CLASS_MAPPINGS = {key: node for key, (node, _title) in _NODES.items()}
NODE_DISPLAY_NAME_MAPPINGS = {key: f"{title} (dit-kernels)" for key, (_node, title) in _NODES.items()}
