"""Catching one thread's calls of `scaled_dot_product_attention`, under whatever name they are made."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from ._sdpa import sdpa
from ._tally import Report, Tally

_PYTORCHS = torch._C._nn.scaled_dot_product_attention


class Catcher(TorchFunctionMode):  # type: ignore[misc]
    """While entered, gives each call to `caught`. Calls that `caught` itself makes go to PyTorch."""

    def caught(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is _PYTORCHS:
            return self.caught(*args, **kwargs)
        # A mode is off inside the functions that it is shown, and this one makes a call of its own.
        if func is torch.nn.functional.multi_head_attention_forward and _can_look_inside():
            with self:
                return torch.overrides.redispatch_function(func, types, args, kwargs)
        return func(*args, **kwargs)


def _can_look_inside() -> bool:
    return hasattr(torch.overrides, "redispatch_function") and not torch.compiler.is_dynamo_compiling()


class Redirect(Catcher):
    """The context manager that `sdpa` returns."""

    def __init__(self, method: str, tally: Tally | None, options: dict[str, Any]) -> None:
        super().__init__()
        # One that is made inside a compiled function could not be read afterwards.
        counts = tally is None and not torch.compiler.is_dynamo_compiling()
        self._tally, self._keywords = Tally() if counts else tally, {"method": method, **options}

    def caught(self, *args: Any, **kwargs: Any) -> Any:
        return sdpa(*args, **{**kwargs, **self._keywords, "tally": self._tally})

    def report(self) -> Report:
        """`ours` and `stock` count calls, and `reasons` counts why calls stayed stock."""
        if self._tally is None:
            raise RuntimeError("a context that is made inside a compiled function counts only given a tally")
        return self._tally.report()
