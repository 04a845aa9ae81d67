"""What a call borrows, what bounds it, and its summary."""

import re
import weakref

import dit_kernels
import numpy as np
import pytest
import torch
from dit_kernels import Routing, _kernels, _tensors, attention


@pytest.fixture
def loans(monkeypatch):
    """The size of each loan from PyTorch's allocator, and a weak reference to it."""
    made, allocate = [], _tensors._allocate

    def noted(device, size):
        address, memory = allocate(device, size)
        made.append((size, weakref.ref(memory.fill_(255))))
        return address, memory

    monkeypatch.setattr(_tensors, "_allocate", noted)
    return made


def least_workspace(*tensors, **options):
    with pytest.raises(ValueError, match="max_workspace is 1, expected at least") as refusal:
        attention(*tensors, **options, max_workspace=1)
    return int(re.search(r"at least (\d+) bytes", str(refusal.value))[1])


@pytest.mark.parametrize("method", ["dense", "pisa", "auto"])
def test_a_call_borrows_one_block_and_gives_it_back(method, loans):
    qkv = torch.randn(3, 1, 2, 300, 32)
    expected = attention(*qkv.numpy(), method=method)
    for _ in range(2):
        assert np.array_equal(attention(*qkv, method=method), expected)
    assert len(loans) == 2 and all(memory() is None for _, memory in loans)


def test_a_routing_holds_one_block_for_as_long_as_it_lives(loans):
    qkv, routing = torch.randn(3, 1, 2, 300, 32), Routing()
    attention(*qkv, method="cluster", routing=routing)
    assert sum(memory() is not None for _, memory in loans) == 1
    del routing
    assert all(memory() is None for _, memory in loans)


def test_max_workspace_bounds_the_loan_also_with_a_routing_or_compiled(loans):
    qkv, options, routing = torch.randn(3, 2, 5, 300, 32), {"method": "cluster", "density": 0.5}, Routing()
    expected, least = attention(*qkv, **options), least_workspace(*qkv, **options)
    compiled = torch.compile(attention, backend="eager", fullgraph=True)
    options["max_workspace"] = least
    assert torch.equal(compiled(*qkv, **options), expected)
    for reuse in (None, "order", "all"):
        assert torch.equal(attention(*qkv, **options, routing=routing, reuse=reuse), expected)
    # A block on the host has a cache line to spare, for aligning it.
    assert loans[0][0] > 2 * least and max(size for size, _ in loans[1:]) <= least + 64
    for bad, error in ((-1, ValueError), ("1 GB", TypeError)):
        with pytest.raises(error, match="max_workspace"):
            attention(*qkv, max_workspace=bad)


def test_running_out_of_memory_is_a_memory_error_and_loses_nothing(monkeypatch):
    q, empty = torch.randn(1, 2, 300, 32), torch.empty
    expected = attention(q, q, q, method="cluster")
    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="can't allocate memory") as failure:
        patch.setattr(torch, "empty", lambda _, **options: empty(1 << 60, **options))
        attention(q, q, q, method="cluster")
    assert isinstance(failure.value, RuntimeError)
    dit_kernels.clear_cache()
    assert torch.equal(attention(q, q, q, method="cluster"), expected)


@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize("method", ["auto", "pisa"])
def test_the_summary_is_that_of_the_routing(method, is_bounded):
    qkv, options, routing = torch.randn(3, 2, 3, 640, 16), {"density": 0.3}, Routing()
    if is_bounded:
        options["max_workspace"] = least_workspace(*qkv, method=method, **options)
    summary = torch.full((2, 2), -1.0)
    _kernels.attend(*qkv, None, method, None, False, {**options, "summary": summary})
    attention(*qkv, method=method, **options, routing=routing)
    assert summary[:, 0].tolist() == pytest.approx(routing.block_mask().mean((1, 2, 3)))
    assert summary[:, 1].tolist() == pytest.approx(routing.estimated_errors() or [np.nan] * 2, nan_ok=True)
    for bad, error in (
        (torch.zeros(1, 2), ValueError),
        (torch.zeros(2), ValueError),
        (summary.half(), TypeError),
    ):
        with pytest.raises(error, match="summary"):
            _kernels.attend(*qkv, None, method, None, False, {"summary": bad})
