"""The PyTorch side of `doctor`, with the CPU in a GPU's place: each check passes, and fails on its fault."""

import contextlib
import importlib.machinery
import json
import os
import subprocess
import sys
import types

import pytest
import torch
from dit_kernels import _doctor


class Sound(_doctor.Gpu):
    checked_shape = (1, 300, 16)
    timed_shapes = {"small": (2, 200, 16)}
    new_stream = contextlib.nullcontext

    def wait(self):
        pass

    def keep_busy(self):
        return lambda: False

    def capture(self, call):
        output = call()
        return lambda: output.copy_(call()), output

    def memory_taken(self, call):
        call()
        return 10**6, 0

    def milliseconds(self, call):
        call()
        return 1.5


def examine(only, **faults):
    return list(_doctor.examine(type("Faulty", (Sound,), faults)(torch.device("cpu")), only))


def test_every_check_passes():
    assert [finding.kind for finding in examine("PyTorch:")] == ["passed"] * 5


@pytest.mark.parametrize(
    ("only", "faults", "words"),
    [
        ("no wait", {"keep_busy": lambda self: lambda: True}, "returned only when"),
        ("two graphs", {"capture": lambda self, call: (lambda: None, call())}, "other results"),
        ("allocator", {"memory_taken": lambda self, call: (10**6, 512)}, "512 bytes stayed"),
        ("allocator", {"memory_taken": lambda self, call: (300 * 16 * 2, 0)}, "did not come from PyTorch"),
    ],
)
def test_a_fault_fails_its_check(only, faults, words):
    [finding] = examine(only, **faults)
    assert finding.kind == "failed" and words in finding.detail


def test_a_wrong_result_fails(monkeypatch):
    attention = _doctor.attention
    monkeypatch.setattr(_doctor, "attention", lambda *qkv, **options: 1.01 * attention(*qkv, **options))
    [finding] = examine("results")
    assert finding.kind == "failed" and "dense errs by" in finding.detail


def test_a_call_that_overtakes_its_stream_fails(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "copy_", lambda target, source: target)
    [finding] = examine("streams")
    assert finding.kind == "failed" and "two busy streams" in finding.detail


def test_installed_peers_are_timed_and_a_broken_one_is_skipped(monkeypatch):
    def install(name, **functions):
        spec = importlib.machinery.ModuleSpec(name, None)
        monkeypatch.setitem(sys.modules, name, types.SimpleNamespace(__spec__=spec, **functions))

    calls = []
    install("sageattention", sageattn=lambda q, k, v, tensor_layout: calls.append((q.shape, tensor_layout)))
    install("flash_attn_interface", flash_attn_func=lambda q, k, v: 1 / 0)
    findings = examine("from PyTorch")
    timed = {finding.name for finding in findings if finding.kind == "timed"}
    assert timed >= {"dense", "dense-int8", "auto", "PyTorch", "SageAttention"}
    assert set(calls) == {((1, 200, 2, 16), "NHD")}
    [broken] = [finding for finding in findings if finding.name.startswith("FlashAttention-3")]
    assert broken.kind == "skipped" and "ZeroDivisionError" in broken.detail


@pytest.mark.skipif("PTX_SIM_LIBRARY" not in os.environ, reason="PTX_SIM_LIBRARY does not name the simulator")
def test_findings_join_the_report_and_decide_the_status():
    script = """
import ctypes, os, sys
ctypes.CDLL(os.environ["PTX_SIM_LIBRARY"])
from dit_kernels import _native
found = [("device", "a GPU", "", 0), ("passed", "PyTorch: a", "", 0), ("failed", "PyTorch: b", "why", 0)]
found += [("skipped", "PyTorch: c", "because", 0), ("timed", "a peer", "wan", 2.5)]
sys.exit(_native.run_command(["ditk", "doctor", "--json", "--only", "PyTorch"], lambda only: found))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    report = json.loads(done.stdout)
    assert [(check["device"], check["error"]) for check in report["checks"]] == [
        ("a GPU", None),
        ("a GPU", "why"),
    ]
    assert report["skipped"][0]["reason"] == "because" and report["times"][0]["ms"] == 2.5
    assert done.returncode == 1


@pytest.mark.skipif(
    "PTX_SIM_LIBRARY" in os.environ or not torch.cuda.is_available(), reason="it needs a real GPU"
)
def test_every_check_passes_on_a_gpu():
    assert {finding.kind for finding in _doctor.findings("PyTorch:")} == {"device", "passed"}
