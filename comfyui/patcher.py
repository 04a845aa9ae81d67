"""ComfyUI's manager of a model's weights, for weights that are compressed."""

import comfy.model_management
import comfy.utils
import torch
from comfy.model_patcher import ModelPatcher

from . import weights
from .files import Tensors

# Where the versions of ComfyUI agree on an entry of `_load_list`: it ends in size, name, layer, parameters.
_SIZE, _LAYER = -4, -2


class CompressedPatcher(ModelPatcher):  # type: ignore[misc]
    """Tells ComfyUI the true sizes, by which it offloads, and compresses what a LoRA has changed."""

    size: int

    def model_size(self) -> int:
        self.size = self.size or comfy.model_management.module_size(self.model) - weights.saved_bytes(
            self.model
        )
        return self.size

    def _load_list(self, *args: object, **kwargs: object) -> list[tuple[object, ...]]:
        return [
            (*entry[:_SIZE], entry[_SIZE] - weights.saved_bytes(entry[_LAYER]), *entry[_SIZE + 1 :])
            for entry in super()._load_list(*args, **kwargs)
        ]

    def patch_weight_to_device(self, key: str, *args: object, **kwargs: object) -> object:
        was_compressed = key in self.patches and self._is_compressed(key)
        result = super().patch_weight_to_device(key, *args, **kwargs)
        if was_compressed:
            weights.compress(self.model.get_submodule(key.rpartition(".")[0]))
        return result

    def pin_weight_to_device(self, key: str) -> None:
        # ComfyUI pins by address, which would be that of a decoded copy.
        if not self._is_compressed(key):
            super().pin_weight_to_device(key)

    def model_state_dict_for_saving(self, model: torch.nn.Module | None = None, prefix: str = "") -> Tensors:
        """ComfyUI's way of applying a LoRA while it writes needs plain tensors."""
        tensors: Tensors = super().model_state_dict_for_saving(model, prefix)
        for path, layer in (self.model if model is None else model).named_modules():
            name, weight = f"{path}.weight", layer._parameters.get("weight")
            if name in tensors and weights.is_compressed(weight):
                if not getattr(layer, "comfy_patched_weights", False):
                    weight = self.patch_weight_to_device(prefix + name, self.load_device, return_weight=True)
                parts = {name: weight} if weights.elements_of(weight) is weight else weight.state_dict(name)
                tensors.update({key: part.detach().cpu() for key, part in parts.items()})
        return tensors

    def _is_compressed(self, key: str) -> bool:
        return weights.is_compressed(comfy.utils.get_attr(self.model, key))
