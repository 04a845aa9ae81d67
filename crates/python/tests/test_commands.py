"""The commands of `ditk`, from the wheel."""

import json
import os
import signal
import subprocess
import sys
import types
from pathlib import Path

import dit_kernels
import pytest
from dit_kernels.__main__ import main

CAT = Path(__file__).parents[3] / "data" / "cat.safetensors"
COMMAND = [sys.executable, "-m", "dit_kernels"]


def run(*words):
    return subprocess.run([*COMMAND, *words], capture_output=True, text=True)


def test_help_lists_every_command():
    done = run("--help")
    assert done.returncode == 0 and "Usage: python -m dit_kernels" in done.stdout
    for command in ["attend", "compare", "bench", "doctor", "compress", "decompress", "run"]:
        assert f"\n  {command} " in done.stdout


def test_a_file_is_compressed_and_restored(tmp_path):
    assert run("compress", CAT, "-o", tmp_path / "packed").returncode == 0
    assert run("decompress", tmp_path / "packed", "-o", tmp_path / "restored").returncode == 0
    assert (tmp_path / "restored").read_bytes() == CAT.read_bytes()


def test_doctor_names_the_release():
    report = json.loads(run("doctor", "--device", "cpu", "--only", "merge, f16", "--json").stdout)
    assert report["version"] == dit_kernels.__version__ and report["commit"]
    assert [check["ok"] for check in report["checks"]] == [True]


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [(["attend", "absent.safetensors"], 1, "absent.safetensors"), (["attend"], 2, "<IN>"), ([], 2, "Usage")],
)
def test_errors_have_their_status_and_no_traceback(words, status, message):
    done = run(*words)
    assert done.returncode == status and message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.skipif(os.name != "posix", reason="it sends a POSIX signal")
def test_ctrl_c_ends_a_command_at_once():
    with subprocess.Popen(
        [*COMMAND, "doctor", "--device", "cpu", "--repeat", "1000000"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        # A job in the background inherits the signal as ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stdout.readline().startswith(b"ditk ")
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=30) == -signal.SIGINT
            assert process.stderr.read() == b""
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("words", "handed"), [(["run", "a.py", "--help"], ["a.py", "--help"]), (["help", "run"], ["--help"])]
)
def test_run_gets_its_words_and_gives_the_status(monkeypatch, words, handed):
    runner = types.SimpleNamespace(main=lambda argv: 7 if argv == handed else 0)
    monkeypatch.setitem(sys.modules, "dit_kernels._run", runner)
    monkeypatch.setattr(sys, "argv", ["ditk", *words])
    assert main() == 7
