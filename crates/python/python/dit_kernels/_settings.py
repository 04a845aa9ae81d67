"""The options that every switch takes."""

import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

from . import _native

# PyTorch cannot stand in for a call with one of these: they change what is computed, or where it goes.
BINDING = (
    *("block_mask", "block_causal", "key_lengths", "patch_text", "rows", "row_cache", "row_scores"),
    *("cu_seqlens_q", "cu_seqlens_k", "max_seqlen_q", "max_seqlen_k", "out", "lse", "return_lse", "stream"),
)
# What a call of `attention` takes beside the description of its method.
_PER_CALL = (*BINDING, "routing", "reuse", "jitter", "threads")
# The calls of which `compare=True` measures one.
_COMPARE_EVERY = 8
# A timestep in float32 is a little off the noise level that it was made from.
_LEVEL_SLACK = 1e-6


def choose_method(options: Mapping[str, object], default: str = "auto") -> str:
    """The method when none is named. An error or a density means auto, unless it is for another selection."""
    has_budget = options.get("max_error") is not None or options.get("density") is not None
    return "auto" if has_budget and options.get("select") is None else default


class Settings:
    """A method, the options of `attention` for it, and those of the switch itself."""

    def __init__(
        self,
        method: str,
        *,
        min_tokens: int | None = None,
        compare: bool | int = False,
        save_qkv: str | os.PathLike[str] | None = None,
        save_at: tuple[int, int] = (0, 0),
        **options: Any,
    ) -> None:
        if options.get("return_lse") is False:
            del options["return_lse"]
        self.method, self.min_tokens, self.options = method, min_tokens, options
        self.compare_every = _COMPARE_EVERY if compare is True else compare
        self.save_qkv, self.save_at = save_qkv, save_at
        self.budgets: Mapping[float, float] | None = None
        if isinstance(options.get("max_error"), Mapping):
            self.budgets = dict(options["max_error"])
            # That of a call whose noise level is not known.
            options["max_error"] = min(self.budgets.values(), default=None)

    def validate(self) -> None:
        """Raises for a bad method or option, even if no call is ever ours."""
        for name, count in (("min_tokens", self.min_tokens or 0), ("compare", self.compare_every)):
            if not isinstance(count, int) or count < 0:
                raise ValueError(f"{name} is {count!r}, expected an integer of 0 or more")
        levels = self.budgets
        if levels is not None and not (levels and all(isinstance(x, Real) and 0 <= x <= 1 for x in levels)):
            raise ValueError(f"max_error is {levels!r}, expected budgets for noise levels between 0 and 1")
        if self.save_qkv is not None:
            self._validate_saving(self.save_qkv)
        described = {name: value for name, value in self.options.items() if name not in _PER_CALL}
        head_dim = sum(self.options.get("rope_axes") or [128])
        for change in [{"max_error": budget} for budget in levels.values()] if levels else [{}]:
            _native.Layer(self.method, described | change).needs_grid(head_dim)

    def _validate_saving(self, path: str | os.PathLike[str]) -> None:
        import safetensors  # noqa: F401 (Its absence is better found now than in the middle of a run.)

        if not os.path.isdir(os.path.dirname(os.path.abspath(path))):
            raise ValueError(f"save_qkv is {os.fspath(path)!r}, whose folder does not exist")
        if len(self.save_at) != 2 or not all(isinstance(x, int) and x >= 0 for x in self.save_at):
            raise ValueError(f"save_at is {self.save_at!r}, expected the numbers of a layer and of a step")

    def watches(self) -> bool:
        """Whether some calls are compared or saved, which needs their layer and step."""
        return bool(self.compare_every) or self.save_qkv is not None

    def names_an_approximation(self) -> bool:
        """Whether the user asked for a certain sparsity, and not just for speed."""
        return (
            self.method not in ("auto", "dense")
            or self.options.get("density") is not None
            or self.options.get("select") is not None
            or self.options.get("routing") is not None
        )

    def has_error_budget(self) -> bool:
        return self.method == "auto" and self.options.get("density") is None

    def budget_at(self, noise: float | None) -> float | None:
        """That of the lowest listed level at or above `noise`. Above them all, the highest level's holds."""
        if self.budgets is None or noise is None:
            return self.options.get("max_error")
        above = [level for level in self.budgets if level + _LEVEL_SLACK >= noise]
        return self.budgets[min(above, default=max(self.budgets))]
