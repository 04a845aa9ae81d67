"""The places in a model that hold tensors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ._internals import leaves, own_tensors


@dataclass(eq=False)
class Slot:
    """A tensor of a model. Tied weights are one slot with several names."""

    model: torch.nn.Module
    tensor: torch.Tensor
    is_parameter: bool
    # Whether a state dict has it.
    is_saved: bool
    names: list[str] = field(default_factory=list)

    def replace(self, values: torch.Tensor) -> None:
        if self.is_parameter:
            values = torch.nn.Parameter(values, self.tensor.requires_grad)
        for name in self.names:
            setattr(*owner_of(self.model, name), values)
        self.tensor = values

    def untie(self, name: str) -> "Slot":
        """A slot of its own for `name`, and for any other path to the same attribute of the same module."""
        place = owner_of(self.model, name)
        leaving = [other for other in self.names if owner_of(self.model, other) == place]
        self.names = [other for other in self.names if other not in leaving]
        return replace(self, names=leaving)


def owner_of(model: torch.nn.Module, name: str) -> tuple[torch.nn.Module, str]:
    """The module that holds `name`, and what it calls it."""
    path, _, leaf = name.rpartition(".")
    return model.get_submodule(path), leaf


def attribute(model: torch.nn.Module, name: str) -> Any:
    return getattr(*owner_of(model, name))


def slots_of(model: torch.nn.Module, ties: Mapping[str, str] | None = None) -> list[Slot]:
    """Its parameters, its buffers, and the tensors that are plain attributes.

    `ties` gives the name that a name follows, for a model that was built in a way that leaves them apart.
    """
    slots: dict[int, Slot] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        parameters, buffers, unsaved = own_tensors(module)
        for leaf, tensor in {**vars(module), **buffers, **parameters}.items():
            if isinstance(tensor, torch.Tensor):
                slot = slots.setdefault(id(tensor), Slot(model, tensor, False, False))
                slot.is_parameter |= leaf in parameters
                slot.is_saved |= leaf in parameters or (leaf in buffers and leaf not in unsaved)
                slot.names.append(f"{path}.{leaf}" if path else leaf)
    named = {name: slot for slot in slots.values() for name in slot.names}
    for follower, leader in (ties or {}).items():
        if leader not in named or follower not in named:
            continue
        slot, other = named[leader], named[follower]
        if slot is not other and other.tensor.is_meta and other.tensor.shape == slot.tensor.shape:
            slot.names += other.names
            named |= dict.fromkeys(other.names, slot)
        slot.names.sort(key=lambda name: name != leader)
    return list(dict.fromkeys(named.values()))


def empty_collections(model: torch.nn.Module) -> list[str]:
    """The attributes that are lists, tuples or dictionaries of tensors, some of them on the meta device."""
    of_any_module = vars(torch.nn.Module())
    return [
        f"{path}.{leaf}" if path else leaf
        for path, module in model.named_modules()
        for leaf, value in vars(module).items()
        if leaf not in of_any_module and isinstance(value, list | tuple | dict) and value
        if any(type(item) is torch.Tensor and item.is_meta for item in leaves(value))
    ]
