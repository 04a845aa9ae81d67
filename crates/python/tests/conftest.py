import pytest
import torch
from dit_kernels._switch import decision


@pytest.fixture(autouse=True)
def seeded_and_without_gradients():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


@pytest.fixture(autouse=True)
def small_calls_are_taken(monkeypatch):
    """The tests' sequences are shorter than those that pay."""
    monkeypatch.setattr(decision, "_ON_CPU", decision._ON_CPU._replace(queries=64))
