"""The two ways in which calls of `scaled_dot_product_attention` come to a switch.

A `Catcher` sees one thread's calls under any name, but slows every other operation of PyTorch by some
microseconds. The *stand-in* costs nothing between calls. It takes the place of the function in
`torch.nn.functional` and in the globals of every module that has imported it, for all threads.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from . import _private
from ._aliases import Aliases
from ._switch import Call, Switch
from ._switch.core import thread as core_thread

_PYTORCHS = _private.pytorch_attention()
_OPERATOR_TYPES = _private.operator_types()


class Catcher(TorchFunctionMode):  # type: ignore[misc]
    """While entered, gives each call to `caught`. Calls that `caught` itself makes go to PyTorch."""

    def caught(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        raise NotImplementedError

    def missed(self, operator: str) -> None:
        """Is told of a direct call of one of PyTorch's attention operators, which runs as it is."""

    def step_aside(self, call: Call) -> bool:
        """Is asked, if it is the only mode, whether it has left this and later calls to the stand-in."""
        return False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is _PYTORCHS:
            return self.caught(*args, **kwargs)
        # A mode is off inside the functions that it is shown, and this one makes a call of its own.
        if func is torch.nn.functional.multi_head_attention_forward and _can_look_inside():
            with _Again(self):
                return torch.overrides.redispatch_function(func, types, args, kwargs)
        if not torch.compiler.is_dynamo_compiling() and isinstance(func, _OPERATOR_TYPES):
            if (name := str(func)).startswith("aten.") and "attention" in name:
                self.missed(name.removesuffix(".default"))
        return func(*args, **kwargs)


class _Again(Catcher):
    """Stands for a catcher that is already entered."""

    def __init__(self, catcher: Catcher) -> None:
        super().__init__()
        self._catcher = catcher

    def caught(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        return self._catcher.caught(*args, **kwargs)


def _can_look_inside() -> bool:
    return hasattr(torch.overrides, "redispatch_function") and not torch.compiler.is_dynamo_compiling()


class _Thread(threading.local):
    def __init__(self) -> None:
        # The catchers that have stepped aside, the innermost last.
        self.catchers: list[Catcher] = []


thread = _Thread()
# Those of `enable` that are on. The last is in force.
process_switches: list[Switch] = []


def process_switch() -> Switch | None:
    """The one in force, except inside a stock kernel that a switch has called."""
    return process_switches[-1] if process_switches and not core_thread.running.stock else None


def scaled_dot_product_attention(*args: Any, **kwargs: Any) -> torch.Tensor:
    """PyTorch's function of this name, which dit_kernels runs while it is switched on."""
    call = Call(*args, **kwargs)
    if (mask := call.attn_mask) is not None and type(mask).__name__ == "CausalBias":
        # It acts only for the function that has the public name.
        public = torch.nn.functional.scaled_dot_product_attention
        return mask.__torch_function__(public, (type(mask),), args, kwargs)
    modes = _private.function_modes()
    catchers = [mode for mode in modes if isinstance(mode, Catcher)]
    if catchers and not (len(modes) == 1 and catchers[0].step_aside(call)):
        return _PYTORCHS(*args, **kwargs)
    if thread.catchers:
        return thread.catchers[-1].caught(*args, **kwargs)
    switch = process_switch()
    return _PYTORCHS(*args, **kwargs) if switch is None else switch.attend(call)


_private.script_as_attention(scaled_dot_product_attention)


def _needs_the_original(module: str) -> bool:
    return module.partition(".")[0] in ("torch", __package__) and module != "torch.nn.functional"


class _StandIn:
    """It is in place for as long as anyone holds it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._aliases = Aliases({_PYTORCHS: scaled_dot_product_attention}, _needs_the_original)

    def hold(self, *, quickly: bool = False) -> None:
        # PyTorch lists its functions once, and `torch.compile` shows modes only those that are listed.
        torch.overrides.get_overridable_functions()
        with self._lock:
            self._holders += 1
            self._aliases.replace(quickly=quickly)

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._aliases.restore()


stand_in = _StandIn()
