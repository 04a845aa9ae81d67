"""A `scaled_dot_product_attention` that takes every call. PyTorch is imported on first use."""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

from ._attention import attention
from ._settings import BINDING, Settings, choose_method
from ._tally import Tally

if TYPE_CHECKING:
    import torch

    from ._switch import Call, Switch

_CORE = f"{__package__}._switch"


def sdpa(
    query: Any = None,
    key: Any = None,
    value: Any = None,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
    method: str | None = None,
    tally: Tally | None = None,
    **options: Any,
) -> Any:
    """`scaled_dot_product_attention` by our kernels where that pays, and by PyTorch's elsewhere.

    The keywords are those of `attention` and of `enable`. The method is dense by default, and auto given a
    `max_error` or a `density`. `tally` counts the calls that were ours, and the reasons for the others.

    Without tensors it returns a context manager. Inside that, this thread's calls of PyTorch's function
    come here with these keywords, and its `report()` counts them. It warns if it took none:

        with torch.no_grad(), dit_kernels.sdpa(method="auto") as calls:
            model(x)
        print(calls.report(detailed=True))
    """
    core = _core()
    settings = Settings(method or choose_method(options, "dense"), **options)
    if query is None and key is None and value is None:
        if attn_mask is not None or dropout_p or is_causal or scale is not None or enable_gqa:
            raise TypeError("got arguments of a call, but no query, key and value")
        return _context(settings, tally)
    # A compiler cannot follow the check, and the kernels make it again.
    if (options or method not in (None, "auto")) and not sys.modules["torch"].compiler.is_dynamo_compiling():
        settings.validate()
        if tally is None and settings.watches():
            raise ValueError("compare and save_qkv need a tally or a context, to number the calls")
    call = core.Call(query, key, value, attn_mask, dropout_p, is_causal, scale, enable_gqa)
    return attend_as_sdpa(core.Switch(settings, tally), call)


def _core() -> Any:
    # An import statement takes microseconds, even of a module that is loaded.
    return sys.modules.get(_CORE) or importlib.import_module(_CORE)


def _context(settings: Settings, tally: Tally | None) -> Any:
    import torch

    from ._redirect import EagerRedirect, Redirect
    from ._switch import Switch

    if torch.compiler.is_dynamo_compiling():
        # A tally that was made here could not be read afterwards.
        return Redirect(Switch(settings, tally))
    settings.validate()
    return EagerRedirect(Switch(settings, tally or Tally(), is_lasting=True))


def attend_as_sdpa(switch: Switch, call: Call) -> torch.Tensor:
    """As `switch.attend`, except that a keyword which PyTorch could not honour is never dropped."""
    settings = switch.settings
    binding = [name for name, x in settings.options.items() if name in BINDING and x is not None]
    if not binding:
        return switch.attend(call)
    if (reason := why_stock(*call[:6], enable_gqa=call.enable_gqa, min_tokens=0)) is not None:
        raise NotImplementedError(f"the call goes to PyTorch for {reason}, so it cannot take {binding[0]}")
    result = attention(*call[:4], scale=call.scale, method=settings.method, **settings.options)
    sys.modules[f"{__package__}._operators"].count(switch.tally, None)
    return result


def why_stock(
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    enable_gqa: bool = False,
    min_tokens: int | None = None,
) -> str | None:
    """Why `sdpa` would pass this call to PyTorch, or None. A GPU may still refuse a method that it lacks.

    This looks at a mask that has a row for each query, which waits for the GPU once for each mask.
    """
    core = _core()
    call = core.Call(query, key, value, attn_mask, dropout_p, is_causal, None, enable_gqa)
    reason: str | None = core.Switch(Settings("dense", min_tokens=min_tokens), None).why_stock(call)
    return reason or core.squares.why_not_padding(call)
