"""What a repeated call costs in Python, beyond its kernels.

`python3 benches/call_overhead.py` builds the wheel and prints microseconds a call. The tensors are tiny. The
first figure leaves out the native call, which holds the kernels and the hand-over to their thread.
"""

import timeit
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import peers

peers.enter()
peers.import_our_wheel()

import dit_kernels  # noqa: E402
import torch  # noqa: E402
from dit_kernels import _native  # noqa: E402


def microseconds(call: Callable[[], Any]) -> float:
    return min(timeit.repeat(call, number=200, repeat=25)) / 200 * 1e6


def in_python(call: Callable[[], Any]) -> float:
    with patch.object(_native, "attend", lambda *_: None):
        return microseconds(call)


def main() -> None:
    torch.set_num_threads(1)
    q, k, v = torch.randn(3, 2, 8, 2, 8).transpose(2, 3)
    mask = torch.ones(2, 1, 1, 8, dtype=torch.bool)
    calls: dict[str, Callable[[], Any]] = {
        "attention": lambda: dit_kernels.attention(q, k, v),
        "attention, auto": lambda: dit_kernels.attention(q, k, v, method="auto", max_error=0.02),
        "attention, mask": lambda: dit_kernels.attention(q, k, v, mask),
        "sdpa": lambda: dit_kernels.sdpa(q, k, v),
        "sdpa, mask": lambda: dit_kernels.sdpa(q, k, v, mask),
        "the operator": lambda: torch.ops.dit_kernels.attention(q, k, v),
    }
    with torch.no_grad():
        stock = microseconds(lambda: torch.nn.functional.scaled_dot_product_attention(q, k, v))
        print(f"PyTorch {torch.__version__}: its own whole call takes {stock:.0f} µs")
        for name, call in calls.items():
            print(f"  {name:<16} {in_python(call):4.0f} µs in Python {microseconds(call):4.0f} µs in all")


if __name__ == "__main__":
    main()
