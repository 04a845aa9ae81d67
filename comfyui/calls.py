"""One call of ComfyUI's `optimized_attention`, brought to a switch.

TorchCompileModel drops every guard on `transformer_options`, so a graph would keep whatever it first found
there. All that can change therefore reaches this file through `thread`, on which guards stay. What changes
often, such as a budget, is read only by the operator, when the graph runs.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from dit_kernels import _tensors
from dit_kernels._switch import Call, Guidance, Hints, run_in_operator

from .chain import Attention, Neighbour
from .layout import Layout
from .patch import Patch


@dataclass(frozen=True)
class Turn:
    """One node's part in a pass."""

    patch: Patch
    is_in_range: bool
    # In place of the node's `max_error`.
    budget: float | None


@dataclass
class Pass:
    """One evaluation of the model."""

    turns: tuple[Turn, ...]
    neighbour: Neighbour | None
    layout: Layout
    guidance: Guidance | None = None
    # The calls that were ours so far, which numbers the layers.
    taken: int = 0


class _Thread(threading.local):
    """ComfyUI gives each GPU a thread."""

    def __init__(self) -> None:
        self.current: Pass | None = None


thread = _Thread()


@contextmanager
def during(this_pass: Pass) -> Iterator[None]:
    outer, thread.current = thread.current, this_pass
    # A graph that was compiled without our node has no guard that we could fail, and would skip us. But every
    # graph is guarded on this flag, which does nothing without gradients.
    caches = torch.is_autocast_cache_enabled()
    torch.set_autocast_cache_enabled(False)
    try:
        yield
    finally:
        thread.current = outer
        torch.set_autocast_cache_enabled(caches)


def attend(stock: Attention, q: torch.Tensor, k: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
    """The override."""
    this_pass, ours = thread.current, partial(_offer, 0)
    if this_pass is None:
        return stock(q, k, *args, **kwargs)
    if this_pass.neighbour is None:
        return ours(stock, q, k, *args, **kwargs)
    has_mask = (args[2] if len(args) > 2 else kwargs.get("mask")) is not None
    kind = "masked" if has_mask else "self" if q.shape == k.shape else "cross"
    return this_pass.neighbour.share(ours, stock, kind, q, k, *args, **kwargs)


def _offer(number: int, stock: Attention, *args: Any, **kwargs: Any) -> torch.Tensor:
    """Offers a call to one node. What that leaves goes to the node before it, and at last to `stock`."""
    this_pass = thread.current
    if this_pass is None or number == len(this_pass.turns):
        return stock(*args, **kwargs)
    turn, rest = this_pass.turns[number], partial(_offer, number + 1, stock, *args, **kwargs)
    switch = turn.patch.switch
    if not turn.is_in_range:
        return switch.leave("a step outside the range", rest)
    if kwargs.get("low_precision_attention", True) is False:
        return switch.leave("the model's demand for full precision", rest)
    if (read := _read(*args, **kwargs)) is None:
        return switch.leave("shapes that differ", rest)
    call, joins_heads = read
    queries, keys = call.lengths()
    if this_pass.layout.is_cross_attention(queries, keys):
        return switch.leave("cross-attention", rest)
    text, grid = 0, None
    if turn.patch.uses_layout and queries == keys:
        text, grid = this_pass.layout.of_call(queries, kwargs.get("transformer_options") or {})
    if switch.settings.method == "dfsattn" and grid is None:
        return switch.leave("tokens whose grid is not known", rest)
    if (reason := switch.why_stock(call)) is not None:
        return switch.leave(reason, rest)
    # A graph's operator could not measure against the attention that we replace.
    if not torch.compiler.is_dynamo_compiling() or switch.settings.watches():
        return _run(number, call, text, list(grid or ()), joins_heads, rest)
    out = _run_in_graph(*call.operands(), call.attn_mask, call.scale, number, text, list(grid or ()))
    return _join(out) if joins_heads else out


def _read(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    heads: int,
    mask: torch.Tensor | None = None,
    attn_precision: object = None,
    skip_reshape: bool = False,
    skip_output_reshape: bool = False,
    **kwargs: Any,
) -> tuple[Call, bool] | None:
    """The call with heads as an axis, and whether its result has them joined to the channels."""
    if any(x.ndim != (4 if skip_reshape else 3) for x in (q, k, v)):
        return None
    if not skip_reshape:
        channels = q.shape[-1] // heads
        if channels == 0 or any(x.shape[-1] % channels for x in (q, k, v)):
            return None
        q, k, v = (x.unflatten(-1, (-1, channels)).transpose(1, 2) for x in (q, k, v))
    if mask is not None and mask.ndim in (2, 3):
        mask = mask[None, None] if mask.ndim == 2 else mask[:, None]
    call = Call(q, k, v, mask, scale=kwargs.get("scale"), enable_gqa=kwargs.get("enable_gqa", False))
    return call, not skip_output_reshape


def _join(out: torch.Tensor) -> torch.Tensor:
    return out.transpose(1, 2).flatten(2)


def _hints(this_pass: Pass, turn: Turn, text: int, grid: list[int]) -> Hints:
    method, options = turn.patch.switch.settings.method, dict[str, object]()
    if turn.budget is not None:
        options["max_error"] = turn.budget
    if text and method != "dense":
        options["text_before"] = text
    if grid and method in ("pisa", "dfsattn"):
        options |= {"grid": grid, "order": "hilbert"}
    layer, this_pass.taken = this_pass.taken, this_pass.taken + 1
    guidance = None if this_pass.guidance is None else (this_pass.guidance, layer)
    return Hints(layer=layer, options=options, guidance=guidance)


@torch.compiler.disable
def _run(
    number: int, call: Call, text: int, grid: list[int], joins_heads: bool, rest: Attention
) -> torch.Tensor:
    this_pass = thread.current
    assert this_pass is not None
    turn = this_pass.turns[number]
    hints = _hints(this_pass, turn, text, grid)._replace(
        finish=lambda out, _: _join(out) if joins_heads else out
    )
    return turn.patch.switch.run(call, rest, hints)


# A CUDA graph must not replay the operator, which decides anew at each step.
_TAGS = {"tags": [torch.Tag.cudagraph_unsafe]} if hasattr(torch.Tag, "cudagraph_unsafe") else {}


@torch.library.custom_op("dit_kernels_comfyui::attention", mutates_args=(), **_TAGS)
def _run_in_graph(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    mask: torch.Tensor | None,
    scale: float | None,
    number: int,
    text: int,
    grid: list[int],
) -> torch.Tensor:
    this_pass = thread.current
    assert this_pass is not None
    turn = this_pass.turns[number]
    return run_in_operator(
        turn.patch.switch, Call(q, k, v, mask, scale=scale), _hints(this_pass, turn, text, grid)
    )


_run_in_graph.register_fake(lambda q, *_: _tensors.empty_output(q))
