"""Reading a checkpoint into a model. The model is changed only once nothing can fail any more."""

from collections.abc import Iterator

import torch

from ._devices import has_decoder, platform_of
from ._internals import Source
from ._libraries import Library
from ._match import Match
from ._notices import some, warn, warn_of_float32, warn_of_no_decoder
from ._progress import Report
from ._slots import Slot, empty_collections, owner_of
from ._stored import Stored
from ._type_rules import TypeRules
from ._types import as_bytes
from ._weight import CompressedWeight, compressed_if_smaller

# A warning names at most this many tensors.
_MOST_NAMED = 20


class Loader:
    def __init__(
        self, library: Library, stored: Stored, device: str | torch.device | None, dtype: torch.dtype | None
    ) -> None:
        self.library, self.model, self.stored = library, library.model, stored
        self.device, self.dtype = None if device is None else torch.device(device), dtype
        self.match = Match(library, stored)
        self.types = TypeRules(self.match, dtype)
        self.twin = self.types.twin

    def load(self, strict: bool | None, report: Report) -> None:
        self.match.check(strict)
        rebuilt = self._rebuild()
        collections = {name: self.twin.require(name) for name in empty_collections(self.model)}
        self._warn_of_differences(rebuilt)
        self._warn_of_plain_weights()
        loaded, untied = self._read_all(report)
        loaded |= rebuilt
        if self.device is not None:
            registered = {id(tensor) for tensor in (*self.model.parameters(), *self.model.buffers())}
            loaded = {s: s.tensor for s in self.match.slots if id(s.tensor) in registered} | loaded
        placed = {slot: values.detach().to(self._device_of(slot)) for slot, values in loaded.items()}

        for slot, values in placed.items():
            slot.replace(values)
        for name, collection in collections.items():
            setattr(*owner_of(self.model, name), collection)
        self.library.note_loaded(self.types.model_type, untied)

    def _device_of(self, slot: Slot) -> torch.device:
        return self.device or (torch.device("cpu") if slot.tensor.is_meta else slot.tensor.device)

    def _rebuild(self) -> dict[Slot, torch.Tensor]:
        """Values for the tensors that neither the model nor the checkpoint has."""
        absent = [slot for slot in self.match.slots if not self.match.is_stored(slot)]
        wanted = [slot for slot in absent if slot.tensor.is_meta or self.types.is_too_wide(slot)]
        rebuilt = {}
        for slot, values in self.twin.values(wanted).items():
            if not values.is_meta:
                keeps_type = slot.tensor.dtype == torch.float32 or self.types.takes_model_type(slot.tensor)
                rebuilt[slot] = values if keeps_type else values.to(slot.tensor.dtype)
            # A plain attribute that is computed from parameters, as by weight norm, is renewed for each call.
            elif any(slot.tensor is buffer for buffer in self.model.buffers()):
                raise ValueError(
                    f"{slot.names[0]} is on the meta device, and the model computes it from its parameters"
                )
        for slot in self.match.missing if self.types.is_empty else ():
            values = rebuilt.get(slot, slot.tensor)
            if slot.is_parameter and values.is_floating_point() and self.types.takes_model_type(slot.tensor):
                rebuilt[slot] = values.to(self.types.usual_type_of(slot.names[0]))
        return rebuilt

    def _read_all(self, report: Report) -> tuple[dict[Slot, torch.Tensor], list[str]]:
        """The stored values by slot, and the names that were untied because their values differ."""
        match, by_name = self.match, dict[str, torch.Tensor]()
        sizes = {source: sum(map(self.stored.nbytes, source.stored)) for source in match.sources}
        done, total = 0, sum(sizes.values())
        # Reading takes a few times a tensor's size, so the largest come while least is loaded.
        for source in sorted(sizes, key=sizes.__getitem__, reverse=True):
            for name, values in self._read(source):
                slot = match.slot_named[name]
                values = values.to(self._device_of(slot))
                tied = (by_name[other] for other in slot.names if other in by_name)
                by_name[name] = next((other for other in tied if _are_same(other, values)), values)
            done += sizes[source]
            report(done, total)

        loaded, untied = dict[Slot, torch.Tensor](), list[str]()
        for slot in filter(match.is_stored, match.slots):
            first, *others = (name for name in slot.names if name in by_name)
            loaded[slot] = by_name[first]
            for name in others:
                if by_name[name] is by_name[first] or name not in slot.names:
                    continue
                own = slot.untie(name)
                if clash := [x for x in own.names if by_name.get(x, by_name[name]) is not by_name[name]]:
                    raise ValueError(
                        f"{self.stored.path} has different values for {clash[0]} and {name}, "
                        "which are one tensor of one module in the model"
                    )
                loaded[own] = by_name[name]
                untied += own.names
        return loaded, untied

    def _read(self, source: Source) -> Iterator[tuple[str, torch.Tensor]]:
        def may_compress(name: str) -> bool:
            slot = self.match.slot_named[name]
            return slot.is_parameter and has_decoder(self._device_of(slot))

        stored, target, first = self.stored, source.target, source.stored[0]
        dtype = self.types.type_of(target, first)
        if source.convert is None:
            shape = self.match.slot_named[target].tensor.shape
            yield target, stored.read(first, shape, dtype, compress=may_compress(target))
            return
        parts = [stored.read(name, stored.shape(name), dtype, compress=False) for name in source.stored]
        for name, values in source.convert(parts).items():
            yield name, compressed_if_smaller(values) if may_compress(name) else values

    def _warn_of_differences(self, rebuilt: dict[Slot, torch.Tensor]) -> None:
        match, subject = self.match, f"{self.stored.path}: this {type(self.model).__name__}"
        dropped = list(match.unused)
        for name, slot in match.copies.items():
            own, stored = rebuilt.get(slot, slot.tensor), self.stored.tensor(name)
            if own.is_meta or not _are_same(own.cpu().to(stored.dtype), stored):
                dropped.append(name)
        if dropped:
            warn(f"{subject} does not use the stored {some(sorted(dropped), most=_MOST_NAMED)}")
        new = [slot.names[0] for slot in match.missing if not self.library.needs_no_values(slot.names[0])]
        if new and self.library.is_lenient:
            warn(f"{subject} gets no trained values for {some(new, most=_MOST_NAMED)}")

    def _warn_of_plain_weights(self) -> None:
        match, stored = self.match, self.stored
        weights = {
            name: source for name, source in match.source_of.items() if match.slot_named[name].is_parameter
        }
        devices = {self._device_of(match.slot_named[name]) for name in weights}
        if foreign := [device for device in devices if not has_decoder(device) and device.type != "meta"]:
            warn_of_no_decoder(platform_of(foreign[0]))
        elif self.dtype in (None, torch.float32):
            targets = {each: name for name, source in weights.items() for each in source.stored}
            wide = [
                x
                for x, name in targets.items()
                if stored.dtype(x) == self.types.type_of(name, x) == torch.float32
            ]
            wide_bytes, all_bytes = (sum(map(stored.nbytes, names)) for names in (wide, targets))
            warn_of_float32(stored.path, wide_bytes, all_bytes, "pass dtype=torch.bfloat16")


def _are_same(a: torch.Tensor, b: torch.Tensor) -> bool:
    """Bit for bit."""
    if (a.shape, a.dtype) != (b.shape, b.dtype):
        return False
    a, b = (x.decode() if isinstance(x, CompressedWeight) else x for x in (a, b))
    return bool(torch.equal(as_bytes(a.contiguous()), as_bytes(b.contiguous())))
