"""Adapters for engines that choose their attention from a registry.

Each has a function `register`, which the engine's process must call before it builds its model. Their calls
go through `dit_kernels.compat`, so they have the settings and the report of `dit_kernels.enable`.
"""

from . import lightx2v, vllm_omni, xdit

__all__ = ["lightx2v", "vllm_omni", "xdit"]
