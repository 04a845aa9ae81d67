"""Small random models in ComfyUI's folders. Import this after ComfyUI has read its arguments.

The server loads this file as a pack of nodes, so the examples run there under their own file names.
"""

import io
import json
from pathlib import Path

import comfy.ldm.wan.vae
import comfy.model_detection
import comfy.ops
import comfy.sd
import comfy.text_encoders.sd3_clip
import comfy.text_encoders.t5
import folder_paths
import sentencepiece
import torch
from comfy.ldm.flux.model import Flux
from comfy.ldm.lightricks.model import LTXVModel
from comfy.ldm.qwen_image.model import QwenImageTransformer2DModel
from comfy.ldm.wan.model import WanModel
from safetensors.torch import save_file

WIDTH = 256
OPERATIONS = comfy.ops.disable_weight_init
# ComfyUI takes these sizes for granted. The keys are its names for the families.
SIZES = {
    "flux": {"hidden_size": WIDTH, "num_heads": 2, "context_in_dim": WIDTH},
    "wan2.1": {"text_dim": WIDTH},
    "qwen_image": {"num_attention_heads": 2, "joint_attention_dim": WIDTH},
    "ltxv": {
        **{"num_attention_heads": 4, "attention_head_dim": 64},
        **{"cross_attention_dim": WIDTH, "caption_channels": WIDTH},
    },
}
T5_SIZES = {"d_model": WIDTH, "d_ff": 512, "num_heads": 4, "num_layers": 2, "vocab_size": 512}


def shrink_comfyui():
    detect, t5, vae = (
        comfy.model_detection.detect_unet_config,
        comfy.text_encoders.t5.T5.__init__,
        comfy.ldm.wan.vae.WanVAE.__init__,
    )

    def detect_small(*args, **kwargs):
        config = detect(*args, **kwargs)
        return config and {**config, **SIZES.get(config.get("image_model"), {})}

    comfy.model_detection.detect_unet_config = detect_small
    comfy.sd.detect_te_model = lambda _: comfy.sd.TEModel.T5_XXL
    comfy.sd.t5xxl_detect = lambda files: comfy.text_encoders.sd3_clip.t5_xxl_detect(files[0])
    comfy.text_encoders.t5.T5.__init__ = lambda self, config, *rest: t5(self, {**config, **T5_SIZES}, *rest)
    comfy.ldm.wan.vae.WanVAE.__init__ = lambda self, **config: vae(self, **{**config, "dim": 8})


def random_weights(model):
    seeded = torch.Generator().manual_seed(0)

    def draw(name, shape):
        is_vector = len(shape) == 1 or name.endswith("gamma")
        noise = torch.randn(shape, generator=seeded) / (10 if is_vector else shape[1:].numel() ** 0.5)
        return (noise + (is_vector and not name.endswith("bias"))).bfloat16()

    return {name: draw(name, tensor.shape) for name, tensor in model.state_dict().items()}


def flux():
    sizes = {"in_channels": 16, "out_channels": 16, "vec_in_dim": 768, "mlp_ratio": 4.0, "patch_size": 2}
    blocks = {"depth": 1, "depth_single_blocks": 1, "axes_dim": [16, 56, 56], "theta": 10000}
    newer = {"txt_ids_dims": []} if hasattr(comfy.ldm.flux.model, "invert_slices") else {}
    flags = {"qkv_bias": True, "guidance_embed": True, "operations": OPERATIONS}
    return random_weights(Flux(**SIZES["flux"], **sizes, **blocks, **newer, **flags))


def wan():
    sizes = {"dim": WIDTH, "num_heads": 2, "ffn_dim": 512, "num_layers": 2}
    return random_weights(WanModel(**SIZES["wan2.1"], **sizes, operations=OPERATIONS))


def qwen_image():
    return random_weights(
        QwenImageTransformer2DModel(**SIZES["qwen_image"], num_layers=2, operations=OPERATIONS)
    )


def ltx():
    return random_weights(LTXVModel(**SIZES["ltxv"], num_layers=2, operations=OPERATIONS))


def umt5():
    config = json.loads(Path(comfy.text_encoders.t5.__file__).with_name("umt5_config_xxl.json").read_text())
    weights, tokenizer = (
        random_weights(comfy.text_encoders.t5.T5(config, None, "cpu", OPERATIONS)),
        io.BytesIO(),
    )
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(["the quick brown fox jumps over the lazy dog"]),
        **{"model_writer": tokenizer, "model_type": "char", "minloglevel": 2},
        **{"pad_id": 0, "eos_id": 1, "bos_id": 2, "unk_id": 3},
    )
    return {**weights, "spiece_model": torch.tensor(list(tokenizer.getvalue()), dtype=torch.uint8)}


def wan_vae():
    sizes = {"z_dim": 16, "dim_mult": [1, 2, 4, 4], "temperal_downsample": [False, True, True]}
    return random_weights(comfy.ldm.wan.vae.WanVAE(**sizes))


def quantised(weights, kind):
    """`scaled_fp8` is ComfyUI's older form. The others name each layer's format beside it."""
    dtype = {"int8_tensorwise": torch.int8, "float8_e5m2": torch.float8_e5m2}.get(kind, torch.float8_e4m3fn)
    result = dict(weights)
    for name, weight in weights.items():
        if (
            weight.ndim == 2
            and name.endswith(".weight")
            and not name.startswith("shared")
            and "bias" not in name
        ):
            stem, scale = name.removesuffix("weight"), weight.float().abs().max() / 127
            result[name] = (weight / scale).to(dtype)
            if kind == "scaled_fp8":
                result[f"{stem}scale_weight"], result[kind] = scale, torch.zeros(0, dtype=dtype)
            else:
                note = torch.tensor(list(json.dumps({"format": kind}).encode()), dtype=torch.uint8)
                result[f"{stem}weight_scale"], result[f"{stem}comfy_quant"] = scale, note
    return result


def write(folder, name, weights, metadata=None):
    path = Path(folder_paths.models_dir, folder, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_file(weights, path, metadata)
    return path


class RandomPrompt:
    """Stands in for FLUX's two text encoders."""

    CATEGORY, FUNCTION, RETURN_TYPES = "tests", "run", ("CONDITIONING",)

    @classmethod
    def INPUT_TYPES(cls):
        return {"required": {}}

    def run(self):
        seeded = torch.Generator().manual_seed(1)
        text, pooled = torch.randn(1, 24, WIDTH, generator=seeded), torch.randn(1, 768, generator=seeded)
        return ([[text, {"pooled_output": pooled}]],)


NODE_CLASS_MAPPINGS = {"RandomPrompt": RandomPrompt}
shrink_comfyui()
write("diffusion_models", "flux1-dev.safetensors", flux())
write("diffusion_models", "wan2.1_t2v_1.3B_fp16.safetensors", wan())
write("text_encoders", "umt5_xxl_fp8_e4m3fn_scaled.safetensors", quantised(umt5(), "scaled_fp8"))
write("vae", "wan_2.1_vae.safetensors", wan_vae())
