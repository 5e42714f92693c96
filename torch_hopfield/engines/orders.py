"""Visiting orders for all engines. Each depends on the seed, its step and its sample alone."""

from importlib import import_module

import numpy as np
from torch import Tensor

from ..run import noise
from ..run.loop import Engine, Span
from ..run.plan import Plan
from ..run.update_orders import Grouped, Sweep
from .compiling import why_not_compiled

# All orders for one call of a kernel are drawn before it. The first call gets few visits, because
# recall usually ends within a few sweeps.
FIRST_VISITS = 1 << 14
MOST_VISITS = 1 << 18
MOST_STEPS = 1 << 12


class SweepingEngine(Engine):
    """An engine that visits one site at a time. Groups become one order, group after group."""

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self.plan, self.seed, (samples, self.size) = plan, plan.seed or 0, cue.shape
        update_order, self.fixed_order, self.order_rows = plan.update_order, None, 1
        self.sites = plan.rules.sites(self.size)
        if isinstance(update_order, Grouped):
            colours = update_order.colours[self.sites.starts[:-1]]
            self.fixed_order = np.argsort(colours, kind="stable").astype(np.uint32)
        elif isinstance(update_order, Sweep) and update_order.drawn:
            self.order_rows = 1 if update_order.shared else samples
            self._replaces = update_order.order == "poisson"
        elif isinstance(update_order, Sweep):
            every = np.arange(len(self.sites))
            listed = every if update_order.order == "sequential" else update_order.order
            self.fixed_order = np.array(listed, np.uint32)

    def stride(self, unchecked: int) -> int:
        if self.fixed_order is not None:
            return MOST_STEPS
        visits = len(self.sites) * max(1, self.order_rows)
        most = min(MOST_STEPS, max(1, MOST_VISITS // visits))
        return (
            most if unchecked > 0 else min(most, min(16, FIRST_VISITS // visits or 1) - unchecked)
        )

    def orders(self, span: Span) -> np.ndarray:
        """`(sweeps, samples, visits)`, of length 1 where sweeps or samples share an order."""
        if self.fixed_order is not None:
            return self.fixed_order[None, None]
        orders = np.empty(
            (len(span.temperatures) or 1, self.order_rows, len(self.sites)), np.uint32
        )
        self.fill_orders(orders, self.seed, span.first, self._replaces)
        return orders

    @staticmethod
    def fill_orders(orders: np.ndarray, seed: int, first: int, replaces: bool) -> None:
        seconds = 2e-8 * orders.size + 3e-6 * orders.shape[2]
        if not why_not_compiled("orders", seconds):
            kernels = import_module(f"{__package__}.cpu.support.graphs")
            return kernels.fill_orders(orders, seed, first, replaces)
        return _fill_orders(orders, seed, first, replaces)


def _fill_orders(orders: np.ndarray, seed: int, first_step: int, with_replacement: bool) -> None:
    """The orders of `graphs.fill_orders`, without a compiler."""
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
