"""Which stored tensors go where in a model, and whether the two fit. No tensor's data is read."""

from collections.abc import Sequence

import torch

from ._internals import Source
from ._libraries import Library
from ._notices import some
from ._slots import Slot, slots_of
from ._stored import Stored


class Match:
    def __init__(self, library: Library, stored: Stored) -> None:
        self.library, self.stored = library, stored
        sources = library.sources(stored.names)
        self.slots = slots_of(library.model, library.ties())
        self.slot_named = {name: slot for slot in self.slots for name in slot.names}
        # Where each of the model's names that the checkpoint has comes from.
        self.source_of: dict[str, Source] = {}
        # Stored copies of tensors that the model computes for itself.
        self.copies: dict[str, Slot] = {}
        self.faults: list[str] = []
        # What each stored tensor would be called in the model, for those that have no place there.
        unused: dict[str, str] = {}
        for source in sources:
            slot = self.slot_named.get(source.target)
            if slot is None or source.target in self.source_of:
                unused |= dict.fromkeys(source.stored, source.target)
            elif source.convert is not None:
                self._add_converted(source)
            elif slot.is_saved or (slot.tensor.is_meta and not library.is_lenient):
                self.source_of[source.target] = source
            else:
                self.copies[source.stored[0]] = slot
        self.sources = list(dict.fromkeys(self.source_of.values()))
        self.used = [name for source in self.sources for name in source.stored]
        stored.find_scales(self.used, unused)
        scales = set(stored.scales.values())
        self.unused = {name: target for name, target in unused.items() if name not in scales}
        self.missing = [slot for slot in self.slots if slot.is_saved and not self.is_stored(slot)]

    def is_stored(self, slot: Slot) -> bool:
        return any(name in self.source_of for name in slot.names)

    def _add_converted(self, source: Source) -> None:
        """Tries the conversion on the meta device, which tells the names and shapes that it gives."""
        assert source.convert is not None
        try:
            results = source.convert(
                [torch.empty(self.stored.shape(x), device="meta") for x in source.stored]
            )
        except (RuntimeError, ValueError, KeyError, IndexError) as cause:
            self.faults.append(f"{some(source.stored)} cannot be made into {source.target}: {cause}")
            return
        for name, result in results.items():
            if name not in self.slot_named:
                self.faults.append(f"the model has no place for {name}, a part of {some(source.stored)}")
                continue
            self.source_of[name] = source
            if result.shape != (expected := self.slot_named[name].tensor.shape):
                shapes = f"shape {list(result.shape)}, expected {list(expected)}"
                self.faults.append(f"{name}, made of {some(source.stored)}, has {shapes}")

    def check(self, strict: bool | None) -> None:
        """Raises an error unless the checkpoint can be loaded."""
        library, stored = self.library, self.stored
        if strict is None and not (library.is_lenient and self.sources):
            strict = True
        stored_parts = {library.part_of(name) for name in self.source_of}

        def may_lack(slot: Slot) -> bool:
            can_be_made = library.initialises if slot.is_parameter else library.is_lenient
            if slot.tensor.is_meta and not can_be_made:
                return False
            if strict is False or library.needs_no_values(slot.names[0]):
                return True
            # A whole part that is absent is a head for another task. A hole in a part is damage.
            is_new = library.part_of(slot.names[0]) not in stored_parts or not slot.is_parameter
            return strict is None and can_be_made and is_new

        lacking = [slot.names[0] for slot in self.missing if not may_lack(slot)]
        faults = [f"it lacks {some(lacking)}"] if lacking else []
        unexpected = [
            name
            for name, target in sorted(self.unused.items())
            if not (stored.is_quantisation_note(name) or library.needs_no_place(target))
        ]
        if unexpected and strict:
            faults.append(f"the model has no place for {some(unexpected)}")
        faults += self.faults
        for target, source in self.source_of.items():
            faults += self._misfits(self.slot_named[target], source)
        if faults:
            kind = type(library.model).__name__
            raise ValueError(f"{stored.path} does not fit this {kind}: {some(faults, '; ')}")

    def _misfits(self, slot: Slot, source: Source) -> Sequence[str]:
        stored, expected = self.stored, list(slot.tensor.shape)
        for name in source.stored:
            if source.convert is None and not stored.fits(name, expected):
                return [f"{name} has shape {stored.shape(name)}, expected {expected}"]
            if (
                slot.is_parameter
                and slot.tensor.is_floating_point()
                and not stored.dtype(name).is_floating_point
            ):
                return [f"{name} has type {stored.type_name(name)}, expected a floating-point one"]
            if name in stored.scales:
                stored.scale_shape(name, stored.shape(name) if source.convert else expected)
        return []
