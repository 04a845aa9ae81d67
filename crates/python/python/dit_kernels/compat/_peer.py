"""What the peers' functions share. Each only describes its call, and this module runs it."""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec

import torch

from .. import _intercept
from .._switch import Call, Hints, Packing, Settings, Switch, plain
from .._switch.core import Result
from .._switch.plain import Extras

Arguments = ParamSpec("Arguments")
Function = Callable[..., Result]
Finish = Callable[[torch.Tensor, torch.Tensor | None], Result]

_default_switch = Switch(Settings("auto"), None, is_lasting=True)


class PeerCall(NamedTuple):
    call: Call
    # From our output and log-sum-exp, which have the heads first, to the peer's result.
    finish: Finish
    extras: Extras = Extras()
    # A reason to leave the call alone that neither of those shows.
    why_stock: str | None = None


def switch_in_force() -> Switch:
    return _intercept.process_switch() or _default_switch


def batch_call(q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, **fields: Any) -> Call:
    """From [batch, tokens, heads, channels] tensors."""
    require_axes(4, "[batch, tokens, heads, channels]", q, k, v)
    q, k, v = (_adjacent_channels(tensor).transpose(1, 2) for tensor in (q, k, v))
    return Call(q, k, v, enable_gqa=True, **fields)


def packed_call(q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, packing: Packing, **fields: Any) -> Call:
    """From [all tokens, heads, channels] tensors."""
    require_axes(3, "[all tokens, heads, channels]", q, k, v)
    return batch_call(q[None], k[None], v[None], packing=checked(packing, q.device), **fields)


def checked(packing: Packing, device: torch.device) -> Packing:
    """With its limits as the kernels take them."""
    for name, limits in zip(("cu_seqlens_q", "cu_seqlens_k"), packing[:2], strict=True):
        if not isinstance(limits, torch.Tensor) or limits.dtype not in (torch.int32, torch.int64):
            raise TypeError(f"{name} is {getattr(limits, 'dtype', limits)!r}, expected a tensor of int32")
        if limits.ndim != 1 or limits.shape != packing.cu_seqlens_q.shape or len(limits) == 0:
            raise ValueError(
                f"{name} has shape {list(limits.shape)}, expected [sequences + 1] for q and k alike"
            )
    queries, keys = (x.to(device, torch.int32, non_blocking=True).contiguous() for x in packing[:2])
    return Packing(queries, keys, _length(packing.max_seqlen_q), _length(packing.max_seqlen_k))


def _length(length: int | torch.Tensor) -> int:
    return int(length) if isinstance(length, torch.Tensor) else length


def require_axes(count: int, layout: str, *qkv: torch.Tensor) -> None:
    for name, tensor in zip("qkv", qkv, strict=False):
        if not isinstance(tensor, torch.Tensor):
            raise TypeError(f"{name} is a {type(tensor).__name__}, expected a tensor")
        if tensor.ndim != count:
            raise ValueError(f"{name} has shape {list(tensor.shape)}, expected {layout}")


def _adjacent_channels(tensor: torch.Tensor) -> torch.Tensor:
    return tensor if tensor.stride(-1) == 1 else tensor.contiguous()


def tokens_first(out: torch.Tensor, is_packed: bool) -> torch.Tensor:
    """Callers take views of the output, so it is contiguous."""
    out = out.transpose(1, 2).contiguous()
    return out[0] if is_packed else out


def peer_function(
    *modules: str, adapt: Callable[[PeerCall, Function], PeerCall] | None = None
) -> Callable[[Callable[Arguments, PeerCall]], Callable[Arguments, Result]]:
    """Turns a function that describes a call into the function of that name in the peer's `modules`.

    The result has a method `in_place_of(real)`, which gives the form that is put into those modules.
    `adapt` makes a description fit the release of the peer that is installed.
    """

    def decorate(describe: Callable[Arguments, PeerCall]) -> Callable[Arguments, Result]:
        name = describe.__name__

        @functools.wraps(describe)
        def ours(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            real = _installed(modules, name)
            stock = None if real is None else lambda: real(*args, **kwargs)
            return run(switch_in_force(), describe(*args, **kwargs), stock)

        def in_place_of(real: Function | None) -> Function:
            @functools.wraps(describe)
            def switched(*args: Any, **kwargs: Any) -> Result:
                switch = _intercept.process_switch()
                if real is None:
                    described = describe(*args, **kwargs)
                    return _by_pytorch(described) if switch is None else run(switch, described, None)
                if switch is None:
                    return real(*args, **kwargs)
                try:
                    described = describe(*args, **kwargs)
                except (TypeError, ValueError):
                    # Another release may take more, or has its own words for the fault.
                    return switch.leave("arguments that we do not know", lambda: real(*args, **kwargs))
                described = described if adapt is None else adapt(described, real)
                return run(switch, described, lambda: real(*args, **kwargs))

            switched.dit_kernels_replaces = real  # type: ignore[attr-defined]
            if real is not None and hasattr(real, "__code__"):
                # Engines read the signature to tell releases apart.
                switched.__wrapped__ = real
            return switched

        ours.in_place_of = in_place_of  # type: ignore[attr-defined]
        return ours

    return decorate


def _installed(modules: tuple[str, ...], name: str) -> Function | None:
    """The real package's function."""
    for module in modules:
        if module not in sys.modules and not torch.compiler.is_dynamo_compiling():
            _try_to_import(module)
        function = getattr(sys.modules.get(module), name, None)
        if function is not None:
            real: Function | None = getattr(function, "dit_kernels_replaces", function)
            return real
    return None


@functools.cache
def _try_to_import(module: str) -> None:
    try:
        importlib.import_module(module)
    except (ImportError, OSError, RuntimeError):
        # It is absent, or was built for another PyTorch.
        pass


def run(switch: Switch, described: PeerCall, real: Callable[[], Result] | None) -> Result:
    call, device = (
        _without_needless_packing(described.call, described.extras),
        described.call.query.device.type,
    )
    stock = real or (lambda: _by_pytorch(described))
    if (reason := described.why_stock or described.extras.reason()) is not None:
        return switch.leave(reason, stock)
    # PyTorch would wait for the limits, or write all logits out.
    has_rival = real is not None or device == "cpu" or (call.packing is None and not call.with_lse)
    hints = Hints(finish=described.finish, has_rival=has_rival)
    if device not in ("cpu", "cuda") or not torch.is_autocast_enabled(device):
        return switch.attend(call, stock, hints)
    # The peers take no notice of autocast.
    with torch.autocast(device, enabled=False):
        return switch.attend(call, stock, hints)


def _without_needless_packing(call: Call, extras: Extras) -> Call:
    """One sequence that has all tokens is a plain call, which every method takes. Only the CPU can look."""
    packing = call.packing
    if packing is None or not call.query.is_cpu or torch.compiler.is_compiling() or extras.pages is not None:
        return call
    whole = [0, call.query.shape[2]], [0, call.key.shape[2]]
    is_whole = len(packing.cu_seqlens_q) == 2 and tuple(limits.tolist() for limits in packing[:2]) == whole
    return call._replace(packing=None) if is_whole else call


def _by_pytorch(described: PeerCall) -> Result:
    device = described.call.query.device.type
    if device not in ("cpu", "cuda"):
        return described.finish(*plain.attend(described.call, described.extras))
    with torch.autocast(device, enabled=False):
        return described.finish(*plain.attend(described.call, described.extras))
