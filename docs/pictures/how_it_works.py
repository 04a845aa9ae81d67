"""Redraws the guide's picture, given the package and matplotlib.

python3 docs/pictures/how_it_works.py "$(python3 benches/samples.py astronaut-l05)"
"""

import sys
from pathlib import Path

import dit_kernels
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from safetensors.torch import load_file

HEAD, TOKENS_PER_PIXEL = 1, 16

q, k, v = (load_file(sys.argv[1])[name][:, HEAD : HEAD + 1].float() for name in "qkv")
routing = dit_kernels.Routing()
dit_kernels.attention(q, k, v, method="auto", density=0.15, routing=routing)
queries, keys = routing.orders(0, 0)
weights = (q[0, 0] @ k[0, 0].T / q.shape[3] ** 0.5).softmax(1) * k.shape[2]

figure = Figure(figsize=(10.5, 3.9), layout="constrained")
given, clustered, blocks = figure.subplots(1, 3)
for panel, matrix in ((given, weights), (clustered, weights[queries][:, keys])):
    pixels = torch.nn.functional.avg_pool2d(matrix[None], TOKENS_PER_PIXEL)[0]
    panel.imshow(pixels, cmap="Blues", norm=LogNorm(0.3, 20))
blocks.imshow(routing.block_mask()[0, 0], cmap="Blues", vmin=-0.15, vmax=1)
titles = "Weights in the model's order", "The same after clustering", "Exact blocks (dark) and the tail"
for panel, title in zip((given, clustered, blocks), titles, strict=True):
    panel.set(title=title, xlabel="keys", ylabel="queries", xticks=[], yticks=[])
figure.savefig(Path(__file__).with_name("how-it-works.png"), dpi=90)
