"""What `from_pretrained` does in transformers and in diffusers, apart from reading files."""

import copy
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from . import _internals
from ._internals import Source


class Library:
    """The conventions of a model's library. These are for a module that has none."""

    # What the file of weights is called, without its suffix.
    stem: str | None = None
    # Whether a checkpoint and a model may differ, as when a model is loaded for another task.
    is_lenient = False
    # Whether the model's type decides that of every tensor, whichever types the checkpoint has.
    has_one_type = False
    # Whether `initialise` gives parameters values.
    initialises = False

    def __init__(self, model: Any) -> None:
        self.model = model

    def sources(self, stored: Collection[str]) -> list[Source]:
        """Each stored tensor is in one. The model may have no place for a source's target."""
        return [Source(name, [name]) for name in stored]

    def ties(self) -> dict[str, str]:
        """For each tensor that is declared to be tied, the one that it follows."""
        return {}

    def keeps_float32(self, name: str, dtype: torch.dtype) -> bool:
        return _internals.diffusers_keeps_float32(self.model, name)

    def needs_no_place(self, name: str) -> bool:
        return False

    def needs_no_values(self, name: str) -> bool:
        return False

    def part_of(self, name: str) -> str:
        """The part of the model, such as its encoder or its head, that holds this tensor."""
        return name.partition(".")[0]

    def construct(self) -> Any:
        """The model once more from its config, or None if it has none."""
        config = getattr(self.model, "config", None)
        if hasattr(self.model, "from_config"):
            return self.model.from_config(config)
        return type(self.model)(copy.deepcopy(config)) if hasattr(config, "to_dict") else None

    def initialise(self, twin: torch.nn.Module) -> None:
        """Does to the result of `construct` what loading does to tensors that the checkpoint lacks."""

    def note_loaded(self, dtype: torch.dtype, untied: Collection[str]) -> None:
        """Brings the model's records up to date."""


class Diffusers(Library):
    stem, is_lenient = "diffusion_pytorch_model", True

    def sources(self, stored: Collection[str]) -> list[Source]:
        return _internals.diffusers_sources(self.model, stored)

    def needs_no_place(self, name: str) -> bool:
        return _internals.diffusers_needs_no_place(self.model, name)


class Transformers(Library):
    stem, is_lenient, has_one_type, initialises = "model", True, True, True

    def sources(self, stored: Collection[str]) -> list[Source]:
        return _internals.transformers_sources(self.model, stored)

    def ties(self) -> dict[str, str]:
        return _internals.transformers_ties(self.model)

    def keeps_float32(self, name: str, dtype: torch.dtype) -> bool:
        return _internals.transformers_keeps_float32(self.model, name, dtype)

    def needs_no_place(self, name: str) -> bool:
        return _internals.transformers_needs_no_place(self.model, name)

    def needs_no_values(self, name: str) -> bool:
        return _internals.transformers_needs_no_values(self.model, name)

    def part_of(self, name: str) -> str:
        return super().part_of(name.removeprefix(f"{self.model.base_model_prefix}."))

    def construct(self) -> Any:
        config = copy.deepcopy(self.model.config)
        _set_type(config, torch.get_default_dtype())
        with _internals.transformers_without_initialising():
            return type(self.model)(config)

    def initialise(self, twin: torch.nn.Module) -> None:
        _internals.transformers_initialise(twin)

    def note_loaded(self, dtype: torch.dtype, untied: Collection[str]) -> None:
        _set_type(self.model.config, dtype)
        for name in untied:
            self.ties().pop(name, None)


def _set_type(config: Any, dtype: torch.dtype) -> None:
    """A model builds each of its parts in the type that the part's own config names."""
    if hasattr(config, "dtype"):
        config.dtype = dtype
    for key in getattr(config, "sub_configs", ()):
        if hasattr(part := getattr(config, key, None), "to_dict"):
            _set_type(part, dtype)


def library_of(model: torch.nn.Module) -> Library:
    for package, base, library in [
        ("transformers", "PreTrainedModel", Transformers),
        ("diffusers", "ModelMixin", Diffusers),
    ]:
        # Asking the package for its base class would import much of it.
        if package in sys.modules and any(
            kind.__name__ == base and kind.__module__.startswith(f"{package}.")
            for kind in type(model).__mro__
        ):
            return library(model)
    return Library(model)


@contextmanager
def without_parameters(dtype: torch.dtype) -> Iterator[None]:
    """A model built here has this default type, its parameters on the meta device and all else on the CPU."""
    thread, default = threading.get_ident(), torch.get_default_dtype()

    def leave_empty(module: object, name: str, parameter: Any) -> Any:
        if threading.get_ident() != thread or parameter is None or parameter.is_meta:
            return None
        empty = torch.empty(parameter.shape, dtype=parameter.dtype, device="meta")
        return torch.nn.Parameter(empty, parameter.requires_grad)

    torch.set_default_dtype(dtype)
    try:
        with torch.nn.modules.module.register_module_parameter_registration_hook(leave_empty):
            with torch.device("cpu"), torch.random.fork_rng(devices=[]):
                yield
    finally:
        torch.set_default_dtype(default)
