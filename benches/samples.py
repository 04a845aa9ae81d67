"""Makes attention inputs and sample weights from a published model, into the user's cache.

The model is facebook/dinov2-small (Meta AI, Apache-2.0), from Hugging Face. The photographs are those that
scikit-image ships. With no names, it makes the samples that the tests read. A sample that exists is kept.
"""

import argparse
import functools
import importlib.util
import sys
from pathlib import Path
from typing import NamedTuple

import peers

peers.enter()
peers.import_extras("scikit-image==0.26.0")

import numpy as np  # noqa: E402
import torch  # noqa: E402
from PIL import Image  # noqa: E402
from safetensors.torch import load_file, save_file  # noqa: E402
from torch import Tensor  # noqa: E402
from torch.nn.functional import scaled_dot_product_attention  # noqa: E402

FOLDER = peers.ENVIRONMENT.parent / "samples"
MODEL = "facebook/dinov2-small"
MODEL_CREDIT = f"{MODEL} (Meta AI, Apache-2.0)"
PATCH = 14
# The statistics of ImageNet, with which the model was trained.
PIXEL_MEAN, PIXEL_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
# Beyond this, exact attention in the earlier layers would take hours, so they use `auto` within 1%.
MOST_DENSE_TOKENS = 50_000

CREDITS = {
    "astronaut.png": "NASA, public domain",
    "chelsea.png": "Stefan van der Walt, CC0",
    "coffee.png": "Rachel Michetti, CC0",
    "rocket.jpg": "SpaceX, public domain",
    "motorcycle_left.png": "Middlebury 2014 stereo benchmark",
    "ihc.png": "Center for Microscopy and Molecular Imaging, no known restrictions",
    "camera.png": "Lav Varshney, CC0",
    "retina.jpg": "Mikael Häggström, CC0",
    "coins.png": "Brooklyn Museum, no known restrictions",
}


class Scene(NamedTuple):
    """A square mosaic of photographs, each resized to so many rows and columns of patches."""

    photographs: tuple[str, ...]
    rows: int
    columns: int


class Capture(NamedTuple):
    scene: Scene
    layer: int
    heads: tuple[int, ...]


ASTRONAUT = Scene(("astronaut.png",), 64, 64)
CAPTURES = {
    "astronaut-l01": Capture(ASTRONAUT, 1, (0, 1, 2, 3)),
    "astronaut-l05": Capture(ASTRONAUT, 5, (0, 1, 2, 3)),
    "astronaut-l09": Capture(ASTRONAUT, 9, (0, 1, 2, 3)),
    "cat-l02": Capture(Scene(("chelsea.png",), 45, 67), 2, (0, 1, 2)),
}
# No test reads these, and the longest take minutes, so they are made only by name.
LONG_CAPTURES = {
    "astronaut-1k": Capture(Scene(("astronaut.png",), 32, 32), 6, (1, 3)),
    "astronaut-4k": Capture(ASTRONAUT, 6, (1, 3)),
    "astronaut-9k": Capture(Scene(("astronaut.png",), 96, 96), 6, (1, 3)),
    "astronaut-16k": Capture(Scene(("astronaut.png",), 128, 128), 6, (1, 3)),
    "mosaic-162k": Capture(Scene(tuple(CREDITS), 134, 134), 6, (1, 3)),
}
# The layers that each file of weights holds.
WEIGHTS = {"weights-fp8": (2, 3, 4, 5), "weights-bf16": (2, 3)}


def path_of(name: str) -> Path:
    return FOLDER / f"{name}.safetensors"


