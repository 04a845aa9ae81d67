"""FP8, BF16 and F16 weights that stay compressed on their device, decoded without loss just before use.

`from_pretrained`, `load_into` and `compress_module` do that for a whole PyTorch model, and `CompressedTensor`
for one tensor.

>>> import torch
>>> weight = torch.randn(256, 256).bfloat16()
>>> compressed = CompressedTensor.encode(weight)
>>> compressed.nbytes < 0.75 * weight.nbytes, torch.equal(compressed.decode(), weight)
(True, True)
"""

from ._files import Checkpoint, compress_file, decompress_file
from ._model import compress_module, from_pretrained, load_into, resident_size
from ._tensor import CompressedTensor

__all__ = [
    "Checkpoint",
    "CompressedTensor",
    "compress_file",
    "compress_module",
    "decompress_file",
    "from_pretrained",
    "load_into",
    "resident_size",
]
