"""The CUDA route against the CPU. PyTorch cannot start on the simulator, so the driver allocates."""

import ctypes
import os
import pickle
import weakref
from ctypes import byref, c_size_t, c_void_p

import dit_kernels
import pytest
import torch
from dit_kernels import _tensors, attention, merge
from dit_kernels.ecf8 import CompressedTensor
from torch.testing import assert_close

try:
    # Once loaded, the simulator answers to the driver's name.
    DRIVER = ctypes.CDLL(os.environ.get("PTX_SIM_LIBRARY", "libcuda.so.1"))
except OSError:
    pytest.skip("there is no CUDA driver, and PTX_SIM_LIBRARY is not set", allow_module_level=True)

capsule_pointer = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def cuda(name, *arguments):
    assert getattr(DRIVER, name)(*arguments) == 0, name


@pytest.fixture(scope="module")
def stream():
    context, stream = c_void_p(), c_void_p()
    cuda("cuInit", 0)
    cuda("cuDevicePrimaryCtxRetain", byref(context), 0)
    cuda("cuCtxSetCurrent", context)
    cuda("cuStreamCreate", byref(stream), 1)
    return stream.value


class OnGpu:
    """A copy of a contiguous tensor on GPU 0, which speaks DLPack and nothing else."""

    def __init__(self, tensor):
        self.host, self.shape, self.address = tensor.clone(), tensor.shape, c_void_p()
        cuda("cuMemAlloc_v2", byref(self.address), c_size_t(tensor.nbytes))
        cuda("cuMemcpyHtoD_v2", self.address, c_void_p(self.host.data_ptr()), c_size_t(tensor.nbytes))
        cuda("cuCtxSynchronize")

    def __dlpack_device__(self):
        return 2, 0

    def __dlpack__(self, stream):
        self.consumer = stream
        capsule = torch.utils.dlpack.to_dlpack(self.host)
        description = capsule_pointer(capsule, b"dltensor")
        c_void_p.from_address(description).value = self.address.value
        ctypes.c_int32.from_address(description + 8).value = 2
        return capsule

    def cpu(self):
        cuda("cuCtxSynchronize")
        cuda("cuMemcpyDtoH_v2", c_void_p(self.host.data_ptr()), self.address, c_size_t(self.host.nbytes))
        return self.host


METHODS = {
    "dense": {},
    "mask": {"block_mask": torch.eye(4, dtype=torch.bool)},
    "dfsattn": {"grid": (4, 8, 8)},
    "pisa": {"density": 0.5},
    "prism": {"top_p": 0.3},
    "npa": {"grid": (1, 16, 16), "window": (8, 8)},
    "tile": {"grid": (4, 8, 8)},
    "rows": {"rows": torch.tensor([3, 200])},
    "cluster": {"density": 0.5},
}


def moved(options, move):
    return {name: move(value) if torch.is_tensor(value) else value for name, value in options.items()}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_matches_the_cpu(method, stream):
    qkv, expected = torch.randn(3, 1, 2, 256, 64).bfloat16(), torch.zeros(1, 2, 256, 64).bfloat16()
    out = OnGpu(expected)
    attention(*qkv, method=method, out=expected, **METHODS[method])
    attention(*map(OnGpu, qkv), method=method, out=out, stream=stream, **moved(METHODS[method], OnGpu))
    dit_kernels.check()
    assert out.consumer == stream
    assert_close(out.cpu(), expected, atol=2e-2, rtol=0)


@pytest.mark.parametrize("precision, tolerance", [("full", 4e-3), ("int8", 3e-2)])
def test_a_key_mask_on_the_gpu(precision, tolerance, stream):
    qkv, mask = torch.randn(3, 2, 1, 100, 64).half(), torch.rand(2, 1, 1, 100) < 0.6
    out = OnGpu(torch.zeros_like(qkv[0]))
    attention(*map(OnGpu, (*qkv, mask)), precision=precision, out=out, stream=stream)
    exact = torch.nn.functional.scaled_dot_product_attention(*qkv.float(), mask)
    assert_close(out.cpu().float(), exact, atol=tolerance, rtol=0)


def test_a_graph_captures_on_its_stream_what_another_has_warmed_up(stream):
    """A graph captures only that stream's work, and fails if a call allocates or waits."""
    side = c_void_p()
    cuda("cuStreamCreate", byref(side), 1)
    x, graph, runnable = torch.randn(1, 1, 64, 64).half(), c_void_p(), c_void_p()
    q, warm, out = OnGpu(x), OnGpu(x), OnGpu(torch.zeros_like(x))
    attention(q, q, q, out=warm, stream=side.value)
    cuda("cuCtxSynchronize")
    cuda("cuStreamBeginCapture_v2", c_void_p(stream), 0)
    with pytest.raises(RuntimeError, match="once before each capture"):
        attention(q, q, q, out=out, stream=stream, scale=0.3)
    attention(q, q, q, out=out, stream=stream)
    cuda("cuStreamEndCapture", c_void_p(stream), byref(graph))
    assert not out.cpu().any()
    cuda("cuGraphInstantiateWithFlags", byref(runnable), graph, ctypes.c_uint64(0))
    cuda("cuGraphLaunch", runnable, c_void_p(stream))
    assert_close(out.cpu(), attention(x, x, x), atol=4e-3, rtol=0)
    dit_kernels.clear_cache()


