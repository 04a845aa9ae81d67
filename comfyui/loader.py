"""The nodes that load a diffusion model or a text encoder whose weights stay compressed.

ComfyUI's own loaders do the work, so they recognise the same files and choose the same types.
"""

import inspect
import logging
from collections.abc import Callable
from pathlib import Path

import comfy.sd
import folder_paths
import torch
from comfy.model_patcher import ModelPatcher

from . import files, weights
from .patcher import CompressedPatcher

Options = dict[str, object]

# The choices of Load Diffusion Model.
_WEIGHT_TYPES: dict[str, Options] = {
    "default": {},
    "fp8_e4m3fn": {"dtype": torch.float8_e4m3fn},
    "fp8_e4m3fn_fast": {"dtype": torch.float8_e4m3fn, "fp8_optimizations": True},
    "fp8_e5m2": {"dtype": torch.float8_e5m2},
}
_FILE_TIP = {"tooltip": "A compressed file, or an ordinary one, which is compressed as it loads."}
_NO_FILE = "none"


class CompressedModelLoader:
    DESCRIPTION = (
        "Loads a diffusion model whose weights stay compressed in memory, with no change to the results."
    )
    CATEGORY = "dit-kernels"
    FUNCTION = "load"
    RETURN_TYPES = ("MODEL",)

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Options]:
        return {
            "required": {"model_name": (folder_paths.get_filename_list("diffusion_models"), _FILE_TIP)},
            "optional": {"weight_dtype": (list(_WEIGHT_TYPES), {"advanced": True})},
        }

    def load(self, model_name: str, weight_dtype: str = "default") -> tuple[ModelPatcher]:
        path = folder_paths.get_full_path_or_raise("diffusion_models", model_name)
        return (_load_model(path, _WEIGHT_TYPES[weight_dtype]),)


class CompressedTextEncoderLoader:
    DESCRIPTION = "Loads one or two text encoders whose weights stay compressed in memory."
    CATEGORY = "dit-kernels"
    FUNCTION = "load"
    RETURN_TYPES = ("CLIP",)

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Options]:
        names = folder_paths.get_filename_list("text_encoders")
        kinds = [kind.name.lower() for kind in comfy.sd.CLIPType]
        return {
            "required": {
                "clip_name": (names, _FILE_TIP),
                "type": (kinds, {"tooltip": "The model that it serves. SDXL is stable_diffusion."}),
            },
            "optional": {
                "clip_name2": ([_NO_FILE, *names], {"tooltip": "For a model that has two, such as FLUX."}),
                "device": (["default", "cpu"], {"advanced": True}),
            },
        }

    def load(
        self, clip_name: str, type: str, clip_name2: str = _NO_FILE, device: str = "default"
    ) -> tuple[comfy.sd.CLIP]:
        names = [clip_name] if clip_name2 == _NO_FILE else [clip_name, clip_name2]
        paths = [folder_paths.get_full_path_or_raise("text_encoders", name) for name in names]
        places = dict.fromkeys(
            ("load_device", "offload_device") if device == "cpu" else (), torch.device("cpu")
        )
        return (_load_text_encoder(paths, comfy.sd.CLIPType[type.upper()], places),)


def _load_model(path: str, options: Options, disable_dynamic: bool = False) -> ModelPatcher:
    model = _load(comfy.sd.load_diffusion_model, [path], disable_dynamic, path, model_options=dict(options))
    # ComfyUI calls this for each further GPU.
    model.cached_patcher_init = _load_model, (path, options)
    return model


def _load_text_encoder(
    paths: list[str], kind: comfy.sd.CLIPType, options: Options, disable_dynamic: bool = False
) -> comfy.sd.CLIP:
    embeddings = folder_paths.get_folder_paths("embeddings")
    clip = _load(comfy.sd.load_clip, paths, disable_dynamic, paths, embeddings, kind, dict(options))
    clip.patcher.cached_patcher_init = (
        lambda disable_dynamic=False: _load_text_encoder(paths, kind, options, disable_dynamic).patcher,
        (),
    )
    return clip


def _load(
    stock: Callable[..., ModelPatcher | comfy.sd.CLIP],
    paths: list[str],
    disable_dynamic: bool,
    *args: object,
    **kwargs: object,
) -> ModelPatcher | comfy.sd.CLIP:
    """Calls one of ComfyUI's loaders, and keeps the weights compressed if that pays."""
    names, shrinks = " and ".join(Path(path).name for path in paths), files.is_worth_compressing(paths)
    if "disable_dynamic" in inspect.signature(stock).parameters:
        # Dynamic VRAM would reserve each weight's full size on the GPU.
        kwargs["disable_dynamic"] = disable_dynamic or shrinks
    if not shrinks:
        logging.info("dit-kernels cannot shrink %s, and loads it as ComfyUI does", names)
        return stock(*args, **kwargs)
    with files.staying_compressed(), weights.adopting():
        loaded = stock(*args, **kwargs)
    patcher = getattr(loaded, "patcher", loaded)
    # This keeps whatever the loader has set on it.
    patcher.__class__, patcher.size = CompressedPatcher, 0
    size, saved = patcher.model_size() / 1e6, weights.saved_bytes(patcher.model) / 1e6
    logging.info("dit-kernels keeps %s in %.1f MB, and not %.1f MB", names, size, size + saved)
    return loaded
