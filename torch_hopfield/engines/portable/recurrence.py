"""Graded neurons on linear couplings, with the backward pass written out.

Autograd sees the whole run as one node. The gradient of the weights is then one product over all
steps, and a run that stops early syncs with the host only once in several steps.
"""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import to_device
from ...run.activations import ACTIVATIONS
from ...run.loop import Span
from ...run.plan import Plan
from ...run.stopping import CYCLING, DIVERGENCE_LIMIT, FAILED, RESTING, RUNNING, next_status
from .linear_maps import CACHED_ENTRIES, MapSum, fastest_sum
from .whole_run import WholeRunEngine, at_steps

# The steps before the first check for converged samples, and the most between two checks.
FIRST_WINDOW, MAX_WINDOW = 8, 32
# A run that stops early is taken to last this long, in choosing the form of its couplings.
TYPICAL_STEPS = 20
_ALL_RUNNING = np.array([RUNNING])


class _Steps(list[Tensor]):
    """A tensor for each step. The first `count` are rows of one buffer, and need no stacking."""

    def __init__(self, like: Tensor, count: int) -> None:
        self._buffer = like.new_empty(count, *like.shape) if count else like
        self._free = list(self._buffer.unbind()[::-1]) if count else []
        self._count, self._like = count, like

    def new_row(self) -> Tensor:
        """Append an empty tensor, and return it."""
        self.append(self._free.pop() if self._free else torch.empty_like(self._like))
        return self[-1]

    def stacked(self, start: int, stop: int) -> Tensor:
        return self._buffer[start:stop] if stop <= self._count else torch.stack(self[start:stop])


