"""Sweeps in torch operations alone: any device, any term, any neuron, and differentiable."""

import numpy as np
import torch
from torch import Tensor

from ..._support.precision import widest_float
from ...plan.run import Plan
from ...plan.stopping import RESTING, RUNNING, ending
from ...plan.terms import total_field
from .. import noise
from ..orders import SweepingEngine, Sweeps
from .cursors import HiddenCursor, cursor_for
from .whole import narrowed, stays

BLOCK = 64


class SweepEngine(SweepingEngine):
    def __init__(self, plan: Plan, state: Tensor, seed: int) -> None:
        super().__init__(plan, state.shape, seed)
        self.state = state
        self.status = torch.zeros_like(state[:, 0], dtype=torch.long)
        self.steps = torch.zeros_like(self.status)
        self._terms = narrowed(plan.terms, plan.rules, state)
        self._exact = plan.neurons is None or not plan.neurons.smooth
        wide = self._exact and not all(term.narrow for term in self._terms)
        self._sum_type = widest_float(state.device) if wide else state.dtype
        self._cursors = [cursor_for(term, state, self._sum_type) for term in self._terms]
        self._samples = noise.sample_keys(seed, torch.arange(state.shape[0], device=state.device))
        groups = plan.rules.groups
        self._groups = [0] * self.size if groups is None else groups.tolist()
        self._placed_groups = None if groups is None else groups.to(state.device, non_blocking=True)

    def snapshot(self) -> Tensor:
        return self.state

    def stride(self, first: int) -> int:
        # A sweep already makes thousands of calls, so waiting for the device after each is cheap.
        unjudged = self.plan.first_stop - first
        return min(super().stride(first), max(1, unjudged))

    def verify(self) -> None:
        self.status = torch.where((self.status == RUNNING) & self._at_rest(), RESTING, self.status)

    def sweep(self, sweeps: Sweeps) -> None:
        for index, temperature in enumerate(sweeps.temperatures.tolist()):
            orders = sweeps.orders[min(index, len(sweeps.orders) - 1)].astype(np.int64)
            before, running = self.state, self.status == RUNNING
            held = (
                ~running[:, None]
                if self.plan.clamp is None
                else ~running[:, None] | self.plan.clamp
            )
            visit = self._in_one_order if len(orders) == 1 else self._in_own_orders
            finite = visit(orders, held.expand_as(before), temperature, int(sweeps.keys[index]))
            rests = torch.zeros_like(running)
            if index >= sweeps.first_stop:
                margin = self.plan.tol * before.abs().clamp(min=1)
                rests = ((self.state - before).abs() <= margin).all(-1)
                rests = rests if self.plan.quiet_step_proves else rests & self._at_rest()
            self.status = self.status + running * ending(~finite, rests, rests)
            self.steps = self.steps + running

    def _coins(self, temperature: float, key: int, start: int, count: int) -> Tensor | None:
        if temperature == 0 and not self.plan.rules.random:
            return None
        visits = torch.arange(start, start + count, device=self.state.device)
        return noise.uniform(self._samples, key, visits)

    def _in_one_order(
        self, orders: np.ndarray, held: Tensor, temperature: float, key: int
    ) -> Tensor:
        dtype, device, neurons = self.state.dtype, self.state.device, orders[0].tolist()
        order = torch.as_tensor(orders[0], device="cpu").to(device, non_blocking=True)
        rows, finite = list(self.state.T.unbind()), []
        for start in range(0, len(neurons), BLOCK):
            block = order[start : start + BLOCK]
            coins = self._coins(temperature, key, start, len(block))
            for cursor in self._cursors:
                cursor.open(block)
            fields, changes = [], []
            for position, neuron in enumerate(neurons[start : start + BLOCK]):
                field, old = self._field(position, neuron, dtype), rows[neuron]
                new = self._decide(
                    neuron, field, old, temperature, None if coins is None else coins[position]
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

    def _in_own_orders(
        self, orders: np.ndarray, held: Tensor, temperature: float, key: int
    ) -> Tensor:
        """Samples that visit different neurons share no work, so each visit takes a whole field."""
        placed = torch.as_tensor(orders, device="cpu").to(self.state.device, non_blocking=True)
        finite = torch.ones_like(held[:, 0])
        for visit, neurons in enumerate(placed.split(1, dim=1)):
            whole = self._whole_field()
            field, old = (x.gather(1, neurons)[:, 0] for x in (whole, self.state))
            coins, new = self._coins(temperature, key, visit, 1), old
            if decider := self.plan.decider:
                spread = None if coins is None else coins.T.expand_as(whole)
                decided = decider.update(whole, self.state, temperature, spread)
                new = decided.gather(1, neurons)[:, 0]
            for group, update in enumerate(() if decider else self.plan.rules.updates):
                moved = update(field, old, temperature, None if coins is None else coins[0])
                groups = self._placed_groups
                new = (
                    moved
                    if groups is None
                    else torch.where(groups[neurons[:, 0]] == group, moved, new)
                )
            new = torch.where(held.gather(1, neurons), old[:, None], new[:, None])
            self.state, finite = self.state.scatter(1, neurons, new), finite & field.isfinite()
        return finite

    def _decide(
        self, neuron: int, field: Tensor, old: Tensor, temperature: float, coins: Tensor | None
    ) -> Tensor:
        group, decider = self._groups[neuron], self.plan.decider
        if decider is None:
            return self.plan.rules.updates[group](field, old, temperature, coins)
        inputs = [cursor.inputs for cursor in self._cursors if isinstance(cursor, HiddenCursor)]
        own = slice(neuron, neuron + 1), group, inputs, field[:, None], old[:, None], temperature
        return decider.visit(*own, None if coins is None else coins[:, None])[:, 0]

    def _field(self, position: int, neuron: int, dtype: torch.dtype) -> Tensor:
        field, *others = (
            term.finish(cursor.read(position, neuron), dtype)
            for term, cursor in zip(self._terms, self._cursors, strict=True)
        )
        for other in others:
            field = field + other
        return field if self.plan.drive is None else field + self.plan.drive[:, neuron]

    def _whole_field(self) -> Tensor:
        return total_field(self._terms, self.state, self.plan.drive, self._exact)

    @torch.no_grad()
    def _at_rest(self) -> Tensor:
        plan, groups, field = self.plan, self._placed_groups, self._whole_field()
        kept = torch.zeros_like(self.state, dtype=torch.bool)
        updates, groups = (
            (plan.rules.updates, groups) if plan.decider is None else ((plan.decider.aim,), None)
        )
        for group, update in enumerate(updates):
            verdict = stays(update, field, self.state, plan.tol, plan.rules.random)
            kept = verdict if groups is None else kept | (verdict & (groups == group))
        return (kept if plan.clamp is None else kept | plan.clamp).all(-1)
