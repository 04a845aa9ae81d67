"""What a self-attention layer computes, given the step and the tokens. It holds no state of its own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from .._attention import attention
from .._kernels import RowCache
from .._native import Layer, Routing
from .._settings import Settings
from . import _ulysses
from ._models import Model, Tokens
from ._schedule import Schedule
from ._ulysses import Share

_FOUND_IN_MODEL = ("grid", "key_lengths", "scale")
_TEXT = ("text_before", "text_after")


@dataclass
class Kept:
    """One layer's state in one branch of one request."""

    routing: Routing | None = None
    row_cache: RowCache | None = None
    # What the routing was made for.
    purpose: object = None


class Sparsity:
    def __init__(
        self,
        model: Model,
        method: str,
        schedule: Schedule,
        reuse: str | None,
        row_policy: Mapping[str, Any] | None,
        options: dict[str, Any],
        share_routings: bool = True,
    ) -> None:
        if reuse not in (None, "order", "all", "checked"):
            raise ValueError(f"reuse is {reuse!r}, expected 'order', 'all' or 'checked'")
        if found := [name for name in _FOUND_IN_MODEL if name in options]:
            raise TypeError(f"got {found[0]}, which is taken from the model")
        selection = options.get("select") or method
        if selection == "prism":
            if model.rope_axes is None and options.get("rope_axes") is None:
                raise ValueError(f"prism needs rope_axes, which are not known for a {model.name}")
            options = {"rope": "interleaved", "rope_axes": model.rope_axes, **options}
        self._block_mask = options.pop("block_mask", None)
        if (self._block_mask is None) == (selection == "mask"):
            raise ValueError("the method 'mask' needs a block_mask, and no other has a use for one")
        self._row_policy = {} if row_policy is None and method == "rows" else row_policy
        if self._row_policy is not None:
            if schedule.route_every > 1:
                raise ValueError("rows are chosen afresh at every step, so route_every must be 1")
            RowCache(**self._row_policy)
        head_dim = model.head_dim if model.rope_axes else sum(options.get("rope_axes") or [model.head_dim])
        self.settings = Settings(method, **{**options, "density": schedule.densities[0]})
        layers = [Layer(method, {**self.settings.options, "density": x}) for x in schedule.densities]
        self.needs_grid = any([layer.needs_grid(head_dim) for layer in layers])
        if self.needs_grid and model.family.tokens is None:
            raise ValueError(
                f"this method needs the grid of the tokens, which is not known for a {model.name}: "
                "auto, cluster and pisa need none"
            )
        if self.needs_grid and (found := [name for name in _TEXT if name in options]):
            raise TypeError(
                f"got {found[0]}, which is taken from the model under a method that needs its grid"
            )
        self.settings.validate()
        has_budget = self.settings.has_error_budget()
        if reuse == "checked" and not has_budget:
            raise ValueError(
                "reuse='checked' needs an error budget to check against: use auto with no density"
            )

        self.model, self.method, self.schedule = model, method, schedule
        self._reuse = reuse or ("checked" if has_budget else "all")
        self.keeps_state = schedule.route_every > 1 or self._row_policy is not None
        self.shares_routings = share_routings and has_budget and self._row_policy is None
        self.needs_noise = schedule.dense_noise is not None or self.settings.budgets is not None
        self.needs_step = self.keeps_state or self.needs_noise or schedule.depends_on_step()
        # Auto measures what each token needs, so it can do without knowing the text.
        self.needs_tokens = self.needs_grid or (model.family.text is not None and method != "auto")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # A model that was pickled before there were settings goes on as it was.
        if "settings" not in state:
            options = {**vars(self).pop("_options"), "density": self.schedule.densities[0]}
            self.settings = Settings(self.method, **options)
            self.shares_routings, self.needs_noise = False, self.schedule.dense_noise is not None

    def shares_kept_routings(self) -> bool:
        """Whether what is kept between steps serves all guidance branches."""
        return self.shares_routings and self._reuse == "checked"

    def why_stock(self, tokens: Tokens, queries: int, keys: int) -> str | None:
        """Some layers attend among the text alone, or among other tokens."""
        on_grid = queries == keys and queries in (tokens.visual, tokens.visual + tokens.text)
        if self.needs_grid and not (on_grid and 0 < math.prod(tokens[2:]) <= tokens.visual):
            return "tokens that are not on the model's grid"
        return None

    def options(
        self, tokens: Tokens, stage: int, lengths: tuple[int, int], share: Share | None
    ) -> dict[str, Any]:
        """The keywords of `attention` that the model and the schedule decide."""
        text = self._text(tokens, lengths, share)
        before, after = (0, text) if self.model.family.text == "after" else (text, 0)
        options: dict[str, Any] = {"density": self.schedule.density(stage)}
        if self.needs_grid:
            options["grid"] = tuple(tokens[2:])
            after += tokens.visual - math.prod(tokens[2:])
        return {**options, "text_before": before, "text_after": after}

    def _text(self, tokens: Tokens, lengths: tuple[int, int], share: Share | None) -> int:
        # Ulysses scatters the text, and gathering it costs a copy that auto can do without.
        if share and not self.needs_tokens:
            return 0
        joint = tokens.text + tokens.visual
        return tokens.text if lengths[0] == joint and lengths[1] == joint else 0

    def attend(
        self,
        qkv: tuple[torch.Tensor, ...],
        key_mask: torch.Tensor | None,
        scale: float | None,
        options: dict[str, Any],
        tokens: Tokens,
        stage: int,
        kept: Kept | None,
        share: Share | None,
    ) -> torch.Tensor:
        """On [batch, heads, tokens, head_dim] tensors that hold the whole sequence. Consumes `options`."""
        q, k, v = qkv
        text, text_first = (
            self._text(tokens, (q.shape[2], k.shape[2]), share),
            self.model.family.text != "after",
        )
        if self._block_mask is not None:
            mask = self._block_mask.to(q.device)
            options["block_mask"] = _ulysses.own_heads(mask, share) if share else mask
        if share and self._row_policy is not None and not self._row_policy.get("per_head"):
            raise ValueError("under Ulysses no process sees all heads, so row_policy must set per_head")
        parts = [text, tokens.visual] if text_first else [tokens.visual, text]
        if share and text:
            q, k, v = (_ulysses.to_model_order(tensor, 2, parts, share) for tensor in (q, k, v))
            key_mask = None if key_mask is None else _ulysses.to_model_order(key_mask, 3, parts, share)

        limits = options.get("max_error"), options.get("max_workspace")
        purpose = stage, tokens, q.shape, k.shape, q.dtype, q.device, scale, limits
        if kept is not None:
            pinned = (0, text) if text_first else (tokens.visual, tokens.visual + text)
            options |= self._reusing(kept, purpose, pinned)
        out = attention(q, k, v, key_mask, method=self.method, scale=scale, **options)
        if kept is not None:
            kept.purpose = purpose
        return _ulysses.to_gathered_order(out, 2, parts, share) if share and text else out

    def _reusing(self, kept: Kept, purpose: tuple[Any, ...], text: tuple[int, int]) -> dict[str, Any]:
        made_for, kept.purpose = kept.purpose, None
        if self._row_policy is not None:
            if kept.row_cache is None or not isinstance(made_for, tuple) or made_for[1:] != purpose[1:]:
                kept.row_cache = RowCache(**{"pinned": [text], **self._row_policy})
            return {"row_cache": kept.row_cache}
        kept.routing = kept.routing or Routing()
        if made_for != purpose:
            return {"routing": kept.routing}
        fixed = {"block_mask": None} if self._reuse == "all" else {}
        return {"routing": kept.routing, "reuse": self._reuse, **fixed}
