"""What a switched model adds to the shared core at run time. Compiled calls come through two operators."""

import functools
import threading
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from .. import _operators, _switch, _tensors
from .._switch import Call, Hints
from .._switch.core import Result, Stock
from .._tally import Tally, handle_of, joint_report, owner_of
from . import _models, _requests
from ._branches import MOST_BRANCHES, Branches, Inputs
from ._models import Tokens
from ._requests import Context, Loops, Request
from ._sparsity import Kept, Sparsity
from ._ulysses import Share

_WARM_UP = -1
WARM_UP_STEP = "a warm-up step"
# A ticket holds integers, so it has the noise level in such parts.
_NOISE_PARTS = 10_000_000


class Ticket(NamedTuple):
    """What a call of the model tells its layers. In a graph it is a tensor, so no value is a constant."""

    # How many times the blocks have been selected before this step's selection.
    stage: int
    branch: tuple[int, int]
    tokens: Tokens
    step: int | None = None
    noise: float | None = None

    def as_tensor(self) -> torch.Tensor:
        step = -1 if self.step is None else self.step
        noise = -1 if self.noise is None else round(max(self.noise, 0) * _NOISE_PARTS)
        return torch.tensor([self.stage, *self.branch, step, noise, *self.tokens], device="cpu")

    @staticmethod
    def read(ticket: "torch.Tensor | Ticket | None") -> "Ticket | None":
        if ticket is None or isinstance(ticket, Ticket):
            return ticket
        stage, name, count, step, noise, *tokens = ticket.tolist()
        level = None if noise < 0 else noise / _NOISE_PARTS
        return Ticket(stage, (name, count), Tokens(*tokens), None if step < 0 else step, level)


_TICKET_LENGTH = 5 + len(Tokens._fields)


class _Thread(threading.local):
    def __init__(self) -> None:
        self.context = Context()
        self.request: weakref.ref[Request] | None = None
        # Whether a call has begun and not returned, which at the next call means that it raised.
        self.unfinished = False
        self.called = False
        self.branches = Branches()


class Switch:
    """A model's settings and counts. A copy has the settings alone."""

    def __init__(self, sparsity: Sparsity, loops: Loops) -> None:
        self.sparsity, self.loops = sparsity, loops
        self.tally, self.thread, self.handle = Tally(), _Thread(), handle_of(self)
        self.core = _switch.Switch(sparsity.settings, self.tally)
        # Whether a call was ours, or the warning that none was has been given.
        self.settled = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Switch, (self.sparsity, self.loops)

    def restart(self) -> None:
        self.loops.request, self.thread.branches = Request(), Branches()
        _requests.current(self.loops)[0].restart()

    def end_request(self) -> None:
        self.loops.request, self.thread.branches = Request(), Branches()
        if self.thread.called:
            warn_of_no_call([self], unless_idle=True)

    def forget(self) -> None:
        """Frees what every thread has kept. The layers and their switch would wait for the collector."""
        self.loops, self.thread = Loops(), _Thread()

    def begin(self, timestep: Any, ids: Any, tokens: Tokens, inputs: Inputs | None = None) -> Ticket:
        if self.sparsity.shares_routings:
            self.thread.branches.note(self.thread.context, inputs)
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
            return Ticket(0, (0, 0), tokens, self.thread.context.step)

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
        noise = self._noise(request, progress()) if self.sparsity.needs_noise else None
        if schedule.is_warm_up(request.step, noise):
            return Ticket(_WARM_UP, branch, tokens)
        first = schedule.dense_steps
        if schedule.dense_noise is not None:
            first = request.first_sparse.setdefault(schedule, request.step)
        return Ticket((request.step - first) // schedule.route_every, branch, tokens, request.step, noise)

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
    where = f"of this {switches[0].sparsity.model.name}"
    _switch.warn_of_no_call([switch.tally for switch in switches], where, "None of its attention layers ran.")


class Layer:
    """One attention module of a switched model."""

    def __init__(self, switch: Switch, depth: int, is_refiner: bool = False) -> None:
        self.switch, self.depth, self.is_refiner, self.handle = switch, depth, is_refiner, handle_of(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Layer, (self.switch, self.depth, self.is_refiner)

    def why_stock(self, ticket: Ticket | None, lengths: tuple[int, int] | None) -> str | None:
        """The reasons that a compiled graph leaves to run time. Before Ulysses, the lengths are None."""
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
        return None if ticket is None or lengths is None else sparsity.why_stock(ticket.tokens, *lengths)

    def attend(self, call: Call, stock: Stock, hints: Hints, ticket: Any, share: Share | None) -> Result:
        """Ours, or else `stock`. Either way the call is counted."""
        switch, sparsity, ticket = self.switch, self.switch.sparsity, Ticket.read(ticket)
        if (reason := self.why_stock(ticket, call.lengths())) is not None:
            return switch.core.leave(reason, stock)
        # Without a ticket nothing tells one step from the next.
        shares = sparsity.shares_routings and not sparsity.keeps_state and ticket is not None
        stage, branch, tokens, step, noise = ticket or Ticket(0, (0, 0), Tokens())

        def kernel(
            q: Any, k: Any, v: Any, key_mask: Any, scale: float | None, options: dict[str, Any]
        ) -> Any:
            return sparsity.attend(
                (q, k, v), key_mask, scale, options, tokens, stage, self._kept(branch), share
            )

        hints = hints._replace(
            layer=self.depth,
            step=step,
            noise=noise,
            options=sparsity.options(tokens, stage, call.lengths(), share),
            guidance=(switch.thread.branches.guidance, id(self)) if shares else None,
            kernel=kernel,
            keeps_state=sparsity.keeps_state,
        )
        try:
            return switch.core.run(call, stock, hints)
        except BaseException:
            switch.thread.unfinished = True
            raise

    def _kept(self, branch: tuple[int, int]) -> Kept | None:
        if not self.switch.sparsity.keeps_state:
            return None
        request = None if self.switch.thread.request is None else self.switch.thread.request()
        if request is None or branch[1] >= MOST_BRANCHES:
            return Kept()
        key = self, None if self.switch.sparsity.shares_kept_routings() else branch
        kept: Kept = request.kept.setdefault(key, Kept())
        return kept


def _begin_call(switch: Any, timestep: Any, ids: Any, tokens: Sequence[int]) -> Any:
    return owner_of(switch).begin(timestep, ids, Tokens(*tokens)).as_tensor()


def _layer_attention(
    q: Any, k: Any, v: Any, key_mask: Any, layer: Any, ticket: Any, scale: float | None, share: Sequence[int]
) -> Any:
    call = Call(q, k, v, key_mask, scale=scale, enable_gqa=q.shape[1] != k.shape[1])
    out = owner_of(layer).attend(call, call.by_pytorch, Hints(), ticket, Share(*share) if share else None)
    return _operators.like_output(q, out)


_operators.define(
    "begin_call(Tensor switch, Tensor? timestep, Tensor? ids, SymInt[] tokens) -> Tensor",
    _begin_call,
    lambda switch, *_: switch.new_empty(_TICKET_LENGTH),
    replayable=False,
)
_operators.define(
    "layer_attention(Tensor q, Tensor k, Tensor v, Tensor? key_mask, Tensor layer, Tensor? ticket, "
    "float? scale, SymInt[] share) -> Tensor",
    _layer_attention,
    lambda q, *_: _tensors.empty_output(q),
    replayable=False,
)
