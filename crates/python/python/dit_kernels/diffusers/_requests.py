"""Finding the request that a call of the model belongs to, and its step and guidance branch.

Everything that outlives a call belongs to a `Request`, and nothing to the model. In a pipeline the request is
one run of its `__call__`, and lives as long as that run's progress bar. So it is shared by the pipeline's
transformers, hidden from other threads, and gone when the run returns or raises.
"""

import sys
import threading
import weakref
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple


class Context(NamedTuple):
    """What the caller told `cache_context`."""

    name: str = ""
    step: int | None = None


class Request:
    def __init__(self) -> None:
        self.step = 0
        # Each switch's routings and cached rows.
        self.kept: dict[object, Any] = {}
        # Each schedule's first step after its warm-up.
        self.first_sparse: dict[object, int] = {}
        self.top_timestep = 0.0
        self._progress: float | None = None
        self._origin: int | None = 0
        self._calls: Counter[object] = Counter()
        self._names: dict[str, int] = {}

    def restart(self) -> None:
        self._clear()
        self._progress = self._origin = None

    def _clear(self) -> None:
        self.kept.clear()
        self.first_sparse.clear()

    def advance(
        self, model: object, context: Context, scheduler: Any, timestep: Callable[[], float], rounded: bool
    ) -> tuple[int, int]:
        """Notes a call. Returns its branch: the number of its name, and of earlier calls by that name.

        The step is what `cache_context` says, or else the pipeline's scheduler. Only failing both is the
        timestep read, which waits for the GPU: a lower one is the next step, and a higher one starts again.
        """
        step = context.step
        if step is None and (counted := _steps_taken(scheduler)) is not None:
            self._origin = counted if self._origin is None else min(self._origin, counted)
            step = counted - self._origin
        # A negated timestep is never above a step, so it may be followed by steps.
        progress = -timestep() if step is None else step
        caller = model, context.name
        # Timesteps of 16 bits may be equal at successive steps. A branch that comes round again tells.
        again = step is None and rounded and context.name != "" and self._calls[caller] > 0
        if progress != self._progress or again:
            begins = self._progress is None or progress < self._progress
            if begins:
                self._clear()
            self.step = step if step is not None else 0 if begins else self.step + 1
            self._calls.clear()
        self._progress = progress
        self._calls[caller] += 1
        return self._names.setdefault(context.name, len(self._names)), self._calls[caller] - 1


def _steps_taken(scheduler: Any) -> int | None:
    """None before the first step, and for a scheduler that does not count."""
    index = getattr(scheduler, "step_index", None)
    return index - (getattr(scheduler, "begin_index", None) or 0) if isinstance(index, int) else None


class Loops(threading.local):
    """The request of each thread that calls the model from a loop of its own. A copy has none."""

    def __init__(self) -> None:
        self.request = Request()

    def __reduce__(self) -> tuple[Any, ...]:
        return Loops, ()


def is_pipeline(candidate: object) -> bool:
    return any(kind.__name__ in ("DiffusionPipeline", "ModularPipeline") for kind in type(candidate).__mro__)


# By the `id` of what marks each run. Progress bars compare equal, so they cannot be the keys themselves.
_runs: dict[int, Request] = {}


def current(loops: Loops) -> tuple[Request, Any]:
    """The caller's request, and its scheduler if it is a pipeline's. A model is not told its pipeline."""
    frame, bar = sys._getframe(1), None
    while frame.f_back is not None:
        frame = frame.f_back
        if frame.f_code.co_name != "__call__":
            continue
        variables = frame.f_locals
        bar = variables.get("progress_bar") if bar is None else bar
        if is_pipeline(owner := variables.get("self")):
            scheduler = getattr(owner, "scheduler", None)
            # A pipeline that names no bar still makes new timesteps for each run.
            mark = getattr(scheduler, "timesteps", None) if bar is None else bar
            return _request_of(mark) or loops.request, scheduler
    return loops.request, None


def _request_of(mark: object) -> Request | None:
    if id(mark) not in _runs:
        try:
            weakref.finalize(mark, _runs.pop, id(mark), None)
        except TypeError:
            return None
        _runs[id(mark)] = Request()
    return _runs[id(mark)]
