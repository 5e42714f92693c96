"""Sweeps in torch operations alone: any device, any term, any neuron, and differentiable."""

import numpy as np
import torch
from torch import Tensor

from ..._support.precision import widest_float
from ..._support.tensors import to_device
from ...run import noise
from ...run.loop import Span
from ...run.plan import Plan
from ...run.stopping import RESTING, RUNNING, next_status
from ...run.system import system_for
from ..orders import SweepingEngine
from .base import PortableEngine
from .cursors import HiddenCursor, cursor_for

BLOCK = 64


class SweepEngine(PortableEngine, SweepingEngine):
    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        self.state, self.system = cue, system_for(plan)
        self.set_temperatures(plan.temperatures.samples)
        self.status = torch.zeros_like(cue[:, 0], dtype=torch.long)
        self.steps = torch.zeros_like(self.status)
        self._terms = plan.narrowed_terms(cue)
        wide = not (plan.neurons.smooth or all(term.narrow for term in self._terms))
        self._sum_type = widest_float(cue.device) if wide else cue.dtype
        self._cursors = [cursor_for(term, cue, self._sum_type) for term in self._terms]
        samples = noise.sample_keys(self.seed, len(cue)).astype(np.int64)
        self._samples = to_device(torch.from_numpy(samples), cue.device)
        groups = plan.rules.groups
        self._groups = [0] * self.size if groups is None else groups.tolist()

    def stride(self, unchecked: int) -> int:
        # A sweep already makes thousands of calls, so waiting for the device after each is cheap.
        return 1

    def verify(self) -> None:
        rests = (self.status == RUNNING) & self.system.is_fixed_point(self.state)
        self.status = torch.where(rests, RESTING, self.status)

    def advance(self, span: Span) -> None:
        plan, system, before, running = self.plan, self.system, self.state, self.status == RUNNING
        if span.drives is not None:
            system.drive = span.drives[0]
        self._temperature = self.temperature_in(span, 0)
        (self._key,), (orders,) = noise.step_keys(self.seed, span.first, 1), self.orders(span)
        held = ~running[:, None] if plan.clamp is None else ~running[:, None] | plan.clamp
        visit = self._in_one_order if len(orders) == 1 else self._in_own_orders
        finite = visit(orders.astype(np.int64), held.expand_as(before))
        rests = torch.zeros_like(running)
        if span.first_stop == 0:
            rests = ((self.state - before).abs() <= plan.tol * before.abs().clamp(min=1)).all(-1)
            rests = (
                rests
                if plan.no_change_is_fixed_point
                else rests & system.is_fixed_point(self.state)
            )
        self.status = self.status + running * next_status(~finite, rests, rests)
        self.steps = self.steps + running

    def _uniforms(self, start: int, count: int) -> Tensor | None:
        """The noise of consecutive visits, `(count, B)`."""
        if not self.plan.needs_noise(self._temperature):
            return None
        visits = torch.arange(start, start + count, device=self.state.device)
        return noise.uniform(self._samples, self._key, visits[:, None])

    def _in_one_order(self, orders: np.ndarray, held: Tensor) -> Tensor:
        dtype, device, neurons = self.state.dtype, self.state.device, orders[0].tolist()
        order = to_device(torch.as_tensor(orders[0], device="cpu"), device)
        rows, finite = list(self.state.T.unbind()), []
        for start in range(0, len(neurons), BLOCK):
            block = order[start : start + BLOCK]
            uniforms = self._uniforms(start, len(block))
            for cursor in self._cursors:
                cursor.open(block)
            fields, changes = [], []
            for position, neuron in enumerate(neurons[start : start + BLOCK]):
                field, old = self._field(position, neuron, dtype), rows[neuron]
                new = self._decide(
                    neuron, field, old, None if uniforms is None else uniforms[position]
                )
                rows[neuron] = new = torch.where(held[:, neuron], old, new)
                change = new.to(self._sum_type) - old
                for cursor in self._cursors:
                    cursor.move(position, neuron, new, change)
                fields.append(field)
                changes.append(change)
            finite.append(torch.stack(fields).isfinite().all(0))
            stacked = torch.stack(changes)
            for cursor in self._cursors:
                cursor.close(stacked)
        self.state = torch.stack(rows, 1)
        return torch.stack(finite).all(0)

    def _in_own_orders(self, orders: np.ndarray, held: Tensor) -> Tensor:
        """Samples that visit different neurons share no work, so each visit takes a whole field."""
        plan, system, finite = self.plan, self.system, torch.ones_like(held[:, 0])
        placed = to_device(torch.as_tensor(orders, device="cpu"), self.state.device)
        update = plan.neurons.update if plan.descent is None else plan.descent.update
        for visit, neurons in enumerate(placed.split(1, dim=1)):
            field, uniforms = system.field(self.state), self._uniforms(visit, 1)
            uniforms = None if uniforms is None else uniforms.T.expand_as(field)
            new = plan.decide(update, field, self.state, self._temperature, uniforms)
            new = torch.where(held, self.state, new).gather(1, neurons)
            self.state = self.state.scatter(1, neurons, new)
            finite = finite & field.gather(1, neurons)[:, 0].isfinite()
        return finite

    def _decide(self, neuron: int, field: Tensor, old: Tensor, uniforms: Tensor | None) -> Tensor:
        plan, group, descent = self.plan, self._groups[neuron], self.plan.descent
        temperature = self._temperature
        temperature = temperature.reshape(-1) if isinstance(temperature, Tensor) else temperature
        if descent is None:
            return plan.decide(plan.rules.updates[group], field, old, temperature, uniforms, group)
        inputs = [cursor.inputs for cursor in self._cursors if isinstance(cursor, HiddenCursor)]

        def visit(field: Tensor, state: Tensor, temperature: float, noise: Tensor | None) -> Tensor:
            own = field[:, None], state[:, None], temperature
            column = None if noise is None else noise[:, None]
            return descent.visit(slice(neuron, neuron + 1), group, inputs, *own, column)[:, 0]

        return plan.decide(visit, field, old, temperature, uniforms, group)

    def _field(self, position: int, neuron: int, dtype: torch.dtype) -> Tensor:
        pairs = zip(self._terms, self._cursors, strict=True)
        first, *others = (term.finish(at.read(position, neuron), dtype) for term, at in pairs)
        field, drive = sum(others, first), self.system.drive
        return field if drive is None else field + drive[:, neuron]
