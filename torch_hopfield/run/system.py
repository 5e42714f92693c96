"""A run as a user's `step` sees it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .carry import Report
from .neuron_updates import Population
from .plan import Plan, plan_for
from .terms import Term, total_field


class System:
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
    step_number: int = 0
    differentiable: bool = False
    lenient: bool = False
    _plan: Plan
    _terms: Sequence[Term] | None
    # What holds for any dynamics that run this system: the temperature that the call was given,
    # and fields of the plan.
    _call_temperature: Any = None
    _pinned: tuple[str, ...] = ()
    # Whether a user's step has gone through the library's update, which can give a slope.
    _responded = False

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

    def field(self, state: Tensor) -> Tensor:
        """`W s + bias + input`."""
        if self._terms is None:
            self._terms = self._plan.narrowed_terms(state)
        return total_field(self._terms, state, self.drive, exact=not self.neurons.smooth)

    def respond(self, state: Tensor, temperature: float | Tensor = 0.0) -> Tensor:
        """The activity that each neuron would take if it alone were updated now."""
        plan, self._responded = self._plan, True
        field = plan.steady_potential(self.field(state))
        noise = self.uniform(state) if plan.needs_noise(temperature) else None
        new = plan.decide(self.neurons.update, field, state, temperature, noise)
        # Adding zero times the field lets an overflow show as NaN, which the loop reports.
        return new + 0 * field.detach()

    def hold(self, new: Tensor, old: Tensor) -> Tensor:
        """`new`, with the clamped neurons as in `old`."""
        return new if self.clamp is None else torch.where(self.clamp, old, new)

    def is_fixed_point(self, state: Tensor, field: Tensor | None = None) -> Tensor:
        """Whether no free neuron would move at zero temperature, however a tie falls: `(B,)`."""
        plan, state = self._plan, state.detach()
        field = plan.steady_potential((self.field(state) if field is None else field).detach())
        update = self.neurons.update if plan.descent is None else plan.descent.full_update
        kept, tol = field.isfinite(), plan.tol
        for noise in (0.25, 0.75) if plan.rules.random else (0.25,):
            new = update(field, state, 0.0, field.new_full((), noise).expand_as(field))
            near = (new - state).abs() <= tol * state.abs().clamp(min=1) if tol else new == state
            kept = kept & near
        return (kept if self.clamp is None else kept | self.clamp).all(-1)

    def uniform(self, like: Tensor) -> Tensor:
        """Noise on [0, 1) from the run's generator."""
        source = self._plan.generator
        return torch.rand_like(like) if source is None else _draw(torch.rand, like, source)

    def normal(self, like: Tensor) -> Tensor:
        """Standard normal noise from the run's generator."""
        source = self._plan.generator
        return torch.randn_like(like) if source is None else _draw(torch.randn, like, source)

    def _bind(self, plan: Plan, terms: Sequence[Term] | None) -> None:
        self._plan, self._terms, self._report = plan, terms, Report()
        self.neurons, self.drive, self.clamp = plan.neurons, plan.drive, plan.clamp
        self.step_number, self.carried = plan.first_step, dict(plan.carried or {})
        self.differentiable, self.lenient = plan.differentiable, plan.lenient


def system_for(plan: Plan, terms: Sequence[Term] | None = None) -> System:
    """The system in the plan's first step. `terms` are the plan's, if they have been prepared."""
    system = object.__new__(System)
    system._bind(plan, terms)
    return system


def plan_of(system: System, **changes: Any) -> Plan:
    """The plan of a run that starts in the system's present step."""
    return system._plan.replace(
        neurons=system.neurons,
        drive=system.drive,
        clamp=system.clamp,
        first_step=system.step_number,
        differentiable=system.differentiable,
        lenient=system.lenient,
        **changes,
    )


def _draw(draw: Any, like: Tensor, source: torch.Generator) -> Tensor:
    noise = draw(like.shape, generator=source, dtype=like.dtype, device=source.device)
    return noise.to(like.device)
