"""Reading q, k or v in slot order: through a token order, and without padding."""

from typing import NamedTuple

import triton
import triton.language as tl

ELEMENTS = {"f16": tl.float16, "bf16": tl.bfloat16}
# For kernels that call `read_centred`. Fused with its products, a sum would round differently in each
# thread that holds a copy, and the copies would race.
UNFUSED = {"enable_fp_fusion": False}


class Sequence(NamedTuple):
    """The types of one argument, whose values are in src/cuda/routing/sequence.rs. Strides are in bytes."""

    data: str = "*i8"
    # Where each item of packed sequences starts, or null.
    offsets: str = "*i64"
    batch_stride: str = "i64"
    head_stride: str = "i64"
    token_stride: str = "u32"
    # Slot to token, or null. Its strides are in entries.
    order: str = "*i32"
    order_batch_stride: str = "i64"
    order_head_stride: str = "i64"
    # The slots of each batch item, or null if all have `tokens`.
    lengths: str = "*i32"
    # A byte for each key of each batch item, 0 for padding, or null.
    live: str = "*i8"
    live_batch_stride: str = "i64"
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
def read_centred(
    sequence: tl.tuple, head: tl.tensor, slots: tl.tensor, channels: tl.tensor, ELEMENT: tl.constexpr
) -> tl.tensor:
    """[slots, channels] as f32 and less their mean, with zeros for padding and past the head dimension."""
    item, own, live = head // sequence.heads, head % sequence.heads, slots < length_of(sequence, head)
    order = sequence.order + item * sequence.order_batch_stride + own * sequence.order_head_stride
    tokens = tl.load(order + slots, live & (sequence.order.to(tl.int64) != 0), slots)
    flags = sequence.live + item * sequence.live_batch_stride + tokens
    live &= tl.load(flags, live & (sequence.live.to(tl.int64) != 0), 1) != 0
    offset = tl.load(
        sequence.offsets + item, sequence.offsets.to(tl.int64) != 0, item * sequence.batch_stride
    )
    first = sequence.data + offset + own * sequence.head_stride
    starts = first + tokens.to(tl.int64) * sequence.token_stride.to(tl.int64)
    starts = tl.multiple_of(starts.to(tl.pointer_type(ELEMENT)), 16)
    inside = live[:, None] & (channels < sequence.octets * 8)[None, :]
    rows = tl.load(starts[:, None] + channels[None, :], inside, 0.0).to(tl.float32)
    mean = tl.sum(rows * (1.0 / tl.maximum(tl.sum(live.to(tl.int32), 0), 1)), 0)
    return tl.where(live[:, None], rows - mean[None, :], 0.0)
