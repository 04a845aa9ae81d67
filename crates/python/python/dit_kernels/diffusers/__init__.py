"""Switches the self-attention of a diffusers pipeline or model to one of our methods, and back.

dit_kernels.diffusers.enable(pipe)
video = pipe(prompt).frames[0]
print(dit_kernels.diffusers.report(pipe))
dit_kernels.diffusers.disable(pipe)
"""

from ._api import disable, enable, report, reset

__all__ = ["disable", "enable", "report", "reset"]
