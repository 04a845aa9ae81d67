"""Whole PyTorch models. PyTorch is imported only when one of these is called."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

from ._files import Path
from ._notices import warn_of_float32, warn_of_no_decoder
from ._progress import Progress, reporter

if TYPE_CHECKING:
    import torch

Model = TypeVar("Model", bound="torch.nn.Module")


def from_pretrained(
    name: Path,
    model_class: Any = None,
    *,
    subfolder: str = "",
    variant: str | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    strict: bool | None = None,
    progress: Progress = None,
    **options: Any,
) -> Any:
    """A model of transformers or diffusers with compressed weights, ready to run, from a folder or the hub.

    The files may be compressed or not. `model_class` is by default the one that the config names. The folder
    of a pipeline of diffusers gives the pipeline, with each of its models compressed.

    The model has the checkpoint's type, or the 16-bit one that its config names, unless `dtype` is given.
    `device`, `strict` and `progress` are as for `load_into`. Of the `options`, `revision`, `token`,
    `cache_dir`, `local_files_only` and `force_download` go to the hub. The others change a model's config,
    or replace a pipeline's components.
    """
    import torch

    from ._libraries import library_of
    from ._loader import Loader
    from ._pretrained import HUB_OPTIONS, Description, Folder, load_pipeline
    from ._stored import open_stored

    # The libraries' older name for it.
    dtype = options.pop("torch_dtype", dtype)
    _check_type(dtype)
    folder = Folder(name, subfolder or "", {key: options.pop(key) for key in HUB_OPTIONS if key in options})
    if folder.find("model_index.json") is not None:

        def load(root: Path, kind: Any, part: str, variant: str | None) -> Any:
            shared: dict[str, Any] = {
                "device": device,
                "dtype": dtype,
                "strict": strict,
                "progress": progress,
            }
            return from_pretrained(root, kind, subfolder=part, variant=variant, **shared)

        return load_pipeline(folder, model_class, variant, load, options)
    if (config := folder.find("config.json")) is None:
        raise FileNotFoundError(f"found no config.json or model_index.json in {folder}")
    description = Description(folder, config)
    if (weights := folder.weights(description.stem, variant)) is None:
        raise FileNotFoundError(
            f"found no weights in {folder}" + (f" of the variant {variant}" if variant else "")
        )
    stored = open_stored(weights, description.stem)
    dtype = dtype or description.narrow_type() or stored.compute_type(stored.names)
    model = description.build(model_class, dtype if dtype.itemsize > 1 else torch.bfloat16, options)
    with reporter(progress, "loading") as report:
        Loader(library_of(model), stored, device, dtype).load(strict, report)
    return model.eval()


def _check_type(dtype: object) -> None:
    if dtype is not None and not getattr(dtype, "is_floating_point", False):
        raise TypeError(f"dtype is {dtype!r}, expected a floating-point type of PyTorch")


def _check_model(model: object) -> None:
    import torch

    if not isinstance(model, torch.nn.Module):
        raise TypeError(
            f"got a {type(model).__name__}, expected a torch.nn.Module, such as pipeline.transformer"
        )


def load_into(
    model: Model,
    path: Path,
    *,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    strict: bool | None = None,
    progress: Progress = None,
) -> Model:
    """Loads a checkpoint into `model`, whose large weights then stay compressed. Returns the model.

    `path` is whatever `Checkpoint` opens, or a state dict from `torch.save`; plain tensors are compressed as
    they are read. Build the model on the meta device, and its uncompressed weights never exist. A model of
    transformers or diffusers gets the tensors that its `from_pretrained` would give it. The scales of FP8
    weights are applied. If anything fails, the model is left as it was.

    Each tensor keeps the device and type that it has in the model, unless `device` or `dtype` is given. One
    on the meta device goes to the CPU, and if it is float32, the default, it takes the checkpoint's type. FP8
    weights compute in the type of the others. `progress` is as for `compress_file`.

    With `strict` True, a tensor that either side lacks is an error; with False it is not. By default only a
    model of those two libraries may leave stored tensors unused, or have a head that the checkpoint lacks. A
    warning names whatever is not loaded.
    """
    from ._libraries import library_of
    from ._loader import Loader
    from ._stored import open_stored

    _check_model(model)
    _check_type(dtype)
    library = library_of(model)
    with reporter(progress, "loading") as report:
        Loader(library, open_stored(path, library.stem), device, dtype).load(strict, report)
    return model


def compress_module(model: Model, *, progress: Progress = None) -> Model:
    """Compresses the large FP8, bfloat16 and float16 parameters of `model` in place. Returns the model.

    It gives the same results as before, also if this is interrupted.
    """
    import torch

    from ._devices import has_decoder, platform_of
    from ._packed import Packed
    from ._slots import slots_of
    from ._weight import CompressedWeight, is_compressed

    _check_model(model)
    slots = [slot for slot in slots_of(model) if slot.is_parameter and not is_compressed(slot.tensor)]
    if (absent := next((slot for slot in slots if slot.tensor.is_meta), None)) is not None:
        raise ValueError(f"{absent.names[0]} is on the meta device and has no values: use load_into")
    # Other kinds of parameter belong to a library that quantises or shards them.
    slots = [slot for slot in slots if type(slot.tensor) in (torch.nn.Parameter, CompressedWeight)]
    # Making a weight contiguous could change which kernel reads it, and so the results.
    slots = [slot for slot in slots if slot.tensor.layout == torch.strided and slot.tensor.is_contiguous()]
    if foreign := [slot.tensor.device for slot in slots if not has_decoder(slot.tensor.device)]:
        warn_of_no_decoder(platform_of(foreign[0]))
    wide = sum(slot.tensor.nbytes for slot in slots if slot.tensor.dtype == torch.float32)
    everything = sum(parameter.numel() * parameter.itemsize for parameter in model.parameters())
    warn_of_float32(f"this {type(model).__name__}", wide, everything, "call model.bfloat16() first")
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
