"""A small FLUX pipeline around the published google/flan-t5-small, and its features of some prompts."""

import json
from pathlib import Path

import torch
from diffusers import FluxTransformer2DModel
from huggingface_hub import hf_hub_download
from safetensors.torch import save_file
from transformers import AutoTokenizer, T5EncoderModel

MODEL = "google/flan-t5-small"
PROMPTS = ["A lighthouse at dusk,  42 m tall; ﬁne détails, 雨!", "", "waves break on the rocks " * 40]
# Beyond the distance of 128 from which all positions share a bias.
TOKENS = 140


def link_published(folder: Path, *files: str) -> None:
    folder.mkdir()
    for file in files:
        (folder / file).symlink_to(hf_hub_download(MODEL, file))


def write(folder: Path) -> None:
    """Takes the other components from the pipeline `schnell`, which must have been written."""
    published, narrow, rest = folder / "flan", folder / "flan-bf16", folder / "schnell"
    for pipeline in (published, narrow):
        pipeline.mkdir()
        for name in ("model_index.json", "scheduler", "text_encoder", "tokenizer", "vae"):
            (pipeline / name).symlink_to(rest / name)
        link_published(pipeline / "tokenizer_2", "tokenizer.json")
        config = FluxTransformer2DModel.load_config(rest / "transformer")
        FluxTransformer2DModel.from_config(config, joint_attention_dim=512).save_pretrained(
            pipeline / "transformer"
        )
    link_published(published / "text_encoder_2", "config.json", "model.safetensors")

    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    ids = tokenizer(
        PROMPTS, max_length=TOKENS, padding="max_length", truncation=True, return_tensors="pt"
    ).input_ids
    model = T5EncoderModel.from_pretrained(MODEL)
    features = {published.name: model(ids)[0]}
    model.to(torch.bfloat16).save_pretrained(narrow / "text_encoder_2")
    features[narrow.name] = model.float()(ids)[0]
    save_file(features, folder / "flan.safetensors")
    (folder / "flan-prompts.json").write_text(json.dumps(PROMPTS))
