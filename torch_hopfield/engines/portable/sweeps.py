"""Sweeps in torch operations alone: any device, any term, any neuron, and differentiable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.precision import widest_float
from ..._support.tensors import to_device
from ..._support.trials import RepeatedTrials
from ...run import noise
from ...run.loop import Span
from ...run.plan import Plan
from ...run.responses import Update
from ...run.stopping import RESTING, RUNNING, is_near, next_status
from ...run.terms import total_field
from ..orders import SweepingEngine
from .base import PortableEngine
from .cursors import HiddenCursor, cursor_for

BLOCK = 64


class SweepEngine(PortableEngine, SweepingEngine):
    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        self.state, self._drive = cue, plan.drive
        self._trial = RepeatedTrials(plan.user_modules())
        self.set_temperatures(plan.temperatures.samples)
        self.status = torch.zeros_like(cue[:, 0], dtype=torch.long)
        self.steps = torch.zeros_like(self.status)
        self._terms = plan.narrowed_terms(cue)
        wide = plan.sums_exactly(cue) and not all(term.narrow for term in self._terms)
        self._sum_type = widest_float(cue.device) if wide else cue.dtype
        self._cursors = [cursor_for(term, cue, self._sum_type) for term in self._terms]
        samples = noise.sample_keys(self.seed, len(cue)).astype(np.int64)
        self._samples = to_device(torch.from_numpy(samples), cue.device)
        groups, self._has_sites = plan.rules.groups, plan.rules.has_sites
        self._groups = [0] * self.size if groups is None else groups.tolist()

    def stride(self, unchecked: int) -> int:
        # A sweep already makes thousands of calls, so waiting for the device after each is cheap.
        return 1

    def verify(self) -> None:
        rests = (self.status == RUNNING) & self._is_fixed_point()
        self.status = torch.where(rests, RESTING, self.status)

    def advance(self, span: Span) -> None:
        plan, before, running = self.plan, self.state, self.status == RUNNING
        if span.drives is not None:
            self._drive = span.drives[0]
        self._temperature = self.temperature_in(span, 0)
        (self._key,), (orders,) = noise.step_keys(self.seed, span.first, 1), self.orders(span)
        held = ~running[:, None] if plan.clamp is None else ~running[:, None] | plan.clamp
        visit = self._in_one_order if len(orders) == 1 else self._in_own_orders
        finite = visit(orders.astype(np.int64), held.expand_as(before))
        rests = torch.zeros_like(running)
        if span.first_stop == 0:
            rests = is_near(self.state, before, plan.tol).all(-1)
            if not plan.no_change_is_fixed_point:
                rests = rests & self._is_fixed_point()
        self.status = self.status + running * next_status(~finite, rests, rests)
        self.steps = self.steps + running

    def _whole_field(self) -> Tensor:
        return total_field(self._terms, self.state, self._drive, self.plan.sums_exactly(self.state))

    @torch.no_grad()
    def _is_fixed_point(self) -> Tensor:
        with self._trial():
            return self.plan.is_fixed_point(self.state, self._whole_field())

    def _uniforms(self, start: int, count: int) -> Tensor | None:
        """The noise of consecutive visits, `(count, B)`."""
        if not self.plan.needs_noise(self._temperature):
            return None
        visits = torch.arange(start, start + count, device=self.state.device)
        return noise.uniform(self._samples, self._key, visits[:, None])

    def _in_one_order(self, orders: np.ndarray, held: Tensor) -> Tensor:
        starts, sites = self.sites.starts.tolist(), orders[0].tolist()
        order = to_device(torch.from_numpy(self.sites.neurons_of(orders[0])), self.state.device)
        rows, finite, visited = list(self.state.T.unbind()), [], 0
        per_block = max(1, BLOCK // self.sites.largest)
        for start in range(0, len(sites), per_block):
            members = [range(starts[m], starts[m + 1]) for m in sites[start : start + per_block]]
            block = order[visited : visited + sum(map(len, members))]
            finite.append(self._visit_block(block, members, visited, rows, held))
            visited += len(block)
        self.state = torch.stack(rows, 1)
        return torch.stack(finite).all(0)

    def _visit_block(
        self, block: Tensor, sites: list[range], visited: int, rows: list[Tensor], held: Tensor
    ) -> Tensor:
        """Update `rows`, the activities by neuron. It says which samples had finite fields."""
        uniforms, changes = self._uniforms(visited, len(block)), []
        fields: list[Tensor] = []
        for cursor in self._cursors:
            cursor.open(block)
        for site in sites:
            places = range(len(fields), len(fields) + len(site))
            own = [self._field(*pair, self.state.dtype) for pair in zip(places, site, strict=True)]
            noises = None if uniforms is None else uniforms[places.start : places.stop]
            decided = self._decide(site.start, own, rows[site.start : site.stop], noises)
            for place, neuron, value in zip(places, site, decided, strict=True):
                old = rows[neuron]
                rows[neuron] = new = torch.where(held[:, neuron], old, value)
                changes.append(new.to(self._sum_type) - old)
                for cursor in self._cursors:
                    cursor.move(place, neuron, new, changes[-1])
            fields += own
        stacked = torch.stack(changes)
        for cursor in self._cursors:
            cursor.close(stacked)
        return torch.stack(fields).isfinite().all(0)

    def _in_own_orders(self, orders: np.ndarray, held: Tensor) -> Tensor:
        """Samples that visit different sites share no work, so each visit takes a whole field."""
        plan, sites, finite = self.plan, self.sites, torch.ones_like(held[:, 0])
        lengths = np.diff(sites.starts)[orders]
        tables = orders, lengths.cumsum(1) - lengths, sites.of_neurons, sites.first_neurons
        chosen, visited, site_of, first_of = (
            to_device(torch.from_numpy(table), held.device) for table in tables
        )
        within = torch.arange(self.size, device=held.device) - first_of
        offsets = torch.arange(sites.largest, device=held.device)
        update = plan.neurons.update if plan.descent is None else plan.descent.update
        for site, before in zip(chosen.split(1, 1), visited.split(1, 1), strict=True):
            field, uniforms, members = self._whole_field(), None, site_of == site
            if plan.needs_noise(self._temperature):
                uniforms = noise.uniform(self._samples[:, None], self._key, before + offsets)
                uniforms = uniforms[:, within]
            new = plan.decide(update, field, self.state, self._temperature, uniforms)
            self.state = torch.where(members & ~held, new, self.state)
            finite = finite & field.where(members, 0).isfinite().all(1)
        return finite

    def _decide(
        self, first: int, fields: list[Tensor], old: list[Tensor], uniforms: Tensor | None
    ) -> Sequence[Tensor]:
        """The new activities of the site that starts at neuron `first`, each `(B,)`."""
        plan, group, temperature = self.plan, self._groups[first], self._temperature
        if self._has_sites:
            given = torch.stack(fields, 1), torch.stack(old, 1), temperature
            noises = None if uniforms is None else uniforms.T
            return plan.decide(plan.rules.updates[group], *given, noises, group).unbind(1)
        temperature = temperature.reshape(-1) if isinstance(temperature, Tensor) else temperature
        update = plan.rules.updates[group] if plan.descent is None else self._descending(first)
        noises = None if uniforms is None else uniforms[0]
        return [plan.decide(update, fields[0], old[0], temperature, noises, group)]

    def _descending(self, neuron: int) -> Update:
        descent: Any = self.plan.descent
        inputs = [cursor.inputs for cursor in self._cursors if isinstance(cursor, HiddenCursor)]

        def visit(field: Tensor, state: Tensor, temperature: float, noise: Tensor | None) -> Tensor:
            own = field[:, None], state[:, None], temperature
            column, group = None if noise is None else noise[:, None], self._groups[neuron]
            return descent.visit(slice(neuron, neuron + 1), group, inputs, *own, column)[:, 0]

        return visit

    def _field(self, position: int, neuron: int, dtype: torch.dtype) -> Tensor:
        pairs = zip(self._terms, self._cursors, strict=True)
        first, *others = (term.finish(at.read(position, neuron), dtype) for term, at in pairs)
        field, drive = sum(others, first), self._drive
        return field if drive is None else field + drive[:, neuron]
