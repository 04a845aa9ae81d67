"""What `auto` does to three published models from end to end: drift, density and time.

Drift is the relative L1 difference of a model's final features from those with dense attention. Times are
processor seconds on one thread in the attention calls alone, beside dense `int8` on the same inputs. The
speech comes from espeak-ng, which must be installed. No constant of `auto` was tuned on these runs.
"""

import argparse
import importlib.util
import io
import json
import subprocess
import sys
import tempfile
import time
import wave
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import peers

peers.enter()
peers.import_extras("scikit-image==0.26.0")

import numpy as np  # noqa: E402
import torch  # noqa: E402
from PIL import Image  # noqa: E402
from torch import Tensor  # noqa: E402
from torch.nn import functional  # noqa: E402
from transformers import AutoModel  # noqa: E402

# The statistics of ImageNet.
PIXEL_MEAN, PIXEL_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
SAMPLE_RATE, SAMPLES_PER_TOKEN, SPEECH_TOKENS = 16_000, 320, 3_200


def photograph(name: str, height: int, width: int) -> Tensor:
    """One that scikit-image ships, with values from 0 to 1."""
    spec = importlib.util.find_spec("skimage")
    assert spec and spec.origin
    image = Image.open(Path(spec.origin).parent / "data" / name).convert("RGB")
    pixels = np.array(image.resize((width, height), Image.Resampling.BICUBIC))
    return torch.from_numpy(pixels).permute(2, 0, 1)[None] / 255


def for_dinov2() -> dict[str, object]:
    mean, deviation = (torch.tensor(values)[:, None, None] for values in (PIXEL_MEAN, PIXEL_DEVIATION))
    return {"pixel_values": (photograph("coffee.png", 48 * 14, 72 * 14) - mean) / deviation}


def for_vit() -> dict[str, object]:
    pixels = 2 * photograph("rocket.jpg", 48 * 16, 64 * 16) - 1
    return {"pixel_values": pixels, "interpolate_pos_encoding": True}


def for_wav2vec2() -> dict[str, object]:
    """The start of the Apache licence, read aloud."""
    text = " ".join((peers.ROOT / "LICENSE-APACHE").read_text().split()[:400])
    spoken = subprocess.run(["espeak-ng", "--stdout", text], check=True, stdout=subprocess.PIPE).stdout
    with wave.open(io.BytesIO(spoken)) as file:
        samples = torch.from_numpy(np.frombuffer(file.readframes(file.getnframes()), np.int16).astype("f"))
        factor = SAMPLE_RATE / file.getframerate()
    samples = functional.interpolate(samples[None, None], scale_factor=factor, mode="linear")[0]
    samples = samples[:, : SPEECH_TOKENS * SAMPLES_PER_TOKEN]
    return {"input_values": (samples - samples.mean()) / samples.std()}


class Model(NamedTuple):
    inputs: Callable[[], dict[str, object]]
    has_class_token: bool


MODELS = {
    "facebook/dinov2-small": Model(for_dinov2, True),
    "google/vit-base-patch16-224": Model(for_vit, True),
    "facebook/wav2vec2-base-960h": Model(for_wav2vec2, False),
}


def features(name: str) -> Tensor:
    model = AutoModel.from_pretrained(name, attn_implementation="sdpa").eval()
    found: Tensor = model(**MODELS[name].inputs()).last_hidden_state[0]
    return found


def drift(found: Tensor, dense: Tensor) -> float:
    return float((found - dense).abs().sum() / dense.abs().sum())


def measure(name: str, dense: Tensor, max_error: float) -> dict[str, float]:
    """Runs a model with whichever dit_kernels is first on the path."""
    import dit_kernels

    seconds, routing = {"auto": 0.0, "int8": 0.0}, dit_kernels.Routing()
    densities: list[float] = []

    def attend(q: Tensor, k: Tensor, v: Tensor, *, scale: float | None = None, **_: object) -> Tensor:
        def auto(kept: dit_kernels.Routing | None = None) -> Tensor:
            return dit_kernels.attention(
                q, k, v, scale=scale, threads=1, method="auto", max_error=max_error, routing=kept
            )

        def int8() -> Tensor:
            return dit_kernels.attention(q, k, v, scale=scale, threads=1, precision="int8")

        # These first calls also make the workspaces, which are not timed.
        output = auto(routing)
        if not densities:
            int8()
        densities.append(routing.density())
        for label, call in (("auto", auto), ("int8", int8)):
            start = time.process_time()
            call()
            seconds[label] += time.process_time() - start
        return output

    with mock.patch.object(functional, "scaled_dot_product_attention", attend):
        found = features(name)
    figures = {"drift": drift(found, dense), "first": drift(found[0], dense[0])}
    return {**figures, "density": sum(densities) / len(densities), **seconds}


def row(name: str, package: str, tokens: int, found: dict[str, float]) -> str:
    class_token = f"{found['first']:.3f}" if MODELS[name].has_class_token else ""
    cells = [name, package, f"{tokens:,}", f"{found['drift']:.4f}", class_token, f"{found['density']:.3f}"]
    cells += [f"{found['drift'] * found['density']:.5f}", f"{found['auto']:.2f}"]
    return f"| {' | '.join(cells)} | {found['int8'] / found['auto']:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--max-error", type=float, default=0.02)
    parser.add_argument(
        "--package",
        action="append",
        metavar="FOLDER",
        help="a folder with a build of dit_kernels, such as an unpacked wheel; repeat it to compare several "
        "(default: this checkout, built in release mode)",
    )
    parser.add_argument("--dense", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.models) - set(MODELS):
        parser.error(f"there is no input for {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    if args.dense:
        sys.path.insert(0, args.package[0])
        return print(json.dumps(measure(args.models[0], torch.load(args.dense), args.max_error)))
    if not args.package:
        peers.import_our_wheel()

    print(
        "| Model | Package | Tokens | Drift | Class token | Density | Product | Seconds | Speed over int8 |"
    )
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|")
    for name in args.models:
        dense = features(name)
        with tempfile.NamedTemporaryFile() as file:
            torch.save(dense, file.name)
            # Each package has a process of its own, since they share a name.
            for package in args.package or [sys.path[0]]:
                options = [f"--package={package}", f"--dense={file.name}", f"--max-error={args.max_error}"]
                printed = subprocess.check_output([sys.executable, __file__, name, *options])
                print(row(name, Path(package).name, len(dense), json.loads(printed)), flush=True)


if __name__ == "__main__":
    main()
