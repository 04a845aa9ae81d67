"""The node that patches a model's attention."""

from typing import Any

from comfy.model_patcher import ModelPatcher
from dit_kernels._switch import Settings

from . import sampling
from .patch import Patch, Steps

Input = tuple[object, dict[str, object]]

METHODS = ["auto", "cluster", "pisa", "dense", "dfsattn"]


def _fraction(default: float, tooltip: str, *, advanced: bool = False) -> Input:
    limits = {"min": 0.0, "max": 1.0, "step": 0.005, "round": 0.0001}
    return "FLOAT", {"default": default, **limits, "tooltip": tooltip, "advanced": advanced}


# A saved workflow holds its values by position, so new inputs go at the end.
_OPTIONAL: dict[str, Input] = {
    "method": (METHODS, {"tooltip": "auto keeps to max_error. The others keep to a density."}),
    "density": _fraction(0.0, "The share computed exactly, in place of max_error. 0 leaves it unset."),
    "precision": (
        ["default", "full", "int8"],
        {"tooltip": "By default the method chooses.", "advanced": True},
    ),
    "max_noise": _fraction(1.0, "Noisier steps keep their attention. 1 is pure noise.", advanced=True),
    "min_noise": _fraction(
        0.0, "Cleaner steps keep their attention. 0 is the finished picture.", advanced=True
    ),
    "start_percent": _fraction(0.0, "Steps before this share of the sampling keep their attention."),
    "end_percent": _fraction(1.0, "Steps after this share of the sampling keep their attention."),
    "early_percent": _fraction(0.2, "Steps before this share of the sampling use early_max_error."),
    "early_max_error": _fraction(0.0, "The budget of the early steps. 0 gives them max_error too."),
    "measure": (
        "BOOLEAN",
        {
            "default": False,
            "tooltip": "Also runs the replaced attention on some calls, to show error and speed-up.",
        },
    ),
    "use_layout": (
        "BOOLEAN",
        {
            "default": True,
            "tooltip": "Keeps the prompt's tokens exact, and uses the grid of the others.",
            "advanced": True,
        },
    ),
}


class SparseAttention:
    DESCRIPTION = (
        "Computes only the attention that matters, within an error budget, and shows what it gained."
    )
    CATEGORY = "dit-kernels"
    FUNCTION = "patch"
    RETURN_TYPES = ("MODEL",)

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, object]:
        budget = _fraction(0.02, "The error that auto may make in each attention. More is faster.")
        return {
            "required": {"model": ("MODEL",), "max_error": budget},
            "optional": _OPTIONAL,
            "hidden": {"node_id": "UNIQUE_ID"},
        }

    def patch(
        self,
        model: ModelPatcher,
        max_error: float,
        method: str = "auto",
        density: float = 0.0,
        precision: str = "default",
        max_noise: float = 1.0,
        min_noise: float = 0.0,
        start_percent: float = 0.0,
        end_percent: float = 1.0,
        early_percent: float = 0.2,
        early_max_error: float = 0.0,
        measure: bool = False,
        use_layout: bool = True,
        node_id: str | None = None,
    ) -> tuple[ModelPatcher]:
        options: dict[str, Any] = {}
        if density > 0 and method != "dense":
            options["density"] = density
        elif method == "auto":
            options["max_error"] = max_error
        if precision != "default":
            options["precision"] = precision
        # Bad settings are refused now, at this node, and not in the sampler.
        settings = Settings(method, compare=bool(measure), **options)
        settings.validate()
        if method == "dfsattn" and not use_layout:
            raise ValueError("dfsattn needs the grid of the tokens, so use_layout must be on")
        early_budget = None
        if early_max_error and settings.has_error_budget():
            early_budget = early_max_error
            Settings(method, **{**options, "max_error": early_budget}).validate()
        steps = Steps(min_noise, max_noise, start_percent, end_percent, early_percent)

        model = model.clone()
        sampling.install(model, Patch(settings, steps, early_budget, use_layout, node_id))
        return (model,)
