"""Sharing ComfyUI's one attention override with other nodes. This imports nothing of ComfyUI.

An override is called as `override(attention, q, k, v, heads, …)`. Some change the call and pass it on to
`attention`: those must run first, and we take the place of `attention`. Others compute it themselves, as
Model Attention Backend does: those come after us, and get what we leave.
"""

import dis
from collections.abc import Callable
from functools import partial
from types import FunctionType

import torch

Attention = Callable[..., torch.Tensor]
Override = Callable[..., torch.Tensor]


class Neighbour:
    """Another node's override, and what is known of its kind."""

    def __init__(self, override: Override) -> None:
        self.override = override
        self._computes_all = _ignores_first_argument(override)
        # The kinds of call that it was seen to compute.
        self._computes: set[str] = set()

    def share(
        self, ours: Override, stock: Attention, kind: str, *args: object, **kwargs: object
    ) -> torch.Tensor:
        if not (self._computes_all or kind in self._computes):
            passed_on = []

            def stand_in(*args: object, **kwargs: object) -> torch.Tensor:
                passed_on.append(True)
                return ours(stock, *args, **kwargs)

            result = self.override(stand_in, *args, **kwargs)
            if passed_on:
                return result
            # Its result is dropped, so that the first run draws what later ones do.
            self._computes.add(kind)
        return ours(partial(self.override, stock), *args, **kwargs)


def _ignores_first_argument(override: Override) -> bool:
    """Knowing this in advance saves a call, and under `torch.compile` a second compilation."""
    if not isinstance(override, FunctionType) or override.__code__.co_argcount == 0:
        return False
    name = override.__code__.co_varnames[0]
    # Newer Pythons load two variables with one instruction.
    used = (step.argval for step in dis.get_instructions(override))
    return not any(name in names if isinstance(names, tuple) else name == names for names in used)
