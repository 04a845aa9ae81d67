"""Our kernels' attempt at a call that a switch has taken."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import torch

from .. import _first_use, _kernels, _masks
from .._attention import attention
from .._settings import Settings
from .call import Call
from .guidance import Guidance, Purpose
from .squares import Square

# An output, or a tuple that starts with one, in the form that the host expects.
Result = Any
Outputs = tuple[torch.Tensor, torch.Tensor | None]

OUT_OF_MEMORY = (MemoryError, torch.cuda.OutOfMemoryError)
# The bounds on the workspace with which a call is tried again after it has run out of memory.
_SMALLER_WORKSPACES = (512 << 20, 128 << 20, 32 << 20)
_TEXT = ("text_before", "text_after")


class Hints(NamedTuple):
    """What a host knows of a call beyond its tensors."""

    layer: int | None = None
    step: int | None = None
    # From 1 for pure noise to 0.
    noise: float | None = None
    # Further keywords of `attention`, such as the place of the text.
    options: Mapping[str, object] | None = None
    # Where the guidance branches of a step share routings, and this layer's name there.
    guidance: tuple[Guidance, Hashable] | None = None
    # Brings our output and log-sum-exp into the form in which the stock kernel gives its result.
    finish: Callable[[torch.Tensor, torch.Tensor | None], Result] | None = None
    # In place of plain `attention`: from q, k, v, the mask of the keys, the scale and the options.
    kernel: Callable[..., torch.Tensor] | None = None
    # Whether that kernel keeps something for later calls, so that it must not run twice.
    keeps_state: bool = False
    # Whether the stock kernel is any good. If not, the call is ours however small it is.
    has_rival: bool = True


def options_for(settings: Settings, call: Call, hints: Hints) -> dict[str, Any]:
    """The keywords of `attention`, from the user's and the host's."""
    options = {**settings.options, **(hints.options or {})}
    if settings.budgets is not None:
        options["max_error"] = settings.budget_at(hints.noise)
    if "text_before" in options or "text_after" in options:
        # The user's word holds over the host's. Neither is meant for a sequence that is too short for it.
        declared = {name: count for name, count in settings.options.items() if count is not None}
        text = {name: declared.get(name, options.get(name) or 0) for name in _TEXT}
        fits = call.packing is None and all(sum(text.values()) <= length for length in call.lengths())
        options |= text if fits else dict.fromkeys(text)
    return options


class Attempt:
    """Calling it runs the kernels. It raises if the device refuses, or if no workspace is small enough."""

    def __init__(self, settings: Settings, call: Call, hints: Hints, square: Square | None) -> None:
        self._method, self._call, self._hints, self._square = settings.method, call, hints, square
        self.qkv, self.options = call.operands(), options_for(settings, call, hints)
        if hints.has_rival and settings.min_tokens is None and not settings.names_an_approximation():
            # The device's own table knows where the stock kernel is faster.
            self.options["only_if_faster"] = True
        self._is_causal = square is not None and square.block_causal is not None
        if square is not None and self._is_causal:
            if settings.method not in ("auto", "dense") or settings.options.get("select") is not None:
                raise NotImplementedError("a block-causal mask under a method other than auto and dense")
            self.options |= {"block_causal": square.block_causal, **dict.fromkeys(_TEXT)}
        mask = call.attn_mask if square is None else square.key_mask(call.attn_mask)
        self._key_mask = None if mask is None else _masks.flags(mask, call.query.shape, self.qkv[1].shape[2])

    def require_trust(self, is_capturing: bool) -> None:
        """Refuses, as a device would, unless the GPU's kernels have passed their check before first use."""
        if (q := self.qkv[0]).is_cuda:
            kernels = q.get_device(), str(q.dtype), q.shape[3], self._method, self.options
            if (reason := _first_use.why_untrusted(*kernels, is_capturing)) is not None:
                raise NotImplementedError(reason)

    def __call__(self, summary: torch.Tensor | None, guidance: tuple[Guidance, Hashable] | None) -> Result:
        if self._is_causal:
            # Each run has a routing and an estimate of its own, which do not fit those of a batch item.
            if summary is not None:
                summary.fill_(torch.nan)
            summary = guidance = None
        out, lse = self._within_memory(summary, guidance)
        call = self._call
        if self._square is not None:
            self._square.mend(out, self.qkv, call.attn_mask, call.scale)
        if call.query.ndim != 4:
            out = out.reshape(call.query.shape)
        return out if self._hints.finish is None else self._hints.finish(out, lse)

    def _within_memory(
        self, summary: torch.Tensor | None, guidance: tuple[Guidance, Hashable] | None
    ) -> Outputs:
        options = {**self.options, "summary": summary}
        try:
            if guidance is None:
                return self._attend(dict(options))
            purpose = Purpose.of(guidance[1], *self.qkv[:2], self._call.scale, self.options)
            outputs = self._attend(options | guidance[0].lend(purpose))
            guidance[0].take_back(purpose)
            return outputs
        except OUT_OF_MEMORY:
            pass
        for bound in _SMALLER_WORKSPACES:
            if bound < (options.get("max_workspace") or torch.inf):
                try:
                    return self._attend(options | {"max_workspace": bound})
                except OUT_OF_MEMORY:
                    pass
                except ValueError as error:
                    if "max_workspace" not in str(error):
                        raise
        raise MemoryError

    def _attend(self, options: dict[str, Any]) -> Outputs:
        (q, k, v), call = self.qkv, self._call
        if self._hints.kernel is not None:
            return self._hints.kernel(q, k, v, self._key_mask, call.scale, options), None
        if call.packing is not None:
            return attend_packed(call._replace(query=q, key=k, value=v), self._method, options)
        return _kernels.attend(q, k, v, self._key_mask, self._method, call.scale, call.with_lse, options)


def attend_packed(call: Call, method: str, options: dict[str, Any]) -> Outputs:
    """`attention` takes packed sequences as FlashAttention does, with the tokens first and no batch."""
    assert call.packing is not None
    q, k, v = (tensor[0].transpose(0, 1) for tensor in (call.query, call.key, call.value))
    keywords = {**options, **call.packing._asdict(), "scale": call.scale, "method": method}
    out, lse = (
        attention(q, k, v, return_lse=True, **keywords)
        if call.with_lse
        else (attention(q, k, v, **keywords), None)
    )
    return out.transpose(0, 1)[None], None if lse is None else lse[None]
