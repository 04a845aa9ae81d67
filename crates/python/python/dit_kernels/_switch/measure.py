"""What our calls took and chose, kept on their device until a report is read."""

import threading
import time
from collections.abc import Iterable
from typing import NamedTuple

import torch

from .._report import Comparison, Figures

# So many calls may be unread before those that have finished are added up, which bounds their memory.
_MOST_PENDING = 512


class Stopwatch:
    """Times the work that is queued between its making and `stop`. Only `seconds` waits."""

    def __init__(self, device: torch.device) -> None:
        self._stream = torch.cuda.current_stream(device) if device.type == "cuda" else None
        self._start = self._end = self._now()

    def _now(self) -> torch.cuda.Event | float:
        if self._stream is None:
            return time.perf_counter()
        return self._stream.record_event(torch.cuda.Event(enable_timing=True))

    def stop(self) -> "Stopwatch":
        self._end = self._now()
        return self

    def is_done(self) -> bool:
        return isinstance(self._end, float) or bool(self._end.query())

    def seconds(self) -> float:
        if isinstance(self._start, float) or isinstance(self._end, float):
            return float(self._end - self._start)
        self._end.synchronize()
        return float(self._start.elapsed_time(self._end)) / 1000


class Taken(NamedTuple):
    """One of our calls."""

    stopwatch: Stopwatch
    # float32 [sequences, 2]: the density of each, and its estimated error or NaN.
    summary: torch.Tensor
    # The logits of each sequence under dense attention, by which it counts in a mean.
    logits: torch.Tensor | int


class Compared(NamedTuple):
    """A call that the stock kernel made too."""

    layer: int
    step: int
    ours: Taken
    stock: Stopwatch
    # The relative L1 error against that kernel.
    error: torch.Tensor


def _sums(calls: list[Taken]) -> torch.Tensor:
    """[2, 2] for calls on one device: the weighted sums of densities and of errors, and their weights."""
    summaries = torch.cat([call.summary for call in calls]).double()
    weights = [
        call.summary.new_full(call.summary.shape[:1], call.logits)
        if isinstance(call.logits, int)
        else call.logits
        for call in calls
    ]
    logits = torch.cat(weights).double()[:, None]
    return torch.stack([(summaries * logits).nansum(0), (summaries.isfinite() * logits).sum(0)])


def _means(sums: Iterable[torch.Tensor]) -> list[float | None]:
    totals, weights = sum((part.cpu() for part in sums), torch.zeros(2, 2, dtype=torch.float64)).tolist()
    return [total / weight if weight else None for total, weight in zip(totals, weights, strict=True)]


class Log:
    """The measurements of one switch. Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pending: list[Taken] = []
        self._fold_at = _MOST_PENDING
        self._seconds = 0.0
        self._sums: dict[torch.device, torch.Tensor] = {}
        self._compared: list[Compared] = []
        self._comparisons: list[Comparison] = []

    def add(self, call: Taken) -> None:
        with self._lock:
            self._pending.append(call)
            if len(self._pending) >= self._fold_at:
                self._fold(waiting=False)

    def add_comparison(self, compared: Compared) -> None:
        with self._lock:
            self._compared.append(compared)

    def _fold(self, *, waiting: bool) -> None:
        finished: dict[torch.device, list[Taken]] = {}
        unfinished = []
        for call in self._pending:
            if waiting or call.stopwatch.is_done():
                self._seconds += call.stopwatch.seconds()
                finished.setdefault(call.summary.device, []).append(call)
            else:
                unfinished.append(call)
        for device, calls in finished.items():
            self._sums[device] = _sums(calls) + self._sums.get(device, 0)
        self._pending, self._fold_at = unfinished, len(unfinished) + _MOST_PENDING

    def settle(self) -> None:
        """Waits for the calls so far, and brings what they left on a GPU to the host."""
        with self._lock:
            self._fold(waiting=True)
            on_host = [part.cpu() for part in self._sums.values()]
            self._sums = {torch.device("cpu"): torch.stack(on_host).sum(0)} if on_host else {}
            self._comparisons += map(_read, self._compared)
            self._compared.clear()


def _read(compared: Compared) -> Comparison:
    seconds, stock_seconds = compared.ours.stopwatch.seconds(), compared.stock.seconds()
    density, estimated_error = _means([_sums([compared.ours])])
    return {
        "layer": compared.layer,
        "step": compared.step,
        "density": density,
        "estimated_error": estimated_error,
        "measured_error": float(compared.error),
        "seconds": seconds,
        "stock_seconds": stock_seconds,
        "speedup": stock_seconds / max(seconds, 1e-9),
    }


def figures(logs: list[Log]) -> Figures:
    """Those of several logs together. This waits for their calls."""
    for log in logs:
        log.settle()
    density, estimated_error = _means(part for log in logs for part in log._sums.values())
    comparisons = [comparison for log in logs for comparison in log._comparisons]
    return Figures(density, estimated_error, sum(log._seconds for log in logs), comparisons)
