"""`enable` and `python -m dit_kernels run`."""

import importlib.util
import json
import subprocess
import sys
import textwrap
import threading
import types

import dit_kernels
import pytest
import torch
import torch.nn.functional as F
from dit_kernels import attention, enable
from safetensors.torch import load_file
from stock import needs_modern_compiler
from torch.nn.attention.bias import causal_lower_right
from torch.nn.functional import scaled_dot_product_attention as imported_earlier
from torch.testing import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:dit_kernels took no")

Q, K, V = torch.randn(3, 1, 2, 300, 16, generator=torch.Generator().manual_seed(0))
NHD = [x.transpose(1, 2) for x in (Q, K, V)]
STOCK = F.scaled_dot_product_attention(Q, K, V)
PISA = {"method": "pisa", "kept_blocks": 1}
OURS = attention(Q, K, V, **PISA)


def test_it_takes_every_threads_calls_under_any_name_and_then_leaves_no_trace():
    before, found = F.scaled_dot_product_attention, []
    with enable(**PISA) as switch:
        kept = F.scaled_dot_product_attention
        thread = threading.Thread(target=lambda: found.append(imported_earlier(Q, K, V)))
        thread.start()
        thread.join()
        assert torch.equal(found[0], OURS) and torch.equal(kept(query=Q, key=K, value=V), OURS)
        kept(Q, K, V, is_causal=True)
    assert switch.report() == {"ours": 2, "stock": 1, "reasons": {"causal attention": 1}}
    assert F.scaled_dot_product_attention is before is imported_earlier
    assert torch.equal(kept(Q, K, V), STOCK) and importlib.util.find_spec("flash_attn") is None
    switch.disable()


def test_the_innermost_switch_is_in_force():
    with enable("dense") as outer:
        with enable(**PISA):
            assert torch.equal(imported_earlier(Q, K, V), OURS)
        with dit_kernels.sdpa(**PISA):
            assert torch.equal(imported_earlier(Q, K, V), OURS)
    assert outer.report() == {"ours": 0, "stock": 0, "reasons": {}}


def test_what_works_without_it_works_with_it():
    bias, layer = causal_lower_right(100, 300), torch.nn.MultiheadAttention(16, 2)
    expected = (
        imported_earlier(Q[:, :, :100], K, V, bias),
        layer(*[Q[0].transpose(0, 1)] * 3, need_weights=False)[0],
    )

    def function(q, k, v):
        return F.scaled_dot_product_attention(q, k, v)

    with enable("dense") as switch:
        assert_close(imported_earlier(Q[:, :, :100], K, V, bias), expected[0])
        assert_close(layer(*[Q[0].transpose(0, 1)] * 3, need_weights=False)[0], expected[1])
        assert_close(torch.jit.script(function)(Q, K, V), STOCK)
        assert_close(torch.fx.symbolic_trace(function)(Q, K, V), STOCK)
    assert switch.report()["ours"]


@needs_modern_compiler
def test_a_compiled_function_follows_the_switch():
    compiled = torch.compile(
        lambda q: F.scaled_dot_product_attention(q, K, V), fullgraph=True, backend="aot_eager"
    )
    assert torch.equal(compiled(Q), STOCK)
    with enable(**PISA) as switch:
        assert torch.equal(compiled(Q), OURS) and torch.equal(compiled(Q), OURS)
    assert switch.report()["ours"] == 2 and torch.equal(compiled(Q), STOCK)


def test_budgets_follow_the_noise_level_and_tokens_can_be_declared(monkeypatch):
    seen, real = [], dit_kernels._kernels.attend
    monkeypatch.setattr(dit_kernels._kernels, "attend", lambda *a: (seen.append(dict(a[-1])), real(*a))[1])
    with enable(max_error={0.9: 0.02, 0.8: 0.08, 0.1: 0.01}, text_before=100) as switch:
        for noise in (None, 1.0, 0.85, 0.8, 0.5, 0.0):
            switch.set_step(noise=noise)
            imported_earlier(Q, K, V)
        imported_earlier(Q, K[:, :, :80], V[:, :, :80])
        with pytest.raises(ValueError, match="between 0 and 1"):
            switch.set_step(noise=900)
    assert [call["max_error"] for call in seen[:6]] == [0.01, 0.02, 0.02, 0.08, 0.08, 0.01]
    assert [call["text_before"] for call in seen[-2:]] == [100, None]


@pytest.mark.parametrize(
    "error, cause, options",
    [
        (ValueError, "one of", {"method": "fast"}),
        (TypeError, "densty", {"densty": 0.5}),
        (TypeError, "one call", {"out": Q}),
        (ValueError, "noise levels", {"max_error": {800: 0.1}}),
        (ValueError, "error", {"max_error": {1.0: 0.1, 0.5: float("nan")}}),
        (ValueError, "min_tokens", {"min_tokens": -1}),
        (ValueError, "does not exist", {"save_qkv": "/no/such/folder/qkv"}),
    ],
)
def test_bad_settings_are_refused_before_anything_changes(error, cause, options):
    with pytest.raises(error, match=cause):
        enable(**options)
    assert isinstance(F.scaled_dot_product_attention, types.BuiltinFunctionType)


