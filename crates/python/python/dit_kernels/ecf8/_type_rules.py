"""The type that each tensor has after loading."""

from collections import Counter

import torch

from ._match import Match
from ._slots import Slot
from ._twin import Twin


class TypeRules:
    def __init__(self, match: Match, dtype: torch.dtype | None) -> None:
        """`dtype` is the one that the caller asked for."""
        library, stored = match.library, match.stored
        self.match, self.library, self.model, self.stored, self.dtype = (
            match,
            library,
            library.model,
            stored,
            dtype,
        )
        self.compute_type = stored.compute_type(self.match.used)
        # Such a model may still have a few tensors with values: some constructors ignore the meta device.
        self.is_empty = library.is_lenient and any(tensor.is_meta for tensor in self.model.parameters())
        self.model_type = self._choose_model_type()
        self.twin = Twin(library, self.model_type)

    def _choose_model_type(self) -> torch.dtype:
        """The type that `from_pretrained` would have been given."""
        sizes: Counter[torch.dtype] = Counter()
        for tensor in self.model.parameters():
            if tensor.is_floating_point():
                sizes[self.compute_type if _has_no_type(tensor) else tensor.dtype] += tensor.numel()
        dtype = self.dtype or max(sizes, key=sizes.__getitem__, default=self.compute_type)
        return dtype if dtype.itemsize > 1 else self.compute_type

    def takes_model_type(self, tensor: torch.Tensor) -> bool:
        """Whether its type is decided as by `from_pretrained`, and not by itself or the checkpoint."""
        is_usual = self.is_empty and tensor.dtype in (torch.float32, self.model_type)
        return self.dtype is not None or (self.library.has_one_type and is_usual)

    def usual_type_of(self, name: str) -> torch.dtype:
        """The type that `from_pretrained` gives this tensor."""
        dtype = self.dtype or self.model_type
        if self.library.keeps_float32(name, dtype):
            return torch.float32
        return (self.twin.fixed_type(name) if self.library.has_one_type else None) or dtype

    def type_of(self, name: str, stored_name: str) -> torch.dtype:
        """The type that this tensor of the model gets from that stored one."""
        tensor, stored = self.match.slot_named[name].tensor, self.stored.dtype(stored_name)
        wanted = tensor.dtype
        if not tensor.is_floating_point():
            return wanted
        if self.takes_model_type(tensor):
            wanted = self.usual_type_of(name)
        elif _has_no_type(tensor):
            wanted = self.compute_type if stored.itemsize == 1 or not stored.is_floating_point else stored
        return self.compute_type if wanted.itemsize == 1 and stored_name in self.stored.scales else wanted

    def is_too_wide(self, slot: Slot) -> bool:
        """Whether an empty model has this table in float32, where it should have the model's type."""
        if (
            not self.is_empty
            or slot.is_saved
            or slot.tensor.dtype != torch.float32
            or self.model_type == torch.float32
        ):
            return False
        return bool(getattr(self.twin.find(slot.names[0]), "dtype", None) == self.model_type)


def _has_no_type(tensor: torch.Tensor) -> bool:
    """Whether nobody has chosen its type: it has no values, and PyTorch's default."""
    return bool(tensor.is_meta and tensor.dtype == torch.float32)
