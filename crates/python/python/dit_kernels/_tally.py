"""Counting which calls were ours, and why the others were not."""

import itertools
import threading
import weakref
from collections import Counter
from collections.abc import Iterable
from typing import Any, Literal, overload

from ._report import DetailedReport, Report

_serials = itertools.count()
_named: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def handle_of(owner: object) -> Any:
    """A tensor by which an operator finds `owner` at run time.

    A graph takes a tensor as an input, where a number would be a constant, so one graph serves all owners.
    """
    import torch

    serial = next(_serials)
    _named[serial] = owner
    with torch.inference_mode(False):
        return torch.tensor(serial, device="cpu")


def owner_of(handle: Any) -> Any:
    return _named[handle.item()]


class Tally:
    """Counts the calls of `sdpa` that it is given to. Threads may share it, and a copy starts from zero."""

    def __init__(self) -> None:
        from ._switch import compare, measure

        self._lock = threading.Lock()
        self._counts: Counter[str | None] = Counter()
        self.handle, self.log, self.places = handle_of(self), measure.Log(), compare.Places()

    def count(self, reason: str | None) -> None:
        """Notes a call that stayed stock for `reason`, or with None one that was ours."""
        with self._lock:
            self._counts[reason] += 1

    @overload
    def report(self, detailed: Literal[False] = False) -> Report: ...
    @overload
    def report(self, detailed: Literal[True]) -> DetailedReport: ...
    @overload
    def report(self, detailed: bool) -> Report | DetailedReport: ...
    def report(self, detailed: bool = False) -> Report | DetailedReport:
        """`ours` and `stock` count calls, and `reasons` counts why calls stayed stock.

        A `detailed` report adds the density, the error and the time, for which it waits for the GPU.
        """
        return detailed_report([self]) if detailed else joint_report([self])

    def __reduce__(self) -> tuple[Any, ...]:
        return Tally, ()


def joint_report(tallies: Iterable[Tally]) -> Report:
    counts: Counter[str | None] = Counter()
    for tally in tallies:
        with tally._lock:
            counts += tally._counts
    reasons = {reason: count for reason, count in counts.most_common() if reason is not None}
    return {"ours": counts[None], "stock": sum(reasons.values()), "reasons": reasons}


def detailed_report(tallies: list[Tally]) -> DetailedReport:
    from ._switch import measure

    return DetailedReport.of(joint_report(tallies), measure.figures([tally.log for tally in tallies]))
