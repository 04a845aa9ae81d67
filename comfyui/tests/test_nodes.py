"""The example workflow with small random models, against the same workflow with ComfyUI's own nodes."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

WORKFLOW = json.loads((Path(__file__).parent.parent / "example_workflows/flux.json").read_text())
LINKED = ("MODEL", "CLIP", "VAE", "CONDITIONING", "LATENT", "IMAGE")
LATENTS = {
    "flux": {"class_type": "EmptySD3LatentImage", "inputs": {"width": 320, "height": 256, "batch_size": 1}},
    "wan": {
        "class_type": "EmptyHunyuanLatentVideo",
        "inputs": {"width": 160, "height": 160, "length": 9, "batch_size": 1},
    },
}
STEPS = 3
numbers = itertools.count(100)


def as_prompt(server):
    """The workflow as the front end would submit it."""
    prompt, sources = {}, {link[0]: [str(link[1]), link[2]] for link in WORKFLOW["links"]}
    for node in WORKFLOW["nodes"]:
        declared = server.request(f"object_info/{node['type']}")[node["type"]]["input"]
        inputs, values = (
            {link["name"]: sources[link["link"]] for link in node["inputs"]},
            iter(node["widgets_values"]),
        )
        for name, (kind, *settings) in {**declared["required"], **declared.get("optional", {})}.items():
            if kind not in LINKED:
                inputs[name] = next(values)
                if settings and settings[0].get("control_after_generate"):
                    next(values)
        assert list(values) == [] and set(declared["required"]) <= set(inputs)
        prompt[str(node["id"])] = {"class_type": node["type"], "inputs": inputs}
    return prompt


def sample(server, name, *patches, compressed=False, seed=1):
    """Runs the workflow with the model `name` and these patches, each a node's type and inputs."""
    prompt = as_prompt(server)
    ids = {node["class_type"]: number for number, node in prompt.items()}
    loader, shipped = prompt[ids["DitKernelsLoader"]], prompt[ids["DitKernelsAttention"]]["inputs"]
    if compressed:
        loader["inputs"]["model_name"] = f"{name}.ecf8.safetensors"
    else:
        loader.update(
            class_type="UNETLoader", inputs={"unet_name": f"{name}.safetensors", "weight_dtype": "default"}
        )
    model = shipped["model"]
    for kind, inputs in patches:
        inputs = {**(shipped if kind == "DitKernelsAttention" else {}), **inputs, "model": model}
        model = [str(next(numbers)), 0]
        prompt[model[0]] = {"class_type": kind, "inputs": inputs}
    prompt[ids["KSampler"]]["inputs"].update(model=model, steps=STEPS, seed=seed)
    prompt[ids["CLIPTextEncode"]] = {"class_type": "RandomPrompt", "inputs": {}}
    prompt[ids["EmptySD3LatentImage"]] = LATENTS["flux" if name == "flux" else "wan"]
    path = server.base / f"{next(numbers)}.safetensors"
    result = {"samples": [ids["KSampler"], 0], "model": model, "path": str(path)}
    prompt[ids["SaveImage"]] = {"class_type": "Result", "inputs": result}
    start = len(server.log)
    server.run(prompt)
    return {**load_file(path), "log": re.findall(r"dit-kernels \(.*", server.log[start:])}


def attention(**settings):
    return "DitKernelsAttention", settings


def error(found, expected):
    return np.abs(found["latent"] - expected["latent"]).sum() / np.abs(expected["latent"]).sum()


# On the CPU ComfyUI computes in float32, so the two sides differ only in the order of their sums.
ROUNDING = 1e-5


@pytest.mark.parametrize(
    ("name", "calls"), [("flux", "6 of 6 attention calls$"), ("wan", "6 of 12 .* 6 left for cross")]
)
def test_density_1_matches_stock(server, name, calls):
    stock = sample(server, name)
    for method in ("auto", "cluster", "pisa"):
        ours = sample(server, name, attention(method=method, density=1, precision="full"), compressed=True)
        print(name, method, error(ours, stock))
        assert error(ours, stock) < ROUNDING
        assert len(ours["log"]) == 1 and re.search(f"took {calls}", ours["log"][0])
    assert error(sample(server, name, attention(method="pisa", density=0.1)), stock) > 2 * ROUNDING


@pytest.mark.parametrize("name", ["flux", "wan"])
def test_the_shipped_settings(server, name):
    ours = sample(server, name, attention(), compressed=True)
    assert "(method auto, max_error 0.02) took 6 of" in ours["log"][0]
    assert sample(server, name, attention(), compressed=True, seed=2)["log"] == []
    assert error(ours, sample(server, name)) < 0.02


def test_only_the_clone_is_patched(server):
    before = sample(server, "flux")
    assert error(sample(server, "flux", attention(method="pisa", density=0.2)), before) > 0
    # The loader's output is cached, so this is the very model that was cloned.
    assert error(sample(server, "flux"), before) == 0


def test_a_range_of_noise_levels(server):
    late = sample(server, "flux", attention(max_noise=0.95))
    assert "took 4 of 6 attention calls; 2 left for a noise level outside the range" in late["log"][0]
    never = sample(server, "flux", attention(max_noise=0.01))
    assert "took 0 of 6" in never["log"][0] and error(never, sample(server, "flux")) == 0
    with pytest.raises(RuntimeError, match="DitKernelsAttention: min_noise is 0.6"):
        sample(server, "flux", attention(min_noise=0.6, max_noise=0.5))


def test_patches_chain(server):
    sharpen = "SharpenAttention", {}
    expected = sample(server, "flux", sharpen)
    assert error(expected, sample(server, "flux")) > 2 * ROUNDING
    ours = sample(
        server,
        "flux",
        sharpen,
        attention(density=1, precision="full"),
        attention(method="dense", max_noise=0.95),
    )
    assert error(ours, expected) < ROUNDING
    assert sorted(re.search(r"method (\w+).* took (\d)", line).groups() for line in ours["log"]) == [
        ("auto", "2"),
        ("dense", "4"),
    ]
    assert "another patch replaces" in sample(server, "flux", attention(), sharpen)["log"][0]


@pytest.mark.parametrize(("name", "limit"), [("flux", 0.75), ("wan", 0.75), ("wan-fp8", 0.95)])
def test_compressed_models_give_the_same_bits(server, name, limit):
    lora = "LoraLoaderModelOnly", {"lora_name": f"{name}.safetensors", "strength_model": 1}
    # The last run shows that the LoRA came off again.
    chains = [(), (lora,), (lora, ("Offload", {})), ()]
    stock, ours = (
        [sample(server, name, *chain, compressed=flag) for chain in chains] for flag in (False, True)
    )
    assert error(stock[1], stock[0]) > 2 * ROUNDING
    for found, expected in zip(ours, stock, strict=True):
        assert error(found, expected) == 0 and found["bytes"] < limit * expected["bytes"]


def test_a_scale_that_comfyui_would_ignore_is_refused(server):
    with pytest.raises(
        RuntimeError, match="DitKernelsLoader: this ComfyUI would ignore the scale .*weight_scale"
    ):
        sample(server, "misspelt", compressed=True)
