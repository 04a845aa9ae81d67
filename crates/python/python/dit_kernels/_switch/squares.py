"""Finding the padding in a mask that is written out with a row for every query.

Most rows of such a mask are the same: they hide the padded keys. The kernels run with that common row. The
rows of the padded queries may differ. If they hide every key their output is zero, and otherwise PyTorch
computes just those rows. So the result is that of the whole mask. A mask that is causal between runs of
tokens is recognised too.

Looking at a mask waits for the GPU once. What was found is kept for as long as the mask's memory lives.
"""

import weakref
from typing import NamedTuple

import torch

from .. import _masks, _private, _tensors
from .call import Call
from .decision import GENERAL

# The rows among which the common one is sought: it is the one that hides least.
_CANDIDATES = 64
# The elements that are compared at a time, which bounds the memory for that.
_CHUNK = 1 << 24
# With a larger share of other rows, the stock kernel had better do the whole call.
_MOST_OTHER_ROWS = 0.5
# A bias below this leaves a key no weight.
_HIDDEN = -1000
# A tile of queries does not span two causal runs, so shorter runs would be slow.
_LEAST_RUN = 64


class Square(NamedTuple):
    """The kinds of row in a mask. An axis of 1 stands for all batch items."""

    # [batch or 1]: the position of the common row.
    common_row: torch.Tensor
    # bool [batch or 1, 1, queries, 1], unless there is none: the rows that hide every key.
    empty_rows: torch.Tensor | None
    # For each of [batch or 1], the positions of the rows that are neither, unless there is none.
    other_rows: list[torch.Tensor | None]
    # The tokens of a run, if the mask is exactly block-causal. It then has no padding.
    block_causal: int | None = None

    def key_mask(self, mask: torch.Tensor) -> torch.Tensor | None:
        """[batch or 1, 1, 1, keys], read anew from the mask."""
        if self.block_causal is not None:
            return None
        return _rows(_with_four_axes(mask), self.common_row).contiguous()

    def mend(
        self, out: torch.Tensor, qkv: tuple[torch.Tensor, ...], mask: torch.Tensor, scale: float | None
    ) -> None:
        """Rewrites the rows of `out` for which the common row was not the right one."""
        if self.empty_rows is not None:
            out.masked_fill_(self.empty_rows, 0)
        mask = _with_four_axes(mask)
        for item, rows in enumerate(self.other_rows):
            if rows is not None:
                items = slice(None) if len(self.other_rows) == 1 else slice(item, item + 1)
                q, k, v = (tensor[items] for tensor in qkv)
                own_mask = mask[item : item + 1, :, rows]
                call = Call(q[:, :, rows], k, v, own_mask, scale=scale, enable_gqa=q.shape[1] != k.shape[1])
                out[items, :, rows] = call.by_pytorch()


# By the memory of a mask, and then by the place and shape of the view of it: its version, and what it holds.
_found: weakref.WeakKeyDictionary[object, dict[object, tuple[int | None, Square | None]]]
_found = weakref.WeakKeyDictionary()


def look_at(mask: torch.Tensor, *, may_wait: bool) -> Square | str:
    """What a mask holds, or the reason for leaving its call to the stock kernel."""
    version = _private.version_of(mask)
    views = _found.setdefault(mask.untyped_storage(), {})
    view = mask.storage_offset(), mask.shape, mask.stride(), mask.dtype
    # A graph is replayed with whatever the mask holds by then.
    if not may_wait:
        return "a mask for each query while a CUDA graph is captured"
    known = views.get(view)
    # A mask that counts no writes may have been refilled. On the CPU another look costs no wait.
    if known is None or known[0] != version or (version is None and known[1] is not None and mask.is_cpu):
        known = views[view] = version, _sort_rows(_with_four_axes(mask))
    return known[1] or GENERAL


