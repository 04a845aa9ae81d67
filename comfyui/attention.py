"""The node that patches a model's attention."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dit_kernels
import torch
from comfy.patcher_extension import WrappersMP

OVERRIDE = "optimized_attention_override"
# Those that need no grid of tokens, which ComfyUI does not pass on.
METHODS = ["auto", "cluster", "pisa", "dense"]

Attention = Callable[..., torch.Tensor]


def _fraction(default: float, tooltip: str) -> tuple[str, dict[str, object]]:
    return "FLOAT", {"default": default, "min": 0.0, "max": 1.0, "step": 0.005, "tooltip": tooltip}


class SparseAttention:
    DESCRIPTION = "Computes only the attention that matters, within an error budget."
    CATEGORY = "dit-kernels"
    FUNCTION = "patch"
    RETURN_TYPES = ("MODEL",)

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        return {
            "required": {
                "model": ("MODEL",),
                "max_error": _fraction(
                    0.02, "The error that auto may make in each attention. More is faster."
                ),
            },
            "optional": {
                "method": (
                    METHODS,
                    {"tooltip": "auto keeps to max_error. cluster and pisa keep to a density."},
                ),
                "density": _fraction(
                    0.0, "The share computed exactly, in place of max_error. 0 leaves it unset."
                ),
                "precision": (["default", "full", "int8"], {"tooltip": "By default the method chooses."}),
                "max_noise": _fraction(1.0, "Noisier steps keep ComfyUI's attention. 1 is pure noise."),
                "min_noise": _fraction(
                    0.0, "Cleaner steps keep ComfyUI's attention. 0 is the finished picture."
                ),
            },
        }

    def patch(
        self,
        model: Any,
        max_error: float,
        method: str = "auto",
        density: float = 0.0,
        precision: str = "default",
        max_noise: float = 1.0,
        min_noise: float = 0.0,
    ) -> tuple[Any]:
        if min_noise > max_noise:
            raise ValueError(f"min_noise is {min_noise}, expected at most max_noise, which is {max_noise}")
        options: dict[str, Any] = {"method": method}
        if density > 0 and method != "dense":
            options["density"] = density
        elif method == "auto":
            options["max_error"] = max_error
        if precision != "default":
            options["precision"] = precision
        # This refuses bad settings now, at this node, and not in the sampler.
        dit_kernels.sdpa(**options)

        is_flow = float(model.get_model_object("model_sampling").sigma_max) <= 1
        patch, model = Patch(options, (min_noise, max_noise), is_flow), model.clone()
        transformer_options = model.model_options.setdefault("transformer_options", {})
        transformer_options[OVERRIDE] = Override.after(transformer_options.get(OVERRIDE), patch)
        model.add_wrapper_with_key(WrappersMP.OUTER_SAMPLE, "dit_kernels", patch.log_first_run)
        return (model,)


@dataclass(eq=False)
class Patch:
    """The settings of one node, and what it has taken."""

    options: dict[str, Any]
    noise_range: tuple[float, float]
    # Whether a sigma is a noise level already. Otherwise it is the ratio of noise to signal.
    is_flow: bool
    tally: dit_kernels.Tally = field(default_factory=dit_kernels.Tally)
    passed_on: Counter[str] = field(default_factory=Counter)
    has_logged: bool = False
    # Reading a sigma waits for the GPU, so it is done once for each step.
    last_step: tuple[object, bool] = (None, True)

    def attend(self, stock: Attention, *args: Any, **kwargs: Any) -> torch.Tensor:
        result = self.try_to_attend(*args, **kwargs)
        if isinstance(result, str):
            self.passed_on[result] += 1
            return stock(*args, **kwargs)
        return result

    def try_to_attend(
        self,
        q: torch.Tensor,
        k: torch.Tensor,
        v: torch.Tensor,
        heads: int,
        mask: torch.Tensor | None = None,
        attn_precision: object = None,
        skip_reshape: bool = False,
        skip_output_reshape: bool = False,
        **kwargs: Any,
    ) -> torch.Tensor | str:
        """The result of ComfyUI's `optimized_attention`, or the reason for leaving the call to that."""
        if not self.is_in_range(kwargs.get("transformer_options", {}).get("sigmas")):
            return "a noise level outside the range"
        if not skip_reshape:
            channels = q.shape[-1] // heads
            if any(x.ndim != 3 or x.shape[-1] % channels for x in (k, v)):
                return "shapes that differ"
            q, k, v = (x.unflatten(-1, (-1, channels)).transpose(1, 2) for x in (q, k, v))
        # A prompt has few tokens, and each may matter.
        if q.shape[-2] != k.shape[-2]:
            return "cross-attention"
        if mask is not None and mask.ndim == 3:
            mask = mask.unsqueeze(1)
        call = {"attn_mask": mask, "enable_gqa": kwargs.get("enable_gqa", False)}
        if (reason := dit_kernels.why_stock(q, k, v, **call)) is not None:
            return reason
        out = dit_kernels.sdpa(q, k, v, **call, scale=kwargs.get("scale"), tally=self.tally, **self.options)
        return out if skip_output_reshape else out.transpose(1, 2).flatten(2)

    def is_in_range(self, sigmas: torch.Tensor | None) -> bool:
        if sigmas is None or self.noise_range == (0, 1):
            return True
        seen, is_inside = self.last_step
        if seen is not sigmas:
            sigma = float(sigmas.max())
            level = min(sigma, 1) if self.is_flow else sigma / (1 + sigma)
            is_inside = self.noise_range[0] <= round(level, 6) <= self.noise_range[1]
            self.last_step = sigmas, is_inside
        return is_inside

    def log_first_run(self, sample: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        result = sample(*args, **kwargs)
        if not self.has_logged:
            self.has_logged = True
            report = self.tally.report()
            ours, reasons = report["ours"], self.passed_on + Counter(report["reasons"])
            settings = ", ".join(f"{name} {value}" for name, value in self.options.items())
            line = f"dit-kernels ({settings}) took {ours} of {ours + reasons.total()} attention calls"
            line += "".join(f"; {count} left for {reason}" for reason, count in reasons.most_common())
            if not ours and not reasons:
                line += ": another patch replaces this model's attention, or the model cannot be patched"
            logging.log(logging.INFO if ours else logging.WARNING, line)
        return result


@dataclass(frozen=True)
class Override:
    """Our patches, the latest first, and another pack's override that was there before them.

    That one still sees every call, since it may change the result. We stand in for what it calls.
    """

    patches: tuple[Patch, ...]
    other: Attention | None

    @classmethod
    def after(cls, earlier: Any, patch: Patch) -> "Override":
        return (
            cls((patch, *earlier.patches), earlier.other)
            if isinstance(earlier, cls)
            else cls((patch,), earlier)
        )

    def __call__(self, attention: Attention, *args: Any, **kwargs: Any) -> torch.Tensor:
        for patch in reversed(self.patches):
            attention = partial(patch.attend, attention)
        return attention(*args, **kwargs) if self.other is None else self.other(attention, *args, **kwargs)

    def __deepcopy__(self, memo: object) -> "Override":
        # Every later node copies the model's options, and its calls must still be counted here.
        return self
