"""One transformer block of Wan2.1-1.3B at 480p and 81 frames, with random weights, stock and switched.

`python3 benches/wan_block.py` installs diffusers, builds the wheel and prints the ratios. The whole block is
timed: self-attention with its routing, cross-attention, and the feed-forward layers.
"""

import argparse
import os
import time
from typing import Any

import peers

peers.enter()
peers.import_our_wheel()

import dit_kernels.diffusers  # noqa: E402
import torch  # noqa: E402
from diffusers import WanTransformer3DModel  # noqa: E402

GRID = (21, 30, 52)
ROWS: dict[str, dict[str, Any]] = {
    "int8": {"method": "dense", "precision": "int8"},
    "pisa": {"method": "pisa", "density": 0.125},
    "cluster": {"method": "cluster", "density": 0.125},
    "cluster-int8": {"method": "cluster", "density": 0.125, "precision": "int8"},
    "auto": {"method": "auto"},
    "auto-1/8": {"method": "auto", "density": 0.125},
}


def block_seconds(model: Any, frames: int) -> float:
    """Calls the model, which has one block, and times that."""
    stamps: list[float] = []
    block = model.blocks[0]
    latents = torch.randn(1, 16, frames, 2 * GRID[1], 2 * GRID[2], dtype=model.dtype)
    text = torch.randn(1, 512, 4096, dtype=model.dtype)
    with (
        block.register_forward_pre_hook(lambda *_: stamps.append(time.perf_counter())),
        block.register_forward_hook(lambda *_: stamps.append(time.perf_counter())),
    ):
        output = model(latents, torch.tensor([500]), text).sample
    assert output.isfinite().all()
    return stamps[1] - stamps[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--frames", type=int, default=GRID[0], help="latent frames")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32")
    arguments = parser.parse_args()

    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)
    model = WanTransformer3DModel(num_attention_heads=12, attention_head_dim=128, ffn_dim=8960, num_layers=1)
    model = torch.nn.Module.to(model.eval(), getattr(torch, arguments.dtype))
    print(
        f"PyTorch {torch.__version__}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{arguments.threads} threads, {arguments.dtype}, {arguments.frames}×{GRID[1]}×{GRID[2]} tokens"
    )
    best: dict[str, float] = {}
    with torch.inference_mode():
        block_seconds(model, 1)
        for name in ["stock", *arguments.rows] * arguments.rounds:
            if name == "stock":
                dit_kernels.diffusers.disable(model)
            else:
                dit_kernels.diffusers.enable(model, **ROWS[name])
            best[name] = min(best.get(name, float("inf")), block_seconds(model, arguments.frames))
            print(f"  {name:<13} {best[name]:7.1f} s {best['stock'] / best[name]:6.2f}×", flush=True)


if __name__ == "__main__":
    main()
