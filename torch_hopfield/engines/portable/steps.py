"""Whole-state steps in torch operations.

On an accelerator, testing for convergence after each step would mean waiting for the device. So
several steps (a *window*) run untested, and are then checked together. A sample that stopped within
the window is put back to the state in which it stopped.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..._support.tracing import has_values
from ..._support.trials import RepeatedTrials
from ...run.activations import UNBOUNDED, Kind
from ...run.carry import along_rows
from ...run.loop import Span
from ...run.plan import Plan
from ...run.stopping import CYCLING, DIVERGENCE_LIMIT, FAILED, RESTING, RUNNING, next_status
from ...run.update_orders import Custom, Simultaneous
from .base import PortableEngine
from .steppers import Point, stepper_for

WINDOW = 8
WINDOW_ENTRIES = 1 << 28
MAX_UNCHECKED = 64


class StepEngine(PortableEngine):
    _paused: Tensor | None = None

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self.plan, self.stepper = plan, stepper_for(plan, cue)
        self.point, self._previous = self.stepper.start(), cue
        self._check_trial, self._ahead_trial = (
            RepeatedTrials(plan.user_modules()) for _ in range(2)
        )
        self.set_temperatures(plan.temperatures.samples)
        self.status = torch.zeros_like(cue[:, 0], dtype=torch.long)
        self.steps = torch.zeros_like(self.status)
        known = None if isinstance(plan.update_order, Custom) else plan.rules.responses
        kinds = [response.kind for response in known or ()]
        # These activities stay within ±1, so the relative tolerance equals the absolute one.
        self._unit = len(kinds) > 0 and all(kind not in (Kind.LEVELS, *UNBOUNDED) for kind in kinds)
        bounded = len(kinds) > 0 and all(kind not in UNBOUNDED for kind in kinds)
        self._bounded = bounded and not plan.integrates

    @property
    def state(self) -> Tensor:  # type: ignore[override]
        return self.point.state

    @property
    def previous(self) -> Tensor:
        return self._previous if self.stepper.simultaneous else self.state

    def carried(self) -> dict[str, Tensor]:
        if self.plan.carried:
            return dict(self.stepper.carried())
        return (
            {"potential": self.point.variable} if getattr(self.stepper, "potential", False) else {}
        )

    def stride(self, unchecked: int) -> int:
        if unchecked > 0:
            return min(MAX_UNCHECKED, unchecked)
        if self.state.is_cpu or not has_values(self.state):
            return 1
        return max(1, min(WINDOW, WINDOW_ENTRIES // max(1, self.state.numel())))

    def set_temperatures(self, temperatures: np.ndarray | None) -> None:
        super().set_temperatures(temperatures)
        if temperatures is not None:
            self.stepper.set_temperatures(temperatures)

    def verdict(self, fixed: Tensor, before: Tensor, now: Tensor, field: Tensor) -> Tensor:
        return self.stepper.verdict(fixed, before, now, field)

    def pause(self, ended: Tensor) -> None:
        self._paused = ended[:, None]

    def advance(self, span: Span) -> None:
        if self._paused is None:
            return self._advance(span)
        point, previous, paused = self.point, self._previous, self._paused
        # A user's step may change these in place.
        carried = {name: value.clone() for name, value in self.stepper.carried().items()}
        self._advance(span)
        state = variable = point.state.where(paused, self.point.state)
        if self.point.variable is not self.point.state:
            variable = point.variable.where(paused, self.point.variable)
        self.point = Point(state, variable, self.point.check)
        self._previous = previous.where(paused, self._previous).detach()
        for name, old in carried.items():
            own = self.stepper.carried()
            own[name] = old.where(along_rows(paused, old), own[name])
        return None

    def _advance(self, span: Span) -> None:
        if span.first_stop > 0:
            sums = []
            for point in self._points(span):
                self.point, self._previous = point, self.state
                sums.append(point.check.detach().sum(-1))
            broken = self._broken(_stacked(sums).sum(0), self.point.variable.detach())
            self.status, self.steps = (
                torch.where(broken, FAILED, self.status),
                self.steps + len(sums),
            )
            return
        points = [self.point, *self._points(span)]
        with torch.no_grad():
            checks = _stacked([point.check for point in points[1:]]).sum(-1)
            variables = checks if self._bounded else _stacked([p.variable for p in points[1:]])
            statuses = next_status(
                self._broken(checks, variables), *self._check_stopping(points, span.first_cycle)
            )
            # The steps of this window that each sample takes: up to its first ending, if it ran.
            alive = torch.cat([self.status[None], statuses[:-1]]).cumsum(0) == RUNNING
            taken = alive.sum(0)
            self.status, self.steps = self.status + (statuses * alive).sum(0), self.steps + taken
        self._keep(points, taken)

    def verify(self) -> None:
        if self.plan.integrates:  # every state that may stop has been checked by its own field
            return
        rests = self.stepper.is_fixed_point(self.state)
        if isinstance(self.plan.update_order, Custom):
            rests = rests | (self.status == RESTING)
        otherwise = torch.where(self.status == CYCLING, CYCLING, RUNNING)
        verified = torch.where(rests, RESTING, otherwise)
        self.status = torch.where(self.status == FAILED, FAILED, verified)

    def _points(self, span: Span) -> Iterator[Point]:
        plan, stepper, point = self.plan, self.stepper, self.point
        drives = None if span.drives is None else list(span.drives)
        for step in range(len(span.temperatures)):
            stepper.step_number = span.first + step
            if drives is not None:
                stepper.drive = drives[step]
            temperature = self.temperature_in(span, step)
            if not (point.state.is_cpu or isinstance(temperature, Tensor)):
                stepper.exact = temperature == 0 and not plan.neurons.smooth
            point = stepper.step(point, temperature)
            if plan.integrates and span.first_stop == 0:
                # An integrator rests by the field of its new state, which the next step needs too.
                point = Point(point.state, point.variable, *self._field_ahead(point.state))
            yield point

    def _field_ahead(self, state: Tensor) -> tuple[Tensor, Tensor | None]:
        """The field, and the same for the next step, unless computing it has side effects."""
        reusable = not self._ahead_trial.needed
        with self._ahead_trial():
            field = self.stepper.field(state)
        return field, field if reusable else None

    def _broken(self, sums: Tensor, variables: Tensor) -> Tensor:
        broken = sums - sums != 0
        return broken if self._bounded else broken | ~(variables.abs().amax(-1) < DIVERGENCE_LIMIT)

    def _check_stopping(self, points: list[Point], first_cycle: int) -> tuple[Tensor, Tensor]:
        """For each step and sample, whether it rests and whether it cycles."""
        plan, stepper, states = self.plan, self.stepper, [point.state for point in points]
        new, tol = _stacked(states[1:]), plan.tol
        if plan.integrates:
            if plan.rules.responses is None:
                with self._check_trial():
                    found = [stepper.is_fixed_point(p.state, p.check) for p in points[1:]]
                rests = torch.stack(found)
            else:
                rests = stepper.is_fixed_point(new, _stacked([point.check for point in points[1:]]))
            return rests, torch.zeros_like(rests)
        old = _stacked(states[:-1])
        moved = self._distance(new, old) if tol else None
        rests = (new == old).all(-1) if moved is None else moved <= tol
        checked_later = isinstance(plan.update_order, Simultaneous) and not plan.rules.random
        if not (checked_later or plan.no_change_is_fixed_point):
            rests = rests & torch.stack([self._is_fixed_point(*pair) for pair in pairwise(states)])
        if not plan.finds_cycles:
            return rests, torch.zeros_like(rests)
        older = _stacked([self._previous, *states[:-2]])
        if moved is None:
            cycles = (new == older).all(-1)
        else:
            cycles = (self._distance(new, older) <= tol) & (moved > math.sqrt(tol))
        if first_cycle > 0:
            cycles = torch.cat([torch.zeros_like(cycles[:1]), cycles[1:]])
        return rests, cycles

    def _is_fixed_point(self, before: Tensor, now: Tensor) -> Tensor:
        with self._check_trial():
            field = self.stepper.field_for_check(now.detach())
            return self.verdict(self.stepper.is_fixed_point(now, field), before, now, field)

    def _distance(self, new: Tensor, old: Tensor) -> Tensor:
        """The largest relative change."""
        change = (new - old).abs_()
        return (change if self._unit else change / old.abs().clamp(min=1)).amax(-1)

    def _keep(self, points: list[Point], taken: Tensor) -> None:
        last, states = points[-1], [point.state for point in points]
        if taken.is_cpu and has_values(taken) and bool((taken == len(points) - 1).all()):
            self.point, self._previous = last, states[-2]
            return
        state = variable = _pick(states, taken)
        if last.variable is not last.state:
            variable = _pick([point.variable for point in points], taken)
        if self.stepper.simultaneous:
            self._previous = _pick([self._previous, *states[:-1]], taken).detach()
        self.point = Point(state, variable, last.check, last.ahead)


def _stacked(tensors: list[Tensor]) -> Tensor:
    return (tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)).detach()


def _pick(options: list[Tensor], index: Tensor) -> Tensor:
    """Row b of `options[index[b]]`."""
    if len(options) == 2:
        return torch.where(index[:, None] > 0, options[1], options[0])
    return torch.stack(options).gather(0, index[None, :, None].expand(1, *options[0].shape))[0]
