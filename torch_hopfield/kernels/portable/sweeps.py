"""Sweeps in torch operations alone: any device, any term, any neuron, and differentiable."""

import torch
from torch import Tensor

from ..._support.precision import widest_float
from ..._support.tracing import has_values
from ...errors import diverged
from ...plan.job import Job, Sweeps
from ...plan.responses import Update
from ...plan.terms import total_field
from .. import noise
from .cursors import cursor_for

BLOCK = 64


def stays(update: Update, field: Tensor, state: Tensor, tol: float, random: bool = False) -> Tensor:
    """Whether each neuron keeps its activity at zero temperature, however a coin falls."""
    margin = tol * state.abs().clamp(min=1) if tol else 0.0
    kept = field.isfinite()
    for coin in (0.25, 0.75) if random else (0.25,):
        new = update(field, state, 0.0, field.new_full((), coin).expand_as(field))
        kept = kept & ((new - state).abs() <= margin)
    return kept


class PortableEngine:
    def __init__(self, job: Job, state: Tensor, seed: int) -> None:
        batch, size = state.shape
        self.job, self.state = job, state
        self.converged = state.new_zeros(batch, dtype=torch.bool)
        self.steps = state.new_zeros(batch, dtype=torch.long)
        self._overflowed = state.new_zeros((), dtype=torch.bool)
        self._cursors = [cursor_for(term, state) for term in job.terms]
        self._samples = noise.sample_keys(seed, torch.arange(batch, device=state.device))
        self._groups = [0] * size if job.rules.groups is None else job.rules.groups.tolist()

    def advance(self, sweeps: Sweeps) -> None:
        orders = torch.as_tensor(sweeps.orders.astype("int64"), device=self.state.device)
        for index, order in enumerate(orders):
            if index > sweeps.first_cold and index > 0 and self.finished():
                return
            before = self.state
            temperature, key = float(sweeps.temperatures[index]), int(sweeps.keys[index])
            self._sweep(order, sweeps.orders[index].tolist(), temperature, key)
            self.steps = self.steps + ~self.converged
            if index >= sweeps.first_cold:
                margin = self.job.tol * before.abs().clamp(min=1)
                quiet = ((self.state - before).abs() <= margin).all(-1)
                if not self.job.quiet_sweep_proves:
                    quiet = quiet & self._at_rest()
                self.converged = self.converged | quiet

    def verify(self) -> None:
        self.converged = self.converged | self._at_rest()

    def finished(self) -> bool:
        if not has_values(self.state):
            return False
        finished, overflowed = torch.stack([self.converged.all(), self._overflowed]).tolist()
        if overflowed:
            raise diverged()
        return finished

    def _sweep(self, order: Tensor, neurons: list[int], temperature: float, key: int) -> None:
        job, dtype, device = self.job, self.state.dtype, self.state.device
        rows, wide = list(self.state.T.unbind()), widest_float(device)
        held = self.converged[:, None] if job.clamp is None else self.converged[:, None] | job.clamp
        held = held.expand_as(self.state).T
        for start in range(0, len(neurons), BLOCK):
            block = order[start : start + BLOCK]
            coins = None
            if temperature > 0 or job.rules.random:
                visits = torch.arange(start, start + len(block), device=device)
                coins = noise.uniform(self._samples, key, visits)
            for cursor in self._cursors:
                cursor.open(block)
            fields, changes = [], []
            for position, neuron in enumerate(neurons[start : start + BLOCK]):
                field, old = self._field(position, neuron, dtype), rows[neuron]
                update = job.rules.updates[self._groups[neuron]]
                new = update(field, old, temperature, None if coins is None else coins[position])
                rows[neuron] = new = torch.where(held[neuron], old, new)
                change = new.to(wide) - old
                for cursor in self._cursors:
                    cursor.move(position, neuron, new, change)
                fields.append(field)
                changes.append(change)
            self._overflowed = self._overflowed | ~torch.stack(fields).isfinite().all()
            stacked = torch.stack(changes)
            for cursor in self._cursors:
                cursor.close(stacked)
        self.state = torch.stack(rows, 1)

    def _field(self, position: int, neuron: int, dtype: torch.dtype) -> Tensor:
        field, *others = (
            term.finish(cursor.read(position, neuron), dtype)
            for term, cursor in zip(self.job.terms, self._cursors, strict=True)
        )
        for other in others:
            field = field + other
        return field if self.job.drive is None else field + self.job.drive[:, neuron]

    @torch.no_grad()
    def _at_rest(self) -> Tensor:
        job, rules = self.job, self.job.rules
        field = total_field(job.terms, self.state, job.drive, exact=True)
        kept = torch.zeros_like(self.state, dtype=torch.bool)
        for group, update in enumerate(rules.updates):
            verdict = stays(update, field, self.state, job.tol, rules.random)
            kept = verdict if rules.groups is None else kept | (verdict & (rules.groups == group))
        return (kept if job.clamp is None else kept | job.clamp).all(-1)
