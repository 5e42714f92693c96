"""A run as a user's `step` or `run` sees it. The library's own dynamics need none."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import noise
from .legacy import LegacyMembers
from .neuron_updates import Population
from .plan import Plan, plan_for
from .terms import Term, total_field


class Outcome(NamedTuple):
    """What `Dynamics.run` returns. `cause` is the state whose field decided the last update."""

    state: Tensor
    period: Tensor
    steps: Tensor
    cause: Tensor


class System(LegacyMembers):
    """The network in the present step of a run, on flat states `(B, N)`.

    Attributes:
        neurons: The network's neurons.
        drive: The bias and all input of the present step, `(B, N)` or `(1, N)`, or None.
        clamp: The mask of held neurons, in the same shapes, or None.
        step_number: The number of the present step. It counts from 0, and on through `carry=`.
        carried: What `Dynamics.start` gave, as the steps so far have left it.
        differentiable: Whether autograd has to see every step.
        lenient: Whether NaN and infinity in the input pass through their sample.
    """

    neurons: Population
    drive: Tensor | None
    differentiable: bool = False
    lenient: bool = False
    # Whether a user's step has gone through the library's update, which can give a slope.
    _responded = False
    # Whether it has drawn noise or read the step's number, so that its next call may differ.
    _varies = False
    _step_number = 0

    def __init__(
        self,
        terms: list[Term],
        neurons: Population,
        drive: Tensor | None,
        clamp: Tensor | None = None,
        generator: torch.Generator | None = None,
        tau: float = 1.0,
        tol: float = 0.0,
    ) -> None:
        plan = plan_for(terms, neurons, tol, drive=drive, clamp=clamp, generator=generator, tau=tau)
        self._bind(plan, None)

    @property
    def step_number(self) -> int:
        self._varies = True
        return self._step_number

    @step_number.setter
    def step_number(self, number: int) -> None:
        self._step_number = number

    def field(self, state: Tensor) -> Tensor:
        """`W s + bias + input`."""
        if self._terms is None:
            self._terms = self._current_plan().narrowed_terms(state)
        return total_field(self._terms, state, self.drive, self._plan.sums_exactly(state))

    def respond(self, state: Tensor, temperature: float | Tensor = 0.0) -> Tensor:
        """The activity that each neuron would take if it alone were updated now."""
        plan, self._responded = self._current_plan(), True
        field = plan.steady_potential(self.field(state))
        uniforms = self.uniform(state) if plan.needs_noise(temperature) else None
        new = plan.decide(self.neurons.update, field, state, temperature, uniforms)
        # Adding zero times the field lets an overflow show as NaN, which the loop reports.
        return new + 0 * field.detach()

    def hold(self, new: Tensor, old: Tensor) -> Tensor:
        """`new`, with the clamped neurons as in `old`."""
        return new if self.clamp is None else torch.where(self.clamp, old, new)

    def is_fixed_point(self, state: Tensor, field: Tensor | None = None) -> Tensor:
        """Whether no free neuron would move at zero temperature, however a tie falls: `(B,)`."""
        field = self.field(state.detach()) if field is None else field
        return self._current_plan().is_fixed_point(state, field)

    def uniform(self, like: Tensor) -> Tensor:
        """Noise on [0, 1) from the run's generator."""
        self._varies = True
        return noise.draw(torch.rand, like, self.generator)

    def normal(self, like: Tensor) -> Tensor:
        """Standard normal noise from the run's generator."""
        self._varies = True
        return noise.draw(torch.randn, like, self.generator)

    def _bind(self, plan: Plan, terms: Sequence[Term] | None) -> None:
        self._plan, self._terms, self._assigned, self._results = plan, terms, {}, []
        self.neurons, self.drive, self.clamp = plan.neurons, plan.drive, plan.clamp
        self.step_number, self.carried = plan.first_step, dict(plan.carried or {})
        self.differentiable, self.lenient = plan.differentiable, plan.lenient

    def _current_plan(self, **changes: Any) -> Plan:
        """The plan of a run that starts in the present step, with all that the user has set."""
        attributes = {
            "neurons": self.neurons,
            "drive": self.drive,
            "clamp": self.clamp,
            "first_step": self._step_number,
            "differentiable": self.differentiable,
            "lenient": self.lenient,
            "cache": None,
        }
        return self._plan.replace(**{**attributes, **self._assigned, **changes})


def system_for(plan: Plan, terms: Sequence[Term] | None = None) -> System:
    """The system in the plan's first step. `terms` are the plan's, if they have been prepared."""
    system = object.__new__(System)
    system._bind(plan, terms)
    return system
