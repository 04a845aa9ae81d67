"""The example workflows in a real server, with small random models."""

import json
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "example_workflows"
LINKED = ("MODEL", "CLIP", "VAE", "CONDITIONING", "LATENT", "IMAGE", "VIDEO", "AUDIO")


def as_prompt(server, name):
    """The workflow as the front end would submit it. Inputs that it has no value for are left out."""
    workflow = json.loads((EXAMPLES / name).read_text())
    prompt, sources = {}, {link[0]: [str(link[1]), link[2]] for link in workflow["links"]}
    for node in workflow["nodes"]:
        if node["type"] == "MarkdownNote":
            continue
        declared = server.request(f"object_info/{node['type']}")[node["type"]]["input"]
        inputs = {link["name"]: sources[link["link"]] for link in node["inputs"]}
        values = list(node["widgets_values"])
        for name, (kind, *settings) in {**declared["required"], **declared.get("optional", {})}.items():
            if kind not in LINKED and values:
                inputs[name] = values.pop(0)
                if settings and settings[0].get("control_after_generate"):
                    values.pop(0)
        assert not values and set(declared["required"]) <= set(inputs)
        prompt[str(node["id"])] = {"class_type": node["type"], "inputs": inputs}
    return prompt


def node_of(prompt, kind):
    return next(node for node in prompt.values() if node["class_type"] == kind)


def run(server, prompt):
    node_of(prompt, "KSampler")["inputs"]["steps"] = 3
    start = len(server.log)
    server.run(prompt)
    return server.log[start:]


def test_the_flux_workflow_as_release_0_1_saved_it(server):
    prompt = as_prompt(server, "flux.json")
    assert list(node_of(prompt, "DitKernelsAttention")["inputs"].items())[1:] == [
        *(("max_error", 0.02), ("method", "auto"), ("density", 0), ("precision", "default")),
        *(("max_noise", 1), ("min_noise", 0)),
    ]
    node_of(prompt, "CLIPTextEncode").update(class_type="RandomPrompt", inputs={})
    node_of(prompt, "EmptySD3LatentImage")["inputs"].update(width=256, height=256)
    latent = node_of(prompt, "VAEDecode")["inputs"]["samples"]
    node_of(prompt, "SaveImage").update(
        class_type="SaveLatent", inputs={"samples": latent, "filename_prefix": "x"}
    )
    assert "(method auto, max_error 0.02) took 6 of 6 attention calls" in run(server, prompt)


def test_the_wan_workflow(server):
    prompt = as_prompt(server, "1-wan-video.json")
    node_of(prompt, "EmptyHunyuanLatentVideo")["inputs"].update(width=128, height=128, length=5)
    log = run(server, prompt)
    assert "dit-kernels keeps wan2.1_t2v_1.3B" in log and "dit-kernels keeps umt5_xxl" in log
    assert "left for cross-attention" in log and "took 0" not in log
    assert list(server.base.glob("output/video/dit-kernels*.mp4"))


def test_a_bad_setting_is_refused_at_its_node(server):
    prompt = as_prompt(server, "1-wan-video.json")
    node_of(prompt, "DitKernelsAttention")["inputs"].update(min_noise=0.6, max_noise=0.5)
    with pytest.raises(RuntimeError, match="DitKernelsAttention: min_noise is 0.6"):
        run(server, prompt)


def test_the_saving_nodes(server):
    loader = {"class_type": "DitKernelsLoader", "inputs": {"model_name": "flux1-dev.safetensors"}}
    saver = {
        "class_type": "DitKernelsSaver",
        "inputs": {"model": ["1", 0], "filename_prefix": "diffusion_models/a"},
    }
    copier = {
        "class_type": "DitKernelsFileCompressor",
        "inputs": {"file": "diffusion_models/flux1-dev.safetensors"},
    }
    server.run({"1": loader, "2": saver, "3": copier})
    listed = server.request("object_info/DitKernelsLoader")["DitKernelsLoader"]["input"]["required"]
    assert {"a_00001_.ecf8.safetensors", "flux1-dev.ecf8.safetensors"} <= set(listed["model_name"][0])
