"""ComfyUI and the pack in this process, on the CPU. Without `COMFYUI`, importing this skips the test file."""

import atexit
import importlib.util
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pytest

if "COMFYUI" not in os.environ:
    pytest.skip(
        "set COMFYUI to a checkout of ComfyUI whose requirements are installed", allow_module_level=True
    )

base = tempfile.TemporaryDirectory()
atexit.register(base.cleanup)
sys.path.insert(0, os.environ["COMFYUI"])
flags = ["--cpu", "--bf16-unet", "--use-pytorch-cross-attention", "--base-directory", base.name]
with mock.patch("sys.argv", ["main.py", *flags]):
    importlib.import_module("comfy.options").enable_args_parsing()
    importlib.import_module("comfy.cli_args")

# ruff: noqa: E402
import comfy.sample
import comfy.sd
import comfyui_version
import small_models
import torch

# ComfyUI names a pack by its path, which `torch.compile` must cope with.
name, folder = "/custom_nodes/dit-kernels", Path(__file__).parent.parent
spec = importlib.util.spec_from_file_location(name, folder / "__init__.py")
pack = sys.modules[name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(pack)

# The shape of each family's latent, for 512 tokens.
FAMILIES = {
    "flux": (1, 16, 64, 32),
    "wan": (1, 16, 2, 32, 32),
    "qwen_image": (1, 16, 1, 64, 32),
    "ltx": (1, 128, 2, 16, 16),
}
STEPS = 3
IS_RECENT = tuple(map(int, comfyui_version.__version__.split("."))) >= (0, 33)
needs_recent = pytest.mark.skipif(not IS_RECENT, reason="this needs ComfyUI 0.33")


def file_of(family, change=lambda weights: weights, metadata=None):
    return small_models.write(
        "diffusion_models",
        f"{family}.{os.urandom(4).hex()}.safetensors",
        change(getattr(small_models, family)()),
        metadata,
    )


def stock(path, **options):
    return comfy.sd.load_diffusion_model(str(path), model_options=options)


def draw(model, family, steps=STEPS, cfg=1, negative_tokens=None, **prompt_options):
    noise = torch.randn(FAMILIES[family], generator=torch.Generator().manual_seed(2))
    ((text, options),) = small_models.RandomPrompt().run()[0]
    if family == "ltx":
        options["attention_mask"] = torch.ones(text.shape[:2], dtype=torch.long)
    prompts = ([[tokens, {**options, **prompt_options}]] for tokens in (text, -text[:, :negative_tokens]))
    return comfy.sample.sample(
        model, noise, steps, cfg, "euler", "simple", *prompts, noise * 0, disable_pbar=True, seed=1
    )


def error(found, expected):
    assert found.isfinite().all() and expected.isfinite().all()
    return float((found - expected).abs().sum() / expected.abs().sum())
