"""Whole PyTorch models. PyTorch is imported only when one of these is called."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeVar

from ._files import Checkpoint, Path
from ._progress import Progress, reporter

if TYPE_CHECKING:
    import torch

Model = TypeVar("Model", bound="torch.nn.Module")


def load_into(
    model: Model,
    path: Path,
    *,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    strict: bool = True,
    progress: Progress = None,
) -> Model:
    """Loads a checkpoint into `model`, whose large weights then stay compressed. Returns the model.

    `path` is whatever `Checkpoint` opens; plain tensors are compressed as they are read. Build the model on
    the meta device, and its uncompressed weights never exist. The scales of FP8 weights are applied. If
    anything fails, the model is left as it was.

    Each tensor keeps the device and type that it has in the model, unless `device` or `dtype` is given. One
    on the meta device goes to the CPU, and if it is float32, the default, it takes the checkpoint's type. FP8
    weights compute in the type of the others. With `strict` False, either side may have tensors that the
    other lacks. `progress` is as for `compress_file`.
    """
    from ._loader import Loader

    with reporter(progress, "loading") as report:
        Loader(model, Checkpoint(path), str(path), device, dtype).load(strict, report)
    return model


def compress_module(model: Model, *, progress: Progress = None) -> Model:
    """Compresses the large FP8, bfloat16 and float16 parameters of `model` in place. Returns the model.

    It gives the same results as before, also if this is interrupted.
    """
    import torch

    from ._packed import Packed
    from ._slots import slots_of
    from ._weight import CompressedWeight, is_compressed

    slots = [slot for slot in slots_of(model) if slot.is_parameter and not is_compressed(slot.tensor)]
    if (absent := next((slot for slot in slots if slot.tensor.is_meta), None)) is not None:
        raise ValueError(f"{absent.names[0]} is on the meta device and has no values: use load_into")
    # Other kinds of parameter belong to a library that quantises or shards them.
    slots = [slot for slot in slots if type(slot.tensor) in (torch.nn.Parameter, CompressedWeight)]
    # Making a weight contiguous could change which kernel reads it, and so the results.
    slots = [slot for slot in slots if slot.tensor.layout == torch.strided and slot.tensor.is_contiguous()]
    done, total = 0, sum(slot.tensor.nbytes for slot in slots)
    with reporter(progress, "compressing") as report:
        for slot in slots:
            done += slot.tensor.nbytes
            if (packed := Packed.smallest(slot.tensor.detach())).recipe.coded is not None:
                slot.replace(CompressedWeight.whole(packed))
            report(done, total)
    return model


def resident_size(model: torch.nn.Module) -> int:
    """The bytes that the parameters and buffers of `model` occupy, compressed or not."""
    from ._weight import CompressedWeight

    tensors = [*model.parameters(), *model.buffers()]
    return sum(
        (tensor._packed if isinstance(tensor, CompressedWeight) else tensor).nbytes for tensor in tensors
    )
