"""The one loop of a run. It owns time: it hands steps to an engine, shows them, and stops."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._support.tracing import has_values
from .._support.trials import trial
from ..errors import diverged
from .carry import Carry, Choice
from .plan import Callback, Plan, per_structure
from .stopping import FAILED, RESTING, RUNNING
from .terms import total_field
from .update_orders import Simultaneous

# The inputs of one span are added to the drive, and rearranged, in a copy of at most this size.
MOST_INPUTS = 1 << 21


class FlatResult(NamedTuple):
    """The result of a run on flat states. For a plan with `states_only`, the rest may be None.

    Attributes:
        previous: The state whose field decided the last update, if the plan `keeps_previous`.
        system: Under dynamics with their own `run`, the `System` as that has left it.
    """

    state: Tensor
    period: Any = None
    steps: Any = None
    previous: Any = None
    carry: Carry | None = None
    engine: Choice | None = None
    trajectory: Tensor | None = None
    system: Any = None


class Recorder:
    """A callback that keeps the states. An engine may give it many at once."""

    def __init__(self, cue: Tensor) -> None:
        self.parts = [cue[None]]

    def __call__(self, state: Tensor) -> None:
        self.parts.append(state[None])

    def trajectory(self) -> Tensor:
        return torch.cat(self.parts) if len(self.parts) > 1 else self.parts[0].clone()


def chained(first: Callback, second: Callback | None) -> Callback:
    """One callback that calls both."""
    return first if second is None else lambda state: (first(state), second(state))


class Span(NamedTuple):
    """Consecutive steps.

    Attributes:
        first: The number of the first step, counted on through a carry. The noise depends on it.
        temperatures: One for each step. They are 1 where the samples have their own.
        drives: One for each step, `(B, N)` or `(1, N)`; or None if the plan's own holds for all.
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
    # Whether it reads the inputs and the lengths from the plan, and gives its `trajectory`.
    takes_whole_run = False

    @property
    def previous(self) -> Tensor:
        return self.state

    def stride(self, unchecked: int) -> int:
        """The best length of the next span.

        `unchecked` is the number of steps left before a sample can stop. Later it is negative.
        """
        raise NotImplementedError

    def advance(self, span: Span) -> None:
        """Take these steps with every sample that still runs."""
        raise NotImplementedError

    def verify(self) -> None:
        """Mark as converged just those samples that the last drive leaves at a fixed point."""
        raise NotImplementedError

    def verdict(self, fixed: Tensor, before: Tensor, now: Tensor, field: Tensor) -> Tensor:
        """Who rests: those `fixed` at `g(field)`, and those that a user's step no longer moves."""
        return fixed

    def pause(self, ended: Tensor) -> None:
        """Leave the samples of this mask as they are from now on."""
        self.status.masked_fill_(ended & (self.status == RUNNING), RESTING)

    def trajectory(self) -> Tensor:
        """The first state, and those after each step."""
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
        """The tensors that a later run needs beside the state."""
        return {}


def avoids_sync(state: Tensor, stops_early: bool) -> bool:
    """A run of fixed length reads nothing back from an accelerator, so a CUDA graph can hold it."""
    return not (state.is_cpu or stops_early) or not has_values(state)


def run_engine(engine: Engine, plan: Plan, cue: Tensor, choice: Choice) -> FlatResult:
    """Run to the end."""
    timing, every, whole = _timing(plan, cue), plan.every, engine.takes_whole_run
    total, first_stop, _, no_sync, unproven = timing
    inputs, longest = (None, total) if whole or plan.inputs is None else _step_inputs(plan)
    recorder: Any = plan.callback if whole else None
    callback, lengths = (None, None) if whole else (plan.callback, plan.lengths)
    step, running, failed = 0, True, False
    while running and step < total:
        count = min(engine.stride(first_stop - step), total - step, longest)
        count = min(count, every - step % every) if callback else count
        if lengths is not None:
            count = 1
            engine.pause(lengths <= step)
        engine.advance(_span(plan, timing, inputs, step, count))
        step += count
        if not no_sync and (step > first_stop or step == total or cue.is_cpu):
            running, broken = engine.poll()
            # A run with inputs takes all its steps, even if no sample is left to take them.
            unfinished = plan.inputs is not None and (step < total or cue.shape[0] == 0)
            running, failed = running or unfinished or lengths is not None, failed or broken
            if broken:
                _report_divergence(engine, plan, cue)
        # An engine may overshoot the step in which the last sample stopped.
        if callback and step % every == 0 and (running or every == 1 or engine.longest() == step):
            callback(engine.snapshot())
    if plan.unchecked or (plan.states_only and not (no_sync or failed)):
        return FlatResult(engine.state, engine=choice)
    if plan.temperatures.first_zero < total and (running or unproven) and not plan.states_only:
        with trial(*plan.user_modules()):
            engine.verify()
    state, status = engine.state, engine.status
    if recorder is not None:
        states = engine.trajectory()
        if every == 1 and not plan.integrates:
            # The gradient of a slice would be one more tensor as large as all steps.
            recorder.parts = [states]
        else:
            recorder.parts.append(states[every::every])
    if plan.temperatures.unread and not (plan.states_only or plan.past):
        status = _status_if_cold(plan, state, status)
    if lengths is not None:
        status = _status_after_pause(plan, state, status, lengths < total)
    if no_sync or failed:
        # Multiplying by NaN also puts it in the gradient, where a gradient scaler looks for it.
        lost = status == FAILED
        state = state * torch.ones_like(state[:, :1]).masked_fill(lost[:, None], torch.nan)
        status = status.masked_fill(lost, RUNNING)
    taken = total if running or no_sync else engine.longest()
    carried = engine.carried()
    # The user may change the result in place, and a later run has to notice.
    end = state.clone() if carried else state
    carry = Carry(end, carried, plan.first_step + taken, plan.seed, None)
    steps = engine.steps if plan.lengths is None else plan.lengths.clone()
    previous = engine.previous if plan.keeps_previous else None
    return FlatResult(state, status, steps, previous, carry, choice)


