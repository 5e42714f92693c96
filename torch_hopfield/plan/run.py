"""The plan of a run, and what an engine gives back."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .responses import Response, Update
from .schedules import Grouped, Heat, Integrator, Schedule, Simultaneous, Sweep
from .terms import Term

Callback = Callable[[Tensor], None]


class Rules(NamedTuple):
    """The neurons one by one: neuron i follows entry `groups[i]`, or entry 0 without `groups`.

    `responses` is None if some update is user code, which only the portable engines can call.
    """

    updates: tuple[Update, ...]
    responses: tuple[Response, ...] | None
    groups: Tensor | None
    discrete: bool
    random: bool

    @property
    def reach(self) -> float:
        """The largest activity if all are integers, otherwise infinity."""
        levels = [level for response in self.responses or () for level in response.levels]
        if not self.discrete or not levels or any(level != int(level) for level in levels):
            return math.inf
        return max(abs(level) for level in levels)


def for_rules(terms: Sequence[Term], rules: Rules) -> list[Term]:
    """The terms, in the form that built-in neurons with two levels follow; see `Term.between`."""
    alphabets = {response.levels for response in rules.responses or ()}
    levels = alphabets.pop() if len(alphabets) == 1 else ()
    return [term.between(*levels) if len(levels) == 2 else term for term in terms]


class Population(Protocol):
    """The neurons all at once, as `Neurons` presents them."""

    @property
    def smooth(self) -> bool: ...

    def __call__(self, field: Tensor) -> Tensor: ...

    def update(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor: ...

    def inverse(self, state: Tensor) -> Tensor: ...

    def confine(self, state: Tensor) -> Tensor: ...


class Decider(Protocol):
    """Decides the updates in place of the neurons, where a neuron's move changes its own field."""

    @property
    def update(self) -> Update: ...

    @property
    def aim(self) -> Update: ...

    def visit(
        self,
        neurons: slice,
        group: int,
        inputs: Sequence[Tensor],
        field: Tensor,
        state: Tensor,
        temperature: float,
        noise: Tensor | None,
    ) -> Tensor: ...


class Plan(NamedTuple):
    """All that an engine needs to run flat states `(B, N)`.

    Attributes:
        drive: Bias plus external input, `(B, N)` or `(1, N)`. `clamp` has the same shapes.
        neurons: Schedules that move one neuron at a time do without them.
        stop_early: False takes every step.
        differentiable: Whether autograd has to see every step.
        lenient: Whether NaN and infinity in the input pass through their sample. Otherwise they
            count as divergence.
    """

    terms: Sequence[Term]
    rules: Rules
    drive: Tensor | None
    clamp: Tensor | None
    schedule: Schedule
    heat: Heat
    tol: float
    tau: float = 1.0
    neurons: Population | None = None
    generator: torch.Generator | None = None
    backend: str = "auto"
    stop_early: bool = True
    differentiable: bool = False
    lenient: bool = False
    decider: Decider | None = None

    @property
    def first_stop(self) -> int:
        """The first step after which a sample may stop, counted from 0."""
        cold = self.heat.first_cold
        return cold if self.stop_early else max(cold, self.heat.steps - 1)

    @property
    def noisy(self) -> bool:
        return self.heat.first_cold > 0 or self.rules.random

    @property
    def finds_cycles(self) -> bool:
        """Whether a cold step depends on the state alone, so that a return is a two-cycle."""
        return isinstance(self.schedule, Simultaneous) and not self.rules.random

    @property
    def quiet_step_proves(self) -> bool:
        """Whether a step without a change is itself proof of a fixed point."""
        schedule = self.schedule
        visits_all = isinstance(schedule, Simultaneous | Grouped) or (
            isinstance(schedule, Sweep) and schedule.order in ("random", "sequential")
        )
        return visits_all and self.rules.discrete and not self.rules.random

    @property
    def integrates(self) -> bool:
        return isinstance(self.schedule, Integrator)


class Outcome(NamedTuple):
    """`cause` is the state whose field decided the last update."""

    state: Tensor
    period: Tensor
    steps: Tensor
    cause: Tensor
