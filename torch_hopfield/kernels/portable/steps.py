"""Whole-state steps in torch operations.

On an accelerator, testing for convergence after each step would mean waiting for the device. So
several steps (a *window*) run untested, and are then judged together. A sample that stopped within
the window is put back to the state in which it stopped.
"""

import math

import torch
from torch import Tensor

from ..._support.tracing import has_values
from ...plan.responses import Kind
from ...plan.run import Plan
from ...plan.schedules import Custom
from ...plan.stopping import CYCLING, DIVERGENCE_LIMIT, FAILED, RESTING, RUNNING, ending
from ..loop import Engine
from .moves import Point, mover_for

WINDOW = 8
WINDOW_ENTRIES = 1 << 28


class StepEngine(Engine):
    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self.plan, self.mover = plan, mover_for(plan, cue)
        self.point, self._previous = self.mover.start(), cue
        self.status = torch.zeros_like(cue[:, 0], dtype=torch.long)
        self.steps = torch.zeros_like(self.status)
        known = None if isinstance(plan.schedule, Custom) else plan.rules.responses
        kinds = [response.kind for response in known or ()]
        # These activities stay within ±1, so the relative tolerance equals the absolute one.
        self._unit = len(kinds) > 0 and all(kind not in (Kind.LEVELS, Kind.RELU) for kind in kinds)
        self._bounded = len(kinds) > 0 and Kind.RELU not in kinds and not plan.integrates

    @property
    def state(self) -> Tensor:  # type: ignore[override]
        return self.point.state

    @property
    def cause(self) -> Tensor:
        return self._previous if self.mover.simultaneous else self.state

    def snapshot(self) -> Tensor:
        return self.state

    def stride(self, first: int) -> int:
        state, unjudged = self.state, self.plan.first_stop - first
        if not has_values(state):
            return min(WINDOW, unjudged) if unjudged > 0 else 1
        room = WINDOW_ENTRIES >> 10 * state.is_cpu
        window = max(1, min(WINDOW, room // max(1, state.numel())))
        return min(window, unjudged) if unjudged > 0 else 1 if state.is_cpu else window

    def advance(self, first: int, count: int) -> None:
        points = [self.point]
        for step in range(first, first + count):
            points.append(self.mover.step(points[-1], self.plan.heat.at(step)))
        with torch.no_grad():
            broken = self._broken(points[1:])
            if first < self.plan.first_stop:
                self.status = torch.where(broken.any(0), FAILED, self.status)
                self.steps, self.point, self._previous = (
                    self.steps + count,
                    points[-1],
                    points[-2].state,
                )
                return
            endings = ending(broken, *self._judge(points, first))
            # The steps of this window that each sample takes: up to its first ending, if it ran.
            alive = torch.cat([self.status[None], endings[:-1]]).cumsum(0) == RUNNING
            taken = alive.sum(0)
            self.status, self.steps = self.status + (endings * alive).sum(0), self.steps + taken
        self._keep(points, taken)

    def verify(self) -> None:
        rests = self.mover.at_rest(self.state, self.point.field if self.plan.integrates else None)
        if self.plan.integrates:
            # The field of a sample that stopped earlier is out of date, but it was verified then.
            rests = rests & (self.status == RUNNING) | (self.status == RESTING)
        otherwise = torch.where(self.status == CYCLING, CYCLING, RUNNING)
        verdict = torch.where(rests, RESTING, otherwise)
        self.status = torch.where(self.status == FAILED, FAILED, verdict)

    def _broken(self, points: list[Point]) -> Tensor:
        sums = _stacked([point.field for point in points]).sum(-1)
        broken = sums - sums != 0
        if self._bounded:
            return broken
        sizes = _stacked([point.variable for point in points]).abs().amax(-1)
        return broken | ~(sizes < DIVERGENCE_LIMIT)

    def _judge(self, points: list[Point], first: int) -> tuple[Tensor, Tensor]:
        """For each step and sample, whether it rests and whether it cycles."""
        plan, states = self.plan, [point.state for point in points]
        new = _stacked(states[1:])
        if plan.integrates:
            if plan.rules.responses is None:
                rests = torch.stack([self.mover.at_rest(p.state, p.field) for p in points[1:]])
            else:
                rests = self.mover.at_rest(new, _stacked([point.field for point in points[1:]]))
            return rests, torch.zeros_like(rests)
        old = _stacked(states[:-1])
        moved = self._distance(new, old) if plan.tol else None
        rests = (new == old).all(-1) if moved is None else moved <= plan.tol
        if not plan.finds_cycles:
            if not plan.quiet_step_proves:
                rests = rests & torch.stack([self.mover.at_rest(state) for state in states[1:]])
            return rests, torch.zeros_like(rests)
        older = _stacked([self._previous, *states[:-2]])
        if moved is None:
            cycles = (new == older).all(-1)
        else:
            cycles = (self._distance(new, older) <= plan.tol) & (moved > math.sqrt(plan.tol))
        if first == plan.heat.first_cold:
            cycles = torch.cat([torch.zeros_like(cycles[:1]), cycles[1:]])
        return rests, cycles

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
        if self.mover.simultaneous:
            self._previous = _pick([self._previous, *states[:-1]], taken).detach()
        self.point = Point(state, variable, last.field)


def _stacked(tensors: list[Tensor]) -> Tensor:
    return (tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)).detach()


def _pick(options: list[Tensor], index: Tensor) -> Tensor:
    """Row b of `options[index[b]]`."""
    if len(options) == 2:
        return torch.where(index[:, None] > 0, options[1], options[0])
    return torch.stack(options).gather(0, index[None, :, None].expand(1, *options[0].shape))[0]
