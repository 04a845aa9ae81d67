"""Block-sparse attention and lossless weight decoding for diffusion transformers, on CUDA and the CPU.

>>> import numpy as np
>>> q = np.ones((1, 2, 512, 64), np.float32)
>>> attention(q, q, q, max_error=0.02).shape
(1, 2, 512, 64)

`enable` switches all attention in a process, `sdpa` that of one thread, and `dit_kernels.diffusers` that of
a pipeline. `dit_kernels.compat` has the functions of FlashAttention and SageAttention, `dit_kernels.ring`
splits the keys among devices, and `dit_kernels.ecf8` keeps weights compressed.
"""

import importlib
import sys
from types import ModuleType

from . import ecf8, ring
from ._attention import Options, attention, merge
from ._imports import after_import
from ._kernels import RowCache
from ._native import VERSION, Routing, check, clear_cache
from ._process import enable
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
    "enable",
    "merge",
    "ring",
    "sdpa",
    "why_stock",
]
__version__ = VERSION


def __getattr__(name: str) -> ModuleType:
    # They import PyTorch, which takes seconds and may not be installed.
    if name in ("compat", "diffusers", "engines"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _register_operators() -> None:
    # Importing a PyTorch that is too old for them must not fail.
    if hasattr(getattr(sys.modules["torch"], "library", None), "register_fake"):
        importlib.import_module("._switch.graphs", __name__)
        importlib.import_module(".ecf8._weight", __name__)


def _register_backend() -> None:
    if f"{__name__}._operators" in sys.modules:
        importlib.import_module(".diffusers._backend", __name__).offer()


# `torch.export.load` needs the operators, and `set_attention_backend` our name, before any call comes here.
after_import("torch", _register_operators)
after_import("diffusers.models.attention_dispatch", _register_backend)