@torch.no_grad()
def _status_after_pause(plan: Plan, state: Tensor, status: Tensor, paused: Tensor) -> Tensor:
    """Padding repeats a sample's last input, so the last drive shows whether it has converged."""
    converged = torch.zeros_like(paused)
    if plan.inputs is not None and not (plan.past or plan.carried or plan.temperatures.first_zero):
        converged = _rests_under_last_drive(plan, state)
    return torch.where(paused & (status != FAILED), converged * RESTING, status)


@torch.no_grad()
def _status_if_cold(plan: Plan, state: Tensor, status: Tensor) -> Tensor:
    """Temperatures that were never read may all be zero, and then samples can have converged."""
    heated = cast(Tensor, plan.temperatures.trained).any()
    return status.maximum(_rests_under_last_drive(plan, state) > heated)


def _rests_under_last_drive(plan: Plan, state: Tensor) -> Tensor:
    if plan.inputs is not None:
        last = plan.inputs[-1]
        plan = plan.replace(drive=last if plan.drive is None else last + plan.drive)
    with trial(*plan.user_modules()):
        return plan.is_fixed_point(state, plan.field(state))


class _Timing(NamedTuple):
    """`first_stop` and `first_cycle` are as in `Span`, for the whole run.

    Attributes:
        no_sync: Whether the run must read nothing back from the device.
        unproven: Whether a sample that has stopped must still be verified. For graded neurons, one
            small simultaneous step does not prove that the next is small.
    """

    total: int
    first_stop: int
    first_cycle: int
    no_sync: bool
    unproven: bool


@per_structure
def _timing(plan: Plan, cue: Tensor) -> _Timing:
    total, first_stop = plan.temperatures.steps, plan.first_stop
    first_cycle = plan.temperatures.first_zero + 1 if plan.finds_cycles else total
    unproven = isinstance(plan.update_order, Simultaneous) and not plan.rules.discrete
    return _Timing(
        total, first_stop, first_cycle, avoids_sync(cue, first_stop < total - 1), unproven
    )


def _step_inputs(plan: Plan) -> tuple[Any, int]:
    """The inputs to cut spans from, and the most steps in one span."""
    inputs, drive = cast(Tensor, plan.inputs), plan.drive
    if plan.differentiable:
        # The gradient of each slice would be as large as all the inputs.
        return (inputs if drive is None else inputs + drive).unbind(), plan.temperatures.steps
    rows = max(inputs.shape[1], 1 if drive is None else len(drive))
    return inputs, max(1, MOST_INPUTS // max(1, rows * inputs.shape[2]))


def _span(plan: Plan, timing: _Timing, inputs: Any, step: int, count: int) -> Span:
    drives = None if inputs is None else inputs[step : step + count]
    if plan.drive is not None and isinstance(drives, Tensor):
        drives = drives + plan.drive
    stop = 0 if timing.first_stop <= step else min(count, timing.first_stop - step)
    cycle = 0 if timing.first_cycle <= step else min(count, timing.first_cycle - step)
    return Span(plan.first_step + step, plan.temperatures.span(step, count), drives, stop, cycle)


@torch.no_grad()
def _report_divergence(engine: Engine, plan: Plan, cue: Tensor) -> None:
    """Raise, unless each failed sample was given a NaN or an infinity that may pass through."""
    if not plan.lenient:
        raise diverged()
    # Zero times a number that is not finite is NaN, be that in the cue, the input or a weight.
    with trial(*plan.user_modules()):
        zeros = 0 * cue + total_field(plan.terms, 0 * cue, plan.drive, exact=False)
    if plan.inputs is not None:
        zeros = zeros + 0 * plan.inputs.amax(0) + 0 * plan.inputs.amin(0)
    if (zeros.isfinite().all(-1) & (engine.status == FAILED)).any():
        raise diverged()
