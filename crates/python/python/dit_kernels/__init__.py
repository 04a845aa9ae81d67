"""Block-sparse attention and lossless weight decoding for diffusion transformers, on CUDA and the CPU.

>>> import numpy as np
>>> q = np.ones((1, 2, 512, 64), np.float32)
>>> attention(q, q, q, method="pisa", density=0.125).shape
(1, 2, 512, 64)

`sdpa` replaces PyTorch's attention in any model, `dit_kernels.diffusers` switches a pipeline,
`dit_kernels.ring` splits the keys among devices, and `dit_kernels.ecf8` keeps weights compressed.
"""

import importlib
import sys
from types import ModuleType

from . import ecf8, ring
from ._attention import Options, attention, merge
from ._imports import after_import
from ._kernels import RowCache
from ._native import VERSION, Routing, check, clear_cache
from ._sdpa import sdpa, why_stock
from ._tally import Tally

__all__ = [
    "Options",
    "Routing",
    "RowCache",
    "Tally",
    "attention",
    "check",
    "clear_cache",
    "ecf8",
    "merge",
    "ring",
    "sdpa",
    "why_stock",
]
__version__ = VERSION


def __getattr__(name: str) -> ModuleType:
    # It imports PyTorch, which takes seconds and may not be installed.
    if name == "diffusers":
        return importlib.import_module(".diffusers", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _register_operators() -> None:
    # Importing a PyTorch that is too old for them must not fail.
    if hasattr(getattr(sys.modules["torch"], "library", None), "register_fake"):
        importlib.import_module("._operators", __name__)
        importlib.import_module(".ecf8._weight", __name__)


def _register_backend() -> None:
    if f"{__name__}._operators" in sys.modules:
        importlib.import_module(".diffusers._backend", __name__).offer()


# `torch.export.load` needs the operators, and `set_attention_backend` our name, before any call comes here.
after_import("torch", _register_operators)
after_import("diffusers.models.attention_dispatch", _register_backend)
