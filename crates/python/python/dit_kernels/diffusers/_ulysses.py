"""Undoing what Ulysses does to the order of tokens and to the numbering of heads."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch


class Share(NamedTuple):
    """This process's place among those that split the heads, and how many heads there are."""

    rank: int
    processes: int
    heads: int


def _runs(parts: Sequence[int], share: Share) -> list[int]:
    """diffusers splits text and image apart, so it gathers text, image, text, image and so on."""
    return [
        total // share.processes + (rank < total % share.processes)
        for rank in range(share.processes)
        for total in parts
    ]


def to_model_order(gathered: Any, axis: int, parts: Sequence[int], share: Share) -> Any:
    runs = gathered.split(_runs(parts, share), dim=axis)
    return torch.cat([*runs[0::2], *runs[1::2]], dim=axis)


def to_gathered_order(ordered: Any, axis: int, parts: Sequence[int], share: Share) -> Any:
    lengths, processes = _runs(parts, share), share.processes
    runs = ordered.split(lengths[0::2] + lengths[1::2], dim=axis)
    return torch.cat([run for rank in range(processes) for run in runs[rank::processes]], dim=axis)


def own_heads(block_mask: Any, share: Share) -> Any:
    if block_mask.ndim != 4 or block_mask.shape[1] == 1:
        return block_mask
    if block_mask.shape[1] != share.heads:
        raise ValueError(f"the block mask has {block_mask.shape[1]} heads, expected 1 or all {share.heads}")
    each = -(-share.heads // share.processes)
    return block_mask[:, share.rank * each : (share.rank + 1) * each]
