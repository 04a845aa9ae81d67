"""What each method and precision does to a diffusion model's pictures, and its time in attention.

`python3 benches/pictures.py FOLDER` needs a folder with the two image checkpoints of Neural Diffusion
Processes (Dutordoir et al., ICML 2023) as `celeba32.safetensors` and `mnist.safetensors`, and a `sample.py`
that draws from them with any attention function. They do not ship here. PSNR is against dense attention on
the same seeds.
"""

import argparse
import importlib
import sys
import time
from pathlib import Path
from typing import Any

import peers

peers.enter()
peers.import_our_wheel()

import dit_kernels  # noqa: E402
import torch  # noqa: E402

SIDES = {"celeba32": 32, "mnist": 28}
SPARSE: dict[str, dict[str, Any]] = {
    "auto": {"method": "auto"},
    "cluster": {"method": "cluster"},
    "pisa, Hilbert order": {"method": "pisa", "order": "hilbert"},
    "pisa": {"method": "pisa"},
    "dfsattn": {"method": "dfsattn"},
}
SETTINGS: dict[str, dict[str, Any]] = {
    "dense": {},
    "dense, int8": {"precision": "int8"},
    "auto": {"method": "auto"},
    **{
        f"{name} at {density}": {**options, "density": density}
        for density in (0.125, 0.25)
        for name, options in SPARSE.items()
    },
    **{
        f"{name} at 0.25, int8": {**options, "density": 0.25, "precision": "int8"}
        for name, options in SPARSE.items()
    },
    "prism": {"method": "prism"},
    "prism, int8": {"method": "prism", "precision": "int8"},
}
SHOWN = ["dense", "auto at 0.25", "cluster at 0.25", "pisa at 0.25"]


def draw(sampler: Any, model: str, seeds: range, options: dict[str, Any]) -> tuple[torch.Tensor, float]:
    """The pictures, and the seconds spent in attention."""
    side, seconds = SIDES[model], 0.0

    def attention(q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        nonlocal seconds
        start = time.perf_counter()
        output = dit_kernels.attention(q, k, v, grid=(1, side, side), **options)
        seconds += time.perf_counter() - start
        return output

    return sampler.sample(model, attention, seeds, side), seconds


def save_sheet(rows: dict[str, torch.Tensor], path: Path) -> None:
    """A labelled row of pictures for each setting."""
    from PIL import Image, ImageDraw, ImageFont

    cell, margin = 84, 150
    sheet = Image.new("RGB", (margin + cell * len(rows["dense"]), cell * len(rows)), "white")
    for row, (name, pictures) in enumerate(rows.items()):
        place = (8, row * cell + cell // 2)
        ImageDraw.Draw(sheet).text(place, name, "black", ImageFont.load_default(16), anchor="lm")
        for column, picture in enumerate(pictures):
            pixels = (255 * picture.nan_to_num().expand(-1, -1, 3)).round().byte().numpy()
            enlarged = Image.fromarray(pixels).resize((cell - 2, cell - 2), Image.Resampling.NEAREST)
            sheet.paste(enlarged, (margin + column * cell, row * cell))
    sheet.save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", choices=SIDES, default="celeba32")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--only", choices=SETTINGS, nargs="+", default=list(SETTINGS), metavar="SETTING")
    parser.add_argument("--sheet", type=Path, help="draw a few settings into this PNG file instead")
    arguments = parser.parse_args()
    if not (arguments.folder / "sample.py").exists():
        parser.error(f"{arguments.folder} has no sample.py")
    sys.path.insert(0, str(arguments.folder))
    sampler, seeds = importlib.import_module("sample"), range(arguments.seeds)

    drawn = {}
    print("| Setting | PSNR, dB | Seconds in attention |\n|---|--:|--:|")
    for name in dict.fromkeys(["dense", *(SHOWN if arguments.sheet else arguments.only)]):
        drawn[name], seconds = draw(sampler, arguments.model, seeds, SETTINGS[name])
        print(f"| {name} | {sampler.psnr(drawn[name], drawn['dense']):.1f} | {seconds:.1f} |", flush=True)
    if arguments.sheet:
        save_sheet(drawn, arguments.sheet)


if __name__ == "__main__":
    main()
