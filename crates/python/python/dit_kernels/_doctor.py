"""The PyTorch side of `doctor`: streams, graphs, the allocator, and times beside the peers."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import statistics
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from . import attention, clear_cache


class Finding(NamedTuple):
    """A line of the report. `detail` is a failure's cause, the reason to skip, or a timing's shape."""

    kind: Literal["device", "passed", "failed", "skipped", "timed"]
    name: str
    detail: str = ""
    ms: float = 0.0


class Gpu:
    """Every use that the checks make of `torch.cuda`. Call it with this GPU as the current device."""

    # Heads, tokens and head dimension. The first is long enough for `auto` to route.
    checked_shape = (4, 4096, 128)
    timed_shapes = {"flux": (24, 4608, 128), "wan": (12, 32760, 128)}

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def wait(self) -> None:
        torch.cuda.synchronize()

    def new_stream(self) -> AbstractContextManager[object]:
        stream: AbstractContextManager[object] = torch.cuda.stream(torch.cuda.Stream())
        return stream

    def keep_busy(self) -> Callable[[], bool]:
        """Queues 0.1 s of work or more on the current stream. The result tells whether it has ended."""
        matrix, ended = torch.zeros(4096, 4096, dtype=torch.float16, device=self.device), torch.cuda.Event()
        product = torch.empty_like(matrix)
        for _ in range(500):
            torch.mm(matrix, matrix, out=product)
        ended.record()
        return lambda: bool(ended.query())

    def capture(self, call: Callable[[], Tensor]) -> tuple[Callable[[], None], Tensor]:
        """A function that replays a graph of `call`, and the tensor that it writes."""
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=self._capture_stream):
            output = call()
        return graph.replay, output

    @functools.cached_property
    def _capture_stream(self) -> torch.cuda.Stream:
        """PyTorch also captures every graph on one stream, but its own belongs to the first GPU."""
        return torch.cuda.Stream()

    def memory_taken(self, call: Callable[[], object]) -> tuple[int, int]:
        """The bytes that `call` took from PyTorch's allocator: at most, and at its end."""
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before, torch.cuda.memory_allocated() - before

    def milliseconds(self, call: Callable[[], object], repeats: int = 5) -> float:
        """The mean of calls that are queued together, so that the GPU does not wait for the host."""
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        call()
        start.record()
        for _ in range(repeats):
            call()
        end.record()
        end.synchronize()
        return float(start.elapsed_time(end)) / repeats


def findings(only: str) -> Iterator[Finding]:
    """Examines every GPU, as far as the names of checks and timings contain `only`."""
    if torch.version.cuda is None or not torch.cuda.is_available():
        yield Finding("skipped", "PyTorch", f"PyTorch {torch.__version__} cannot use an NVIDIA GPU here")
        return
    for index in range(torch.cuda.device_count()):
        name = f"cuda:{index} {torch.cuda.get_device_name(index)}"
        yield Finding("device", f"{name}, from PyTorch {torch.__version__} for CUDA {torch.version.cuda}")
        with torch.cuda.device(index):
            yield from examine(Gpu(torch.device("cuda", index)), only)


def examine(gpu: Gpu, only: str) -> Iterator[Finding]:
    for name, check in _CHECKS.items():
        if only not in name:
            continue
        try:
            check(gpu)
        except (torch.cuda.OutOfMemoryError, MemoryError):
            yield Finding("skipped", name, "the GPU has too little free memory")
        except Exception as error:
            yield Finding("failed", name, f"{type(error).__name__}: {error}")
        else:
            yield Finding("passed", name)
    for shape in gpu.timed_shapes:
        yield from _timings(gpu, shape, only)


def _inputs(gpu: Gpu, shape: tuple[int, int, int], seed: int) -> list[Tensor]:
    """q, k and v, with heads inside tokens as models have them. Tokens cluster, so `auto` can be sparse."""
    (heads, tokens, dim), generator = shape, torch.Generator(gpu.device).manual_seed(seed)
    noise = functools.partial(torch.randn, generator=generator, device=gpu.device)
    centres = noise(1, 48, heads, dim)[:, torch.arange(tokens, device=gpu.device) % 48]
    return [(centres + 0.5 * noise(1, tokens, heads, dim)).half().transpose(1, 2) for _ in "qkv"]


def _auto(qkv: list[Tensor]) -> Tensor:
    query, key, value = qkv
    return attention(query, key, value, method="auto", density=0.125)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def _check_results(gpu: Gpu) -> None:
    query, key, value = _inputs(gpu, gpu.checked_shape, 0)
    exact = scaled_dot_product_attention(query.float(), key.float(), value.float())
    # Twice the epsilon of f16, and the default budget with the overshoot that `auto` is allowed.
    for method, limit in [("dense", 0.002), ("auto", 0.025)]:
        error = float((attention(query, key, value, method=method) - exact).abs().sum() / exact.abs().sum())
        _require(error <= limit, f"{method} errs by {error:.4f}, more than {limit}")


