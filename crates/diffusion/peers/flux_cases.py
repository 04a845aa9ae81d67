"""Small random FLUX pipelines and what diffusers computes with them."""

import json
import math
import struct
from pathlib import Path
from typing import Any

import torch
from diffusers import AutoencoderKL, FlowMatchEulerDiscreteScheduler, FluxPipeline, FluxTransformer2DModel
from next_dit_cases import randomise
from safetensors.torch import load_file, save_file
from tokenizers.pre_tokenizers import ByteLevel
from transformers import CLIPTextConfig, CLIPTextModel, CLIPTokenizer, T5Config, T5EncoderModel, T5Tokenizer

PROMPTS = ["A Lighthouse,  it's 42 m tall!", "", "café\tin the 雨 <|endoftext|> light", "the light " * 150]
MERGES = [("t", "h"), ("th", "e</w>"), ("l", "i"), ("g", "h"), ("li", "gh"), ("ligh", "t"), ("'", "s</w>")]
LETTERS = sorted(ByteLevel.alphabet())
CLIP_TOKENS = [*LETTERS, *(f"{letter}</w>" for letter in LETTERS), *map("".join, MERGES)]
CLIP_VOCABULARY = {token: id for id, token in enumerate([*CLIP_TOKENS, "<|startoftext|>", "<|endoftext|>"])}
T5_PIECES = ["<pad>", "</s>", "<unk>", "▁", "▁the", "▁light", "house", *map(chr, range(33, 127))]
CHANNELS, HEIGHT, WIDTH = 4, 12, 20


def make_pipeline(distilled: bool) -> Any:
    """Like FLUX.1-dev if `distilled`. Otherwise like schnell, and with the other choices that we read."""
    clip = CLIPTextConfig(
        vocab_size=len(CLIP_VOCABULARY),
        hidden_size=24,
        intermediate_size=40,
        num_hidden_layers=2,
        num_attention_heads=3,
        bos_token_id=0,
        eos_token_id=2 if distilled else CLIP_VOCABULARY["<|endoftext|>"],
    )
    sizes = {"vocab_size": len(T5_PIECES), "d_model": 32, "d_kv": 8, "d_ff": 48, "num_layers": 2}
    t5 = T5Config(**sizes, num_heads=3, feed_forward_proj="gated-gelu" if distilled else "relu")
    transformer = FluxTransformer2DModel(
        in_channels=4 * CHANNELS,
        num_layers=2,
        num_single_layers=2,
        attention_head_dim=32,
        num_attention_heads=2,
        joint_attention_dim=32,
        pooled_projection_dim=24,
        guidance_embeds=distilled,
        axes_dims_rope=(4, 12, 16),
    )
    vae = AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 2,
        up_block_types=("UpDecoderBlock2D",) * 2,
        block_out_channels=(8, 16),
        latent_channels=CHANNELS,
        norm_num_groups=4,
        scaling_factor=0.3611,
        shift_factor=0.1159,
        use_quant_conv=not distilled,
        use_post_quant_conv=not distilled,
    )
    models = {"text_encoder": CLIPTextModel(clip), "text_encoder_2": T5EncoderModel(t5)}
    models |= {"transformer": transformer, "vae": vae}
    for model in models.values():
        randomise(model.eval())
    return FluxPipeline(
        scheduler=FlowMatchEulerDiscreteScheduler(shift=3.0, use_dynamic_shifting=distilled),
        tokenizer=CLIPTokenizer(vocab=CLIP_VOCABULARY, merges=MERGES, model_max_length=77),
        tokenizer_2=T5Tokenizer(vocab=[(piece, -1.0) for piece in T5_PIECES], extra_ids=0),
        **models,
    )


def make_like_published(folder: Path) -> None:
    """The published folders come from a transformers that kept CLIP in another form."""
    (folder / "tokenizer/tokenizer.json").unlink()
    (folder / "tokenizer/vocab.json").write_text(json.dumps(CLIP_VOCABULARY))
    (folder / "tokenizer/merges.txt").write_text("\n".join(["#version: 0.2", *map(" ".join, MERGES), ""]))
    tensors: dict[str, torch.Tensor] = {}
    for path in list((folder / "text_encoder").glob("model*")):
        if path.suffix == ".safetensors":
            tensors |= {name.removeprefix("text_model."): t.clone() for name, t in load_file(path).items()}
        path.unlink()
    prefixed = {f"text_model.{name}": tensor for name, tensor in tensors.items()}
    save_file(prefixed, folder / "text_encoder/model.safetensors")


