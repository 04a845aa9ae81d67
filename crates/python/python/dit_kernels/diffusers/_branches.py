"""Telling the first guidance branch of a step from the others, with no wait for the GPU.

A wrong guess costs time but no accuracy, because a shared routing is checked against each call's inputs.
"""

import weakref
from typing import NamedTuple

import torch

from .. import _private
from .._switch import Guidance
from ._requests import Context

# More calls than this at one step are not guidance branches, and keeping state for each would be a leak.
MOST_BRANCHES = 8


class Inputs(NamedTuple):
    latents: torch.Tensor
    prompt: torch.Tensor


class Branches:
    """One thread's calls of a model at the present step."""

    def __init__(self) -> None:
        self.guidance = Guidance()
        self._contexts: list[Context] = []
        self._latents: tuple[weakref.ref[torch.Tensor], int | None] | None = None
        self._prompts: list[weakref.ref[torch.Tensor]] = []

    def note(self, context: Context, inputs: Inputs | None) -> None:
        if not 0 < len(self._contexts) < MOST_BRANCHES or not self._is_another_branch(context, inputs):
            self.guidance.begin_step()
            self._contexts, self._prompts = [], []
            self._latents = inputs and (weakref.ref(inputs.latents), _private.version_of(inputs.latents))
        self._contexts.append(context)
        if inputs is not None:
            self._prompts.append(weakref.ref(inputs.prompt))

    def _is_another_branch(self, context: Context, inputs: Inputs | None) -> bool:
        if context.name:
            return context.step == self._contexts[0].step and context not in self._contexts
        # Unnamed branches are given the very same latents, with other prompts.
        if inputs is None or self._latents is None or self._latents[0]() is not inputs.latents:
            return False
        is_unchanged = self._latents[1] == _private.version_of(inputs.latents)
        return is_unchanged and not any(prompt() is inputs.prompt for prompt in self._prompts)