def why_not_padding(call: Call) -> str | None:
    """For a call that the kernels could otherwise do. While a graph is traced there are no values to see."""
    mask = call.attn_mask
    if mask is None or _masks.why_general(mask, call.query.shape, call.key.shape[-2]) is None:
        return None
    if _tensors.is_traced(mask):
        return GENERAL
    found = look_at(mask, may_wait=not (mask.is_cuda and torch.cuda.is_current_stream_capturing()))
    return found if isinstance(found, str) else None


def _with_four_axes(mask: torch.Tensor) -> torch.Tensor:
    """Axes that only repeat their first element are cut to that."""
    mask = mask[(None,) * (4 - mask.ndim)]
    return mask[tuple(slice(1 if stride == 0 else None) for stride in mask.stride()[:2])]


def _rows(mask: torch.Tensor, positions: torch.Tensor) -> torch.Tensor:
    """One row of the first head of each batch item."""
    return mask[:, :1].gather(2, positions.view(-1, 1, 1, 1).expand(-1, 1, 1, mask.shape[3]))


def _sort_rows(mask: torch.Tensor) -> Square | None:
    batch, heads, queries, keys = mask.shape
    is_bool, stride = mask.dtype == torch.bool, max(1, queries // _CANDIDATES)
    candidates = mask[:, 0, ::stride]
    common_row = (candidates if is_bool else candidates > _HIDDEN).sum(2).argmax(1) * stride
    common, hidden = _rows(mask, common_row), False if is_bool else -torch.inf
    chunks = mask.split(max(1, _CHUNK // (batch * heads * keys)), 2)
    differs = torch.cat([_any_in_row(chunk != common) for chunk in chunks], 1)
    sees = torch.cat([_any_in_row(chunk != hidden) for chunk in chunks], 1)
    empty, other = differs & ~sees, differs & sees
    # Sorting brings the other rows to the front, so that only their number need be read.
    positions = other.to(torch.uint8).argsort(dim=1, descending=True, stable=True)
    run, empties, *counts = torch.cat([_causal_run(chunks)[None], empty.sum()[None], other.sum(1)]).tolist()
    if _LEAST_RUN <= run < keys:
        return Square(common_row, None, [], run)
    if sum(counts) > _MOST_OTHER_ROWS * batch * queries or (queries == 1 and sum(counts) + empties):
        return None
    other_rows = [rows[:count] if count else None for rows, count in zip(positions, counts, strict=True)]
    return Square(common_row, empty[:, None, :, None] if empties else None, other_rows)


def _causal_run(chunks: tuple[torch.Tensor, ...]) -> torch.Tensor:
    """The length of the runs by which these rows are block-causal, or 0."""

    def is_seen(rows: torch.Tensor) -> torch.Tensor:
        return rows if rows.dtype == torch.bool else rows == 0

    def is_hidden(rows: torch.Tensor) -> torch.Tensor:
        return ~rows if rows.dtype == torch.bool else rows <= torch.finfo(rows.dtype).min

    seen = torch.cat([is_seen(chunk[0, 0]).count_nonzero(1) for chunk in chunks])
    steps, keys = seen.diff(prepend=seen[:1]), chunks[0].shape[3]
    # The last run may be short, so a single step does not give the length.
    run = torch.where(steps.count_nonzero() > 1, steps.max(), seen[0]).clamp_min(1)
    places = torch.arange(max(keys, len(seen)), device=seen.device)
    ends = ((places[: len(seen)] + keys - len(seen)) // run + 1) * run
    fits = [
        torch.where(places[:keys] < own[:, None], is_seen(chunk), is_hidden(chunk)).view(torch.uint8).amin()
        for chunk, own in zip(chunks, ends.split(chunks[0].shape[2]), strict=True)
    ]
    return run * torch.stack(fits).amin() * (ends[0] > 0)


def _any_in_row(flags: torch.Tensor) -> torch.Tensor:
    """[batch, queries], over heads and keys. The maximum of bytes is vectorised on the CPU, unlike `any`."""
    return flags.view(torch.uint8).amax((1, 3)).bool()
