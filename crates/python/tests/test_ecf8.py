"""Compressed weights, against the bits that went in."""

import copy
import json
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from dit_kernels.ecf8 import Checkpoint, CompressedTensor, compress_file, decompress_file
from safetensors.torch import save_file
from torch.fx.experimental.proxy_tensor import make_fx

TYPES = [torch.float8_e4m3fn, torch.float8_e5m2, torch.bfloat16, torch.float16]


def assert_identical(found, expected):
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    assert torch.equal(found.float().nan_to_num(7), expected.float().nan_to_num(7))


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("shape", [(), (0, 3), (1,), (77, 130), (2, 3, 4, 5, 6)])
def test_round_trip(dtype, shape):
    weight = torch.randn(shape[::-1]).to(dtype).permute(*[list(range(len(shape)))[::-1]])
    compressed = CompressedTensor.encode(weight)
    assert (compressed.shape, compressed.dtype, compressed.device) == (shape, dtype, "cpu")
    assert_identical(compressed.decode(), weight)


def test_files(tmp_path):
    tensors = {
        "fp8": torch.randn(96, 200).to(torch.float8_e4m3fn),
        "bf16": torch.randn(96, 200).bfloat16(),
        "scale": torch.tensor(0.25),
        "none": torch.zeros(0, 2, dtype=torch.int64),
    }
    original, small, back = (tmp_path / f"{name}.safetensors" for name in ("original", "small", "back"))
    save_file(tensors, original)
    compress_file(original, small)
    decompress_file(small, back)
    assert small.stat().st_size < original.stat().st_size and back.read_bytes() == original.read_bytes()
    for checkpoint in map(Checkpoint, (original, small)):
        assert checkpoint.keys() == sorted(tensors)
        for name, tensor in tensors.items():
            assert_identical(checkpoint.get_tensor(name), tensor)
        for name in ("fp8", "bf16"):
            assert_identical(checkpoint.get_compressed(name).decode(), tensors[name])
        with pytest.raises(TypeError, match="the type of scale is F32"):
            checkpoint.get_compressed("scale")

    damaged = bytearray(small.read_bytes())
    damaged[-5000] ^= 1
    small.write_bytes(damaged)
    with pytest.raises(ValueError, match="small.safetensors: tensor"):
        [Checkpoint(small).get_compressed(name) for name in ("fp8", "bf16")]
    with pytest.raises(FileNotFoundError, match="absent"):
        Checkpoint(tmp_path / "absent")


def test_given_outputs():
    weight = torch.randn(8, 8).bfloat16()
    compressed = CompressedTensor.encode(weight)
    assert compressed.decode(np.empty(128, np.uint8)).tobytes() == weight.view(torch.uint8).numpy().tobytes()
    for error, cause, out in [
        (TypeError, "the type of out is torch.float16", weight.half()),
        (TypeError, "the type of out is f16", np.empty(64, np.float16)),
        (ValueError, "contiguous", weight.T),
        (ValueError, "contiguous", np.empty(256, np.uint8)[::2]),
        (ValueError, "64 bytes, expected 128", weight[:4]),
    ]:
        with pytest.raises(error, match=cause):
            compressed.decode(out)
    with pytest.raises(TypeError, match="float8_e4m3fn or bfloat16"):
        CompressedTensor.encode(weight.float())
    with pytest.raises(ValueError, match="expected cpu, cuda"):
        CompressedTensor.encode(weight, "mps")


@pytest.mark.parametrize(("dtype", "limit"), [*zip(TYPES, [0.83, 0.72, 0.665, 0.855], strict=True)])
def test_every_type_shrinks_unless_version_1_is_asked_for(tmp_path, dtype, limit):
    weight = (torch.randn(512, 512) * (80 if dtype == torch.float8_e4m3fn else 0.02)).to(dtype)
    save_file({"w": weight}, tmp_path / "plain")
    sizes = {}
    for version in (1, 2):
        compress_file(tmp_path / "plain", tmp_path / "small", format_version=version)
        assert f'"ditk.format_version":"{version}"'.encode() in (tmp_path / "small").read_bytes()
        assert_identical(Checkpoint(tmp_path / "small").get_tensor("w"), weight)
        sizes[version] = (tmp_path / "small").stat().st_size / weight.nbytes
    assert sizes[2] < min(limit, sizes[1])


