"""What every switch shares: the decision to take a call, the fall-back, and the measurements.

A switch replaces the attention of a program that was written for another kernel, the *stock* one. Each of
`enable`, `sdpa`, `compat`, diffusers' and ComfyUI's turns its host's call into a `Call`, and gives that to a
`Switch` with a function that would run the stock kernel.
"""

# Importing PyTorch registers our operators, which imports the modules below. None may be half read then.
import torch  # noqa: F401

from .._settings import Settings
from .call import Call, Packing
from .core import Hints, Switch, warn_of_no_call
from .graphs import run_in_operator
from .guidance import Guidance

__all__ = ["Call", "Guidance", "Hints", "Packing", "Settings", "Switch", "run_in_operator", "warn_of_no_call"]
