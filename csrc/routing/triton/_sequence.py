"""Reading q, k or v in slot order: through a token order, and without padding."""

from typing import NamedTuple

import triton
import triton.language as tl

ELEMENTS = {"f16": tl.float16, "bf16": tl.bfloat16}
# For kernels that call `centre`. Fused with its products, a sum would round differently in each thread that
# holds a copy, and the copies would race.
UNFUSED = {"enable_fp_fusion": False}


class Sequence(NamedTuple):
    """The types of one argument, whose values are in src/cuda/routing/sequence.rs. Strides are in bytes."""

    data: str = "*i8"
    batch_stride: str = "i64"
    head_stride: str = "i64"
    token_stride: str = "u32"
    # Slot to token, or null. Its strides are in entries.
    order: str = "*i32"
    order_batch_stride: str = "i64"
    order_head_stride: str = "i64"
    # The slots of each batch item, or null if all have `tokens`.
    lengths: str = "*i32"
    heads: str = "i32"
    tokens: str = "i32"
    # The head dimension over 8, from which the compiler learns that rows are whole 16-byte vectors.
    octets: str = "i32"


@triton.jit
def length_of(sequence: tl.tuple, head: tl.tensor) -> tl.tensor:
    """`head` counts through the whole batch, here and below."""
    return tl.load(
        sequence.lengths + head // sequence.heads, sequence.lengths.to(tl.int64) != 0, sequence.tokens
    )


@triton.jit
def read(
    sequence: tl.tuple,
    head: tl.tensor,
    slots: tl.tensor,
    end: tl.tensor,
    channels: tl.tensor,
    ELEMENT: tl.constexpr,
) -> tl.tensor:
    """[slots, channels] as f32, with zeros for the slots from `end` on and past the head dimension."""
    item, own = head // sequence.heads, head % sequence.heads
    order = sequence.order + item * sequence.order_batch_stride + own * sequence.order_head_stride
    tokens = tl.load(order + slots, (slots < end) & (sequence.order.to(tl.int64) != 0), slots)
    first = sequence.data + item * sequence.batch_stride + own * sequence.head_stride
    rows = first + tokens.to(tl.int64) * sequence.token_stride.to(tl.int64)
    rows = tl.multiple_of(rows.to(tl.pointer_type(ELEMENT)), 16)
    inside = (slots < end)[:, None] & (channels < sequence.octets * 8)[None, :]
    return tl.load(rows[:, None] + channels[None, :], inside, 0.0).to(tl.float32)


@triton.jit
def centre(rows: tl.tensor, count: tl.tensor, shares: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The mean of the first `count` rows by their shares, and their offsets from it. The others stay zero."""
    mean = tl.sum(rows * shares, 0)
    return mean, tl.where(tl.arange(0, rows.shape[0])[:, None] < count, rows - mean[None, :], 0.0)