@pytest.mark.parametrize("name", ["float8_e8m0fnu", "float4_e2m1fn_x2", "float8_e4m3fnuz", "float8_e5m2fnuz"])
def test_other_types_pass_through(tmp_path, name):
    raw = torch.arange(64, dtype=torch.uint8).reshape(4, 16)
    save_file({"w": raw.view(getattr(torch, name))}, tmp_path / "plain")
    compress_file(tmp_path / "plain", tmp_path / "small")
    found = Checkpoint(tmp_path / "small").get_tensor("w")
    assert found.dtype == getattr(torch, name) and torch.equal(found.view(torch.uint8), raw)


def test_copies_and_pickles():
    weight = torch.randn(600, 1000).half()
    compressed = CompressedTensor.encode(weight)
    pickled = pickle.dumps(compressed)
    assert len(pickled) < 0.88 * weight.nbytes
    for twin in (copy.deepcopy(compressed), pickle.loads(pickled), compressed.to("cpu")):
        assert_identical(twin.decode(), weight)


def test_decoding_is_an_operator():
    weights = torch.randn(2, 600, 1000).bfloat16()
    first, second = map(CompressedTensor.encode, weights)
    torch.library.opcheck(torch.ops.dit_kernels.decode_weight, (first._ditk_bytes, first.shape, first.dtype))
    compiled = torch.compile(lambda weight: 2 * weight.decode(), fullgraph=True, backend="aot_eager")
    assert_identical(compiled(first), 2 * weights[0])
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_identical(compiled(second), 2 * weights[1])
    assert_identical(
        make_fx(lambda out: first.decode(out))(weights[1].clone())(weights[1].clone()), weights[0]
    )


def test_autograd_notices_a_reused_buffer():
    compressed, buffer = CompressedTensor.encode(torch.randn(8, 8).half()), torch.empty(8, 8).half()
    with torch.enable_grad():
        product = torch.ones(8, dtype=torch.half, requires_grad=True) @ compressed.decode(buffer)
        compressed.decode(buffer)
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            product.sum().backward()


def test_without_pytorch(tmp_path):
    save_file({"w": torch.arange(999).half()}, tmp_path / "plain")
    script = """if True:
        import sys, numpy, dit_kernels
        out = dit_kernels.ecf8.Checkpoint(sys.argv[1]).get_compressed("w").decode(numpy.empty(999, "f2"))
        assert (out == numpy.arange(999)).all() and "torch" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "plain"], check=True)


@pytest.fixture
def interruptible():
    """A process that a shell starts in the background inherits SIGINT as ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_progress_and_ctrl_c(tmp_path, capsys, interruptible):
    source, small, back = tmp_path / "model", tmp_path / "small", tmp_path / "back"
    source.mkdir()
    save_file({f"w{number}": torch.zeros(1000).half() for number in range(3)}, source / "a.safetensors")
    reports = []
    compress_file(source, small, progress=lambda *report: reports.append(report))
    assert reports == [(done, 6000) for done in (0, 2000, 4000, 6000)]
    for convert, folder in [(compress_file, source), (decompress_file, small)]:
        for when in (0, 6000):
            with pytest.raises(KeyboardInterrupt):
                convert(
                    folder,
                    back,
                    progress=lambda done, _, w=when: done == w and signal.raise_signal(signal.SIGINT),
                )
            assert sorted(tmp_path.iterdir()) == [source, small]
    decompress_file(small, back)
    assert capsys.readouterr().err == ""
    compress_file(source, tmp_path / "again", progress=True)
    assert capsys.readouterr().err.count("compressing: ") == 3


def test_a_missing_shard_is_named(tmp_path):
    save_file({"a": torch.zeros(1)}, tmp_path / "a.safetensors")
    index = {"weight_map": {"a": "a.safetensors", "b": "b.safetensors"}}
    (tmp_path / "model.safetensors.index.json").write_text(json.dumps(index))
    with pytest.raises(ValueError, match="b.safetensors: this shard is missing"):
        Checkpoint(tmp_path)
