"""The engines' own code, where a checkout is named, and the adapters against mock registries."""

import enum
import json
import os
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name
from types import SimpleNamespace

import dit_kernels
import pytest
import torch
from dit_kernels import engines
from test_auto import error
from test_compat import batched, inputs, limits
from torch.testing import assert_close


# Each layer also attends to the prompt. The tolerances are a few roundings of bfloat16, in which Wan attends
# and Self-Forcing does everything.
@pytest.mark.parametrize("variable, calls, tolerance", [("WAN22", 4, 2e-3), ("SELF_FORCING", 12, 1e-2)])
def test_an_engines_model_runs_unchanged(variable, calls, tolerance, tmp_path):
    if variable not in os.environ:
        pytest.skip(f"{variable} does not name a checkout of that engine")
    script = [Path(__file__).with_name("video_engine.py"), os.environ[variable], tmp_path / "out"]
    options = ["--density", "1", "--report", tmp_path / "report"]
    subprocess.run([sys.executable, "-m", "dit_kernels", "run", *options, *script], check=True)
    report = json.loads((tmp_path / "report").read_text())
    assert (report["ours"], report["stock"]) == (calls, 0)
    assert error(*torch.load(tmp_path / "out")) < tolerance


@pytest.fixture
def switch():
    with dit_kernels.enable("dense") as enabled:
        yield enabled


def mock(monkeypatch, name, **members):
    monkeypatch.setitem(sys.modules, name, SimpleNamespace(**members))


def test_lightx2v(switch, monkeypatch):
    registry, (q, k, v) = {}, inputs(70, 90, 2)
    mock(monkeypatch, "lightx2v.common.ops.attn.template", AttnWeightTemplate=type("Template", (), {}))
    mock(monkeypatch, "lightx2v.utils.registry_factory", ATTN_WEIGHT_REGISTER=registry)
    engines.lightx2v.register()
    backend, (out, lse) = registry["dit_kernels"](), batched(q, k, v)
    assert_close(backend.apply(q[0], k[0], v[0], model_cls="wan"), out[0].view(70, 64))
    assert_close(backend.apply(q, k, v, *limits([0, 70, 140], [0, 90, 180]), 70, 90), out.view(140, 64))
    assert_close(backend.apply_with_lse(q[0], k[0], v[0]), (out[0].view(70, 64), lse[0].T))
    assert switch.report()["ours"] == 3


def test_xdit(switch, monkeypatch):
    kinds = enum.Enum("Kinds", ["SDPA_FLASH"])
    registry = {kinds.SDPA_FLASH: lambda *_, dropout_p, is_causal, attention_kwargs: ("theirs", None)}
    members = {"AttentionBackendType": kinds, "ATTENTION_FUNCTION_REGISTRY": registry}
    members["register_attention_function"] = lambda kind: lambda function: registry.update({kind: function})
    mock(monkeypatch, "xfuser.core.distributed.attention_backend", **members)
    engines.xdit.register()
    engines.xdit.register()
    qkv, attend = inputs(70, 90, 2), registry[kinds.SDPA_FLASH]
    (out, lse), heads_first = batched(*qkv), [x.transpose(1, 2) for x in qkv]
    assert_close(attend(*heads_first, dropout_p=0.0, is_causal=False), (out.transpose(1, 2), lse))
    assert (
        attend(*heads_first, 0.0, True)[0]
        == attend(*heads_first, 0.0, False, {"indices_k": 0})[0]
        == "theirs"
    )
    assert (switch.report()["ours"], switch.report()["stock"]) == (1, 2)


def test_vllm_omni(switch, monkeypatch):
    class Impl:
        causal, softmax_scale = False, 0.3

        def forward(self, *_):
            return "theirs"

    paths, package = {}, "vllm_omni.diffusion.attention.backends"
    mock(monkeypatch, f"{package}.sdpa", SDPAImpl=Impl, SDPABackend=object)
    members = {
        "DiffusionAttentionBackendEnum": {"TORCH_SDPA": 0},
        "register_diffusion_backend": paths.__setitem__,
    }
    mock(monkeypatch, f"{package}.registry", **members)
    engines.vllm_omni.register()
    backend, (q, k, v) = resolve_name(paths[0]).get_impl_cls()(), inputs(70, 90, 2)
    padding = SimpleNamespace(attn_mask=(torch.arange(90) < 40).repeat(2, 1))
    assert_close(backend.forward(q, k, v, padding), batched(q, k[:, :40], v[:, :40], scale=0.3)[0])
    backend.causal = True
    assert backend.forward(q, k, v) == "theirs"
