"""One step of each update order that moves whole states."""

import math
from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise
from random import Random
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..._support.tensors import to_device
from ..._support.tracing import has_values
from ..._support.trials import RepeatedTrials, Snapshot
from ...run import noise
from ...run.layered import LayeredTerm
from ...run.plan import Plan
from ...run.stopping import relative_change
from ...run.system import system_for
from ...run.temperatures import TemperatureSchedule
from ...run.terms import SparseTerm, total_field
from ...run.update_orders import Custom, Grouped, Integrator, Simultaneous, Sweep, Switching

Temperature = float | Tensor
_UNSEEN_STATE = (Iterator, torch.Generator, np.random.Generator, np.random.RandomState, Random)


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
    """All neurons at once. Subclasses are the other update orders."""

    simultaneous = True

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self.plan, self.cue, self.neurons = plan, cue, plan.neurons
        self.terms, rules = plan.prepared_terms(cue), plan.rules
        self.drive, self.step_number, self.exact = plan.drive, 0, plan.sums_exactly(cue)
        self._update = self.neurons.update
        if rules.responses and rules.levels and rules.groups is None:
            response, constants = rules.responses[0], rules.responses[0].constants(cue)
            options: Any = {"constants": constants, "positive": not plan.temperatures.may_be_zero}
            self._update = lambda *given: response.threshold_update(*given, **options)
        self._hashed = plan.seed is not None and cue.is_cpu and has_values(cue)
        if self._hashed:
            self._samples = noise.sample_keys(plan.seed or 0, len(cue))[:, None]
            self._visits = np.arange(cue.shape[1], dtype=np.uint32)

    def start(self) -> Point:
        return Point(self.cue, self.cue, self.cue)

    def step(self, point: Point, temperature: Temperature) -> Point:
        field, uniforms = self.field(point.state), self.uniforms(temperature)
        state = self.plan.hold(self.respond(field, point.state, temperature, uniforms), point.state)
        return Point(state, state, field)

    def field(self, state: Tensor) -> Tensor:
        return total_field(self.terms, state, self.drive, self.exact)

    def field_for_check(self, state: Tensor) -> Tensor:
        return self.field(state)

    def is_fixed_point(self, state: Tensor, field: Tensor | None = None) -> Tensor:
        field = self.field(state.detach()) if field is None else field
        return self.plan.is_fixed_point(state, field)

    def verdict(self, fixed: Tensor, before: Tensor, now: Tensor, field: Tensor) -> Tensor:
        """As in `Engine`."""
        return fixed

    def carried(self) -> dict[str, Tensor]:
        """The tensors that a user's `step` keeps. The engine may replace them."""
        return {}

    def set_temperatures(self, temperatures: np.ndarray) -> None:
        """Note the samples' own temperatures, for a step that needs them on the host."""

    def uniforms(self, temperature: Temperature) -> Tensor | None:
        """The noise of a step: on the CPU that of the kernels, and elsewhere torch's own."""
        plan = self.plan
        if not plan.needs_noise(temperature):
            return None
        if not self._hashed:
            return noise.draw(torch.rand, self.cue, plan.generator)
        (key,) = noise.step_keys(plan.seed or 0, self.step_number, 1)
        return noise.uniform(self._samples, key, self._visits).to(self.cue.dtype)

    def respond(
        self, field: Tensor, state: Tensor, temperature: Temperature, uniforms: Tensor | None
    ) -> Tensor:
        plan = self.plan
        return plan.decide(self._update, plan.steady_potential(field), state, temperature, uniforms)


