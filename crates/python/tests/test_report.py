"""The detailed report, against what the same calls give when they are made by hand."""

import json
import subprocess
import sys

import dit_kernels
import pytest
import torch
import torch.nn.functional as F
import zoo
from dit_kernels import Routing, Tally, attention, sdpa
from dit_kernels._switch import measure
from safetensors.torch import load_file
from test_auto import EXACT, K, Q, V, error
from torch.testing import assert_close


def test_it_has_the_density_and_both_errors():
    routing = Routing()
    expected = attention(Q, K, V, method="auto", max_error=0.05, routing=routing)
    with sdpa(max_error=0.05, compare=True) as calls:
        assert torch.equal(F.scaled_dot_product_attention(Q, K, V), expected)
    report = calls.report(detailed=True)
    assert report["density"] == pytest.approx(routing.density(), rel=0.01) and report["density"] < 0.9
    assert report["estimated_error"] == pytest.approx(routing.estimated_error(), rel=1e-3)
    assert report["measured_error"] == pytest.approx(error(expected, EXACT), rel=1e-3)
    (comparison,) = report["comparisons"]
    assert report["speedup"] == pytest.approx(comparison["stock_seconds"] / report["seconds"])
    assert json.loads(json.dumps(report)) == report and list(calls.report()) == ["ours", "stock", "reasons"]


def test_calls_count_by_their_size_and_old_ones_are_added_up(monkeypatch):
    monkeypatch.setattr(measure, "_MOST_PENDING", 4)
    tally, (small, large) = Tally(), (torch.randn(1, 1, tokens, 8) for tokens in (256, 512))
    for _ in range(9):
        sdpa(small, small, small, tally=tally)
        sdpa(large, large, large, tally=tally, method="pisa", density=0.25)
    assert len(tally.log._pending) < 4
    report = tally.report(detailed=True)
    assert report["density"] == pytest.approx((1 + 4 * 0.25) / 5) and report["estimated_error"] is None
    assert "measured_error" not in report and tally.report(detailed=True) == report
    with pytest.raises(ValueError, match="compare=True"):
        report.plot("unwritten.png")


def test_it_says_when_nothing_was_measured_or_all_stayed_dense():
    tally = Tally()
    assert tally.report(detailed=True) == tally.report() | {
        "density": None,
        "estimated_error": None,
        "seconds": 0,
    }
    sdpa(*torch.randn(3, 1, 1, 128, 8), method="auto", tally=tally)
    assert "Every call stayed dense" in str(tally.report(detailed=True))


@pytest.mark.parametrize("by_diffusers", [False, True])
def test_comparisons_go_by_layer_and_step(by_diffusers, tmp_path):
    model, inputs = zoo.flux()
    options, stock = {"method": "pisa", "density": 0.3, "compare": 2}, zoo.run(model, inputs)
    if by_diffusers:
        dit_kernels.diffusers.enable(model, **options)
        outputs = [zoo.run(model, inputs) for _ in range(3)]
        report = dit_kernels.diffusers.report(model, detailed=True)
    else:
        with dit_kernels.enable(**options) as switch:
            outputs = [zoo.run(model, inputs) for _ in range(3)]
        report = switch.report(detailed=True)
    assert [(row["layer"], row["step"]) for row in report["comparisons"]] == [(0, 0), (1, 1), (0, 2)]
    assert report["ours"] == 6 and report["measured_error"] > 0
    assert torch.equal(outputs[0], outputs[1]) and not torch.equal(outputs[0], stock)
    headings = [line.split()[0] for line in str(report).splitlines() if line.endswith("speed-up")]
    assert headings == ["layer", "step"]
    report.plot(tmp_path / "gain.png")
    assert (tmp_path / "gain.png").read_bytes().startswith(b"\x89PNG")


def test_a_saved_call_is_the_one_asked_for_and_ditk_reads_it(tmp_path):
    file, calls = tmp_path / "layer.safetensors", torch.randn(3, 3, 1, 2, 128, 16)
    with sdpa(save_qkv=file, save_at=(0, 1)):
        outputs = [F.scaled_dot_product_attention(*qkv, scale=0.1) for qkv in calls]
    saved = load_file(file)
    assert_close(attention(saved["q"], saved["k"], saved["v"]), outputs[1])
    subprocess.run([sys.executable, "-m", "dit_kernels", "attend", file, "--check"], check=True)
