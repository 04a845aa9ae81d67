"""Showing how far long work has come."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[int, int], object]
# Whether to show progress, or a function to give the bytes done and their total. None shows it for long work.
Progress = bool | Report | None

_LONG_WORK_BYTES = 100_000_000


@contextmanager
def reporter(progress: Progress, verb: str) -> Iterator[Report]:
    """On a terminal one line is rewritten. Elsewhere each tenth gets a line."""
    if callable(progress):
        yield progress
        return
    in_place, shown = sys.stderr is not None and sys.stderr.isatty(), 0

    def report(done: int, total: int) -> None:
        nonlocal shown
        step = done * (100 if in_place else 10) // max(total, 1)
        if step > shown and (total >= _LONG_WORK_BYTES if progress is None else progress):
            shown = step
            line = f"{verb}: {done // 10**6:,} of {total // 10**6:,} MB"
            print(f"\r{line}" if in_place else f"{line}\n", end="", file=sys.stderr, flush=True)

    try:
        yield report
    finally:
        if in_place and shown:
            print(file=sys.stderr)
