"""Scores strips of query means against the key blocks, in base 2.

A block's score is the log-sum-exp of the logits of its RUNS key means, so the logits between sub-blocks never
leave registers. With BANDED, each of Prism's two bands scores separately. NaN becomes −∞.
"""
# ptx: RUNS=1,2,4,8
# ptx: RUNS=1 BANDED=banded

from typing import Any

import triton
import triton.language as tl
from _means import add_product, read_means
from _sequence import Sequence, length_of
from triton.language.extra.cuda import libdevice

# The query means in a strip, and the key means that one program takes. The host has the same two numbers.
STRIP = tl.constexpr(64)
COLUMNS = tl.constexpr(128)
DEPTH = tl.constexpr(32)
LOG2_E = tl.constexpr(1.4426950408889634)
HUGE = tl.constexpr(1e38)


@triton.jit
def score(
    q: tl.tuple,
    k: tl.tuple,
    query_means: tl.tensor,
    key_means: tl.tensor,
    bias: tl.tensor,
    bands: tl.tensor,
    factors: tl.tensor,
    scores: tl.tensor,
    first_strip: tl.tensor,
    run: tl.tensor,
    scale: tl.tensor,
    RUNS: tl.constexpr,
    BANDED: tl.constexpr,
) -> None:
    BLOCKS: tl.constexpr = COLUMNS // RUNS
    query_runs, key_runs, dim = tl.cdiv(q.tokens, run), tl.cdiv(k.tokens, run), q.octets * 8
    key_blocks = tl.cdiv(key_runs, RUNS)
    strips, tiles = tl.cdiv(query_runs, STRIP), tl.cdiv(key_runs, COLUMNS)
    place, first_block, band = tl.program_id(0) // tiles, tl.program_id(0) % tiles * BLOCKS, tl.program_id(1)
    head, first_row = (first_strip + place) // strips, (first_strip + place) % strips * STRIP
    kv_head = head // (q.heads // k.heads)
    first_query, first_key = head.to(tl.int64) * query_runs, kv_head.to(tl.int64) * key_runs
    live_runs = tl.cdiv(length_of(k, kv_head), run)

    rows = tl.arange(0, STRIP)
    # A thread's accumulators are pairs of columns, 32 apart. This order gives it all the means of a block.
    PAIR: tl.constexpr = min(RUNS, 2)
    pairs, within = tl.arange(0, COLUMNS) // PAIR, tl.arange(0, COLUMNS) % PAIR
    columns = (first_block + pairs % BLOCKS) * RUNS + pairs // BLOCKS * PAIR + within
    products = tl.zeros((STRIP, COLUMNS), tl.float32)
    for start in range(0, dim, DEPTH):
        channels = start + tl.arange(0, DEPTH)
        queries = read_means(query_means, first_query, first_row + rows, query_runs, channels, dim)
        if BANDED:
            inside = tl.load(bands + band * dim + channels, channels < dim, 0)[None, :] != 0
            zeros = tl.zeros_like(queries[0])
            queries = (tl.where(inside, queries[0], zeros), tl.where(inside, queries[1], zeros))
        products = add_product(
            products, queries, read_means(key_means, first_key, columns, live_runs, channels, dim)
        )

    if BANDED:
        scale = tl.load(factors + 2 * head + band)
    biases = tl.load(bias + first_key + columns, columns < live_runs, float("-inf"))
    logits = products * (scale * LOG2_E) + (biases * LOG2_E)[None, :]
    logits = tl.where(logits == logits, tl.minimum(logits, HUGE), float("-inf"))
    if RUNS > 1:
        runs = tl.reshape(logits, (STRIP, RUNS // PAIR, BLOCKS, PAIR))
        peak = tl.maximum(tl.max(tl.max(runs, 3), 1), -HUGE)
        masses = tl.sum(tl.sum(tl.exp2(runs - peak[:, None, :, None]), 3), 1)
        logits = peak + libdevice.fast_log2f(masses)

    # [place, band, row, key block], with rows padded to whole vectors.
    blocks, pitch = first_block + tl.arange(0, BLOCKS), tl.cdiv(key_blocks, 4) * 4
    strip = scores + (place * tl.num_programs(1) + band).to(tl.int64) * STRIP * pitch
    wanted = (first_row + rows < query_runs)[:, None] & (blocks < pitch)[None, :]
    tl.store(strip + rows[:, None] * pitch + blocks[None, :], logits, wanted)


def specialise(runs: str, banded: str = "") -> dict[str, Any]:
    pointers = {"query_means": "*bf16", "key_means": "*bf16", "bias": "*fp32"}
    pointers |= {"bands": "*i32", "factors": "*fp32", "scores": "*fp32"}
    scalars = {"first_strip": "i32", "run": "i32", "scale": "fp32", "RUNS": int(runs), "BANDED": bool(banded)}
    return {
        "kernel": score,
        "arguments": {"q": Sequence(), "k": Sequence()} | pointers | scalars,
        "aligned": list(pointers),
        "options": {"num_warps": 4, "num_stages": 3},
    }
