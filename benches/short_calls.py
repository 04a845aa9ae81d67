"""That a switch does not slow down short calls, or models that make one token at a time.

    python3 benches/short_calls.py

The first table is the one from which the CPU's rule of what to leave alone was taken.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import peers

SHAPES = [(1, 1500), (16, 1500), (32, 1500), (64, 1500), (128, 1500), (4096, 16), (4096, 77)]
SHAPES += [(tokens, tokens) for tokens in (16, 32, 64, 96, 128, 256, 512)]
MOST_SLOWDOWN = 1.05


def ratios(stock: Callable[[], object], *others: Callable[[], object], rounds: int = 9) -> list[float]:
    """Each one's least processor time over that of `stock`, in rounds that take turns."""

    def seconds(work: Callable[[], object]) -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    times = [[seconds(work) for work in (stock, *others)] for _ in range(rounds)]
    least = [min(column) for column in zip(*times, strict=True)]
    return [each / least[0] for each in least[1:]]


def calls() -> None:
    import dit_kernels
    import torch

    print("time over PyTorch's, 12 heads of 64\nqueries   keys     type  every call taken  by default")
    for dtype in (torch.float32, torch.bfloat16):
        for queries, keys in SHAPES:
            q, k, v = (torch.randn(1, 12, tokens, 64, dtype=dtype) for tokens in (queries, keys, keys))
            ours = partial(dit_kernels.sdpa, q, k, v, method="auto")
            stock = partial(torch.nn.functional.scaled_dot_product_attention, q, k, v)
            taken, default = ratios(stock, partial(ours, min_tokens=0), ours)
            print(f"{queries:7} {keys:6} {str(dtype)[6:]:>8} {taken:17.2f} {default:11.2f}")


def generation() -> bool:
    import dit_kernels
    import torch
    from transformers import AutoModelForCausalLM, WhisperForConditionalGeneration

    length = {"min_new_tokens": 32, "max_new_tokens": 32, "do_sample": False}
    whisper = WhisperForConditionalGeneration.from_pretrained("openai/whisper-tiny")
    gpt = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    jobs = {
        "openai/whisper-tiny": partial(whisper.generate, torch.randn(1, 80, 3000), language="en", **length),
        "distilbert/distilgpt2": partial(gpt.generate, torch.arange(16)[None], pad_token_id=0, **length),
    }

    def under(switch: Callable[[], AbstractContextManager[object]], job: Callable[[], object]) -> None:
        with switch():
            job()

    switches = (nullcontext, dit_kernels.enable, partial(dit_kernels.sdpa, method="auto"))
    worst = 0.0
    print(f"\ngenerate(), time over stock (target: at most {MOST_SLOWDOWN})\n{'':22} enable    sdpa")
    for name, job in jobs.items():
        found = ratios(*(partial(under, switch, job) for switch in switches), rounds=7)
        print(f"{name:22}" + "".join(f"{ratio:7.3f} " for ratio in found))
        worst = max(worst, *found)
    return worst <= MOST_SLOWDOWN


def main() -> None:
    peers.enter()
    peers.import_our_wheel()
    import torch

    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "dit_kernels took no")
    with torch.no_grad():
        calls()
        raise SystemExit(not generation())


if __name__ == "__main__":
    main()