def test_graphs_captured_after_one_warm_up_each_work_and_outlive_idle_memory(stream):
    qkv, options = torch.randn(3, 1, 1, 130, 64).half(), {"method": "pisa", "density": 0.5}
    inputs, outs = [*map(OnGpu, qkv)], [OnGpu(torch.zeros_like(qkv[0])) for _ in range(3)]
    attention(*inputs, out=outs[0], stream=stream, **options)
    graphs = [c_void_p(), c_void_p()]
    for graph, out in zip(graphs, outs[1:], strict=True):
        cuda("cuStreamBeginCapture_v2", c_void_p(stream), 0)
        attention(*inputs, out=out, stream=stream, **options)
        cuda("cuStreamEndCapture", c_void_p(stream), byref(graph))
    dit_kernels._native.release_idle()
    for graph, out in zip(graphs, outs[1:], strict=True):
        cuda("cuGraphInstantiateWithFlags", byref(runnable := c_void_p()), graph, ctypes.c_uint64(0))
        cuda("cuGraphLaunch", runnable, c_void_p(stream))
        assert torch.equal(out.cpu(), outs[0].cpu())
    dit_kernels.clear_cache()


def test_auto_on_a_short_sequence_is_summed_up_as_exact(stream):
    x, summary = OnGpu(torch.randn(1, 1, 64, 64).half()), OnGpu(torch.full((1, 2), -1.0))
    attention(x, x, x, method="auto", out=OnGpu(x.host), summary=summary, stream=stream)
    assert summary.cpu().tolist() == [[1, 0]]


def test_workspaces_come_from_the_frameworks_allocator(stream, monkeypatch):
    """PyTorch's own cannot start on the simulator, so one that gives dirty memory stands in."""
    owners, lend = [], _tensors.lend_checked

    def allocate(size):
        owners.append(weakref.ref(memory := OnGpu(torch.full((size,), 255, dtype=torch.uint8))))
        return memory.address.value, memory

    qkv, out = torch.randn(3, 1, 2, 256, 64).half(), OnGpu(torch.zeros(1, 2, 256, 64).half())
    expected = attention(*qkv, method="pisa", density=0.25)
    monkeypatch.setattr(_tensors, "lend_checked", lambda *given: lend(*given)._replace(allocate=allocate))
    attention(*map(OnGpu, qkv), method="pisa", density=0.25, out=out, stream=stream)
    assert_close(out.cpu(), expected, atol=4e-3, rtol=0)
    assert [owner() for owner in owners] == [None]


def test_merging_and_decoding(stream):
    parts = [x for _ in range(2) for x in attention(*torch.randn(3, 1, 2, 70, 64).half(), return_lse=True)]
    merged = merge(*map(OnGpu, parts), inplace=True)
    assert_close([x.cpu() for x in merged], list(merge(*parts)), atol=2e-3, rtol=0)
    weight = torch.randn(100, 77).bfloat16()
    out = CompressedTensor.encode(weight, "cuda:0").decode(OnGpu(torch.zeros_like(weight)), stream=stream)
    assert torch.equal(out.cpu(), weight)
    on_gpu = pickle.loads(pickle.dumps(CompressedTensor.encode(weight).to("cuda:0")))
    assert on_gpu.device == "cuda:0" and torch.equal(on_gpu.to("cpu").decode(), weight)
    # As for a parameter that PyTorch has moved.
    indexed = CompressedTensor(OnGpu(CompressedTensor.encode(weight)._ditk_bytes), weight.shape, "BF16")
    assert torch.equal(indexed.decode(OnGpu(torch.zeros_like(weight)), stream=stream).cpu(), weight)


def test_what_the_gpu_cannot_take_is_refused(stream):
    x = torch.ones(1, 1, 64, 64)
    half, single = OnGpu(x.half()), OnGpu(x)
    with pytest.raises(ValueError, match="k is on cpu, expected cuda:0"):
        attention(half, x.half(), half, out=OnGpu(x.half()))
    with pytest.raises(NotImplementedError, match="f32"):
        attention(single, single, single, out=OnGpu(x))
    with pytest.raises(TypeError, match="cannot allocate a result"):
        attention(half, half, half)
    with pytest.raises(ValueError, match="the weight is on cpu, expected cuda:0"):
        CompressedTensor.encode(x.bfloat16()).decode(OnGpu(x.bfloat16()))
    attention(half, half, half, method="rows", rows=OnGpu(torch.tensor([64])), out=OnGpu(x.half()))
    with pytest.raises(ValueError, match="row list"):
        dit_kernels.check()


@pytest.mark.skipif("PTX_SIM_LIBRARY" in os.environ, reason="PyTorch's CUDA tensors need a real GPU")
@pytest.mark.parametrize("method", METHODS)
def test_pytorch_cuda_tensors(method):
    qkv, expected = torch.randn(3, 1, 2, 256, 64).bfloat16(), torch.zeros(1, 2, 256, 64).bfloat16()
    with torch.cuda.stream(torch.cuda.Stream()):
        options = moved({**METHODS[method], "out": expected}, torch.Tensor.cuda)
        found = attention(*qkv.cuda(), method=method, **options).cpu()
    assert_close(found, attention(*qkv, method=method, out=expected, **METHODS[method]), atol=2e-2, rtol=0)
