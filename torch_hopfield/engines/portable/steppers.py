"""One step of each update order that moves whole states."""

import math
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import to_device
from ..._support.tracing import has_values
from ...run import noise
from ...run.layered import LayeredTerm, colours_of, layers_of
from ...run.plan import Plan
from ...run.system import system_for
from ...run.terms import total_field
from ...run.update_orders import Custom, Grouped, Integrator

Temperature = float | Tensor


class Point(NamedTuple):
    """A state, and the variable behind it.

    Attributes:
        check: `(B, ...)`. It is not finite if the step that led here overflowed.
        ahead: The field of `state`, where that is known already.
    """

    state: Tensor
    variable: Tensor
    check: Tensor
    ahead: Tensor | None = None


class Stepper:
    """All neurons at once. Subclasses are the other schedules."""

    simultaneous = True

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self.plan, self.cue, self.neurons = plan, cue, plan.neurons
        self.terms, rules = plan.prepared_terms(cue), plan.rules
        self.system = system_for(plan, self.terms)
        self._update = self.neurons.update
        if rules.responses and rules.levels and rules.groups is None:
            response, constants = rules.responses[0], rules.responses[0].constants(cue)
            self._update = lambda *given: response.threshold_update(*given, constants)  # type: ignore
        self._hashed = plan.seed is not None and cue.is_cpu and has_values(cue)
        if self._hashed:
            self._samples = noise.sample_keys(plan.seed or 0, len(cue))[:, None]
            self._visits = np.arange(cue.shape[1], dtype=np.uint32)

    def start(self) -> Point:
        return Point(self.cue, self.cue, self.cue)

    def step(self, point: Point, temperature: Temperature) -> Point:
        field, uniforms = self.system.field(point.state), self.uniforms(temperature)
        state = self.system.hold(
            self.respond(field, point.state, temperature, uniforms), point.state
        )
        return Point(state, state, field)

    def uniforms(self, temperature: Temperature) -> Tensor | None:
        """The noise of a step: on the CPU that of the kernels, and elsewhere torch's own."""
        plan, system = self.plan, self.system
        if not plan.needs_noise(temperature):
            return None
        if not self._hashed:
            return system.uniform(self.cue)
        (key,) = noise.step_keys(plan.seed or 0, system.step_number, 1)
        return noise.uniform(self._samples, key, self._visits).to(self.cue.dtype)

    def respond(
        self, field: Tensor, state: Tensor, temperature: Temperature, uniforms: Tensor | None
    ) -> Tensor:
        plan = self.plan
        return plan.decide(self._update, plan.steady_potential(field), state, temperature, uniforms)


class CustomStepper(Stepper):
    def step(self, point: Point, temperature: Temperature) -> Point:
        step = cast(Custom, self.plan.update_order).step
        self.system._responded = False
        state = step(self.system, point.state, temperature)
        if self.plan.stepwise and not self.system._responded:
            # The step has decided by itself, and is taken for a synchronous one.
            state = self.plan.with_slope(state, self.system.field(point.state), temperature)
        state = self.system.hold(state, point.state)
        return Point(state, state, state)


class GroupStepper(Stepper):
    simultaneous = False

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        self.colours = colours = cast(Grouped, plan.update_order).colours
        if self._hashed:
            self._visits[np.argsort(colours, kind="stable")] = np.arange(len(colours))
        placed, self.groups = to_device(torch.as_tensor(colours), cue.device), []
        for colour in range(int(colours.max()) + 1):
            members = placed == colour
            terms = [term.into(members) for term in self.terms] if has_values(cue) else self.terms
            self.groups.append((members if plan.clamp is None else members & ~plan.clamp, terms))

    def step(self, point: Point, temperature: Temperature) -> Point:
        state, uniforms, sums = point.state, self.uniforms(temperature), []
        for free, terms in self.groups:
            field = total_field(terms, state, self.system.drive, not self.neurons.smooth)
            state = torch.where(free, self.respond(field, state, temperature, uniforms), state)
            sums.append(field.detach().sum(-1))
        return Point(state, state, torch.stack(sums, -1))


