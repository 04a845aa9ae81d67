"""Matching a checkpoint to a model, and reading it in."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch

from ._files import Checkpoint
from ._packed import SCALE_BLOCK, Packed, apply_scale
from ._progress import Report
from ._slots import Slot, recompute, slots_of
from ._types import CODED, torch_dtype
from ._weight import CompressedWeight

_COMPUTE_TYPES = ("BF16", "F16", "F32", "F64")


class Loader:
    def __init__(
        self, model: torch.nn.Module, checkpoint: Checkpoint, path: str, device: Any, dtype: Any
    ) -> None:
        if not isinstance(model, torch.nn.Module):
            raise TypeError(
                f"got a {type(model).__name__}, expected a torch.nn.Module, such as pipeline.transformer"
            )
        if dtype is not None and not getattr(dtype, "is_floating_point", False):
            raise TypeError(f"dtype is {dtype!r}, expected a floating-point type of PyTorch")
        self.model, self.checkpoint, self.files, self.path = model, checkpoint, checkpoint._files, path
        self.device, self.dtype = None if device is None else torch.device(device), dtype
        self.slots = slots_of(model)
        stored = set(checkpoint.keys())
        found = {
            slot: [name for name in slot.names if name in stored] for slot in self.slots if slot.is_saved
        }
        self.sources = {slot: names[0] for slot, names in found.items() if names}
        self.missing = [slot for slot, names in found.items() if not names]
        unused = stored - {name for slot in self.slots for name in slot.names}
        self.scales = {
            name: scale for name in self.sources.values() if (scale := self._scale_of(name, unused))
        }
        self.unexpected = sorted(
            name for name in unused - set(self.scales.values()) if not self.files.is_quantisation_note(name)
        )
        sizes: Counter[str] = Counter()
        for type_name, shape in map(self.files.info, self.sources.values()):
            sizes[type_name] += math.prod(shape)
        self.compute_type = torch_dtype(max(_COMPUTE_TYPES, key=sizes.__getitem__))

    def load(self, strict: bool, report: Report) -> None:
        self._check(strict)
        loaded = recompute(
            self.model, [slot for slot in self.slots if not slot.is_saved and slot.tensor.is_meta]
        )
        sizes = {slot: slot.tensor.numel() * self._stored_type(slot).itemsize for slot in self.sources}
        done, total = 0, sum(sizes.values())
        # Reading takes a few times a tensor's size, so the largest come while least is loaded.
        for slot in sorted(sizes, key=sizes.__getitem__, reverse=True):
            loaded[slot] = self._read(slot).to(self._device_of(slot))
            done += sizes[slot]
            report(done, total)
        # With a device given, what the checkpoint lacks moves too.
        registered = {id(tensor) for tensor in (*self.model.parameters(), *self.model.buffers())}
        moving = [
            slot for slot in self.slots if slot in loaded or (self.device and id(slot.tensor) in registered)
        ]
        placed = {slot: loaded.get(slot, slot.tensor).detach().to(self._device_of(slot)) for slot in moving}
        for slot, values in placed.items():
            slot.replace(values)

    def _scale_of(self, name: str, unused: set[str]) -> str | None:
        """A scale that the model has a place for is the model's to apply."""
        module = name[: name.rfind(".") + 1]
        if not any(other.startswith(module) for other in unused):
            return None
        scale = self.files.scale(name)
        return scale if scale in unused else None

    def _check(self, strict: bool) -> None:
        missing = [slot.names[0] for slot in self.missing if strict or slot.tensor.is_meta]
        faults = [f"it lacks {_some(missing)}"] if missing else []
        if strict and self.unexpected:
            faults.append(f"the model has no place for {_some(self.unexpected)}")
        for slot, name in self.sources.items():
            (type_name, shape), expected = self.files.info(name), list(slot.tensor.shape)
            # The authors of ECF8 and DFloat11 publish their matrices flat.
            if (
                shape != expected
                and not (type_name in CODED and shape == [slot.tensor.numel()])
                and type_name != "F4"
            ):
                faults.append(f"{name} has shape {shape}, expected {expected}")
            elif (
                slot.tensor.is_floating_point()
                and slot.is_parameter
                and not self._stored_type(slot).is_floating_point
            ):
                faults.append(f"{name} has type {type_name}, expected a floating-point one")
            elif name in self.scales:
                self._scale_shape(name, expected)
        if faults:
            raise ValueError(
                f"{self.path} does not fit this {type(self.model).__name__}: {_some(faults, '; ')}"
            )

    def _scale_shape(self, name: str, weight: Sequence[int]) -> list[int]:
        """The shape that gives the scale as many axes as its weight."""
        (type_name, shape), ones = self.files.info(self.scales[name]), [1] * len(weight)
        by_row, by_block = [*weight[:1], *ones[1:]], [-(-side // SCALE_BLOCK) for side in weight]
        if torch_dtype(type_name).is_floating_point:
            if math.prod(shape) == 1:
                return ones
            if shape in (by_row, by_row[:1]):
                return by_row
            if len(weight) == 2 and shape in (by_block, [1, weight[1]]):
                return shape
        raise ValueError(
            f"{self.path}: the scale {self.scales[name]} is {type_name} of shape {shape}, expected "
            f"floats: one, one for each row or column, or one for each block of {SCALE_BLOCK} × {SCALE_BLOCK}"
        )

    def _stored_type(self, slot: Slot) -> torch.dtype:
        return torch_dtype(self.files.info(self.sources[slot])[0])

    def _device_of(self, slot: Slot) -> torch.device:
        return self.device or (torch.device("cpu") if slot.tensor.is_meta else slot.tensor.device)

    def _type_of(self, slot: Slot) -> torch.dtype:
        name, current, stored = self.sources[slot], slot.tensor.dtype, self._stored_type(slot)
        if not current.is_floating_point:
            return current
        if self.dtype is not None:
            # As `from_pretrained` does in diffusers and transformers.
            kept = getattr(self.model, "_keep_in_fp32_modules", None) or ()
            wanted = torch.float32 if set(kept) & set(name.split(".")) else self.dtype
        elif slot.tensor.is_meta and current == torch.float32:
            wanted = self.compute_type if stored.itemsize == 1 or not stored.is_floating_point else stored
        else:
            wanted = current
        return self.compute_type if wanted.itemsize == 1 and name in self.scales else wanted

    def _read(self, slot: Slot) -> torch.Tensor:
        name, shape, dtype = self.sources[slot], slot.tensor.shape, self._type_of(slot)
        scale = None
        if name in self.scales:
            scale = (
                self.checkpoint.get_tensor(self.scales[name]).float().reshape(self._scale_shape(name, shape))
            )
        stored = self._stored_type(slot)
        may_stay = slot.is_parameter and self._device_of(slot).type in ("cpu", "cuda")
        # A narrower type saves more if it is compressed in turn.
        keeps_type = may_stay and dtype.is_floating_point and dtype.itemsize >= stored.itemsize
        values = self.checkpoint.get_weight(name) if keeps_type else self.checkpoint.get_tensor(name)
        if isinstance(values, CompressedWeight):
            recipe = values._packed.recipe._replace(shape=tuple(shape), casts=(dtype,))
            return CompressedWeight.whole(Packed(values._payload, scale, recipe))
        values = values.reshape(shape)
        values = (values if scale is None else apply_scale(values.float(), scale)).to(dtype)
        if may_stay and dtype != stored and (packed := Packed.smallest(values)).recipe.coded is not None:
            return CompressedWeight.whole(packed)
        # PyTorch's own memory is aligned, and some of its kernels round differently on memory that is not.
        return values.clone()


def _some(items: Sequence[str], separator: str = ", ") -> str:
    return separator.join(items[:3]) + (f" and {len(items) - 3} more" if len(items) > 3 else "")