def test_stand_ins_can_be_imported():
    with enable(stand_ins=False), pytest.raises(ModuleNotFoundError):
        import flash_attn
    with enable(**PISA):
        import flash_attn
        from flash_attn.bert_padding import unpad_input  # noqa: F401
        from sageattention import sageattn

        assert torch.equal(flash_attn.flash_attn_func(*NHD).transpose(1, 2), OURS)
        assert torch.equal(sageattn(Q, K, V), OURS)
        ring = flash_attn.flash_attn_interface._flash_attn_forward(
            *NHD, 0.0, 0.25, False, -1, -1, 0.0, None, False
        )
        assert (
            len(ring) == 4 and torch.equal(ring[0].transpose(1, 2), OURS) and flash_attn.__version__ >= "2.7"
        )
        assert importlib.util.find_spec("flash_attn_interface") is None
    assert torch.equal(sageattn(Q, K, V), STOCK) and "flash_attn" not in sys.modules


PACKAGES = {
    "flash_attn/__init__.py": "from flash_attn.flash_attn_interface import flash_attn_func",
    "flash_attn/flash_attn_interface.py": "def flash_attn_func(q, k, v, **more): return 'theirs'",
    "flash_attn_interface.py": "def flash_attn_func(q, k, v): return 'theirs', 'lse'",
    "sageattention/__init__.py": """
        def sageattn_qk_int8_pv_fp16_cuda(q, k, v, **more): return 'theirs'
        def sageattn(q, k, v, **more): return sageattn_qk_int8_pv_fp16_cuda(q, k, v, **more)""",
    "engine.py": """
        import flash_attn_interface, sageattention
        from flash_attn import flash_attn_func as attend""",
}


@pytest.fixture
def installed(tmp_path, monkeypatch):
    for name, text in PACKAGES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(textwrap.dedent(text))
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in PACKAGES:
        sys.modules.pop(name.removesuffix(".py").removesuffix("/__init__").replace("/", "."), None)


@pytest.mark.parametrize("imported_first", [False, True])
def test_an_installed_package_gets_what_is_not_ours(installed, imported_first):
    if imported_first:
        import engine
    with enable(**PISA) as switch:
        import engine

        assert torch.equal(engine.attend(*NHD).transpose(1, 2), OURS)
        assert engine.attend(*NHD, causal=True) == engine.attend(*NHD, a_newer_argument=1) == "theirs"
        assert engine.sageattention.sageattn(Q, K, V, is_causal=True) == "theirs"
        # This release of FlashAttention 3 always returns a pair.
        out, lse = engine.flash_attn_interface.flash_attn_func(*NHD)
        assert torch.equal(out.transpose(1, 2), OURS) and lse.shape == (1, 2, 300)
    assert (switch.report()["ours"], switch.report()["stock"]) == (2, 3)
    assert engine.attend(*NHD) == dit_kernels.compat.flash_attn_func(*NHD, causal=True) == "theirs"


def test_a_switch_that_took_no_call_says_why():
    with pytest.warns(UserWarning, match="None reached .* before the model's code"), enable():
        (Q @ K.mT).softmax(-1) @ V
    with pytest.warns(UserWarning, match=r"1 for gradients.*no_grad"), torch.enable_grad(), enable():
        imported_earlier(Q.clone().requires_grad_(), K, V)


SCRIPT = """
import os, sys
assert "torch" not in sys.modules and __name__ == "__main__" and sys.argv[1:] == ["--report", "-m", "x y"]
import beside, torch
from flash_attn import flash_attn_func
os.chdir("/")
flash_attn_func(*torch.randn(3, 1, 300, 2, 16))
sys.exit(3)
"""


def run(*arguments, cwd):
    command = [sys.executable, "-m", "dit_kernels", "run", *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


def test_an_unchanged_script_runs_and_is_reported(tmp_path):
    (tmp_path / "engine").mkdir()
    (tmp_path / "engine" / "generate.py").write_text(SCRIPT)
    (tmp_path / "engine" / "beside.py").touch()
    outputs = ["--report", "report.json", "--compare", "--save-qkv", "qkv.safetensors"]
    result = run(*outputs, "engine/generate.py", "--report", "-m", "x y", cwd=tmp_path)
    assert result.returncode == 3 and "took 1 of 1" in result.stderr, result.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["ours"] == 1 and report["measured_error"] < 0.025
    assert load_file(tmp_path / "qkv.safetensors")["q"].shape == (1, 2, 300, 16)


@pytest.mark.parametrize(
    "cause, arguments",
    [
        ("no script", ["missing.py"]),
        ("does not exist", ["--report", "no/such/folder.json", __file__]),
        ("density is 2", ["--density", "2", __file__]),
    ],
)
def test_a_bad_command_line_fails_before_the_script_starts(cause, arguments, tmp_path):
    result = run(*arguments, cwd=tmp_path)
    assert result.returncode == 2 and cause in result.stderr, result.stderr
