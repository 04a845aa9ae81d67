"""A switched model at run time. Eager calls come here directly, and compiled ones through two operators."""

import functools
import threading
import warnings
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from .. import _operators, _tensors
from .._tally import Tally, handle_of, joint_report, owner_of
from . import _models, _requests
from ._models import Tokens
from ._requests import Context, Loops, Request
from ._sparsity import Kept, Sparsity
from ._ulysses import Share

# More calls than this at one step are not guidance branches, and keeping state for each would be a leak.
_MOST_BRANCHES = 8
_WARM_UP = -1
WARM_UP_STEP = "a warm-up step"


class Ticket(NamedTuple):
    """What a call of the model tells its layers. In a graph it is a tensor, so no value is a constant."""

    # How many times the blocks have been selected before this step's selection.
    stage: int
    branch: tuple[int, int]
    tokens: Tokens

    def as_tensor(self) -> Any:
        return torch.tensor([self.stage, *self.branch, *self.tokens], device="cpu")

    @staticmethod
    def read(ticket: Any) -> "Ticket | None":
        if ticket is None or isinstance(ticket, Ticket):
            return ticket
        stage, name, count, *tokens = ticket.tolist()
        return Ticket(stage, (name, count), Tokens(*tokens))


class _Thread(threading.local):
    def __init__(self) -> None:
        self.context = Context()
        self.request: weakref.ref[Request] | None = None
        # Whether a call has begun and not returned, which at the next call means that it raised.
        self.unfinished = False
        self.called = False


