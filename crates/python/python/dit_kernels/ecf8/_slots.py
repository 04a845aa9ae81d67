"""The places in a model that hold tensors, and refilling those that no checkpoint has."""

import threading
from dataclasses import dataclass, field
from typing import Any

import torch


@dataclass(eq=False)
class Slot:
    """A tensor of a model. Tied weights are one slot with several names."""

    model: torch.nn.Module
    is_parameter: bool
    # Whether a state dict has it.
    is_saved: bool
    names: list[str] = field(default_factory=list)

    @property
    def tensor(self) -> torch.Tensor:
        return _attribute(self.model, self.names[0])

    def replace(self, values: torch.Tensor) -> None:
        if self.is_parameter:
            values = torch.nn.Parameter(values, self.tensor.requires_grad)
        for name in self.names:
            path, _, leaf = name.rpartition(".")
            setattr(self.model.get_submodule(path), leaf, values)


def _attribute(model: torch.nn.Module, name: str) -> Any:
    path, _, leaf = name.rpartition(".")
    return getattr(model.get_submodule(path), leaf)


def slots_of(model: torch.nn.Module) -> list[Slot]:
    """Its parameters, its buffers, and the tensors that are plain attributes."""
    slots: dict[int, Slot] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        for leaf, tensor in {**vars(module), **module._buffers, **module._parameters}.items():
            if isinstance(tensor, torch.Tensor):
                is_parameter = leaf in module._parameters
                is_saved = is_parameter or (
                    leaf in module._buffers and leaf not in module._non_persistent_buffers_set
                )
                slot = slots.setdefault(id(tensor), Slot(model, is_parameter, is_saved))
                slot.is_parameter |= is_parameter
                slot.is_saved |= is_saved
                slot.names.append(f"{path}.{leaf}" if path else leaf)
    return list(slots.values())


def recompute(model: torch.nn.Module, slots: list[Slot]) -> dict[Slot, torch.Tensor]:
    """What the constructor computes, such as rotary tables, which on the meta device got no values.

    A model of diffusers or transformers is built once more from its config, with only its parameters left
    empty.
    """
    if not slots:
        return {}
    config, thread = getattr(model, "config", None), threading.get_ident()
    if not (hasattr(model, "from_config") or hasattr(config, "to_dict")):
        raise ValueError(
            f"{slots[0].names[0]} is on the meta device, and a checkpoint does not hold it: "
            "give it its values first, or build the model under accelerate.init_empty_weights()"
        )

    def leave_empty(module: object, name: str, parameter: Any) -> Any:
        if threading.get_ident() != thread or parameter is None or parameter.is_meta:
            return None
        return torch.nn.Parameter(torch.empty_like(parameter, device="meta"), parameter.requires_grad)

    with torch.nn.modules.module.register_module_parameter_registration_hook(leave_empty):
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            twin = model.from_config(config) if hasattr(model, "from_config") else type(model)(config)
    values = {slot: _attribute(twin, slot.names[0]).to(slot.tensor.dtype) for slot in slots}
    if (absent := next((slot for slot in slots if values[slot].is_meta), None)) is not None:
        raise ValueError(
            f"{absent.names[0]} is on the meta device, and the model computes it from its parameters"
        )
    return values
