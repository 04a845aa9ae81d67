"""Attaching a switch to a model, and taking it off.

None of this uses diffusers' hooks or touches `forward`, so their caches may come and go in any order.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch

from .. import _operators, _private
from . import _backend, _layers, _models
from ._branches import Inputs
from ._models import Arguments, Tokens
from ._requests import Context
from ._sparsity import Sparsity
from ._switch import Switch, Ticket
from ._visit import thread


class _Attachment(NamedTuple):
    switch: Switch
    hooks: list[Any]


def switch_of(model: Any) -> Switch | None:
    attachment: _Attachment | None = vars(model).get("_dit_kernels_attachment")
    return None if attachment is None else attachment.switch


def attach(model: Any, switch: Switch) -> None:
    _backend.intercept()
    _layers.attach(model, switch)
    # PyTorch's hooks run outside diffusers', so they see the inputs before Ulysses splits them.
    hooks = [
        model.register_forward_pre_hook(_begin, with_kwargs=True),
        model.register_forward_hook(_end, always_call=True),
    ]
    model._dit_kernels_attachment = _Attachment(switch, hooks)
    for name, method in _OVERRIDES.items():
        if hasattr(type(model), name):
            setattr(model, name, partial(method, model))


def detach(model: Any) -> Switch | None:
    attachment: _Attachment | None = vars(model).pop("_dit_kernels_attachment", None)
    if attachment is None:
        return None
    for hook in attachment.hooks:
        hook.remove()
    for name in _OVERRIDES:
        vars(model).pop(name, None)
    _layers.detach(model)
    return attachment.switch


def _begin(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    switch = model._dit_kernels_attachment.switch
    sparsity, family = switch.sparsity, switch.sparsity.model.family
    arguments = {**dict(zip(sparsity.model.parameters, args, strict=False)), **kwargs}
    tokens = _tokens(model, sparsity, arguments)
    ids = arguments["img_ids"] if sparsity.needs_grid and family.has_ids else None
    timestep = _timestep(arguments) if sparsity.needs_step else None
    if _operators.is_exporting():
        if sparsity.needs_step or ids is not None:
            needed = "the step" if ids is None else "the values of img_ids"
            raise NotImplementedError(f"this choice needs {needed}, which an exported graph does not know")
        thread.running.ticket = Ticket(0, (0, 0), tokens)
    elif torch.compiler.is_dynamo_compiling():
        thread.running.ticket = torch.ops.dit_kernels.begin_call(switch.handle, timestep, ids, list(tokens))
    else:
        thread.running.ticket = switch.begin(timestep, ids, tokens, _inputs(arguments)).as_tensor()
        switch.thread.unfinished = True


def _tokens(model: Any, sparsity: Sparsity, arguments: Arguments) -> Tokens:
    family = sparsity.model.family
    if family.tokens is None or not (sparsity.needs_tokens or family.text):
        return Tokens()
    try:
        return family.tokens(model.config, arguments)
    except (KeyError, AttributeError, TypeError):
        # A subclass may take other arguments.
        if sparsity.needs_tokens:
            raise
        return Tokens()


def _inputs(arguments: Arguments) -> Inputs | None:
    inputs = Inputs(
        arguments.get("hidden_states", arguments.get("sample")), arguments.get("encoder_hidden_states")
    )
    return inputs if all(isinstance(tensor, torch.Tensor) for tensor in inputs) else None


def _timestep(arguments: dict[str, Any]) -> Any:
    for name in _models.TIMESTEP_NAMES:
        if (timestep := arguments.get(name)) is not None:
            return timestep if isinstance(timestep, torch.Tensor) else torch.tensor(timestep, device="cpu")
    return None


def _end(model: Any, _: object, output: object) -> None:
    thread.running.ticket = None
    # There is no output after an exception.
    if output is not None and not torch.compiler.is_dynamo_compiling() and not _operators.is_exporting():
        model._dit_kernels_attachment.switch.finish()


_private.never_compile_alone(_begin)
_private.never_compile_alone(_end)


@contextmanager
def _cache_context(model: Any, name: str, **keywords: Any) -> Iterator[None]:
    """diffusers keeps the context on the model, where another thread would overwrite it."""
    own = model._dit_kernels_attachment.switch.thread
    outer, own.context = own.context, Context(name, keywords.get("step_index"))
    try:
        with type(model).cache_context(model, name, **keywords):
            yield
    finally:
        own.context = outer


def _reset_stateful_cache(model: Any, *args: Any, **kwargs: Any) -> None:
    """Pipelines call this when they finish."""
    getattr(type(model), _private.END_OF_REQUEST)(model, *args, **kwargs)
    model._dit_kernels_attachment.switch.end_request()


_OVERRIDES: dict[str, Any] = {"cache_context": _cache_context, _private.END_OF_REQUEST: _reset_stateful_cache}