class CustomStepper(Stepper):
    """A user's `step`, which sees the run through a `System`."""

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        self.system, self._order = system_for(plan, self.terms), cast(Custom, plan.update_order)
        # Whether the first step at T = 0 kept no state and drew no noise. None before that step.
        self._repeatable: bool | None = None
        self._trial = RepeatedTrials(plan.user_modules())

    @property
    def is_autonomous(self) -> bool:
        """Whether a step that leaves a state where it is would always do so."""
        return bool(self._repeatable) and not self.system._varies

    def step(self, point: Point, temperature: Temperature) -> Point:
        system = self.system
        system.step_number, system._responded = self.step_number, False
        if self.plan.driven:
            system.drive = self.drive
        cold = not isinstance(temperature, Tensor) and temperature == 0
        if self._repeatable is None and cold and has_values(point.state):
            state = self._first_cold_step(point.state)
        else:
            state = self._order.step(system, point.state, temperature)
        if self.plan.stepwise and not system._responded:
            # The step did not use the library's update, so treat it as a synchronous one.
            with self._trial():
                state = self.plan.with_slope(state, system.field(point.state), temperature)
        state = system.hold(state, point.state)
        return Point(state, state, state)

    def field_for_check(self, state: Tensor) -> Tensor:
        return self.system.field(state)

    def is_fixed_point(self, state: Tensor, field: Tensor | None = None) -> Tensor:
        return self.system.is_fixed_point(state, field)

    def verdict(self, fixed: Tensor, before: Tensor, now: Tensor, field: Tensor) -> Tensor:
        if not self.is_autonomous:
            return fixed
        plan = self.system._current_plan()
        if not plan.tol:
            return fixed | (now == before).all(-1)
        # A damped step on its way to `g(field)` is small too, but not beside the way that is left.
        bound = plan.tol * plan.residual(now, field).clamp(max=1)
        bound = bound.clamp(min=2 * torch.finfo(now.dtype).eps)
        return fixed | (relative_change(now, before) <= bound)

    def carried(self) -> dict[str, Tensor]:
        return self.system.carried

    def set_temperatures(self, temperatures: np.ndarray) -> None:
        self.system.heat = TemperatureSchedule((1.0,), self.plan.temperatures.steps, temperatures)

    def _first_cold_step(self, state: Tensor) -> Tensor:
        (step, inner), system = self._order, self.system
        owner = getattr(step, "__self__", None)
        before = Snapshot(owner) if isinstance(owner, nn.Module) else Snapshot()
        system._varies = False
        state = step(system, state, 0.0)
        # An iterator or a generator of random numbers changes unseen.
        hidden = any(isinstance(x, _UNSEEN_STATE) for x in getattr(owner, "__dict__", {}).values())
        partial = isinstance(inner, Sweep) and inner.order not in ("random", "sequential")
        self._repeatable = not (hidden or partial or self.plan.rules.random or before.has_changed())
        return state


class SwitchingStepper(Stepper):
    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        choices, self._select = cast(Switching, plan.update_order)
        self._choices = [plan.replace(terms=terms).prepared_terms(cue) for terms in choices]

    def step(self, point: Point, temperature: Temperature) -> Point:
        terms, old = self._choices[self._select(self.step_number)], point.state
        field = total_field(terms, old, self.drive, self.exact)
        new = self.plan.hold(self.respond(field, old, temperature, self.uniforms(temperature)), old)
        return Point(new, new, field)


class GroupStepper(Stepper):
    simultaneous = False

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        colours, _, cache = cast(Grouped, plan.update_order)
        if self._hashed:
            self._visits[np.argsort(colours, kind="stable")] = np.arange(len(colours))
        cache = {} if cache is None else cache
        if "groups" not in cache:
            placed = to_device(torch.as_tensor(colours), cue.device)
            masks = [placed == colour for colour in range(int(colours.max()) + 1)]
            cache["groups"] = [(mask, self._links_into(mask)) for mask in masks]
        self.groups = [
            (
                mask if plan.clamp is None else mask & ~plan.clamp,
                [t.only(kept[k]) if k in kept else t for k, t in enumerate(self.terms)],  # type: ignore[attr-defined]
            )
            for mask, kept in cache["groups"]
        ]

    def _links_into(self, members: Tensor) -> dict[int, Tensor]:
        """For each sparse term's place, the links that a group needs. It waits for the device."""
        sparse = {k: term for k, term in enumerate(self.terms) if isinstance(term, SparseTerm)}
        if not has_values(self.cue):
            return {}
        return {place: members[term.rows].nonzero()[:, 0] for place, term in sparse.items()}

    def step(self, point: Point, temperature: Temperature) -> Point:
        state, uniforms, sums = point.state, self.uniforms(temperature), []
        for free, terms in self.groups:
            field = total_field(terms, state, self.drive, self.exact)
            state = torch.where(free, self.respond(field, state, temperature, uniforms), state)
            sums.append(field.detach().sum(-1))
        return Point(state, state, torch.stack(sums, -1))


