"""One step of each schedule that moves whole states."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._support.tracing import has_values
from ...plan.run import Plan, Population
from ...plan.schedules import Custom, Grouped, Integrator
from ...plan.terms import SparseTerm, Term, total_field
from .whole import narrowed, noise_like, stays


class Point(NamedTuple):
    """A state, the variable behind it, and a field that shows whether the step overflowed.

    For an integrator, `field` is that of `state`.
    """

    state: Tensor
    variable: Tensor
    field: Tensor


class Mover:
    """All neurons at once. Subclasses are the other schedules."""

    simultaneous = True

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self.plan, self.cue, self.neurons = plan, cue, cast(Population, plan.neurons)
        self.exact = not self.neurons.smooth
        terms = narrowed(plan.terms, plan.rules, cue)
        self.terms = [term.prepared(cue, self.exact) for term in terms]
        responses = plan.rules.responses
        alike = responses is not None and plan.rules.groups is None and plan.rules.discrete
        self._ladder = (responses[0], responses[0].constants(cue)) if responses and alike else None

    def start(self) -> Point:
        return Point(self.cue, self.cue, self.cue)

    def step(self, point: Point, temperature: float) -> Point:
        field = self.field(point.state)
        state = self.hold(self.respond(field, point.state, temperature), point.state)
        return Point(state, state, field)

    def field(self, state: Tensor, terms: Sequence[Term] | None = None) -> Tensor:
        return total_field(terms or self.terms, state, self.plan.drive, self.exact)

    def respond(self, field: Tensor, state: Tensor, temperature: float) -> Tensor:
        noisy = temperature > 0 or self.plan.rules.random
        noise = noise_like(state, self.plan.generator, normal=False) if noisy else None
        if self._ladder is None:
            return self.neurons.update(self.settled(field), state, temperature, noise)
        response, constants = self._ladder
        return response.climb(self.settled(field), state, temperature, noise, constants)

    def hold(self, new: Tensor, old: Tensor) -> Tensor:
        return new if self.plan.clamp is None else torch.where(self.plan.clamp, old, new)

    def settled(self, field: Tensor) -> Tensor:
        return field if self.plan.tau == 1 else self.plan.tau * field

    def at_rest(self, state: Tensor, field: Tensor | None = None) -> Tensor:
        plan, state = self.plan, state.detach()
        field = self.settled((self.field(state) if field is None else field).detach())
        kept = stays(self.neurons.update, field, state, plan.tol, plan.rules.random)
        return (kept if plan.clamp is None else kept | plan.clamp).all(-1)


class CustomMover(Mover):
    def step(self, point: Point, temperature: float) -> Point:
        step = cast(Custom, self.plan.schedule).step
        state = self.hold(step(point.state, temperature), point.state)
        return Point(state, state, state)


class GroupMover(Mover):
    simultaneous = False

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        colours = cast(Grouped, plan.schedule).colours
        placed = torch.as_tensor(colours).to(cue.device, non_blocking=True)
        self.groups = []
        for colour in range(int(colours.max()) + 1):
            members = placed == colour
            terms = [
                term.into(members) if isinstance(term, SparseTerm) and has_values(cue) else term
                for term in self.terms
            ]
            self.groups.append((members if plan.clamp is None else members & ~plan.clamp, terms))

    def step(self, point: Point, temperature: float) -> Point:
        state, fields = point.state, None
        for free, terms in self.groups:
            field = self.field(state, terms)
            state = torch.where(free, self.respond(field, state, temperature), state)
            fields = field.detach() if fields is None else fields + field.detach()
        return Point(state, state, cast(Tensor, fields))


class Integrating(Mover):
    simultaneous = False

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        self.dt, form, method = cast(Integrator, plan.schedule)
        self.potential, self.euler = form == "potential", method == "euler"

    def start(self) -> Point:
        variable = self.neurons.inverse(self.cue) if self.potential else self.cue
        return Point(self.cue, variable, self.field(self._activity(variable)))

    def step(self, point: Point, temperature: float) -> Point:
        variable = point.variable
        if self.euler:
            new = torch.lerp(variable, self._target(point.field), self.dt / self.plan.tau)
        else:
            new = variable.add(self._runge_kutta(variable, point.field), alpha=self.dt)
        if temperature > 0:
            noise = noise_like(new, self.plan.generator, normal=True)
            new = new.add(noise, alpha=math.sqrt(2 * temperature * self.dt))
            new = new if self.potential else self.neurons.confine(new)
        new = self.hold(new, variable)
        state = self._activity(new) if self.potential else new
        return Point(state, new, self.field(state))

    def _activity(self, variable: Tensor) -> Tensor:
        return self.hold(self.neurons(variable) if self.potential else variable, self.cue)

    def _target(self, field: Tensor) -> Tensor:
        """Where the variable is heading: in both forms, `τ dx/dt = target − x`."""
        return self.settled(field) if self.potential else self.neurons(self.settled(field))

    def _runge_kutta(self, variable: Tensor, field: Tensor) -> Tensor:
        total = slope = (self._target(field) - variable) / self.plan.tau
        for fraction, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
            probe = variable.add(slope, alpha=fraction * self.dt)
            slope = (self._target(self.field(self._activity(probe))) - probe) / self.plan.tau
            total = total.add(slope, alpha=weight)
        return total / 6


def mover_for(plan: Plan, cue: Tensor) -> Mover:
    if isinstance(plan.schedule, Integrator):
        return Integrating(plan, cue)
    if isinstance(plan.schedule, Grouped):
        return GroupMover(plan, cue)
    return CustomMover(plan, cue) if isinstance(plan.schedule, Custom) else Mover(plan, cue)
