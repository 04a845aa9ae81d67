"""Finding a model's attention modules, and giving each a subclass that announces its calls.

A subclass, unlike a pair of hooks, cleans up after `KeyboardInterrupt` too. Modules keep their processors,
with their projections, norms, rotary encodings and adapters.
"""

import functools
import inspect
from typing import Any

import torch

from .. import _private
from . import _backend
from ._switch import Layer, Switch
from ._visit import Visit, thread

_FUNCTIONS = ("scaled_dot_product_attention", "dispatch_attention_fn")


def is_attention(module: Any) -> bool:
    if hasattr(module, "processor") or isinstance(module, torch.nn.MultiheadAttention):
        return True
    code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
    return code is not None and any(name in code.co_names for name in _FUNCTIONS)


def attach(model: Any, switch: Switch) -> None:
    blocks = 0
    for path, module in model.named_modules():
        if not is_attention(module):
            continue
        # A block's second attention shares its depth, and the refiners of the inputs come before all blocks.
        is_second = path.endswith("attn2") or getattr(module, "is_cross_attention", False) is True
        is_refiner = "refiner" in path
        module._dit_kernels_layer = Layer(switch, max(blocks - 1, 0) if is_second else blocks, is_refiner)
        blocks += not is_second and not is_refiner
        if not hasattr(module, "_dit_kernels_stock"):
            module.__class__ = _switched(module.__class__)


def detach(model: Any) -> None:
    for module in model.modules():
        # If something else has since put a subclass on top, ours stays and does nothing.
        if vars(module).pop("_dit_kernels_layer", None) and "_dit_kernels_stock" in vars(type(module)):
            module.__class__ = module._dit_kernels_stock


@functools.cache
def _switched(stock: Any) -> Any:
    parameters = list(inspect.signature(stock.forward).parameters)[1:]
    first = parameters[0] if parameters else ""
    context_at = parameters.index("encoder_hidden_states") if "encoder_hidden_states" in parameters else None

    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        layer = self._dit_kernels_layer
        if layer is None:
            return super(switched, self).__call__(*args, **kwargs)
        states = args[0] if args else kwargs.get(first)
        in_args = context_at is not None and context_at < len(args)
        context = (
            args[context_at] if context_at is not None and in_args else kwargs.get("encoder_hidden_states")
        )
        outer, visit = thread.running.visit, Visit(layer, states, context)
        thread.running.visit = visit
        try:
            if _private.uses_backends(self):
                result = super(switched, self).__call__(*args, **kwargs)
            else:
                with visit.catcher():
                    result = super(switched, self).__call__(*args, **kwargs)
        finally:
            thread.running.visit = outer
        visit.leave(self, outer)
        return result

    def reduce(self: Any, _: int) -> tuple[Any, ...]:
        return _new_switched, (stock,), self.__getstate__()

    members = {"__call__": call, "__reduce_ex__": reduce, "__module__": stock.__module__}
    members |= {"__qualname__": stock.__qualname__, "_dit_kernels_stock": stock, "_dit_kernels_layer": None}
    switched: Any = type(stock)(stock.__name__, (stock,), members)
    return switched


def _new_switched(stock: Any) -> Any:
    """Unpickling may be all that this process has done with us."""
    _backend.require_supported()
    _backend.intercept()
    return stock.__new__(_switched(stock))