class Switch:
    """A model's settings and counts. A copy has the settings alone."""

    def __init__(self, sparsity: Sparsity, loops: Loops) -> None:
        self.sparsity, self.loops = sparsity, loops
        self.tally, self.thread, self.handle = Tally(), _Thread(), handle_of(self)
        # Whether a call was ours, or the warning that none was has been given.
        self.settled = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Switch, (self.sparsity, self.loops)

    def restart(self) -> None:
        self.loops.request = Request()
        _requests.current(self.loops)[0].restart()

    def end_request(self) -> None:
        self.loops.request = Request()
        if self.thread.called:
            warn_of_no_call([self], unless_idle=True)

    def begin(self, timestep: Any, ids: Any, tokens: Tokens) -> Ticket:
        if self.thread.unfinished:
            self.loops.request = Request()
        elif self.thread.called:
            # A model inside a compiled function never says that it has finished.
            self.finish()
        self.thread.called = self.thread.unfinished = True
        ticket = self._ticket(timestep, ids, tokens)
        self.thread.unfinished = False
        return ticket

    def _ticket(self, timestep: Any, ids: Any, tokens: Tokens) -> Ticket:
        if ids is not None:
            tokens = Tokens(tokens.text, tokens.visual, *_models.grid_of(ids))
        if not self.sparsity.needs_step:
            return Ticket(0, (0, 0), tokens)

        @functools.cache
        def progress() -> float:
            if timestep is None:
                raise ValueError(
                    f"the step of this {self.sparsity.model.name} is not known: it was given no timestep"
                )
            # Wan 2.2 has a timestep for each token, which is 0 for those of a given frame.
            clean, noisy = self.sparsity.model.family.timesteps or (0, 1)
            return float(timestep.max()) if noisy > clean else clean - float(timestep.min())

        request, scheduler = _requests.current(self.loops)
        self.thread.request = weakref.ref(request)
        context, schedule = self.thread.context, self.sparsity.schedule
        rounded = scheduler is None and timestep is not None and timestep.element_size() == 2
        branch = request.advance(self, context, scheduler, progress, rounded)
        noise = None if schedule.dense_noise is None else self._noise(request, progress())
        if schedule.is_warm_up(request.step, noise):
            return Ticket(_WARM_UP, branch, tokens)
        first = (
            schedule.dense_steps if noise is None else request.first_sparse.setdefault(schedule, request.step)
        )
        return Ticket((request.step - first) // schedule.route_every, branch, tokens)

    def _noise(self, request: Request, timestep: float) -> float:
        if (known := self.sparsity.model.family.timesteps) is not None:
            return timestep / max(known)
        request.top_timestep = max(request.top_timestep, timestep)
        return timestep / 1000 if request.top_timestep > 1 else timestep

    def finish(self) -> None:
        self.thread.unfinished = False
        if not self.settled and WARM_UP_STEP not in self.tally.report()["reasons"]:
            warn_of_no_call([self])


def warn_of_no_call(switches: Sequence[Switch], *, unless_idle: bool = False) -> None:
    """Warns once, if the switches have taken no call."""
    if any(switch.settled for switch in switches):
        return
    report = joint_report(switch.tally for switch in switches)
    if unless_idle and not report["stock"]:
        return
    for switch in switches:
        switch.settled = True
    if not report["ours"]:
        causes = ", ".join(f"{count} for {reason}" for reason, count in report["reasons"].items())
        detail = f"Calls that stayed stock: {causes}" if causes else "None of its attention layers ran"
        name = switches[0].sparsity.model.name
        warnings.warn(f"dit_kernels took no attention call of this {name}. {detail}.", stacklevel=3)


class Layer:
    """One attention module of a switched model."""

    def __init__(self, switch: Switch, depth: int) -> None:
        self.switch, self.depth, self.handle = switch, depth, handle_of(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Layer, (self.switch, self.depth)

    def why_stock(self, ticket: Ticket | None, length: int | None) -> str | None:
        """The reasons that a compiled graph leaves to run time. Before Ulysses, the length is None."""
        sparsity = self.switch.sparsity
        if ticket is None and (sparsity.needs_tokens or sparsity.needs_step):
            raise RuntimeError(
                "the tokens and the step are found when the transformer is called: "
                "call transformer(...), not its forward method or one of its blocks"
            )
        if ticket is not None and ticket.stage == _WARM_UP:
            return WARM_UP_STEP
        if self.depth < sparsity.schedule.dense_layers:
            return "one of dense_layers"
        return None if ticket is None or length is None else sparsity.why_stock(ticket.tokens, length)

    def attend(
        self, q: Any, k: Any, v: Any, key_mask: Any, scale: float | None, ticket: Any, share: Share | None
    ) -> Any:
        """Ours, or else PyTorch's attention. Either way the call is counted."""
        ticket, switch = Ticket.read(ticket), self.switch
        if (reason := self.why_stock(ticket, q.shape[2])) is None:
            stage, branch, tokens = ticket or Ticket(0, (0, 0), Tokens())
            try:
                out = switch.sparsity.attend(
                    (q, k, v), key_mask, scale, tokens, stage, self._kept(branch), share
                )
            except NotImplementedError as refusal:
                reason = _operators.reason_of(refusal)
            except BaseException:
                switch.thread.unfinished = True
                raise
        switch.tally.count(reason)
        return out if reason is None else _operators.dense_by_pytorch(q, k, v, key_mask, scale)

    def _kept(self, branch: tuple[int, int]) -> Kept | None:
        if not self.switch.sparsity.keeps_state:
            return None
        request = None if self.switch.thread.request is None else self.switch.thread.request()
        if request is None or branch[1] >= _MOST_BRANCHES:
            return Kept()
        kept: Kept = request.kept.setdefault((self, branch), Kept())
        return kept


def _begin_call(switch: Any, timestep: Any, ids: Any, tokens: Sequence[int]) -> Any:
    return owner_of(switch).begin(timestep, ids, Tokens(*tokens)).as_tensor()


def _layer_attention(
    q: Any, k: Any, v: Any, key_mask: Any, layer: Any, ticket: Any, scale: float | None, share: Sequence[int]
) -> Any:
    out = owner_of(layer).attend(q, k, v, key_mask, scale, ticket, Share(*share) if share else None)
    return _operators.like_output(q, out)


_operators.define(
    "begin_call(Tensor switch, Tensor? timestep, Tensor? ids, SymInt[] tokens) -> Tensor",
    _begin_call,
    lambda switch, *_: switch.new_empty(3 + len(Tokens._fields)),
    replayable=False,
)
_operators.define(
    "layer_attention(Tensor q, Tensor k, Tensor v, Tensor? key_mask, Tensor layer, Tensor? ticket, "
    "float? scale, SymInt[] share) -> Tensor",
    _layer_attention,
    lambda q, *_: _tensors.empty_output(q),
    replayable=False,
)
