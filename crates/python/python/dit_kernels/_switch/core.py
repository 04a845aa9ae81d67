"""The path of one call through a switch.

why_stock   goes by shapes, types and flags, so a compiled graph decides it when it is traced
run         looks at a mask's values and at the GPU, runs our kernels, and notes what they measured
leave       runs the stock kernel, and counts the reason, for whatever either of them turns down
"""

import threading
import warnings
from collections.abc import Callable, Iterable

import torch

from .. import _masks, _operators, _tensors
from .._settings import Settings
from .._tally import Tally, handle_of, joint_report
from . import compare, decision, squares
from .attempt import OUT_OF_MEMORY, Attempt, Hints, Result
from .call import Call
from .measure import Compared, Stopwatch, Taken

__all__ = ["Hints", "Result", "Stock", "Switch", "thread", "warn_of_no_call"]

Stock = Callable[[], Result]


class _Running:
    def __init__(self) -> None:
        # Whether a switch has passed a call on. The process's switch must then leave it to the stock kernel.
        self.stock = False


class _Thread(threading.local):
    def __init__(self) -> None:
        # `torch.compile` can read a thread's own attributes, but loses writes to them.
        self.running = _Running()


thread = _Thread()


class Switch:
    """Settings, and the tally of the calls that were made with them."""

    def __init__(self, settings: Settings, tally: Tally | None, *, is_lasting: bool = False) -> None:
        """A compiled graph can find a switch that `is_lasting` again each time that it runs."""
        self.settings, self.tally = settings, tally
        self.handle = handle_of(self) if is_lasting else None
        # What the host's loop has said of the present step, for calls that do not say it themselves.
        self.step: int | None = None
        self.noise: float | None = None

    def attend(self, call: Call, stock: Stock | None = None, hints: Hints | None = None) -> Result:
        """Our result if the call is ours, and otherwise that of `stock`, which by default is PyTorch."""
        stock = stock or call.by_pytorch
        if (reason := self.why_stock(call, has_rival=hints is None or hints.has_rival)) is not None:
            return self.leave(reason, stock)
        if _tensors.is_traced(call.query):
            from . import graphs

            return graphs.attend(self, call, hints or Hints())
        return self.run(call, stock, hints or Hints())

    def why_stock(self, call: Call, *, has_rival: bool = True) -> str | None:
        """The reasons that need no look at any value."""
        # An exported graph serves all lengths, so its operator asks what pays.
        if has_rival and not _operators.is_exporting():
            if (reason := decision.why_slower(call, self.settings)) is not None:
                return reason
        return decision.why_unable(call)

    def leave(self, reason: str, stock: Stock) -> Result:
        _operators.count(self.tally, reason)
        return _by_stock(stock)

    def run(self, call: Call, stock: Stock, hints: Hints) -> Result:
        """As `attend`, for a call that `why_stock` has passed, on tensors that have memory."""
        mask, square = call.attn_mask, None
        is_capturing = call.query.is_cuda and torch.cuda.is_current_stream_capturing()
        if mask is not None and _masks.why_general(mask, call.query.shape, call.key.shape[-2]) is not None:
            found = decision.GENERAL if call.with_lse else squares.look_at(mask, may_wait=not is_capturing)
            if isinstance(found, str):
                return self.leave(found, stock)
            square = found
        if hints.noise is None and self.noise is not None:
            hints = hints._replace(noise=self.noise)
        if is_capturing or not self.settings.has_error_budget():
            hints = hints._replace(guidance=None)
        try:
            attempt = Attempt(self.settings, call, hints, square)
            attempt.require_trust(is_capturing)
            if self.tally is None or is_capturing:
                result = attempt(None, hints.guidance)
            else:
                result = self._measure(self.tally, call, attempt, stock, hints)
        except NotImplementedError as refusal:
            # An address would make each call a new reason.
            reason = str(refusal).partition(", at address")[0]
        except OUT_OF_MEMORY:
            reason = "too little memory for a workspace"
        else:
            _operators.count(self.tally, None)
            return result
        # Outside the handlers, whose tracebacks hold on to the memory of the attempt.
        return self.leave(reason, stock)

    def _measure(self, tally: Tally, call: Call, attempt: Attempt, stock: Stock, hints: Hints) -> Result:
        settings, device, compared_at = self.settings, call.query.device, None
        if settings.watches():
            place = tally.places.find(hints.layer, self.step if hints.step is None else hints.step)
            if settings.save_qkv is not None and place == tuple(settings.save_at):
                compare.save(settings.save_qkv, attempt.qkv, call.scale)
            compared_at = place if compare.is_due(settings, *place) else None
        # A first call plans, and the driver may compile. Neither says anything of the calls that follow.
        is_cold = compared_at is not None and tally.places.is_new(call.query.shape, call.key.shape)
        if is_cold and not hints.keeps_state:
            attempt(None, None)
        sequences, logits = _sequences(call)
        summary = torch.empty((sequences, 2), dtype=torch.float32, device=device)
        stopwatch = Stopwatch(device)
        result = attempt(summary, hints.guidance)
        taken = Taken(stopwatch.stop(), summary, logits)
        tally.log.add(taken)
        if compared_at is not None:
            try:
                if is_cold:
                    _by_stock(stock)
                stopwatch = Stopwatch(device)
                exact = _by_stock(stock)
                tally.log.add_comparison(
                    Compared(*compared_at, taken, stopwatch.stop(), compare.relative_error(result, exact))
                )
            except OUT_OF_MEMORY:
                warnings.warn(
                    "dit_kernels has too little memory to run the stock kernel as well", stacklevel=1
                )
        return result


def _by_stock(stock: Stock) -> Result:
    running = thread.running
    outer, running.stock = running.stock, True
    try:
        return stock()
    finally:
        running.stock = outer


def _sequences(call: Call) -> tuple[int, torch.Tensor | int]:
    """How many sequences a call has, and the logits of each."""
    heads = call.query.shape[-3] if call.query.ndim > 2 else 1
    if (packing := call.packing) is None:
        return call.query.shape[:-3].numel(), heads * call.query.shape[-2] * call.key.shape[-2]
    logits = packing.cu_seqlens_q.diff().float() * packing.cu_seqlens_k.diff() * heads
    return len(logits), logits


def warn_of_no_call(tallies: Iterable[Tally], where: str, if_unseen: str) -> None:
    """Warns if no call was ours. `if_unseen` explains that none even came to the switch."""
    report = joint_report(tallies)
    if report["ours"]:
        return
    causes = ", ".join(f"{count} for {reason}" for reason, count in report["reasons"].items())
    detail = f"Calls that stayed stock: {causes}." if causes else if_unseen
    if decision.GRADIENTS in report["reasons"]:
        detail += " For inference, run the model under torch.no_grad() or torch.inference_mode()."
    warnings.warn(f"dit_kernels took no attention call {where}. {detail}", stacklevel=3)
