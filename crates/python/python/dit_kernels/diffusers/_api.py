"""The public functions."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import torch

from .. import _native, _private
from .._report import DetailedReport, Report
from .._tally import detailed_report, joint_report
from . import _backend, _hooks, _layers, _models, _requests
from ._schedule import Schedule
from ._sparsity import Sparsity
from ._switch import Switch, warn_of_no_call

# The options that say nothing of the method.
_FOR_ANY_METHOD = ("max_error", "min_tokens", "compare", "save_qkv", "save_at")


def enable(
    transformer: Any,
    method: str | None = None,
    *,
    density: float | Sequence[float] | None = None,
    dense_steps: int = 0,
    dense_layers: int = 0,
    dense_noise: tuple[float, float] | None = None,
    route_every: int = 1,
    reuse: Literal["order", "all", "checked"] | None = None,
    share_routings: bool = True,
    row_policy: Mapping[str, Any] | None = None,
    **options: Any,
) -> None:
    """Switches the self-attention of a model, or of a pipeline's denoisers, in place of any earlier choice.

    The method is auto by default, or pisa given an option that auto does not take.

    The first `dense_steps` of a request, the steps whose noise level lies in `dense_noise` (1 is pure noise),
    the first `dense_layers` and all cross-attention stay stock. Each layer and guidance branch routes once in
    `route_every` steps. In between it reuses that routing. `reuse` says how: "checked" against the error
    budget, which is the default if there is one, "all" of it, or only its "order". Successive routings take
    successive densities, if there are several. Under an error budget the guidance branches of a step share a
    checked routing, unless `share_routings` is False.

    `row_policy` holds the keywords of `RowCache`, and `options` those of `dit_kernels.enable`.
    The grid, the text and Prism's rotary layout are taken from the model.
    """
    _backend.require_supported()
    models = _denoisers(transformer)
    if method is None:
        method = "auto" if row_policy is None and _auto_takes(options) else "pisa"
    densities = tuple(density) if isinstance(density, Sequence) else (density,)
    schedule = Schedule(dense_steps, dense_layers, dense_noise, route_every, densities)
    loops = _requests.Loops()
    sparsities = [
        Sparsity(_models.describe(model), method, schedule, reuse, row_policy, dict(options), share_routings)
        for model in models
    ]
    switches = [Switch(sparsity, loops) for sparsity in sparsities]
    for model, switch in zip(models, switches, strict=True):
        _hooks.detach(model)
        _hooks.attach(model, switch)


def _auto_takes(options: Mapping[str, object]) -> bool:
    if options.get("max_error") is not None:
        return True
    try:
        described = {name: value for name, value in options.items() if name not in _FOR_ANY_METHOD}
        _native.Layer("auto", described).needs_grid(128)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return options.get("select") is None


def disable(transformer: Any) -> None:
    """Switches a model or a pipeline back to the stock attention, and frees what was kept."""
    switches = [switch for model in _denoisers(transformer) if (switch := _hooks.detach(model))]
    for switch in switches:
        switch.forget()
    if switches:
        _native.release_idle()
        warn_of_no_call(switches)


def reset(transformer: Any) -> None:
    """Makes this thread's next call the first step of a request. A pipeline needs none of this."""
    for switch in _switches(transformer):
        switch.restart()


@overload
def report(transformer: Any, detailed: Literal[False] = False) -> Report: ...
@overload
def report(transformer: Any, detailed: Literal[True]) -> DetailedReport: ...
def report(transformer: Any, detailed: bool = False) -> Report | DetailedReport:
    """Counts the attention calls of a model or a pipeline since `enable`.

    `ours` and `stock` count calls, and `reasons` counts why calls stayed stock. A `detailed` report adds the
    density, the error and the time, for which it waits for the GPU. After
    `set_attention_backend("dit_kernels")` the counts are those of all models that use that backend.
    """
    models = _denoisers(transformer)
    if not any(map(_hooks.switch_of, models)) and any(map(_backend.is_chosen_by, models)):
        tallies = [_backend.own_layer().switch.tally]
    else:
        tallies = [switch.tally for switch in _switches(transformer)]
    return detailed_report(tallies) if detailed else joint_report(tallies)


def _switches(target: Any) -> list[Switch]:
    switches = [switch for model in _denoisers(target) if (switch := _hooks.switch_of(model))]
    if not switches:
        raise ValueError(f"the {type(target).__name__} has not been switched")
    return switches


def _denoisers(target: Any) -> list[Any]:
    """The model itself, or those of a pipeline that take a timestep: not its text encoders or its VAE."""
    if _requests.is_pipeline(target):
        parts = [
            _private.uncompiled(part)
            for part in target.components.values()
            if isinstance(part, torch.nn.Module)
        ]
        models = [part for part in dict.fromkeys(parts) if _takes_a_timestep(part)]
    else:
        models = [_private.uncompiled(target)] if isinstance(target, torch.nn.Module) else []
    models = [model for model in models if any(map(_layers.is_attention, model.modules()))]
    if not models:
        raise TypeError(
            f"got a {type(target).__name__}, expected a FluxTransformer2DModel or any other diffusers model "
            "with attention layers, or a pipeline that has one"
        )
    return models


def _takes_a_timestep(model: Any) -> bool:
    return not inspect.signature(type(model).forward).parameters.keys().isdisjoint(_models.TIMESTEP_NAMES)
