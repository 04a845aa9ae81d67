"""`auto` beside PyTorch's attention and beside our dense 8 bits, as a real layer's sequence grows.

    python3 benches/lengths.py

The inputs are two heads of layer 6 of facebook/dinov2-small, on one photograph at four sizes. PyTorch's time
is that of the faster of float32 and bfloat16. All times are processor time on one thread.
"""

import subprocess
import sys
from functools import partial
from pathlib import Path

import peers
from short_calls import ratios

SAMPLES = ["astronaut-1k", "astronaut-4k", "astronaut-9k", "astronaut-16k"]


def race(file: str) -> str:
    import dit_kernels
    import torch
    from safetensors.torch import load_file

    q, k, v = (load_file(file)[name].float() for name in "qkv")
    stock, routing = torch.nn.functional.scaled_dot_product_attention, dit_kernels.Routing()
    exact, found = stock(q, k, v), dit_kernels.attention(q, k, v, method="auto", routing=routing)
    error = (found - exact).abs().sum() / exact.abs().sum()
    in_bfloat16, auto, int8 = ratios(
        partial(stock, q, k, v),
        partial(stock, q.bfloat16(), k.bfloat16(), v.bfloat16()),
        partial(dit_kernels.attention, q, k, v, method="auto"),
        partial(dit_kernels.attention, q, k, v, precision="int8"),
        rounds=3,
    )
    best = min(in_bfloat16, 1)
    figures = f"{best / auto:.1f}× | {best / int8:.1f}× | {routing.density():.2f} | {error:.3f}"
    return f"| {q.shape[2]:,} | {figures} |"


def main() -> None:
    peers.enter()
    peers.import_our_wheel()
    import torch

    make = [sys.executable, str(Path(__file__).with_name("samples.py")), *SAMPLES]
    files = subprocess.run(make, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    torch.set_num_threads(1)
    print("| Tokens | `auto` | Dense, in 8 bits | Density of `auto` | Its error |\n|--:|--:|--:|--:|--:|")
    for file in files:
        print(race(file))


if __name__ == "__main__":
    main()
