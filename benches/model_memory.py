"""The peak memory of a process that loads a FLUX transformer and runs it once, plain and compressed.

`python3 benches/model_memory.py` writes a random model of 2.5 GB in BF16, a third as wide as the real one,
and compresses it. A peak is the whole process's, with Python, PyTorch and diffusers. It needs Linux.
"""

import argparse
import hashlib
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import peers

peers.enter()

import torch  # noqa: E402
from diffusers import FluxTransformer2DModel  # noqa: E402
from safetensors.torch import save_file  # noqa: E402

TARGET = 0.75
TOKENS = 4


def peak_bytes() -> int:
    # Unlike getrusage's, this figure does not start from the parent's.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def write_model(folder: Path, heads: int) -> int:
    with torch.device("meta"):
        model = FluxTransformer2DModel(num_attention_heads=heads)
    model.save_config(folder)
    shapes = {name: tensor.shape for name, tensor in model.state_dict().items()}
    # Each tensor is another stretch of the same noise, which is quicker than drawing them all.
    noise = (0.02 * torch.randn(max(shape.numel() for shape in shapes.values()) + len(shapes))).bfloat16()
    tensors = {
        name: noise[at:][: shape.numel()].view(shape).clone()
        for at, (name, shape) in enumerate(shapes.items())
    }
    save_file(tensors, folder / "diffusion_pytorch_model.safetensors")
    return sum(tensor.nbytes for tensor in tensors.values())


def run(folder: Path) -> dict[str, object]:
    from dit_kernels.ecf8 import from_pretrained

    before = peak_bytes()
    if folder.name == "plain":
        model = FluxTransformer2DModel.from_pretrained(folder, torch_dtype=torch.bfloat16)
    else:
        model = from_pretrained(folder, progress=False)
    torch.manual_seed(0)
    image, text, pooled = (
        torch.randn(1, *shape).bfloat16() for shape in [(TOKENS, 64), (TOKENS, 4096), (768,)]
    )
    with torch.inference_mode():
        out = model(image, text, pooled, torch.ones(1), torch.rand(TOKENS, 3), torch.zeros(TOKENS, 3)).sample
    assert out.isfinite().all()
    digest = hashlib.sha256(out.view(torch.uint8).numpy().tobytes()).hexdigest()
    return {"before": before, "peak": peak_bytes(), "output": digest}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--heads", type=int, default=8, help="of 128 channels; the real model has 24")
    parser.add_argument(
        "--installed", action="store_true", help="use dit_kernels as it is, and build nothing"
    )
    parser.add_argument("--run", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.run:
        sys.path[:] = json.loads(input())
        print(json.dumps(run(args.run)))
        return
    if not args.installed:
        peers.import_our_wheel()
    from dit_kernels.ecf8 import compress_file

    with tempfile.TemporaryDirectory() as scratch:
        folders = Path(scratch, "plain"), Path(scratch, "compressed")
        size = write_model(folders[0], args.heads)
        compress_file(*folders)
        commands = ([sys.executable, __file__, "--run", str(folder)] for folder in folders)
        plain, ours = (
            json.loads(subprocess.check_output(c, input=json.dumps(sys.path), text=True)) for c in commands
        )
    ratio, growth = (
        ours["peak"] / plain["peak"],
        (ours["peak"] - ours["before"]) / (plain["peak"] - plain["before"]),
    )
    print(f"weights: {size / 1e6:.0f} MB; the process before loading: {plain['before'] / 1e6:.0f} MB")
    print(f"peak: {ours['peak'] / 1e6:.0f} MB against {plain['peak'] / 1e6:.0f} MB, {ratio:.3f} of it")
    print(f"counted from before loading: {growth:.3f}")
    if ours["output"] != plain["output"]:
        raise SystemExit("the outputs differ")
    if ratio > TARGET:
        raise SystemExit(f"the target of {TARGET} was missed")


if __name__ == "__main__":
    main()