def _check_streams(gpu: Gpu) -> None:
    """The inputs hold NaN until a busy stream writes them, so a call on any other stream reads NaN."""
    layers = [_inputs(gpu, gpu.checked_shape, seed) for seed in range(2)]
    expected = [_auto(qkv) for qkv in layers]
    late_layers = [[torch.full_like(tensor, torch.nan) for tensor in qkv] for qkv in layers]
    gpu.wait()
    found = []
    for qkv, late in zip(layers, late_layers, strict=True):
        with gpu.new_stream():
            gpu.keep_busy()
            found.append(_auto([target.copy_(source) for target, source in zip(late, qkv, strict=True)]))
    gpu.wait()
    _require(all(map(torch.equal, found, expected)), "calls on two busy streams gave other results")


def _check_no_wait(gpu: Gpu) -> None:
    qkv = _inputs(gpu, gpu.checked_shape, 0)
    _auto(qkv)

    def waits() -> bool:
        has_ended = gpu.keep_busy()
        _auto(qkv)
        return has_ended()

    # A busy host may let the GPU finish once.
    _require(not all(waits() for _ in range(3)), "a call returned only when the GPU's earlier work had ended")


def _check_graphs(gpu: Gpu) -> None:
    """Two graphs are replayed at once and on new inputs, which shows if they share a workspace."""
    captured = [_inputs(gpu, gpu.checked_shape, seed) for seed in range(2)]
    _auto(captured[0])
    graphs = [gpu.capture(functools.partial(_auto, qkv)) for qkv in captured]
    for seed, qkv in enumerate(captured, start=2):
        for target, source in zip(qkv, _inputs(gpu, gpu.checked_shape, seed), strict=True):
            target.copy_(source)
    expected = [_auto(qkv) for qkv in captured]
    gpu.wait()
    for replay, _ in graphs:
        with gpu.new_stream():
            for _ in range(20):
                replay()
    gpu.wait()
    found = [output for _, output in graphs]
    _require(all(map(torch.equal, found, expected)), "two graphs gave other results than plain calls")


def _check_allocator(gpu: Gpu) -> None:
    qkv = _inputs(gpu, gpu.checked_shape, 0)
    tokens = gpu.checked_shape[1]
    clear_cache()

    def attend_at_three_lengths() -> None:
        for length in (tokens, tokens - 100, tokens // 2):
            _auto([tensor[:, :, :length] for tensor in qkv])

    most, left = gpu.memory_taken(attend_at_three_lengths)
    _require(most > qkv[0].nbytes, "the workspace did not come from PyTorch's allocator")
    _require(left == 0, f"{left} bytes stayed allocated after the calls")


_CHECKS = {
    "PyTorch: results": _check_results,
    "PyTorch: streams": _check_streams,
    "PyTorch: no wait for the GPU": _check_no_wait,
    "PyTorch: two graphs": _check_graphs,
    "PyTorch: the allocator": _check_allocator,
}

_Attend = Callable[[Tensor, Tensor, Tensor], object]

# Each peer's module and function, and the keywords with which that takes [batch, tokens, heads, head_dim].
_PEERS: dict[str, tuple[str, str, dict[str, str]]] = {
    "FlashAttention-2": ("flash_attn", "flash_attn_func", {}),
    "FlashAttention-3": ("flash_attn_interface", "flash_attn_func", {}),
    "FlashAttention-4": ("flash_attn.cute", "flash_attn_func", {}),
    "SageAttention": ("sageattention", "sageattn", {"tensor_layout": "NHD"}),
}


def _call_peer(name: str, *qkv: Tensor) -> object:
    module, function, keywords = _PEERS[name]
    attend = getattr(importlib.import_module(module), function)
    return attend(*(tensor.transpose(1, 2) for tensor in qkv), **keywords)


def _call_cudnn(*qkv: Tensor) -> object:
    with torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.CUDNN_ATTENTION):
        return scaled_dot_product_attention(*qkv)


def _is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except Exception:
        # Looking for a submodule imports its package, which may be absent or broken.
        return False


def _timings(gpu: Gpu, shape: str, only: str) -> Iterator[Finding]:
    ours: dict[str, _Attend] = {
        "dense": functools.partial(attention, method="dense"),
        "dense-int8": functools.partial(attention, method="dense", precision="int8"),
        "auto": functools.partial(attention, method="auto", density=0.125),
    }
    peers: dict[str, _Attend] = {"PyTorch": scaled_dot_product_attention, "PyTorch with cuDNN": _call_cudnn}
    peers |= {name: functools.partial(_call_peer, name) for name in _PEERS if _is_installed(_PEERS[name][0])}
    inputs = functools.cache(lambda: [it.bfloat16() for it in _inputs(gpu, gpu.timed_shapes[shape], 0)])
    for method, attend in (ours | peers).items():
        name = f"{method} at the {shape} shape, from PyTorch"
        if only not in name:
            continue
        try:
            call = functools.partial(attend, *inputs())
            ms = statistics.median(gpu.milliseconds(call) for _ in range(3))
        except (torch.cuda.OutOfMemoryError, MemoryError):
            yield Finding("skipped", name, "the GPU has too little free memory")
        except Exception as error:
            # A peer that cannot run on this GPU is no fault of ours.
            yield Finding("failed" if method in ours else "skipped", name, f"{type(error).__name__}: {error}")
        else:
            yield Finding("timed", method, shape, ms)
