"""The one loop of a run. It owns time: it hands steps to an engine, shows them, and stops."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.tracing import has_values
from ..errors import diverged
from .carry import Carry
from .schedules import Simultaneous
from .stopping import FAILED, RUNNING
from .system import System
from .terms import total_field

Callback = Callable[[Tensor], None]

# The inputs of one span are added to the drive, and rearranged, in a copy of at most this size.
MOST_INPUTS = 1 << 21


class Outcome(NamedTuple):
    """`cause` is the state whose field decided the last update."""

    state: Tensor
    period: Tensor
    steps: Tensor
    cause: Tensor


class Span(NamedTuple):
    """Consecutive steps.

    Attributes:
        first: The number of the first step, counted on through a carry. The noise depends on it.
        temperatures: One for each step. They are 1 where the samples have their own.
        drives: One for each step, `(B, N)` or `(1, N)`; or None if the system's own holds for all.
        first_stop: A sample may stop after this one of these steps, or after any later one.
        first_cycle: The same for a sample that has returned to where it was two steps ago.
    """

    first: int
    temperatures: Sequence[float]
    drives: Tensor | Sequence[Tensor] | None
    first_stop: int
    first_cycle: int


class Engine:
    """One batch on one back end. `state` is `(B, N)`; `status` and `steps` are `(B,)`."""

    state: Tensor
    status: Tensor
    steps: Tensor
    swaps_itself = False

    @property
    def cause(self) -> Tensor:
        return self.state

    def stride(self, unchecked: int) -> int:
        """The best length of the next span. In its first `unchecked` steps no sample can stop.

        Once samples can, that number goes on falling below zero.
        """
        raise NotImplementedError

    def advance(self, span: Span) -> None:
        """Take these steps with every sample that still runs."""
        raise NotImplementedError

    def verify(self) -> None:
        """Mark as resting just those samples that the last drive leaves at a fixed point."""
        raise NotImplementedError

    def set_temperatures(self, temperatures: np.ndarray) -> None:
        """Give the samples other temperatures of their own, `(B,)`."""
        raise NotImplementedError

    def poll(self) -> tuple[bool, bool]:
        """Whether some sample still runs, and whether some has failed. It waits for the device."""
        if len(self.status) == 0:
            return False, False
        lowest, highest = torch.stack(self.status.aminmax()).tolist()
        return lowest == RUNNING, highest == FAILED

    def longest(self) -> int:
        """The most steps that a sample has taken."""
        return max(self.steps.tolist(), default=0)

    def snapshot(self) -> Tensor:
        """The state, in a tensor that later steps leave alone."""
        return self.state

    def carried(self) -> dict[str, Tensor]:
        """What a later run needs beside the state."""
        return {}


def avoids_sync(state: Tensor, stops_early: bool) -> bool:
    """A run of fixed length reads nothing back from an accelerator, so a CUDA graph can hold it."""
    return not (state.is_cpu or stops_early) or not has_values(state)


def run_engine(engine: Engine, system: System, cue: Tensor, callback: Callback | None) -> Outcome:
    """Run to the end. `callback` sees the state after each `system.every` steps."""
    total, first_stop, every = system.heat.steps, system.first_stop, system.every
    no_sync, clock = avoids_sync(cue, first_stop < total - 1), _Clock(system)
    step, running, failed = 0, True, False
    while running and step < total:
        count = min(engine.stride(first_stop - step), total - step, clock.longest)
        count = min(count, every - step % every) if callback else count
        engine.advance(clock.span(step, count))
        step += count
        if not no_sync and (step > first_stop or step == total or cue.is_cpu):
            running, broken = engine.poll()
            failed = failed or broken
            if broken:
                _report_divergence(engine, system, cue)
        # An engine may overshoot the step in which the last sample stopped.
        if callback and step % every == 0 and (running or every == 1 or engine.longest() == step):
            callback(engine.snapshot())
    # For graded neurons, one small simultaneous step does not prove that the next is small.
    unproven = isinstance(system.schedule, Simultaneous) and not system.rules.discrete
    if system.heat.first_zero < total and (running or unproven):
        engine.verify()
    state, status = engine.state, engine.status
    if no_sync or failed:
        # Multiplying by NaN also puts it in the gradient, where a gradient scaler looks for it.
        state = state * torch.where(status == FAILED, torch.nan, 1.0).to(state.dtype)[:, None]
        status = torch.where(status == FAILED, RUNNING, status)
    taken = total if running or no_sync else engine.longest()
    carried = engine.carried()
    # The user may change the result in place, and a later run has to notice.
    end = state.clone() if carried else state
    system.report.carry = Carry(end, carried, clock.start + taken, system.seed, None)
    return Outcome(state, status, engine.steps, engine.cause)


class _Clock:
    """Cuts a run into spans."""

    def __init__(self, system: System) -> None:
        self.heat, self.first_stop, self.drive = system.heat, system.first_stop, system.drive
        self.start, self.longest = system.step_number, system.heat.steps
        self.first_cycle = self.heat.first_zero + 1 if system.finds_cycles else self.heat.steps
        self.inputs: Tensor | Sequence[Tensor] | None = system.inputs
        if (inputs := system.inputs) is not None and system.differentiable:
            # The gradient of each slice would be as large as all the inputs.
            self.inputs = (inputs if self.drive is None else inputs + self.drive).unbind()
        elif inputs is not None:
            rows = max(inputs.shape[1], 1 if self.drive is None else len(self.drive))
            self.longest = max(1, MOST_INPUTS // max(1, rows * inputs.shape[2]))

    def span(self, step: int, count: int) -> Span:
        drives = None if self.inputs is None else self.inputs[step : step + count]
        if isinstance(drives, Tensor) and self.drive is not None:
            drives = drives + self.drive
        stop, cycle = (min(count, max(0, at - step)) for at in (self.first_stop, self.first_cycle))
        return Span(self.start + step, self.heat.span(step, count), drives, stop, cycle)


@torch.no_grad()
def _report_divergence(engine: Engine, system: System, cue: Tensor) -> None:
    """Raise, unless each failed sample was given a NaN or an infinity that may pass through."""
    if not system.lenient:
        raise diverged()
    # Zero times a number that is not finite is NaN, be that in the cue, the input or a weight.
    zeros = 0 * cue + total_field(system.terms, 0 * cue, system.drive, exact=False)
    if system.inputs is not None:
        zeros = zeros + 0 * system.inputs.amax(0) + 0 * system.inputs.amin(0)
    if (zeros.isfinite().all(-1) & (engine.status == FAILED)).any():
        raise diverged()
