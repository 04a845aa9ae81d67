"""Runs the model code in a checkout of Wan 2.2 or Self-Forcing, with small random weights.

    video_engine.py CHECKOUT OUTPUT

It saves the model's outputs with whatever `flash_attn` it could import, and then with plain attention.
"""

import importlib
import sys
import types
from pathlib import Path

import torch

checkout, output = map(Path, sys.argv[1:])
torch.set_grad_enabled(False)
torch.manual_seed(0)

# The packages' own __init__ would import the pipelines, and all that they depend on.
for name in ("wan", "wan.modules"):
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [str(checkout / name.replace(".", "/"))]
source, check = (checkout / "wan/modules/attention.py").read_text(), "q.device.type == 'cuda' and "
assert check in source
attention = sys.modules["wan.modules.attention"] = types.ModuleType("wan.modules.attention")
exec(source.replace(check, ""), vars(attention))

SIZES = {"in_dim": 4, "out_dim": 4, "dim": 128, "num_heads": 2, "ffn_dim": 64, "num_layers": 2}
SIZES |= {"text_dim": 8, "text_len": 96, "freq_dim": 16}
PROMPTS = [torch.randn(20, 8), torch.randn(7, 8)]


def wan(model):
    """Two videos of different lengths, so that both have padding."""
    videos = [torch.randn(4, frames, 16, 20) for frames in (4, 3)]
    return lambda: torch.cat([x.flatten() for x in model(videos, torch.full((2, 330), 600.0), PROMPTS, 330)])


def self_forcing(model):
    """Three chunks against a growing cache."""
    chunks = torch.randn(3, 2, 4, 2, 16, 20).bfloat16()

    def cache():
        ends = {name: torch.tensor([0]) for name in ("global_end_index", "local_end_index")}
        return {name: torch.zeros(2, 480, 2, 64).bfloat16() for name in "kv"} | ends

    def run():
        kept = {"kv_cache": [cache(), cache()], "crossattn_cache": [{"is_init": False}, {"is_init": False}]}
        given = {"t": torch.full((2, 2), 600.0), "context": [x.bfloat16() for x in PROMPTS], "seq_len": 480}
        return torch.stack([model(x, current_start=160 * i, **given, **kept) for i, x in enumerate(chunks)])

    model.bfloat16()
    return run


def plain(q, k, v, cu_seqlens_q, cu_seqlens_k, **_):
    parts = [
        x.double().split(cu.diff().tolist())
        for x, cu in ((q, cu_seqlens_q), (k, cu_seqlens_k), (v, cu_seqlens_k))
    ]
    outs = [
        torch.einsum("hqk,khc->qhc", (torch.einsum("qhc,khc->hqk", q, k) / 8).softmax(-1), v)
        for q, k, v in zip(*parts, strict=True)
    ]
    return torch.cat(outs).to(q.dtype)


if (checkout / "wan/modules/causal_model.py").exists():
    model, prepare = importlib.import_module("wan.modules.causal_model").CausalWanModel(**SIZES), self_forcing
else:
    model, prepare = importlib.import_module("wan.modules.model").WanModel(**SIZES), wan
torch.nn.init.normal_(model.head.head.weight, std=0.1)
generate = prepare(model.eval())
found = generate()
attention.flash_attn = types.SimpleNamespace(flash_attn_varlen_func=plain)
torch.save((found.float(), generate().float()), output)
