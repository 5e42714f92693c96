"""Training runs of graded neurons on one weight matrix, with the backward pass written out.

Autograd sees the whole run as one node. The gradient of the weights is then one product over all
steps, and a run that stops early looks at its samples only once in several steps.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import to_device
from ...run.loop import Engine, Span
from ...run.plan import Plan
from ...run.responses import activate
from ...run.stopping import CYCLING, DIVERGENCE_LIMIT, FAILED, RESTING, RUNNING, next_status
from ...run.terms import total_field
from ...run.update_orders import Integrator
from .backprop import Recurrence, ThroughTime

# The steps before the first look for converged samples, and the most between two looks.
FIRST_WINDOW, MAX_WINDOW = 8, 32


class _Steps(list[Tensor]):
    """A tensor for each step. The first `count` are rows of one buffer, and need no stacking."""

    def __init__(self, like: Tensor, count: int) -> None:
        self._buffer = like.new_empty(count, *like.shape)
        self._rows = self._buffer.unbind()

    def next_row(self) -> Any:
        """Where to write the next step, or None."""
        return self._rows[len(self)] if len(self) < len(self._rows) else None

    def stacked(self, start: int, stop: int) -> Tensor:
        return (
            self._buffer[start:stop] if stop <= len(self._rows) else torch.stack(self[start:stop])
        )


class RecurrenceEngine(Engine):
    """Samples that have stopped move on unseen, and are read at the step in which they stopped.

    Fields and potentials are kept multiplied by the gain. `_targets[t]` is where the state, or in
    potential form the potential, is heading at step t. It is computed one step ahead, since it
    shows whether state t is at rest.
    """

    takes_whole_run = True

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        (response,), update_order = plan.rules.responses or (), plan.update_order
        self.plan, self._gain, weight, drive = plan, response.gain, _matrix(plan, cue), plan.drive
        if plan.inputs is not None:
            drive = plan.inputs if drive is None else plan.inputs + drive
        scale = plan.tau
        if isinstance(self._gain, Tensor):
            weight, drive = weight * self._gain, None if drive is None else drive * self._gain
        else:
            scale *= self._gain
        form, rate = "synchronous", 1.0
        if isinstance(update_order, Integrator):
            form, rate = update_order.form, update_order.dt / plan.tau
        self._recurrence = Recurrence(form, response.kind, scale, rate, plan.clamp)
        state, potential = cue, None
        if form == "potential":
            potential = plan.first_potential(cue)
            potential = potential if response.has_unit_gain else potential * self._gain
            state = self._recurrence.hold(activate(response.kind, potential), cue)
        self._sources = weight, drive, state, potential
        self._transposed = weight.detach().T
        self._drives: Any = [None if drive is None else drive.detach()]
        if plan.inputs is not None:
            self._drives = self._drives[0].unbind()
        self._stops_early = plan.first_stop < plan.temperatures.steps - 1
        self._done, window = 0, min(plan.temperatures.steps, FIRST_WINDOW) + 1
        expected = window if self._stops_early else plan.temperatures.steps
        self._states, self._targets = (
            _Steps(cue, expected + 1),
            _Steps(cue, expected * (form == "rate")),
        )
        self._states.append(self._states.next_row().copy_(state.detach()))
        self._potentials = [] if potential is None else [potential.detach()]
        self._host_status, self._host_steps = np.zeros((2, len(cue)), np.int64)
        # For each sample the step at which it is read, or None if that is the last for all.
        self._ends: Tensor | None = plan.lengths
        self._attached: tuple[Tensor, Tensor, Tensor] | None = None

    def stride(self, unchecked: int) -> int:
        if not self._stops_early:
            return self.plan.temperatures.steps
        return (
            min(MAX_WINDOW, max(FIRST_WINDOW // 2, self._done // 2)) if self._done else FIRST_WINDOW
        )

    def advance(self, span: Span) -> None:
        first, self._done = self._done, self._done + len(span.temperatures)
        with torch.no_grad():
            while len(self._targets) < self._done + self._stops_early:
                self._step()
        if self._stops_early:
            self._check_window(first, self._done)
        else:
            self._check_end()

    def poll(self) -> tuple[bool, bool]:
        if not self._stops_early:
            return super().poll()
        return RUNNING in self._host_status, FAILED in self._host_status

    def longest(self) -> int:
        return int(self._host_steps.max()) if self._stops_early else self._done

    def verify(self) -> None:
        """Each look has verified its samples already."""

    @property
    def state(self) -> Tensor:  # type: ignore[override]
        return self._attach()[1]

    def trajectory(self) -> Tensor:
        states = self._attach()[0]
        if self._ends is None:
            return states
        times = torch.arange(len(states), device=states.device)[:, None].minimum(self._ends)
        return states.gather(0, times[..., None].expand_as(states))

    def carried(self) -> dict[str, Tensor]:
        if not self._potentials:
            return {}
        potential = self._attach()[2]
        unit = not isinstance(self._gain, Tensor) and self._gain == 1
        return {"potential": potential if unit else potential / self._gain}

    def _field(self, state: Tensor, step: int) -> Tensor:
        drive, scale = self._drives[min(step, len(self._drives) - 1)], self._recurrence.scale
        if drive is None:
            return torch.addmm(state, state, self._transposed, beta=0, alpha=scale)
        return torch.addmm(drive, state, self._transposed, beta=scale, alpha=scale)

    def _step(self) -> None:
        recurrence, state = self._recurrence, self._states[-1]
        field = self._field(state, len(self._targets))
        if not self._targets:
            self._first_field = field
        row = self._states.next_row()
        if recurrence.form == "potential":
            old, target = self._potentials[-1], field
            self._potentials.append(recurrence.hold(old.lerp(field, recurrence.rate), old))
            new = activate(recurrence.kind, self._potentials[-1], row)
        elif recurrence.form == "rate":
            target = activate(recurrence.kind, field, self._targets.next_row())
            new = torch.lerp(state, target, recurrence.rate, out=row)
        else:
            new = target = activate(recurrence.kind, field, row)
        if recurrence.clamp is not None:
            torch.where(recurrence.clamp, state, new, out=new)
        self._last_field = field
        self._states.append(new)
        # The potential form needs its targets only to look for converged samples.
        self._targets.append(target if self._stops_early or not self._potentials else new)

    def _distance(self, new: Tensor, old: Tensor) -> Tensor:
        """The largest relative change of a free neuron."""
        change = (new - old).abs_()
        if self._recurrence.is_unbounded:
            change /= old.abs().clamp_(min=1)
        return (change if self.plan.clamp is None else change * ~self.plan.clamp).amax(-1)

    def _size(self, field: Tensor, variable: Tensor) -> Tensor:
        """For each sample a number that is NaN, or past the divergence limit, if it failed."""
        size = field.sum(-1).mul_(0)
        if self._recurrence.is_unbounded or self._recurrence.form != "synchronous":
            size += variable.abs().amax(-1)
        return size

    @torch.no_grad()
    def _check_window(self, first: int, stop: int) -> None:
        """Find on the host which samples stop in these steps. It waits for the device once."""
        recurrence, tol, count = self._recurrence, self.plan.tol, stop - first
        variable = (self._potentials or self._states)[stop]
        # Infinity in the cue, the input or a weight shows in the first field.
        field = self._last_field if first else self._first_field
        size = self._size(field, variable)
        if recurrence.form == "synchronous":
            states = self._states.stacked(max(0, first - 1), stop + 2)
            now = states[first > 0 :]
            rows = [self._distance(now[1:], now[:-1]), self._distance(states[2:-1], states[:-3])]
        else:
            targets = self._targets.stacked(first + 1, stop + 1)
            targets = activate(recurrence.kind, targets) if self._potentials else targets
            rows = [self._distance(targets, self._states.stacked(first + 1, stop + 1))]
        found = torch.cat([*rows, size[None]]).cpu().numpy()
        rests, cycles = found[:count] <= tol, np.zeros((count, found.shape[1]), bool)
        verified = rests
        if recurrence.form == "synchronous":
            # One small step does not prove that the next is small.
            verified, returns = found[1 : count + 1] <= tol, found[count + 1 : -1] <= tol
            cycles[count - len(returns) :] = returns
            cycles &= found[:count] > math.sqrt(tol)
        self._settle(
            first, next_status(0, rests, cycles), verified, ~(found[-1] < DIVERGENCE_LIMIT)
        )

    def _settle(
        self, first: int, statuses: np.ndarray, verified: np.ndarray, broken: np.ndarray
    ) -> None:
        """Note each running sample's first stop among `statuses`, `(steps, B)`."""
        running, stops = self._host_status == RUNNING, statuses.any(0)
        last, samples = (
            np.where(stops, (statuses > 0).argmax(0), len(statuses) - 1),
            np.arange(len(broken)),
        )
        # A sample that settles on an infinite field has failed too.
        failed = broken & (~stops | (not self._recurrence.is_unbounded))
        status = np.where(failed, FAILED, statuses[last, samples])
        period = np.where(verified[last, samples], RESTING, (status == CYCLING) * CYCLING)
        if first == 0:
            self._periods = np.zeros_like(period)
        self._periods[running] = np.where(failed, FAILED, period)[running]
        self._host_status[running], self._host_steps[running] = (
            status[running],
            first + 1 + last[running],
        )
        ended = RUNNING not in self._host_status or self._done == self.plan.temperatures.steps
        if ended or failed.any():
            both = torch.from_numpy(np.stack([self._periods, self._host_steps]))
            self.status, self.steps = to_device(both, self._transposed.device).unbind()
            self._ends = self.steps if self._host_steps.min() < self._host_steps.max() else None

    def _check_end(self) -> None:
        """Verify the last state of a run of fixed length, without a wait."""
        recurrence, tol, (states, state, variable) = self._recurrence, self.plan.tol, self._attach()
        with torch.no_grad():
            field = self._field(state, self._done)
            rests = self._distance(activate(recurrence.kind, field), state) <= tol
            size = self._size(field + self._first_field, variable if self._potentials else state)
            if self.plan.inputs is not None and not self._potentials:
                size += 0 * self.plan.inputs.sum((0, 2))
            found: list[Any] = [rests, size < DIVERGENCE_LIMIT]
            if self.plan.finds_cycles and self._done > 1:
                returned, moved = self._distance(state, states[-3:-1])
                found.append((returned <= tol) & (moved > math.sqrt(tol)))
            # On the CPU, NumPy takes a fraction of torch's time for so few numbers.
            rests, sound, *cycles = (each.numpy() if each.is_cpu else each for each in found)
            self.status = torch.as_tensor(
                next_status(~sound, rests, cycles[0] if cycles else rests), device=state.device
            )
            self.steps = torch.full_like(self.status, self._done)

    def _attach(self) -> tuple[Tensor, Tensor, Tensor]:
        """All states, the final one and the final potential, with their gradients."""
        if self._attached is None:
            count, ends = self.longest(), self._ends
            others = None
            if self._recurrence.form == "rate":
                others = self._targets.stacked(0, count)
            elif self._potentials:
                # Unless the samples end in different steps, only the last potential is read.
                others = torch.stack(self._potentials[count * (ends is None) : count + 1])
            steps = self._states.stacked(0, count + 1), others
            states, potentials, state, potential = ThroughTime.apply(
                self._recurrence, steps, ends is not None, *self._sources
            )
            if ends is not None:
                places = ends[None, :, None].expand(1, *states.shape[1:])
                state = states.gather(0, places).squeeze(0)
                potential = potentials.gather(0, places).squeeze(0) if self._potentials else state
            self._attached = states, state, potential
        return self._attached


def _matrix(plan: Plan, cue: Tensor) -> Tensor:
    first: Any = plan.terms[0]
    if len(plan.terms) == 1 and first.kind == "dense":
        return first.finish(first.weight, cue.dtype)
    identity = torch.eye(cue.shape[1], dtype=cue.dtype, device=cue.device)
    return total_field(plan.terms, identity, None, exact=False).T
