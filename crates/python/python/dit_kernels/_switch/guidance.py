"""One routing for all the guidance branches of a step.

Guidance multiplies the difference between its branches. If they are routed apart their errors are
independent, and are multiplied too. So the first branch leaves each layer's routing for the others, which
check it against their own inputs.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import torch

from .._native import Routing

# The memory that the routings may take in all. Layers beyond it route each branch apart.
_MOST_BYTES = 512 << 20
# A routing has a word for each query and key, and about three bits for each pair of their blocks.
_BLOCK, _BITS_PER_PAIR = 64, 3


class Purpose(NamedTuple):
    """All that two calls must have in common to share a routing."""

    layer: Hashable
    query_shape: tuple[int, ...]
    key_shape: tuple[int, ...]
    rest: Hashable

    @staticmethod
    def of(
        layer: Hashable, q: torch.Tensor, k: torch.Tensor, scale: float | None, options: Mapping[str, object]
    ) -> "Purpose":
        return Purpose(layer, q.shape, k.shape, (q.dtype, q.device, scale, repr(options)))

    def size(self) -> int:
        (batch, heads, queries, _), keys = self.query_shape, self.key_shape[2]
        pairs = -(-queries // _BLOCK) * -(-keys // _BLOCK)
        return batch * heads * (4 * (queries + keys) + pairs * _BITS_PER_PAIR // 8)


class Guidance:
    """The routings of one thread's present step. A host calls `begin_step` before each first branch."""

    def __init__(self) -> None:
        self._routings: dict[Purpose, Routing] = {}
        self._bytes = 0
        # Those that a branch of this step has filled.
        self._filled: set[Purpose] = set()

    def begin_step(self) -> None:
        """Makes the next call of each layer route afresh, and frees what the last step did not use."""
        self._routings = {purpose: self._routings[purpose] for purpose in self._filled}
        self._bytes = sum(purpose.size() for purpose in self._routings)
        self._filled.clear()

    def lend(self, purpose: Purpose) -> dict[str, object]:
        """The keywords of `attention` for a call. After it has succeeded, pass `purpose` to `take_back`."""
        if purpose not in self._routings:
            if self._bytes + purpose.size() > _MOST_BYTES:
                return {}
            self._routings[purpose], self._bytes = Routing(), self._bytes + purpose.size()
        reuse = "checked" if purpose in self._filled else None
        self._filled.discard(purpose)
        return {"routing": self._routings[purpose], "reuse": reuse}

    def take_back(self, purpose: Purpose) -> None:
        if purpose in self._routings:
            self._filled.add(purpose)
