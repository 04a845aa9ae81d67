"""The check before first use. Each case is a new process on the simulator, as verdicts last for a process."""

import json
import os
import subprocess
import sys

import pytest
from dit_kernels import _first_use

SIMULATOR = os.environ.get("PTX_SIM_LIBRARY")
needs_simulator = pytest.mark.skipif(SIMULATOR is None, reason="PTX_SIM_LIBRARY does not name the simulator")

# With it every launch fails, so that only a remembered pass gives None.
BROKEN = {"PTX_SIM_INSTRUCTION_LIMIT": "10"}


def run(cache, script="print(ask())", **environment):
    """The lines that the script prints, and its standard error."""
    start = f"""
import ctypes; ctypes.CDLL({SIMULATOR!r})
from dit_kernels import _first_use
def ask(capturing=False, method="dense", **options):
    return _first_use.why_untrusted(0, "float16", 8, method, options, capturing)
"""
    environment = {**os.environ, "XDG_CACHE_HOME": str(cache), **environment}
    done = subprocess.run(
        [sys.executable, "-c", start + script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines(), done.stderr


@needs_simulator
def test_a_pass_is_remembered_for_one_gpu_driver_and_kind_of_call(tmp_path):
    assert run(tmp_path)[0] == ["None"]
    [record] = tmp_path.glob("dit-kernels/checked/*.json")
    assert json.loads(record.read_text())["format"] == 1
    assert "commit" in json.loads(record.read_text())["on"]

    answers, _ = run(tmp_path, "print(ask(grid=[1, 2, 3])); print(ask(precision='int8'))", **BROKEN)
    assert answers[0] == "None" and "failed its check" in answers[1]
    for change in [{"PTX_SIM_SM": "89"}, {"PTX_SIM_DRIVER_VERSION": "12040"}]:
        assert "failed its check" in run(tmp_path, **BROKEN, **change)[0][0]

    record.write_bytes(record.read_bytes()[:-5] + b"\xff")
    assert "failed its check" in run(tmp_path, **BROKEN)[0][0]


@needs_simulator
def test_a_cache_that_cannot_be_written_does_no_harm(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file")[0] == ["None"]


@needs_simulator
@pytest.mark.parametrize("warnings", ["default", "error"])
def test_a_failure_warns_once_with_what_to_send_and_is_not_stored(tmp_path, warnings):
    answers, errors = run(tmp_path, "print(ask()); print(ask())", **BROKEN, PYTHONWARNINGS=warnings)
    assert answers == ["dense in float16 at head dimension 8 failed its check on this GPU"] * 2
    assert errors.count("python -m dit_kernels doctor") == 1
    assert "sm_86" in errors and "LAUNCH_TIMEOUT" in errors
    assert not any(tmp_path.iterdir())


@needs_simulator
def test_nothing_is_checked_in_a_capture_or_twice(tmp_path):
    script = """
make, _first_use._native.FirstUse = _first_use._native.FirstUse, None
print(ask(capturing=True))
_first_use._native.FirstUse = make
print(ask())
_first_use._native.FirstUse = None
print(ask(capturing=True), ask(text_before=5))
"""
    during, *later = run(tmp_path, script)[0]
    assert "while a CUDA graph is captured" in during
    assert later == ["None", "None None"]


@needs_simulator
def test_what_cannot_run_is_a_reason_and_bad_options_are_left_to_the_call(tmp_path):
    script = """
print(_first_use.why_untrusted(5, "float16", 64, "auto", {}, False))
print(_first_use.why_untrusted(0, "float32", 64, "auto", {}, False))
print(_first_use.why_untrusted(0, "bfloat16", 256, "dense", {"precision": "int8"}, False))
print(ask(block=[]))
print(ask(method="fastest"), ask(block="wide"))
"""
    answers, errors = run(tmp_path, script)
    for answer, words in zip(
        answers, ["no GPU 5", "float32", "at most 128", "list", "None None"], strict=True
    ):
        assert words in answer
    assert errors == ""


@needs_simulator
def test_sound_kernels_pass_with_other_options_and_widths(tmp_path):
    script = """
print(ask(precision="int8"))
print(_first_use.why_untrusted(0, "bfloat16", 128, "dense", {"precision": "int8"}, False))
print(_first_use.why_untrusted(0, "bfloat16", 24, "pisa", {"permutation": [1, 0]}, False))
"""
    assert run(tmp_path, script)[0] == ["None"] * 3


class Slow:
    """A check whose loading takes as long as a driver's compiling, and which first finds no memory."""

    shortages = 0

    def __init__(self, *arguments):
        pass

    def load(self):
        _first_use.threading.Event().wait(0.3)

    def circumstances(self):
        return "a test"

    def check(self):
        Slow.shortages -= 1
        if Slow.shortages >= 0:
            raise MemoryError


@pytest.fixture
def ask_slowly(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_first_use, "_verdicts", {})
    monkeypatch.setattr(_first_use._native, "FirstUse", Slow)
    return lambda method="auto": _first_use.why_untrusted(0, "bfloat16", 128, method, {}, False)


def test_only_slow_loading_is_announced(ask_slowly, monkeypatch, capsys):
    monkeypatch.setattr(_first_use, "_SECONDS_TO_LOAD", 60)
    assert ask_slowly("dense") is None
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_first_use, "_SECONDS_TO_LOAD", 0)
    assert ask_slowly() is None
    assert "the NVIDIA driver is compiling the kernels for auto in bfloat16" in capsys.readouterr().err


def test_a_shortage_of_memory_is_not_remembered(ask_slowly, monkeypatch):
    monkeypatch.setattr(Slow, "shortages", 3)
    assert "no memory" in ask_slowly()
    assert ask_slowly() is None
