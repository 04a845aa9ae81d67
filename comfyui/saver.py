"""The nodes that write compressed files, so that loading need not compress."""

import logging
import tempfile
from pathlib import Path

import comfy.model_management
import comfy.sd
import comfy.utils
import folder_paths
from comfy.model_patcher import ModelPatcher
from dit_kernels import ecf8

from . import display, files

_SUFFIX = ".ecf8.safetensors"
# For each folder of models, the one in ComfyUI's output that its loaders also list.
_OUTPUT_FOLDERS = {"diffusion_models": "diffusion_models", "text_encoders": "clip"}


class CompressedModelSaver:
    DESCRIPTION = "Saves a diffusion model compressed, with its LoRAs merged in."
    CATEGORY = "dit-kernels"
    FUNCTION = "save"
    RETURN_TYPES = ()
    OUTPUT_NODE = True

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, dict[str, object]]:
        prefix = {"default": "diffusion_models/compressed", "tooltip": "A path in ComfyUI's output folder."}
        return {
            "required": {"model": ("MODEL",), "filename_prefix": ("STRING", prefix)},
            "hidden": {"node_id": "UNIQUE_ID"},
        }

    def save(self, model: ModelPatcher, filename_prefix: str, node_id: str | None = None) -> tuple[()]:
        output = folder_paths.get_output_directory()
        folder, stem, counter, *_ = folder_paths.get_save_image_path(filename_prefix, output)
        # Beside the target, since the system's temporary folder is seldom large enough.
        with tempfile.TemporaryDirectory(dir=folder, prefix=".ditk-") as scratch:
            plain = Path(scratch, "plain")
            comfy.sd.save_checkpoint(str(plain), model, metadata=_metadata_of(model))
            _compress(plain, Path(folder, f"{stem}_{counter:05}_{_SUFFIX}"), node_id)
        return ()


class FileCompressor:
    DESCRIPTION = "Writes a compressed copy of a diffusion model's or a text encoder's file, bit for bit."
    CATEGORY = "dit-kernels"
    FUNCTION = "compress"
    RETURN_TYPES = ()
    OUTPUT_NODE = True

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, dict[str, object]]:
        names = [
            f"{folder}/{name}"
            for folder in _OUTPUT_FOLDERS
            for name in folder_paths.get_filename_list(folder)
            if name.endswith((".safetensors", ".sft")) and not name.endswith(_SUFFIX)
        ]
        return {"required": {"file": (names,)}, "hidden": {"node_id": "UNIQUE_ID"}}

    def compress(self, file: str, node_id: str | None = None) -> tuple[()]:
        folder, _, name = file.partition("/")
        source = Path(folder_paths.get_full_path_or_raise(folder, name))
        target = Path(folder_paths.get_output_directory(), _OUTPUT_FOLDERS[folder], name).with_suffix(_SUFFIX)
        if target.exists():
            _say(f"{target} exists already. Delete it to compress the file again.", node_id)
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            _compress(source, target, node_id)
        return ()


def _metadata_of(model: ModelPatcher) -> dict[str, str]:
    """That of the model's file, where LTX and others keep their configuration."""
    _load, arguments, *_ = getattr(model, "cached_patcher_init", None) or (None, ())
    header = files.header_of(arguments[0]) if arguments and isinstance(arguments[0], str) else None
    # ComfyUI saves how each layer is quantised among the tensors, and under other names.
    stale = ("_quantization_metadata", "modelspec.hash_sha256")
    return {key: value for key, value in (header.metadata if header else {}).items() if key not in stale}


def _compress(source: Path, target: Path, node_id: str | None) -> None:
    bar = comfy.utils.ProgressBar(100)

    def report(done: int, total: int) -> None:
        comfy.model_management.throw_exception_if_processing_interrupted()
        bar.update_absolute(100 * done // max(total, 1))

    ecf8.compress_file(source, target, progress=report)
    before, after = (path.stat().st_size / 1e6 for path in (source, target))
    _say(f"{target} has {after:,.1f} MB, and not {before:,.1f} MB.", node_id)


def _say(text: str, node_id: str | None) -> None:
    logging.info("dit-kernels: %s", text)
    display.show(text, node_id)
