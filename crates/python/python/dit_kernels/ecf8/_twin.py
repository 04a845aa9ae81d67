"""What a constructor decides and no checkpoint holds: tables such as rotary ones, and each tensor's type."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch

from ._libraries import Library, without_parameters
from ._slots import Slot, attribute, owner_of


class Twin:
    """The model built once more as `from_pretrained` builds it, with only its parameters left empty."""

    def __init__(self, library: Library, dtype: torch.dtype) -> None:
        self.library, self.dtype = library, dtype
        self.failure: Exception | None = None

    @cached_property
    def model(self) -> Any:
        try:
            with without_parameters(self.dtype):
                return self.library.construct()
        except Exception as failure:
            # A subclass may need more than a config. That matters only if one of its tensors needs values.
            self.failure = failure
            return None

    def find(self, name: str) -> Any:
        try:
            return None if self.model is None else attribute(self.model, name)
        except AttributeError:
            return None

    def fixed_type(self, name: str) -> torch.dtype | None:
        """The type that the constructor gives this tensor whatever the model's is, if it does."""
        tensor = self.find(name)
        is_fixed = tensor is not None and tensor.is_floating_point() and tensor.dtype != self.dtype
        return tensor.dtype if is_fixed else None

    def require(self, name: str) -> Any:
        if (found := self.find(name)) is None:
            raise ValueError(
                f"{name} is on the meta device, and a checkpoint does not hold it: "
                "give it its values first, or build the model under accelerate.init_empty_weights()"
            ) from self.failure
        return found

    def values(self, slots: Sequence[Slot]) -> dict[Slot, torch.Tensor]:
        """What these slots hold when nothing is loaded into them."""
        if not slots:
            return {}
        for slot in slots:
            empty = self.require(slot.names[0])
            if slot.is_parameter:
                zeros = torch.zeros(slot.tensor.shape, dtype=empty.dtype, device="cpu")
                setattr(*owner_of(self.model, slot.names[0]), torch.nn.Parameter(zeros, False))
        with torch.device("cpu"):
            self.library.initialise(self.model)
        return {slot: attribute(self.model, slot.names[0]).detach() for slot in slots}
