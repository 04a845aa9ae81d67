"""The switch for a whole process."""

from __future__ import annotations

import atexit
import importlib
from typing import TYPE_CHECKING, Any

from . import _native, _peers
from ._imports import after_import
from ._report import DetailedReport, Report
from ._settings import BINDING, Settings, choose_method
from ._tally import Tally

if TYPE_CHECKING:
    from ._switch import Switch

_UNSEEN = (
    "None reached scaled_dot_product_attention, flash_attn or sageattention in this process. Call enable() "
    "before the model's code is imported, and in each worker process. No switch can see xformers, "
    "flex_attention, direct calls of PyTorch's operators, or plain products."
)


def enable(method: str | None = None, *, stand_ins: bool = True, **options: Any) -> Enabled:
    """Switches all attention in this process to our kernels, where they can do it and it pays.

    It takes the calls of PyTorch's `scaled_dot_product_attention`, of FlashAttention 2 and 3 and of
    SageAttention, on every thread. Call it before importing the model's code:

        switch = dit_kernels.enable()
        import wan
        ...
        print(switch.report(detailed=True))

    The method is auto by default. `options` are the keywords of `attention` that describe a method, and:

    max_error     A number, or budgets by noise level such as {1.0: 0.02, 0.8: 0.08}. See `Enabled.set_step`.
    text_before, text_after
                  So many tokens at either end are exact, in every call that has as many.
    min_tokens    Calls with fewer queries or keys stay stock. By default a table decides, and 0 takes all.
    compare       True runs the stock kernel too on one call in eight, and a number on one in so many.
                  The detailed report then has the measured error and the speed-up.
    save_qkv      A safetensors file for the q, k and v of one call, which `ditk compare` reads.
    save_at       The layer and the step of that call, by default (0, 0).
    stand_ins     Whether `import flash_attn` and `import sageattention` work without those packages.
    """
    if given := [name for name in (*BINDING, "routing", "reuse") if options.get(name) is not None]:
        raise TypeError(f"got {given[0]}, which belongs to one call of attention")
    settings = Settings(method or choose_method(options), **options)
    settings.validate()
    return Enabled(settings, stand_ins)


class Enabled:
    """What `enable` returns, which is also a context manager. Of several, the latest is in force."""

    def __init__(self, settings: Settings, stand_ins: bool) -> None:
        self._settings, self._stand_ins, self._is_on = settings, stand_ins, True
        self._switch: Switch | None = None
        _peers.hold(stand_ins)
        # A script may still set the variables that PyTorch reads when it is imported.
        after_import("torch", self._attach)
        atexit.register(self._warn_of_no_call)

    def _attach(self) -> None:
        if self._is_on and self._switch is None:
            from . import _intercept
            from ._switch import Switch

            self._switch = Switch(self._settings, Tally(), is_lasting=True)
            _intercept.process_switches.append(self._switch)
            _intercept.stand_in.hold()

    def _tally(self) -> Tally:
        importlib.import_module("torch")
        return Tally() if self._switch is None or self._switch.tally is None else self._switch.tally

    def set_step(self, step: int | None = None, noise: float | None = None) -> None:
        """Tells the switch where the denoising loop is. `noise` runs from 1 for pure noise to 0.

        The noise level chooses among the budgets of `max_error`, of which the smallest holds without one.
        The step labels the comparisons.
        """
        if noise is not None and not 0 <= (noise := float(noise)) <= 1:
            raise ValueError(f"noise is {noise}, expected a level between 0 and 1")
        importlib.import_module("torch")
        if self._switch is not None:
            self._switch.step, self._switch.noise = None if step is None else int(step), noise

    def report(self, detailed: bool = False) -> Report | DetailedReport:
        """`ours` and `stock` count calls, and `reasons` counts why calls stayed stock.

        A `detailed` report adds the density, the error and the time, for which it waits for the GPU.
        """
        return self._tally().report(detailed)

    def disable(self) -> None:
        """Puts the stock functions back and frees what was kept. It warns if no call was ours."""
        if self._is_on:
            self._switch_off()
            self._warn_of_no_call()

    def _switch_off(self) -> None:
        self._is_on = False
        atexit.unregister(self._warn_of_no_call)
        _peers.release(self._stand_ins)
        if self._switch is not None:
            from . import _intercept

            _intercept.process_switches.remove(self._switch)
            _intercept.stand_in.release()
            _native.release_idle()

    def _warn_of_no_call(self) -> None:
        from ._switch import warn_of_no_call

        warn_of_no_call([self._tally()], "in this process", _UNSEEN)

    def __enter__(self) -> Enabled:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.disable()
        elif self._is_on:
            self._switch_off()
