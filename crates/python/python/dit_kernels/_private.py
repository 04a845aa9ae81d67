"""The private names of PyTorch and diffusers that attention relies on. Each has a test in test_private.py.

Any release may change them, so no other module names them. Neither library is imported before it is needed.
"""

from __future__ import annotations

import importlib
import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import torch

# PyTorch


def pytorch_attention() -> Callable[..., torch.Tensor]:
    """`scaled_dot_product_attention` itself, whatever its public name has been assigned."""
    import torch

    function: Callable[..., torch.Tensor] = torch._C._nn.scaled_dot_product_attention
    return function


def is_recording() -> bool:
    """Whether a tracer other than `torch.compile` is watching the operators that run."""
    import torch

    return bool(
        torch._C._len_torch_dispatch_stack()
        or (
            torch._C._is_torch_function_mode_enabled() and torch._ops._len_torch_dispatch_stack_pre_dispatch()
        )
        or torch._C._is_tracing()
    )


def is_transformed() -> bool:
    """Whether `vmap` or forward gradients are at work."""
    import torch

    return bool(torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0)


def current_stream(gpu: int) -> int:
    """The public `current_stream` takes ten times as long."""
    import torch

    stream: int = torch._C._cuda_getCurrentRawStream(gpu)
    return stream


def version_of(tensor: torch.Tensor) -> int | None:
    """A count of the writes to a tensor. Those made in inference mode keep none."""
    return None if tensor.is_inference() else int(tensor._version)


def function_modes() -> list[object]:
    """This thread's `TorchFunctionMode`s, the innermost last."""
    import torch

    if torch.compiler.is_dynamo_compiling() and not _compiler_knows_modes():
        return []
    if not torch._C._len_torch_function_stack():
        return []
    return list(torch.overrides._get_current_function_mode_stack())


def _compiler_knows_modes() -> bool:
    """It has since PyTorch 2.6, which also brought this function."""
    import torch

    return hasattr(torch.compiler, "set_stance")


def operator_types() -> tuple[type, ...]:
    """The types of the members of `torch.ops`."""
    import torch

    return torch._ops.OpOverloadPacket, torch._ops.OpOverload


def script_as_attention(function: Callable[..., object]) -> None:
    """Makes TorchScript compile calls of `function` as calls of PyTorch's attention."""
    import torch

    torch.jit._builtins._register_builtin(function, "aten::scaled_dot_product_attention")


def never_compile_alone(function: Callable[..., object]) -> None:
    """Keeps `torch.compile` from making a graph for a module's hook. A caller's graph still inlines it."""
    import torch

    frames = torch._C._dynamo.eval_frame
    if hasattr(frames, "_FrameExecStrategy"):
        skip = frames._FrameAction.SKIP
        frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))


def uncompiled(model: torch.nn.Module) -> torch.nn.Module:
    """The module inside the result of `torch.compile`."""
    return getattr(model, "_orig_mod", model)


# diffusers

DISPATCH = "diffusers.models.attention_dispatch"
# The method that a pipeline calls on its models when it finishes.
END_OF_REQUEST = "_reset_stateful_cache"
# The keyword by which an attention backend is told how the sequence is split among processes.
PARALLEL_CONFIG = "_parallel_config"
_OLDEST_DIFFUSERS = 0, 35


def _dispatch() -> ModuleType:
    return sys.modules.get(DISPATCH) or importlib.import_module(DISPATCH)


def diffusers_fault() -> str | None:
    """Why the functions below cannot work with the installed diffusers, or None."""
    version = importlib.import_module("diffusers").__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_DIFFUSERS:
        return f"diffusers {version} is too old: expected {'.'.join(map(str, _OLDEST_DIFFUSERS))} or later"
    dispatch = _dispatch()
    registry = getattr(dispatch, "_AttentionBackendRegistry", None)
    if not (
        isinstance(getattr(registry, "_backends", None), dict)
        and hasattr(registry, "register")
        and hasattr(getattr(dispatch, "AttentionBackendName", None), "NATIVE")
        and hasattr(dispatch, "_templated_context_parallel_attention")
        == hasattr(dispatch, "TemplatedUlyssesAttention")
    ):
        return f"diffusers {version} keeps its attention backends in a way that dit_kernels does not know"
    return None


def backends() -> dict[str, Callable[..., torch.Tensor]]:
    """diffusers' own table of attention backends."""
    table: dict[str, Callable[..., torch.Tensor]] = _dispatch()._AttentionBackendRegistry._backends
    return table


def add_backend(name: str, backend: Callable[..., torch.Tensor]) -> None:
    """Adds a name to those that `set_attention_backend` takes, which are the members of an enumeration."""
    names, registry = _dispatch().AttentionBackendName, _dispatch()._AttentionBackendRegistry
    member: Any = str.__new__(names, name)
    member._name_, member._value_ = name.upper(), name
    names._member_map_[member._name_] = names._value2member_map_[name] = member
    type.__setattr__(names, member._name_, member)
    registry.register(member)(backend)
    if isinstance(parallel := getattr(registry, "_supports_context_parallel", None), set):
        parallel.add(name)
    elif isinstance(parallel, dict):
        parallel[member] = True


def native_backend() -> Callable[..., torch.Tensor]:
    backend: Callable[..., torch.Tensor] = sys.modules[DISPATCH]._native_attention
    return backend


def uses_backends(module: torch.nn.Module) -> bool:
    """Whether an attention module's processor calls one of diffusers' backends."""
    return hasattr(getattr(module, "processor", None), "_attention_backend")


def backend_of(module: torch.nn.Module) -> str | None:
    return getattr(getattr(module, "processor", None), "_attention_backend", None)


def has_diffusers_hook(module: torch.nn.Module) -> bool:
    return hasattr(module, "_diffusers_hook")


def ulysses_rank(config: Any) -> int:
    rank: int = config._ulysses_local_rank
    return rank


def attend_across_processes(
    qkv: tuple[torch.Tensor, ...], mask: torch.Tensor | None, attend: Callable[..., object], parallel: object
) -> torch.Tensor:
    """Runs `attend` between the collectives of Ulysses or of a ring."""
    return sys.modules[DISPATCH]._templated_context_parallel_attention(
        *qkv, mask, forward_op=attend, backward_op=None, _parallel_config=parallel
    )
