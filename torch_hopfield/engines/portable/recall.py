"""Synchronous recall by two-level neurons on the CPU.

The host sees at no cost which samples have stopped, so later steps leave those out. A comparison
writes floats, since torch's CPU kernels for booleans and for `where` are several times slower.
"""

import numpy as np
import torch
from torch import Tensor

from ...run.loop import Engine, Span
from ...run.plan import Plan
from ...run.responses import Tie
from ...run.stopping import CYCLING, FAILED, RESTING, RUNNING, next_status
from ...run.terms import total_field


class RecallEngine(Engine):
    """`_now`, `_before`, `_drive` and `_clamp` hold just the `_rows` that still run."""

    _integer_spins = False

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self.plan, self._terms = plan, plan.prepared_terms(cue)
        (self._response,) = plan.rules.responses or ()
        self._low = cue.new_full((), self._response.levels[0])
        if len(self._terms) == 1 and plan.drive is None and self._response.thresholds == (0,):
            (term,) = self._terms
            term.divisor = 1.0  # only the sign counts
            spins = self._response.levels == (-1, 1) and self._response.tie == Tie.KEEP
            self._integer_spins = term.narrow and term.unscaled and spins and plan.clamp is None
        self._rows, self._status = np.arange(len(cue)), np.zeros(len(cue), np.int64)
        self._steps = np.zeros_like(self._status)
        self.status, self.steps = torch.from_numpy(self._status), torch.from_numpy(self._steps)
        self._now = self._before = cue.detach()
        self._drive, self._clamp = plan.drive, plan.clamp
        self._scratch = cue.new_empty(cue.shape)
        self._state: Tensor | None = None
        # The rows that have stopped: their numbers, and their last state or the one before it.
        self._finals: list[tuple[Tensor, Tensor]] = []
        self._before_cycles: list[tuple[Tensor, Tensor]] = []

    @property
    def state(self) -> Tensor:  # type: ignore[override]
        if self._state is None:
            self._state = self._gathered(self._scratch, [*self._finals, self._running(self._now)])
        return self._state

    @property
    def previous(self) -> Tensor:
        if not self._before_cycles and len(self._rows) == 0:
            return self.state
        parts = [*self._finals, *self._before_cycles, self._running(self._before)]
        return self._gathered(torch.empty_like(self._scratch), parts)

    def snapshot(self) -> Tensor:
        return self.state.clone()

    def stride(self, unchecked: int) -> int:
        return 1

    def poll(self) -> tuple[bool, bool]:
        return len(self._rows) > 0, FAILED in self._status

    @torch.no_grad()
    def advance(self, span: Span) -> None:
        older, old, self._state = self._before, self._now, None
        field = total_field(self._terms, old, self._drive, exact=True)
        if self._integer_spins and old is not older:
            # After the first step the state is ±1, and half of it breaks just the ties.
            broken, new = np.zeros(len(old), bool), field.add_(old, alpha=0.5).sign_()
        else:
            broken, new = ~np.isfinite(field.sum(-1).numpy()), self._update(field, old)
        new = new if self._clamp is None else torch.where(self._clamp, old, new)
        rests = self._equal(new, old)
        cycles = self._equal(new, older) if span.first_cycle == 0 else np.zeros_like(rests)
        status = next_status(broken, rests, cycles)
        self._steps[self._rows] += 1
        self._status[self._rows], self._now, self._before = status, new, old
        if status.any():
            self._set_aside(status)

    def verify(self) -> None:
        field = total_field(self._terms, self._now, self._drive, exact=True)
        rests = self.plan.replace(clamp=self._clamp).is_fixed_point(self._now, field).numpy()
        self._status[self._rows[rests]] = RESTING

    def _update(self, field: Tensor, state: Tensor) -> Tensor:
        (threshold,), (low, high) = self._response.thresholds, self._response.levels
        if self._response.tie == Tie.KEEP:
            upward = torch.ge(state, (low + high) / 2, out=self._scratch[: len(state)])
            above = field.sign_().add_(upward).gt_(0)
        else:
            above = field.gt_(threshold) if self._response.tie == Tie.LOW else field.ge_(threshold)
        if low % 1 or high % 1 or high - low > 1 << 20:  # arithmetic might round these
            return torch.where(above > 0, above.new_full((), high), above.new_full((), low))
        return torch.add(self._low, above, alpha=high - low, out=above)

    def _equal(self, first: Tensor, second: Tensor) -> np.ndarray:
        return torch.ne(first, second, out=self._scratch[: len(first)]).sum(-1).numpy() == 0

    def _running(self, state: Tensor) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(self._rows), state

    def _gathered(self, into: Tensor, parts: list[tuple[Tensor, Tensor]]) -> Tensor:
        for rows, states in parts:
            into.index_copy_(0, rows, states)
        return into

    def _set_aside(self, status: np.ndarray) -> None:
        for parts, states, chosen in (
            (self._finals, self._now, np.flatnonzero(status)),
            (self._before_cycles, self._before, np.flatnonzero(status == CYCLING)),
        ):
            if len(chosen):
                rows = torch.from_numpy(self._rows[chosen])
                parts.append((rows, states.index_select(0, torch.from_numpy(chosen))))
        kept = torch.from_numpy(np.flatnonzero(status == RUNNING))
        self._rows = self._rows[status == RUNNING]
        self._now, self._before = (x.index_select(0, kept) for x in (self._now, self._before))
        self._drive, self._clamp = (
            x if x is None or len(x) == 1 else x.index_select(0, kept)
            for x in (self._drive, self._clamp)
        )