class RecurrenceEngine(WholeRunEngine):
    """Samples that have stopped move on unseen, and are read at the step in which they stopped.

    `_targets[t]` is where the state, or in potential form the potential, is heading at step t. It
    is computed one step ahead, since it shows whether state t is at rest.
    """

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        (drive, state, potential), total = self.sources, plan.temperatures.steps
        self._activation, form = ACTIVATIONS[self.recurrence.response.kind], self.recurrence.form
        self._drives: Any = [drive] if drive is None or drive.ndim == 2 else drive.unbind()
        # In synchronous form the step ahead only verifies a stop, which the states do not show.
        self._ahead = self.stops_early and not (plan.states_only and form == "synchronous")
        kept = min(total, FIRST_WINDOW) + self._ahead if self.stops_early else total
        kept = kept if plan.differentiable or self.stops_early else 0
        self._states = _Steps(cue, kept and kept + 1)
        self._targets = _Steps(cue, kept * (form == "rate"))
        if kept:
            self._states.new_row().copy_(state.detach())
        else:
            self._states.append(state)
        self._potentials = [] if potential is None else [potential]
        self._done = 0
        self._host_status: Any = None
        self._found: Any = None

    def couplings_for(self, cue: Tensor) -> MapSum:
        steps = self.plan.temperatures.steps
        steps = min(steps, TYPICAL_STEPS) if self.stops_early else steps
        return fastest_sum(self.plan.terms, cue, steps, self.scale)

    def stride(self, unchecked: int) -> int:
        if not self.stops_early:
            return self.plan.temperatures.steps
        if self._done == 0:
            return FIRST_WINDOW
        return min(MAX_WINDOW, max(FIRST_WINDOW // 2, self._done // 2))

    def advance(self, span: Span) -> None:
        first, self._done = self._done, self._done + len(span.temperatures)
        with torch.no_grad() if torch.is_grad_enabled() else nullcontext():
            self._take_steps(self._done + self._ahead)
            return self._check_window(first) if self.stops_early else self._check_end()

    def poll(self) -> tuple[bool, bool]:
        if self._host_status is None:
            return super().poll()
        statuses = self._host_status.tolist()
        return RUNNING in statuses, FAILED in statuses

    def longest(self) -> int:
        return self._longest if self.stops_early else self._done

    def _take_steps(self, total: int) -> None:
        (form, _, rate, clamp, couplings, *_), activation = self.recurrence, self._activation
        drives = self._drives
        states, targets, last = self._states, self._targets, len(drives) - 1
        for step in range(len(states) - 1, total):
            state = states[-1]
            field = couplings.add(drives[step if step < last else last], state)
            if form == "synchronous":
                new = activation.into(field, states.new_row())
            elif form == "rate":
                target = activation.into(field, targets.new_row())
                new = torch.lerp(state, target, rate, out=states.new_row())
            else:
                old = self._potentials[-1]
                self._potentials.append(self.plan.hold(old.lerp(field, rate), old))
                new = activation.into(self._potentials[-1], states.new_row())
                if self.forgets:
                    self._potentials[-1] = activation.inverse(new)
                if self.stops_early:
                    targets.append(field)
            if clamp is not None:
                torch.where(clamp, state, new, out=new)
            if step == 0:
                self._first_field = field
            self._last_field = field

    def _distance(self, new: Tensor, old: Tensor) -> Tensor:
        """The largest relative change of a free neuron, for states or for stacks of them."""
        if new.ndim == 3 and new.is_cpu and len(new) > 1 and new.numel() > 2 * CACHED_ENTRIES:
            return torch.stack([self._distance(*pair) for pair in zip(new, old, strict=True)])
        change = (new - old).abs_()
        if self.unbounded:
            change /= old.abs().clamp_(min=1)
        return (change if self.plan.clamp is None else change * ~self.plan.clamp).amax(-1)

    def _health(self, field: Tensor, variable: Tensor) -> Tensor:
        """For each sample a number that is NaN, or past the divergence limit, if it failed."""
        health = field.sum(-1)
        if self.unbounded or self.recurrence.form != "synchronous":
            return variable.abs().amax(-1).add_(health, alpha=0)
        return health.sub_(health)

    def _check_window(self, first: int) -> None:
        """Find on the host which samples have stopped since step `first`. It syncs once."""
        recurrence, tol, stop = self.recurrence, self.plan.tol, self._done
        count, variable = stop - first, (self._potentials or self._states)[stop]
        # Infinity in the cue, the input or a weight shows in the first field.
        health = self._health(self._last_field if first else self._first_field, variable)
        if recurrence.form == "synchronous":
            states = self._states.stacked(max(0, first - 1), stop + 1 + self._ahead)
            rows = [self._distance(states[1:], states[:-1])]
            if self._may_cycle(rows[0]):
                taken = states[:-1] if self._ahead else states
                rows.append(self._distance(taken[2:], taken[:-2]))
        else:
            targets = self._targets.stacked(first + 1, stop + 1)
            targets = self._activation.function(targets) if self._potentials else targets
            rows = [self._distance(targets, self._states.stacked(first + 1, stop + 1))]
        found = torch.cat([*rows, health[None]]).cpu().numpy()
        if recurrence.form == "synchronous":
            found, moves = found[int(first > 0) :], count + self._ahead
            # One small step does not prove that the next is small.
            small, returns = found[:moves] <= tol, found[moves:-1] <= tol
            statuses, verified = small[:count] * RESTING, small[-count:]
            if len(returns):
                late = slice(count - len(returns), count)
                cycles = returns & (found[late] > math.sqrt(tol))
                statuses[late] = next_status(0, small[late], cycles)
        else:
            verified = found[:count] <= tol
            statuses = verified * RESTING
        self._settle(first, statuses, verified, ~(found[-1] < DIVERGENCE_LIMIT))

    def _may_cycle(self, moves: Tensor) -> bool:
        """False only if no sample has taken two large steps of equal length in a row."""
        if self.unbounded or not moves.is_cpu:
            return True
        lengths, tol = moves.numpy(), self.plan.tol
        equal = np.abs(lengths[1:] - lengths[:-1]) <= 2 * tol + 1e-6
        return bool((equal & (lengths[1:] > math.sqrt(tol))).any())

    def _settle(
        self, first: int, statuses: np.ndarray, verified: np.ndarray, broken: np.ndarray
    ) -> None:
        """Note each running sample's first stop among `statuses`, `(steps, B)`."""
        stops = statuses > RUNNING
        stops[-1] = True
        last = stops.argmax(0), np.arange(len(broken))
        status = statuses[last]
        # For each sample its status, its period and its steps.
        found = np.array([status, np.where(verified[last], RESTING, status & CYCLING), last[0]])
        found[2] += first + 1
        # A sample that settles on an infinite field has failed too.
        found[:2, broken & (status == RUNNING) if self.unbounded else broken] = FAILED
        if first > 0:
            found = np.where(self._host_status == RUNNING, found, self._found)
        self._found, self._host_status, steps = found, found[0], found[2].tolist()
        running, failed = self.poll()
        self._longest = max(steps)
        if failed or not running or self._done == self.plan.temperatures.steps:
            both = to_device(torch.from_numpy(found[1:]), self._first_field.device)
            self.status, self.steps = both.unbind()
            self.ends = self.steps if min(steps) < self._longest else None

    def _check_end(self) -> None:
        """Verify the last state of a run of fixed length, without a host sync."""
        form, couplings, plan = self.recurrence.form, self.recurrence.couplings, self.plan
        state, variable = self._states[-1], (self._potentials or self._states)[-1]
        if self.ends is not None:
            state = at_steps(self._states.stacked(0, self._done + 1), self.ends)
            variable = (
                at_steps(torch.stack(self._potentials), self.ends) if self._potentials else state
            )
        # An infinite cue, weight or input leaves no trace in a bounded state, but does in a field.
        field = self._first_field
        if plan.inputs is not None and self._done > 1 and not self._potentials:
            field = field + plan.inputs.sum(0)
        if self._done > 1 and self.ends is None:
            field = field + self._last_field
        found: Any = [self._health(field, variable)]
        if not plan.states_only:
            target = self._activation.function(couplings.add(self._drives[-1], state))
            found.append(self._distance(target, state))
            if plan.inputs is None and self._done > 1 and form == "synchronous":
                found += self._distance(state, self._states.stacked(self._done - 2, self._done))
        if not state.is_cpu:
            self.status = self._status_from(*found)
            self.steps = torch.full_like(self.status, self._done)
            return
        # For so few numbers, NumPy and Python take a fraction of torch's time.
        if plan.states_only and sum(found[0].tolist()) < DIVERGENCE_LIMIT:
            self._host_status = _ALL_RUNNING
            return
        self._host_status = self._status_from(*[each.numpy() for each in found])
        self.status = torch.from_numpy(self._host_status)
        self.steps = torch.full_like(self.status, self._done)

    def _status_from(self, health: Any, moves: Any = None, *cycle: Any) -> Any:
        broken, tol = ~(health < DIVERGENCE_LIMIT), self.plan.tol
        if moves is None:
            return FAILED * broken
        rests = moves <= tol
        cycles = (cycle[0] <= tol) & (cycle[1] > math.sqrt(tol)) if cycle else rests
        return next_status(broken | (moves != moves), rests, cycles)

    def outputs(self) -> tuple[Tensor, Tensor, Tensor]:
        count, ends = self.longest(), self.ends
        if not (self.plan.differentiable or self.plan.callback or ends is not None):
            state = self._states[count]
            return state, state, self._potentials[count] if self._potentials else state
        states, others = self._states.stacked(0, count + 1), None
        if self.recurrence.form == "rate":
            others = self._targets.stacked(0, count)
        elif self._potentials:
            # Unless the samples end in different steps, only the last potential is read.
            others = torch.stack(self._potentials[count * (ends is None) : count + 1]).detach()
        return self.with_gradient(states, others)