class LayerStepper(GroupStepper):
    """The odd layers and then the even ones, each with its own part of the field alone."""

    def step(self, point: Point, temperature: Temperature) -> Point:
        plan, system, terms = self.plan, self.system, cast(list[LayeredTerm], self.terms)
        parts = [slice(*ends) for ends in pairwise(accumulate(terms[0].sizes, initial=0))]
        layers, uniforms, sums = (
            [point.state[:, part] for part in parts],
            self.uniforms(temperature),
            [],
        )
        for place in (*range(1, len(parts), 2), *range(0, len(parts), 2)):
            part, old = parts[place], layers[place]
            first, *others = (t.finish(t.on_layer(place, layers), old.dtype) for t in terms)
            field = sum(others, first)
            field = field if system.drive is None else field + system.drive[:, part]
            new = self.respond(
                field, old, temperature, None if uniforms is None else uniforms[:, part]
            )
            held = plan.clamp
            layers[place] = new if held is None else torch.where(held[:, part], old, new)
            sums.append(field.detach().sum(-1))
        state = torch.cat(layers, -1)
        return Point(state, state, torch.stack(sums, -1))


class IntegratorStepper(Stepper):
    simultaneous = False

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        self.dt, form, method = cast(Integrator, plan.update_order)
        self.potential, self.euler = form == "potential", method == "euler"
        self._activate: Callable[[Tensor], Tensor] = self.neurons
        if plan.rules.levels == 0:
            (response,) = plan.rules.responses or ()
            self._activate = lambda field: response.update(field, field, 0.0, None)

    def start(self) -> Point:
        variable = self.plan.first_potential(self.cue) if self.potential else self.cue
        return Point(self._activity(variable), variable, variable)

    def step(self, point: Point, temperature: Temperature) -> Point:
        plan, system, variable = self.plan, self.system, point.variable
        field = system.field(point.state) if point.ahead is None else point.ahead
        if self.euler:
            new = torch.lerp(variable, self._target(field), self.dt / plan.tau)
        else:
            new = variable.add(self._runge_kutta(variable, field), alpha=self.dt)
        if isinstance(temperature, Tensor):
            new = new.addcmul(system.normal(new), (2 * self.dt * temperature).sqrt().to(new.dtype))
        elif temperature > 0:
            new = new.add(system.normal(new), alpha=math.sqrt(2 * temperature * self.dt))
        if plan.needs_noise(temperature) and not self.potential:
            new = self.neurons.confine(new)
        new = system.hold(new, variable)
        return Point(self._activity(new) if self.potential else new, new, field)

    def _activity(self, variable: Tensor) -> Tensor:
        return self.system.hold(self._activate(variable), self.cue) if self.potential else variable

    def _target(self, field: Tensor) -> Tensor:
        """Where the variable is heading: in both forms, `τ dx/dt = target − x`."""
        settled = self.plan.steady_potential(field)
        return settled if self.potential else self._activate(settled)

    def _runge_kutta(self, variable: Tensor, field: Tensor) -> Tensor:
        plan, system = self.plan, self.system
        total = slope = (self._target(field) - variable) / plan.tau
        for fraction, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
            probe = variable.add(slope, alpha=fraction * self.dt)
            state = self._activity(probe) if self.potential else system.hold(probe, self.cue)
            slope = (self._target(system.field(state)) - probe) / plan.tau
            total = total.add(slope, alpha=weight)
        return total / 6


def stepper_for(plan: Plan, cue: Tensor) -> Stepper:
    update_order, sizes = plan.update_order, layers_of(plan.terms)
    if isinstance(update_order, Integrator):
        return IntegratorStepper(plan, cue)
    if isinstance(update_order, Grouped):
        alike = sizes and plan.rules.groups is None and plan.rules.responses
        if sizes and alike and np.array_equal(update_order.colours, colours_of(sizes)):
            return LayerStepper(plan, cue)
        return GroupStepper(plan, cue)
    return CustomStepper(plan, cue) if isinstance(update_order, Custom) else Stepper(plan, cue)