def save(name: str, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    """The file gets its name last, so that an interrupted run leaves no half of a sample."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    draft = path_of(name).with_suffix(".draft")
    save_file(tensors, draft, {"model": MODEL_CREDIT, **metadata})
    draft.replace(path_of(name))


def pixels_of(scene: Scene) -> Tensor:
    # Found without importing the package, whose dependencies are not installed.
    package = importlib.util.find_spec("skimage")
    assert package and package.origin, "scikit-image is not installed"
    folder, size = Path(package.origin).parent / "data", (PATCH * scene.columns, PATCH * scene.rows)
    pictures = (Image.open(folder / name).convert("RGB") for name in scene.photographs)
    tiles = [torch.tensor(np.array(picture.resize(size, Image.Resampling.BICUBIC))) for picture in pictures]
    side = round(len(tiles) ** 0.5)
    mosaic = torch.cat([torch.cat(tiles[first : first + side], 1) for first in range(0, len(tiles), side)])
    return ((mosaic / 255 - torch.tensor(PIXEL_MEAN)) / torch.tensor(PIXEL_DEVIATION)).permute(2, 0, 1)[None]


@functools.cache
def load_our_wheel() -> None:
    if importlib.util.find_spec("dit_kernels") is None:
        peers.import_our_wheel()


def attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    if key.shape[2] <= MOST_DENSE_TOKENS:
        return scaled_dot_product_attention(query, key, value)
    load_our_wheel()
    import dit_kernels

    return dit_kernels.attention(query, key, value, method="auto", max_error=0.01)


class Finished(Exception):
    """Stops the model after the last layer that is captured."""


def capture(scene: Scene, wanted: dict[str, Capture]) -> None:
    from transformers import AttentionInterface, AutoModel

    pixels, last = pixels_of(scene), max(it.layer for it in wanted.values())
    layers = iter(range(last + 1))
    described = {
        "source": "; ".join(f"scikit-image's {name} ({CREDITS[name]})" for name in scene.photographs),
        "grid": f"1,{pixels.shape[2] // PATCH},{pixels.shape[3] // PATCH}",
    }

    def record(
        module: object, q: Tensor, k: Tensor, v: Tensor, *_: object, **__: object
    ) -> tuple[Tensor, None]:
        layer = next(layers)
        for name, (_scene, its_layer, heads) in wanted.items():
            if its_layer == layer:
                # The class token comes first, and is left out so that the tokens form a grid.
                qkv = {
                    role: x[:, heads, 1:].half().contiguous()
                    for role, x in zip("qkv", (q, k, v), strict=True)
                }
                save(name, qkv, {**described, "layer": str(layer), "heads": ",".join(map(str, heads))})
        if layer == last:
            raise Finished
        return attend(q, k, v).transpose(1, 2).contiguous(), None

    AttentionInterface.register("recorded", record)
    try:
        AutoModel.from_pretrained(MODEL, attn_implementation="recorded")(pixels)
    except Finished:
        return
    raise RuntimeError("the model did not call the attention function that it was given")


def save_weights(name: str) -> None:
    """In FP8, each matrix is scaled to its own maximum and has its scale beside it. All else is bf16."""
    from huggingface_hub import hf_hub_download

    prefixes = tuple(f"encoder.layer.{layer}." for layer in WEIGHTS[name])
    tensors: dict[str, Tensor] = {}
    for key, tensor in load_file(hf_hub_download(MODEL, "model.safetensors")).items():
        if not key.startswith(prefixes):
            continue
        if name == "weights-fp8" and tensor.ndim == 2:
            scale = tensor.abs().max() / torch.finfo(torch.float8_e4m3fn).max
            tensors |= {key: (tensor / scale).to(torch.float8_e4m3fn), f"{key}_scale": scale}
        else:
            tensors[key] = tensor.bfloat16()
    save(name, tensors, {"format": "pt"})


@torch.no_grad()
def main() -> None:
    captures = CAPTURES | LONG_CAPTURES
    known = [*captures, *WEIGHTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}")
    names = parser.parse_args().names or [*CAPTURES, *WEIGHTS]
    if unknown := [name for name in names if name not in known]:
        parser.error(f"there is no sample {unknown[0]}: choose from {', '.join(known)}")
    absent = [name for name in names if not path_of(name).exists()]
    scenes: dict[Scene, dict[str, Capture]] = {}
    for name in absent:
        if name in WEIGHTS:
            save_weights(name)
        else:
            scenes.setdefault(captures[name].scene, {})[name] = captures[name]
    for scene, wanted in scenes.items():
        print(f"making {', '.join(wanted)}", file=sys.stderr)
        capture(scene, wanted)
    for name in names:
        print(path_of(name))


if __name__ == "__main__":
    main()
