"""The node that loads a diffusion model whose weights stay compressed."""

import inspect
import logging
import threading
from typing import Any

import comfy.model_management
import comfy.model_patcher
import comfy.sd
import comfy.utils
import folder_paths
import torch
from dit_kernels import ecf8

FOLDER = "diffusion_models"


class CompressedModelLoader:
    DESCRIPTION = (
        "Loads a diffusion model whose weights stay compressed in memory, with no change to the results."
    )
    CATEGORY = "dit-kernels"
    FUNCTION = "load"
    RETURN_TYPES = ("MODEL",)

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        names = [
            name for name in folder_paths.get_filename_list(FOLDER) if name.endswith((".safetensors", ".sft"))
        ]
        tooltip = "A file from `ditk compress`, or an ordinary one, which is compressed as it loads."
        return {"required": {"model_name": (names, {"tooltip": tooltip})}}

    def load(self, model_name: str) -> tuple[Any]:
        checkpoint = ecf8.Checkpoint(folder_paths.get_full_path_or_raise(FOLDER, model_name))
        names, tensors = checkpoint.keys(), {}
        bar = comfy.utils.ProgressBar(len(names))
        for name in names:
            comfy.model_management.throw_exception_if_processing_interrupted()
            tensors[name] = checkpoint.get_weight(name)
            bar.update(1)
        stock = _build(tensors, checkpoint.metadata())
        if stock is None:
            raise ValueError(f"ComfyUI does not recognise {model_name} as a diffusion model")
        model = CompressedPatcher(stock.model, stock.load_device, stock.offload_device)
        sizes = model.model_size() / 1e6, comfy.model_management.module_size(model.model) / 1e6
        logging.info("dit-kernels keeps %s in %.1f MB, and not %.1f MB", model_name, *sizes)
        return (model,)


def _build(tensors: dict[str, torch.Tensor], metadata: dict[str, str]) -> Any:
    """Lets ComfyUI recognise and build the model, but take the weights where it would copy them."""
    thread, hooks = threading.get_ident(), []

    def watch(parent: torch.nn.Module, name: str, module: torch.nn.Module | None) -> None:
        if name == "diffusion_model" and module is not None and threading.get_ident() == thread:
            hooks.append(module.register_load_state_dict_pre_hook(_adopt))

    build = comfy.sd.load_diffusion_model_state_dict
    extras = {"metadata": metadata} if "metadata" in inspect.signature(build).parameters else {}
    with torch.nn.modules.module.register_module_module_registration_hook(watch):
        model = build(tensors, **extras)
    for hook in hooks:
        hook.remove()
    return model


def _adopt(model: torch.nn.Module, tensors: dict[str, torch.Tensor], prefix: str, *_: object) -> None:
    for name, parameter in list(model.named_parameters()):
        weight = tensors.get(prefix + name)
        path, _dot, leaf = name.rpartition(".")
        module = model.get_submodule(path)
        for scale in ("weight_scale", "weight_scale_inv", "scale_weight"):
            if f"{prefix}{path}.{scale}" in tensors and getattr(module, scale, None) is None:
                raise ValueError(f"this ComfyUI would ignore the scale {path}.{scale}, and draw noise")
        if weight is not None and _is_compressed(weight) and weight.shape == parameter.shape:
            weight = weight.to(parameter.device, parameter.dtype)
            setattr(module, leaf, torch.nn.Parameter(weight, parameter.requires_grad))


def _is_compressed(weight: torch.Tensor) -> bool:
    return type(weight).__name__ == "CompressedWeight"


class CompressedPatcher(comfy.model_patcher.ModelPatcher):  # type: ignore[misc]
    """Tells ComfyUI the true sizes, by which it offloads, and compresses what a LoRA has changed."""

    size: int

    def model_size(self) -> int:
        self.size = self.size or ecf8.resident_size(self.model)
        return self.size

    def _load_list(self, *args: Any, **kwargs: Any) -> list[tuple[Any, ...]]:
        def with_true_size(entry: tuple[Any, ...]) -> tuple[Any, ...]:
            module = next(item for item in entry if isinstance(item, torch.nn.Module))
            plain, true = comfy.model_management.module_size(module), ecf8.resident_size(module)
            return tuple(true if type(item) is int and item == plain else item for item in entry)

        return [with_true_size(entry) for entry in super()._load_list(*args, **kwargs)]

    def patch_weight_to_device(self, key: str, *args: Any, **kwargs: Any) -> Any:
        was_compressed = key in self.patches and _is_compressed(comfy.utils.get_attr(self.model, key))
        result = super().patch_weight_to_device(key, *args, **kwargs)
        if was_compressed:
            ecf8.compress_module(self.model.get_submodule(key.rpartition(".")[0]), progress=False)
        return result