class LayerStepper(GroupStepper):
    """The odd layers and then the even ones, each with its own part of the field alone."""

    def step(self, point: Point, temperature: Temperature) -> Point:
        plan, terms = self.plan, cast(list[LayeredTerm], self.terms)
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
            field = field if self.drive is None else field + self.drive[:, part]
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
        self.dt, form, method, self.forgets = cast(Integrator, plan.update_order)
        self.potential, self.euler = form == "potential", method == "euler"
        self._activate: Callable[[Tensor], Tensor] = self.neurons
        if plan.rules.levels == 0:
            (response,) = plan.rules.responses or ()
            self._activate = lambda field: response.update(field, field, 0.0, None)

    def start(self) -> Point:
        variable = self.plan.first_potential(self.cue) if self.potential else self.cue
        return Point(self._activity(variable), variable, variable)

    def step(self, point: Point, temperature: Temperature) -> Point:
        plan, variable = self.plan, point.variable
        field = self.field(point.state) if point.ahead is None else point.ahead
        if self.euler:
            new = torch.lerp(variable, self._target(field), self.dt / plan.tau)
        else:
            new = variable.add(self._runge_kutta(variable, field), alpha=self.dt)
        if isinstance(temperature, Tensor):
            new = new.addcmul(self._normal(new), (2 * self.dt * temperature).sqrt().to(new.dtype))
        elif temperature > 0:
            new = new.add(self._normal(new), alpha=math.sqrt(2 * temperature * self.dt))
        if plan.needs_noise(temperature) and not self.potential:
            new = self.neurons.confine(new)
        new = plan.hold(new, variable)
        state = self._activity(new) if self.potential else new
        if self.forgets:
            new = new + (self.neurons.inverse(state) - new).detach()
        return Point(state, new, field)

    def _normal(self, like: Tensor) -> Tensor:
        return noise.draw(torch.randn, like, self.plan.generator)

    def _activity(self, variable: Tensor) -> Tensor:
        return self.plan.hold(self._activate(variable), self.cue) if self.potential else variable

    def _target(self, field: Tensor) -> Tensor:
        """Where the variable is heading: in both forms, `τ dx/dt = target − x`."""
        settled = self.plan.steady_potential(field)
        return settled if self.potential else self._activate(settled)

    def _runge_kutta(self, variable: Tensor, field: Tensor) -> Tensor:
        plan = self.plan
        total = slope = (self._target(field) - variable) / plan.tau
        for fraction, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
            probe = variable.add(slope, alpha=fraction * self.dt)
            state = self._activity(probe) if self.potential else plan.hold(probe, self.cue)
            slope = (self._target(self.field(state)) - probe) / plan.tau
            total = total.add(slope, alpha=weight)
        return total / 6


_STEPPERS: dict[type, type[Stepper]] = {
    Simultaneous: Stepper,
    Custom: CustomStepper,
    Switching: SwitchingStepper,
    Grouped: GroupStepper,
    Integrator: IntegratorStepper,
}


def stepper_for(plan: Plan, cue: Tensor) -> Stepper:
    order, rules = plan.update_order, plan.rules
    if isinstance(order, Grouped) and order.layers and rules.groups is None and rules.responses:
        return LayerStepper(plan, cue)
    return _STEPPERS[type(order)](plan, cue)
