"""Visiting orders for all back ends. Each depends on the seed, its step and its sample alone."""

from typing import NamedTuple

import numpy as np

from ..plan.run import Plan
from ..plan.schedules import Grouped, Sweep
from . import noise
from .compiler import cpu_kernels
from .loop import Engine

# All orders for one call of a kernel are drawn before it. The first call gets few visits, because
# recall usually ends within a few sweeps.
FIRST_VISITS = 1 << 14
MOST_VISITS = 1 << 18
MOST_SWEEPS = 1 << 12


class Sweeps(NamedTuple):
    """Consecutive sweeps: their temperatures and noise keys, `(S,)`, and their visiting orders.

    `orders` is `(S, B, visits)`, with a length of 1 where sweeps or samples share an order. A
    sample may stop after sweep `first_stop` of these or any later one.
    """

    orders: np.ndarray
    temperatures: np.ndarray
    keys: np.ndarray
    first_stop: int


NO_SWEEPS = Sweeps(np.zeros((1, 1, 0), np.uint32), np.zeros(0), np.zeros(0, np.int64), 0)


class SweepingEngine(Engine):
    """An engine that visits one neuron at a time. Groups become one order, group after group."""

    def __init__(self, plan: Plan, shape: tuple[int, ...], seed: int) -> None:
        self.plan, self.seed, (samples, self.size) = plan, seed, shape
        schedule, self.fixed_order, self.order_rows = plan.schedule, None, 1
        if isinstance(schedule, Grouped):
            self.fixed_order = np.argsort(schedule.colours, kind="stable").astype(np.uint32)
        elif isinstance(schedule, Sweep) and schedule.drawn:
            self.order_rows = 1 if schedule.shared else samples
            self._replaces = schedule.order == "poisson"
        elif isinstance(schedule, Sweep):
            listed = np.arange(self.size) if schedule.order == "sequential" else schedule.order
            self.fixed_order = np.array(listed, np.uint32)

    def stride(self, first: int) -> int:
        if self.fixed_order is not None:
            return MOST_SWEEPS
        visits = self.size * max(1, self.order_rows)
        most, cold = min(MOST_SWEEPS, max(1, MOST_VISITS // visits)), first - self.plan.first_stop
        return most if cold < 0 else min(most, cold + min(16, max(1, FIRST_VISITS // visits)))

    def advance(self, first: int, count: int) -> None:
        plan, steps = self.plan, np.arange(first, first + count)
        if self.fixed_order is None:
            orders = np.empty((count, self.order_rows, self.size), np.uint32)
            kernels = cpu_kernels()
            (kernels.fill_orders if kernels else fill_orders)(
                orders, self.seed, first, self._replaces
            )
        else:
            orders = self.fixed_order[None, None]
        keys = noise.step_keys(self.seed, steps) if plan.noisy else steps
        first_stop = min(count, max(0, plan.first_stop - first))
        self.sweep(Sweeps(orders, plan.heat.span(first, count), keys, first_stop))

    def verify(self) -> None:
        self.sweep(NO_SWEEPS)

    def sweep(self, sweeps: Sweeps) -> None:
        """Run `sweeps`; with none, look for fixed points instead."""
        raise NotImplementedError


def fill_orders(orders: np.ndarray, seed: int, first_step: int, with_replacement: bool) -> None:
    """The orders of `cpu.orders.fill_orders`, without a compiler."""
    steps, samples, size = orders.shape
    stream = noise.order_stream(
        np.array([seed], np.uint64),
        np.arange(first_step, first_step + steps, dtype=np.uint64)[:, None, None],
        np.arange(samples, dtype=np.uint64)[:, None],
    )
    places = np.arange(1, size + 1, dtype=np.uint64)
    picks = noise.pick(stream, places, size if with_replacement else places).astype(np.uint32)
    if with_replacement:
        orders[:] = picks
        return
    flat, rows = orders.reshape(-1, size), np.arange(steps * samples)
    for place, pick in enumerate(picks.reshape(-1, size).T):
        flat[:, place] = flat[rows, pick]
        flat[rows, pick] = place
