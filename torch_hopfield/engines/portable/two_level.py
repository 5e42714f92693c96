"""A fixed number of synchronous steps of two-level neurons, in few launches on an accelerator.

A neuron ends high if `W s` exceeds a bar, which is made of the drive and the noise. All bars are
computed before the first step, and all checks after the last.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._support.chunks import chunks
from ..._support.tensors import to_device
from ...run import noise
from ...run.loop import Span
from ...run.plan import Plan
from ...run.responses import Tie
from ...run.stopping import FAILED, next_status
from ...run.terms import total_field
from .linear_maps import MapSum, fastest_sum, prefers_matrix, tie_keeping_sum
from .whole_run import WholeRunEngine, at_steps

# From a state and a tensor for the result to `W s`.
Product = Callable[[Tensor, Tensor], Tensor]


class TwoLevelEngine(WholeRunEngine):
    """Samples that have ended move on unseen."""

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        self._cue, self._total = cue.detach(), plan.temperatures.steps

    def couplings_for(self, cue: Tensor) -> MapSum:
        return fastest_sum(self.plan.terms, cue, self.plan.temperatures.steps, 1.0)

    @property
    def previous(self) -> Tensor:
        ends = self.ends
        return self._states[-2] if ends is None else at_steps(self._states, (ends - 1).clamp(min=0))

    @torch.no_grad()
    def advance(self, span: Span) -> None:
        (product, dtype), cue, clamp = self._product(), self._cue, self.plan.clamp
        low, high = self.recurrence.response.levels
        # The levels are those of the cue's type, also where the sums are wider.
        levels = [cue.new_full((), level).to(dtype) for level in (high, low)]
        states = cue.new_empty(self._total + 1, *cue.shape, dtype=dtype)
        sums = cue.new_empty(self._total, *cue.shape)
        rows, bars = states.unbind(), self._bars()
        rows[0].copy_(cue)
        keeps_ties = self.recurrence.response.tie == Tie.KEEP and self.recurrence.cold
        lower = _just_below(bars).expand_as(sums) if keeps_ties else None
        above = cue >= (low + high) / 2 if keeps_ties else cue
        for step, (bar, into) in enumerate(zip(bars.expand_as(sums), sums, strict=True)):
            bar = bar if lower is None else torch.where(above, lower[step], bar)
            above = product(rows[step], into) > bar
            torch.where(above, *levels, out=rows[step + 1])
            if clamp is not None:
                torch.where(clamp, rows[0], rows[step + 1], out=rows[step + 1])
        self._states = states.to(cue.dtype)
        self._check(sums, product, dtype)

    def outputs(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.with_gradient(self._states, None)

    def _product(self) -> tuple[Product, torch.dtype]:
        """The product, and the type of the states that it takes."""
        plan, cue = self.plan, self._cue
        size = cue.shape[1]
        single = len(plan.terms) == 1 and plan.terms[0].kind == "dense"
        if not (single or prefers_matrix(plan.terms, cue, self._total)):
            terms, exact = plan.prepared_terms(cue), plan.sums_exactly(cue)
            return lambda state, out: out.copy_(total_field(terms, state, None, exact)), cue.dtype
        if not self.recurrence.cold:
            weight = self.recurrence.couplings.matrix().T
            return lambda state, out: torch.mm(state, weight, out=out), cue.dtype
        # One product gives the sums of all terms.
        parts, factors, dtype = tie_keeping_sum(plan, cue)
        matrices = [part.matrix().to(dtype) for part in parts]
        weight = (torch.cat(matrices) if len(parts) > 1 else matrices[0]).T
        if len(parts) == 1 and factors is None:
            if dtype == cue.dtype:
                return lambda state, out: torch.mm(state, weight, out=out), dtype
            return lambda state, out: out.copy_(torch.mm(state, weight)), dtype
        factors = weight.new_ones(len(parts), 2) if factors is None else factors
        divisors, scales = factors[:, :1], factors[:, 1:].to(cue.dtype)
        rounded = cue.new_empty(len(cue), len(parts), size)

        def product(state: Tensor, out: Tensor) -> Tensor:
            torch.div(torch.mm(state, weight).view_as(rounded), divisors, out=rounded)
            return torch.sum(rounded.mul_(scales), 1, out=out)

        return product, dtype

    def _bars(self) -> Tensor:
        """What `W s` must exceed. It broadcasts to `(steps, B, N)`."""
        response, drive = self.recurrence.response, self.sources[0]
        bars = self._cue.new_zeros(()) if drive is None else -drive
        if self.plan.noisy:
            uniforms, (low, high) = self._uniforms(), response.levels
        if response.tie in (Tie.HIGH, Tie.RANDOM):
            lower = _just_below(bars)
            bars = lower if response.tie == Tie.HIGH else lower.where(uniforms < 0.5, bars)
        if self.temperatures is None:
            return bars
        return bars.addcmul(uniforms.logit_(), self.temperatures, value=1 / (high - low))

    def _uniforms(self) -> Tensor:
        """The noise of all steps: that of the other engines, if the run has a seed."""
        plan, (samples, size) = self.plan, self._cue.shape
        uniforms = self._cue.new_empty(self._total, samples, size)
        if plan.seed is None:
            # At zero temperature, the logit of 0 would give NaN.
            return noise.draw(torch.rand, uniforms, plan.generator).clamp_(min=2**-24)
        keys = noise.step_keys(plan.seed, plan.first_step, self._total).T.flatten()
        numbers = np.concatenate([keys, noise.sample_keys(plan.seed, samples), np.arange(size)])
        placed = to_device(torch.from_numpy(numbers.astype(np.int64)), uniforms.device)
        steps, rows, visits = placed.split([len(keys), samples, size])
        for part in chunks(self._total, samples * size):
            uniforms[part] = noise.uniform(rows[:, None], steps.view(2, -1, 1, 1)[:, part], visits)
        return uniforms

    def _check(self, sums: Tensor, product: Product, dtype: torch.dtype) -> None:
        plan, states, drive, ends = self.plan, self._states, self.sources[0], self.ends
        health = (sums if drive is None else sums.add_(drive)).sum((0, 2))
        broken = rests = cycles = health - health != 0
        if plan.temperatures.first_zero < self._total and not plan.states_only:
            state = states[-1] if ends is None else at_steps(states, ends)
            field = product(state.to(dtype), sums[0])
            if drive is not None:
                field = field + (drive if drive.ndim == 2 else drive[-1])
            rests = cycles = plan.is_fixed_point(state, field)
            if ends is not None and plan.temperatures.first_zero > 0:
                rests = cycles = rests & (ends == self._total)
            if plan.finds_cycles and plan.temperatures.first_zero + 1 < self._total:
                cycles = (state == states[-3]).all(-1)
        self.status = next_status(broken, rests, cycles) if rests is not broken else FAILED * broken
        self.steps = torch.full_like(self.status, self._total)


def _just_below(bars: Tensor) -> Tensor:
    """Bars that a tie exceeds too. Some devices flush denormal numbers."""
    return bars.nextafter(bars.new_full((), -torch.inf)) - torch.finfo(bars.dtype).tiny
