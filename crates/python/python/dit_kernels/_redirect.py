"""The context that `sdpa` returns, which switches one thread's calls."""

import threading
from typing import Any

import torch

from . import _intercept
from ._intercept import Catcher
from ._report import DetailedReport, Report
from ._sdpa import attend_as_sdpa
from ._switch import Call, Switch, warn_of_no_call

_UNSEEN = (
    "None reached scaled_dot_product_attention on this thread. If the model calls flash_attn or "
    "sageattention, use dit_kernels.enable(). No switch can see xformers, flex_attention or plain products."
)
# Calls with so few queries come from a model that makes one token at a time, out of many small operations.
_MOST_DECODING_QUERIES = 8


class Redirect(Catcher):
    """`torch.compile` can enter this one, since it leaves `__enter__` and `__exit__` as they are."""

    def __init__(self, switch: Switch) -> None:
        super().__init__()
        self._switch = switch

    def caught(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        return attend_as_sdpa(self._switch, Call(*args, **kwargs))

    def missed(self, operator: str) -> None:
        if self._switch.tally is not None:
            self._switch.tally.count(f"a direct call of {operator}")

    def report(self, detailed: bool = False) -> Report | DetailedReport:
        """`ours` and `stock` count calls, and `reasons` counts why calls stayed stock.

        A `detailed` report adds the density, the error and the time, for which it waits for the GPU.
        """
        if self._switch.tally is None:
            raise RuntimeError("a context that is made inside a compiled function counts only given a tally")
        return self._switch.tally.report(detailed)


class _Entry:
    """One `with` statement."""

    def __init__(self) -> None:
        self.holds_stand_in = self.has_stepped_aside = False


class _Entries(threading.local):
    def __init__(self) -> None:
        self.stack: list[_Entry] = []


class EagerRedirect(Redirect):
    """Also warns if it took no call, and keeps out of the way of a model that makes one token at a time.

    As a mode it would slow such a model by a tenth. So at the first sign of one it puts the stand-in in
    place, and once a call has come through that, it stops being a mode.
    """

    def __init__(self, switch: Switch) -> None:
        super().__init__(switch)
        self._entries, self._has_warned = _Entries(), False

    def __enter__(self) -> "EagerRedirect":
        if not torch.compiler.is_dynamo_compiling():
            self._entries.stack.append(_Entry())
        super().__enter__()
        return self

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        if torch.compiler.is_dynamo_compiling():
            super().__exit__(kind, *rest)
            return
        entry = self._entries.stack.pop()
        if entry.has_stepped_aside:
            _intercept.thread.catchers.remove(self)
        else:
            super().__exit__(kind, *rest)
        if entry.holds_stand_in:
            _intercept.stand_in.release()
        if kind is None and not self._has_warned and self._switch.tally is not None:
            self._has_warned = True
            warn_of_no_call([self._switch.tally], "in this context", _UNSEEN)

    def caught(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        call = Call(*args, **kwargs)
        if _is_decoding(call) and self._entries.stack and not self._entries.stack[-1].holds_stand_in:
            self._entries.stack[-1].holds_stand_in = True
            _intercept.stand_in.hold(quickly=True)
        return attend_as_sdpa(self._switch, call)

    def step_aside(self, call: Call) -> bool:
        if torch.compiler.is_dynamo_compiling() or not self._entries.stack:
            return False
        if not self._entries.stack[-1].holds_stand_in or not _is_decoding(call):
            return False
        super().__exit__(None, None, None)
        self._entries.stack[-1].has_stepped_aside = True
        _intercept.thread.catchers.append(self)
        return True


def _is_decoding(call: Call) -> bool:
    query = call.query
    if torch.compiler.is_compiling() or type(query) is not torch.Tensor or query.is_nested:
        return False
    return bool(query.ndim == 4 and query.shape[2] <= _MOST_DECODING_QUERIES)