def write_case(path: Path, pipeline: Any, **settings: Any) -> None:
    def pack(latents: torch.Tensor) -> torch.Tensor:
        packed: torch.Tensor = pipeline._pack_latents(latents, len(latents), CHANNELS, HEIGHT, WIDTH)
        return packed

    size = [side * pipeline.vae_scale_factor for side in (HEIGHT, WIDTH)]
    features, pooled, text_ids = pipeline.encode_prompt(PROMPTS, max_sequence_length=200)
    x, times = torch.randn(len(PROMPTS), CHANNELS, HEIGHT, WIDTH), torch.tensor([1.0, 0.62, 0.3, 0.01])
    velocity = pipeline.transformer(
        hidden_states=pack(x),
        timestep=times,
        guidance=torch.full_like(times, 3.5) if pipeline.transformer.config.guidance_embeds else None,
        pooled_projections=pooled,
        encoder_hidden_states=features,
        txt_ids=text_ids,
        img_ids=pipeline._prepare_latent_image_ids(1, HEIGHT // 2, WIDTH // 2, "cpu", torch.float32),
    ).sample
    latents = torch.randn(2, CHANNELS, HEIGHT, WIDTH)
    settings |= {"height": size[0], "width": size[1], "num_inference_steps": 4, "num_images_per_prompt": 2}
    pipeline.set_progress_bar_config(disable=True)
    images = 2 * pipeline("lighthouse", latents=pack(latents), output_type="pt", **settings).images - 1
    case = {"features": features, "pooled": pooled, "x": x, "times": times, "latents": latents}
    case |= {"images": images, "encoded": pipeline.vae.encode(images).latent_dist.mean}
    case["velocity"] = pipeline._unpack_latents(velocity, *size, pipeline.vae_scale_factor)
    pipeline.vae.tile_sample_min_size, pipeline.vae.tile_latent_min_size = 16, 8
    pipeline.vae.enable_tiling()
    case["tiled_decoded"] = pipeline.vae.decode(latents).sample
    case["tiled_encoded"] = pipeline.vae.encode(images).latent_dist.mean
    pipeline.vae.disable_tiling()
    save_file({name: tensor.contiguous() for name, tensor in case.items()}, path)


def write_outline(folder: Path, model: Any, shapes: dict[str, list[int]]) -> None:
    """A model's config and a weight file whose data is one hole, so that it takes no space."""
    header, end = {}, 0
    for name, shape in shapes.items():
        start, end = end, end + math.prod(shape)
        header[name] = {"dtype": "F8_E4M3", "shape": shape, "data_offsets": [start, end]}
    model.save_config(folder)
    with open(folder / "diffusion_pytorch_model.safetensors", "wb") as file:
        text = json.dumps(header).encode()
        file.truncate(file.write(struct.pack("<Q", len(text)) + text) + end)


def write_full_size(folder: Path) -> None:
    with torch.device("meta"):
        model = FluxTransformer2DModel(guidance_embeds=True)
    shapes = {name: list(tensor.shape) for name, tensor in model.state_dict().items()}
    assert sum(map(math.prod, shapes.values())) == 11_901_408_320, "this is not FLUX.1-dev's size"
    write_outline(folder / "full", model, shapes)
    write_outline(folder / "full-and-one", model, shapes | {"extra.weight": [1]})
    del shapes["single_transformer_blocks.37.attn.norm_k.weight"]
    write_outline(folder / "full-less-one", model, shapes)


def write(folder: Path) -> None:
    (folder / "prompts.json").write_text(json.dumps(PROMPTS))
    dev = make_pipeline(distilled=True)
    dev.save_pretrained(folder / "dev", max_shard_size="40KB")
    make_like_published(folder / "dev")
    write_case(folder / "dev.safetensors", dev, guidance_scale=2.5)

    # These two are saved in a narrow type, and diffusers then computes in f32 with the rounded weights.
    schnell = make_pipeline(distilled=False)
    schnell.to(torch.bfloat16).save_pretrained(folder / "schnell")
    guidance = {"true_cfg_scale": 2.0, "negative_prompt": "blurry"}
    write_case(folder / "schnell.safetensors", schnell.to(torch.float32), max_sequence_length=24, **guidance)
    for model in [dev.transformer, dev.text_encoder_2]:
        model.to(torch.float8_e4m3fn)
    dev.save_pretrained(folder / "fp8")
    write_case(folder / "fp8.safetensors", dev.to(torch.float32), max_sequence_length=24)
    write_full_size(folder)
