"""What a self-attention layer computes, given the step and the tokens. It holds no state of its own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._attention import attention
from .._kernels import RowCache
from .._native import Layer, Routing
from . import _ulysses
from ._models import Model, Tokens
from ._schedule import Schedule
from ._ulysses import Share

_FOUND_IN_MODEL = ("grid", "text_before", "text_after", "key_lengths", "scale")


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
        reuse: str,
        row_policy: Mapping[str, Any] | None,
        options: dict[str, Any],
    ) -> None:
        if reuse not in ("order", "all"):
            raise ValueError(f"reuse is {reuse!r}, expected 'order' or 'all'")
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
        layers = [Layer(method, {**options, "density": density}) for density in schedule.densities]
        self.needs_grid = any([layer.needs_grid(head_dim) for layer in layers])
        if self.needs_grid and model.family.tokens is None:
            raise ValueError(
                f"this method needs the grid of the tokens, which is not known for a {model.name}: "
                "auto, cluster and pisa need none"
            )

        self.model, self.method, self.schedule = model, method, schedule
        self._reuse, self._options = reuse, options
        self.keeps_state = schedule.route_every > 1 or self._row_policy is not None
        self.needs_step = self.keeps_state or schedule.depends_on_step()
        # Auto measures what each token needs, so it is told of no text.
        has_text = model.family.text is not None and method != "auto"
        self.needs_tokens = self.needs_grid or has_text

    def why_stock(self, tokens: Tokens, length: int) -> str | None:
        """For a layer of `length` tokens. Some attend among the text alone, or among other tokens."""
        on_grid = length in (tokens.visual, tokens.visual + tokens.text)
        if self.needs_grid and not (on_grid and 0 < math.prod(tokens[2:]) <= tokens.visual):
            return "tokens that are not on the model's grid"
        return None

    def attend(
        self,
        qkv: tuple[Any, Any, Any],
        key_mask: Any,
        scale: float | None,
        tokens: Tokens,
        stage: int,
        kept: Kept | None,
        share: Share | None,
    ) -> Any:
        """On [batch, heads, tokens, head_dim] tensors that hold the whole sequence."""
        q, k, v = qkv
        is_joint = tokens.text > 0 and q.shape[2] == tokens.text + tokens.visual
        text, text_first = tokens.text if is_joint else 0, self.model.family.text != "after"
        options = {**self._options, "density": self.schedule.density(stage)}
        before, after = (text, 0) if text_first else (0, text)
        if self.needs_grid:
            options["grid"] = tuple(tokens[2:])
            after += tokens.visual - math.prod(tokens[2:])
        options |= {"text_before": before, "text_after": after}
        if self._block_mask is not None:
            mask = self._block_mask.to(q.device)
            options["block_mask"] = _ulysses.own_heads(mask, share) if share else mask
        if share and self._row_policy is not None and not self._row_policy.get("per_head"):
            raise ValueError("under Ulysses no process sees all heads, so row_policy must set per_head")
        parts = [text, tokens.visual] if text_first else [tokens.visual, text]
        if share and text:
            q, k, v = (_ulysses.to_model_order(tensor, 2, parts, share) for tensor in (q, k, v))
            key_mask = None if key_mask is None else _ulysses.to_model_order(key_mask, 3, parts, share)

        purpose = stage, tokens, q.shape, q.dtype, q.device, scale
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
