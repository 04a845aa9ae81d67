"""Small random models, and nodes that stand in for the text encoders and for other packs."""

from pathlib import Path

import comfy.model_detection
import comfy.ops
import folder_paths
import torch
from comfy.ldm.flux.model import Flux
from comfy.ldm.wan.model import WanModel
from comfy.patcher_extension import WrappersMP
from dit_kernels import ecf8
from safetensors.torch import save_file

SMALL_FLUX = {"hidden_size": 256, "num_heads": 2}
detect = comfy.model_detection.detect_unet_config


def detect_small_flux(*args, **kwargs):
    """ComfyUI takes every FLUX to be 3072 wide."""
    config = detect(*args, **kwargs)
    return {**config, **SMALL_FLUX} if config and config.get("image_model") == "flux" else config


def random_weights(model):
    def draw(name, shape):
        is_gain = len(shape) == 1 and not name.endswith("bias")
        return (
            torch.randn(shape) / (10 if len(shape) == 1 else shape[1:].numel() ** 0.5) + is_gain
        ).bfloat16()

    return {name: draw(name, tensor.shape) for name, tensor in model.state_dict().items()}


def scaled_fp8(weights):
    scaled = {**weights, "scaled_fp8": torch.zeros(0, dtype=torch.float8_e4m3fn)}
    for name, weight in weights.items():
        if weight.ndim == 2:
            scale = scaled[name.removesuffix("weight") + "scale_weight"] = weight.float().abs().max() / 448
            scaled[name] = (weight / scale).to(torch.float8_e4m3fn)
    return scaled


def write_models():
    torch.manual_seed(0)
    models, loras = (Path(folder_paths.models_dir, name) for name in ("diffusion_models", "loras"))
    operations = comfy.ops.disable_weight_init
    flux = Flux(
        **SMALL_FLUX,
        **{
            "in_channels": 16,
            "out_channels": 16,
            "vec_in_dim": 768,
            "context_in_dim": 4096,
            "mlp_ratio": 4.0,
        },
        **{"depth": 1, "depth_single_blocks": 1, "axes_dim": [16, 56, 56], "theta": 10000, "patch_size": 2},
        **{"qkv_bias": True, "guidance_embed": True, "operations": operations},
    )
    wan = random_weights(WanModel(dim=256, num_heads=2, ffn_dim=512, num_layers=2, operations=operations))
    misspelt = {name.replace("scale_weight", "weight_scale"): x for name, x in scaled_fp8(wan).items()}
    files = {"flux": random_weights(flux), "wan": wan, "wan-fp8": scaled_fp8(wan), "misspelt": misspelt}
    for name, weights in files.items():
        save_file(weights, models / f"{name}.safetensors")
        ecf8.compress_file(models / f"{name}.safetensors", models / f"{name}.ecf8.safetensors")
        lora = {}
        for key, weight in weights.items():
            if weight.ndim == 2 and "blocks" in key:
                stem = f"diffusion_model.{key.removesuffix('.weight')}"
                lora[f"{stem}.lora_up.weight"] = torch.randn(weight.shape[0], 2) / 8
                lora[f"{stem}.lora_down.weight"] = torch.randn(2, weight.shape[1]) / 8
        save_file(lora, loras / f"{name}.safetensors")


class RandomPrompt:
    CATEGORY, FUNCTION, RETURN_TYPES = "tests", "run", ("CONDITIONING",)

    @classmethod
    def INPUT_TYPES(cls):
        return {"required": {}}

    def run(self):
        text, pooled = torch.randn(2, 24, 4096, generator=torch.Generator().manual_seed(1))
        return ([[text[None], {"pooled_output": pooled[:1, :768]}]],)


class ModelNode:
    CATEGORY, FUNCTION, RETURN_TYPES = "tests", "run", ("MODEL",)

    @classmethod
    def INPUT_TYPES(cls):
        return {"required": {"model": ("MODEL",)}}


class SharpenAttention(ModelNode):
    """Another pack's override, which changes the result."""

    def run(self, model):
        model = model.clone()
        options = model.model_options["transformer_options"]
        options["optimized_attention_override"] = lambda attend, q, *args, **more: attend(
            2 * q, *args, **more
        )
        return (model,)


class Offload(ModelNode):
    """Does to the loaded model what ComfyUI does when a GPU is too small. On the CPU it never would."""

    def run(self, model):
        def sample(executor, guider, *args, **kwargs):
            patcher = guider.model_patcher
            freed = patcher.partially_unload(patcher.offload_device, patcher.model_size())
            assert 0.9 * patcher.model_size() < freed <= patcher.model_size()
            return executor(guider, *args, **kwargs)

        model = model.clone()
        model.add_wrapper_with_key(WrappersMP.SAMPLER_SAMPLE, "offload", sample)
        return (model,)


class Result:
    """Saves the latent, with the bytes that the model's weights take after sampling."""

    CATEGORY, FUNCTION, RETURN_TYPES, OUTPUT_NODE = "tests", "run", (), True

    @classmethod
    def INPUT_TYPES(cls):
        return {"required": {"samples": ("LATENT",), "model": ("MODEL",), "path": ("STRING",)}}

    def run(self, samples, model, path):
        save_file(
            {
                "latent": samples["samples"].contiguous(),
                "bytes": torch.tensor(ecf8.resident_size(model.model)),
            },
            path,
        )
        return {}


comfy.model_detection.detect_unet_config = detect_small_flux
write_models()
NODE_CLASS_MAPPINGS = {node.__name__: node for node in (RandomPrompt, SharpenAttention, Offload, Result)}
