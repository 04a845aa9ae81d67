"""Putting our patches on a model, and in charge of its attention for each pass while it is sampled."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from comfy import model_base
from comfy.model_patcher import ModelPatcher
from comfy.patcher_extension import WrapperExecutor, WrappersMP
from dit_kernels._switch import Guidance

from . import calls
from .chain import Attention, Neighbour, Override
from .layout import Layout
from .patch import ModelSampling, Patch

_OVERRIDE, _KEY = "optimized_attention_override", "dit_kernels"
# They join the prompt to the picture in every block, but say so only in some.
_PROMPT_FIRST = (model_base.Flux, model_base.QwenImage)


def install(model: ModelPatcher, patch: Patch) -> None:
    options = model.model_options.setdefault("transformer_options", {})
    earlier = options[_KEY].patches if _KEY in options else ()
    patches = Patches((patch, *earlier), _other(options), model.get_model_object("model_sampling"))
    options[_KEY] = options[_OVERRIDE] = patches
    for kind, wrapper in (
        (WrappersMP.OUTER_SAMPLE, patches.sample),
        (WrappersMP.APPLY_MODEL, patches.apply_model),
    ):
        model.remove_wrappers_with_key(kind, _KEY)
        model.add_wrapper_with_key(kind, _KEY, wrapper)


def _other(options: Mapping[str, Any]) -> Override | None:
    override = options.get(_OVERRIDE)
    return override.other if isinstance(override, Patches) else override


class Patches:
    """Those of all our nodes on one model, the latest first.

    It is also the model's override. A later node may replace that, so each pass puts ours back on top.
    """

    def __init__(self, patches: tuple[Patch, ...], other: Override | None, schedule: ModelSampling) -> None:
        self.patches, self.other, self._schedule = patches, other, schedule
        self._neighbour: Neighbour | None = None
        # While a sampler uses guidance: for each GPU its routings, and the branches that have used them.
        self._guidance: dict[torch.device, tuple[Guidance, set[int]]] | None = None

    def __deepcopy__(self, memo: object) -> "Patches":
        # Every later node copies the model's options, and its calls must still be counted here.
        return self

    def sample(self, executor: WrapperExecutor, *args: object, **kwargs: object) -> object:
        for patch in self.patches:
            patch.begin_run()
        self._guidance = None if math.isclose(getattr(executor.class_obj, "cfg", 1), 1) else {}
        try:
            result = executor(*args, **kwargs)
        finally:
            self._guidance = None
        for patch in self.patches:
            patch.end_run()
        return result

    def apply_model(
        self,
        executor: WrapperExecutor,
        x: torch.Tensor,
        t: torch.Tensor,
        c_concat: torch.Tensor | None = None,
        c_crossattn: torch.Tensor | None = None,
        control: object = None,
        transformer_options: Mapping[str, Any] | None = None,
        **kwargs: object,
    ) -> object:
        model, options = executor.class_obj, transformer_options or {}
        prompt = (
            c_crossattn.shape[1] if isinstance(c_crossattn, torch.Tensor) and c_crossattn.ndim == 3 else 0
        )
        latent = (x.shape[2] if x.ndim == 5 else 1, x.shape[-2], x.shape[-1]) if x.ndim in (4, 5) else None
        branches = options.get("cond_or_uncond") or [0]
        this_pass = calls.Pass(
            self._turns(t, model.model_sampling),
            self._meet(_other(options)),
            Layout(prompt, isinstance(model, _PROMPT_FIRST), latent),
            self._guidance_for(x.device, branches),
        )
        with calls.during(this_pass):
            return executor(
                x, t, c_concat, c_crossattn, control, {**options, _OVERRIDE: calls.attend}, **kwargs
            )

    def __call__(self, stock: Attention, *args: object, **kwargs: Any) -> torch.Tensor:
        if calls.thread.current is None:
            return self._attend_outside_passes(stock, *args, **kwargs)
        # A later node's override has passed on a call that we left to it.
        return stock(*args, **kwargs) if self.other is None else self.other(stock, *args, **kwargs)

    @torch.compiler.disable
    def _attend_outside_passes(self, stock: Attention, *args: object, **kwargs: Any) -> torch.Tensor:
        """For nodes that run a part of the model themselves."""
        turns = self._turns(kwargs.get("transformer_options", {}).get("sigmas"), self._schedule)
        with calls.during(calls.Pass(turns, self._meet(self.other), Layout())):
            return calls.attend(stock, *args, **kwargs)

    def _turns(self, sigmas: torch.Tensor | None, schedule: ModelSampling) -> tuple[calls.Turn, ...]:
        # Reading a sigma waits for the GPU.
        if sigmas is None or all(
            patch.steps.are_all() and patch.early_budget is None for patch in self.patches
        ):
            return tuple(calls.Turn(patch, True, patch.early_budget) for patch in self.patches)
        sigma = float(sigmas.max())
        return tuple(
            calls.Turn(
                patch,
                patch.steps.include(sigma, schedule),
                patch.early_budget if patch.steps.is_early(sigma, schedule) else None,
            )
            for patch in self.patches
        )

    def _meet(self, override: Override | None) -> Neighbour | None:
        if override is None:
            return None
        if self._neighbour is None or self._neighbour.override is not override:
            self._neighbour = Neighbour(override)
        return self._neighbour

    def _guidance_for(self, device: torch.device, branches: list[int]) -> Guidance | None:
        """For branches that ComfyUI runs one after another."""
        if self._guidance is None or len(branches) > 1:
            return None
        guidance, seen = self._guidance.setdefault(device, (Guidance(), set()))
        if branches[0] in seen:
            guidance.begin_step()
            seen.clear()
        seen.add(branches[0])
        return guidance
