"""Visiting orders for all engines. Each depends on the seed, its step and its sample alone."""

import math
from importlib import import_module
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..run import noise
from ..run.loop import Engine, Span
from ..run.plan import Plan, per_structure
from ..run.sites import Sites
from ..run.update_orders import Grouped, Sweep
from .compiling import why_not_compiled

# All orders for one call of a kernel are drawn before it. The first call gets few visits, because
# recall usually ends within a few sweeps.
FIRST_VISITS = 1 << 14
MOST_VISITS = 1 << 18
MOST_STEPS = 1 << 12


class _Visits(NamedTuple):
    """How a sweep visits the `size` sites.

    Attributes:
        fixed_order: The order of all sweeps, or None if it is drawn.
        rows: How many orders are drawn for each sweep.
        replaces: Whether they are drawn with replacement.
        first_stride: The sweeps of the first span of a run that may stop.
        most_stride: The most sweeps of any span.
    """

    sites: Sites
    size: int
    fixed_order: np.ndarray | None
    rows: int
    replaces: bool
    first_stride: int
    most_stride: int


@per_structure
def _visits_of(plan: Plan, cue: Tensor) -> _Visits:
    order, sites = plan.update_order, plan.rules.sites(cue.shape[1])
    if isinstance(order, Sweep) and order.drawn:
        rows = 1 if order.shared else cue.shape[0]
        visits = len(sites) * max(1, rows)
        first, most = (
            min(16, FIRST_VISITS // visits or 1),
            min(MOST_STEPS, MOST_VISITS // visits or 1),
        )
        return _Visits(sites, len(sites), None, rows, order.order == "poisson", first, most)
    listed = order.order if isinstance(order, Sweep) and order.order != "sequential" else None
    fixed = (
        np.arange(len(sites), dtype=np.uint32) if listed is None else np.array(listed, np.uint32)
    )
    return _Visits(sites, len(sites), fixed, 1, False, MOST_STEPS, MOST_STEPS)


class SweepingEngine(Engine):
    """An engine that visits one site at a time. Groups become one order, group after group."""

    compiles_orders = False

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self.plan, self.seed, self.size = plan, plan.seed or 0, cue.shape[1]
        self._visits = visits = _visits_of(plan, cue)
        self.sites, self.fixed_order = visits.sites, visits.fixed_order
        if type(plan.update_order) is Grouped:
            colours = plan.update_order.colours[self.sites.starts[:-1]]
            self.fixed_order = np.argsort(colours, kind="stable").astype(np.uint32)

    def stride(self, unchecked: int) -> int:
        most = self._visits.most_stride
        return most if unchecked > 0 else min(most, self._visits.first_stride - unchecked)

    def orders(self, span: Span) -> np.ndarray:
        """`(sweeps, samples, visits)`, of length 1 where sweeps or samples share an order."""
        if self.fixed_order is not None:
            return self.fixed_order[None, None]
        visits = self._visits
        orders = np.empty((len(span.temperatures) or 1, visits.rows, visits.size), np.uint32)
        self.fill_orders(orders, self.seed, span.first, visits.replaces)
        return orders

    def fill_orders(self, orders: np.ndarray, seed: int, first: int, replaces: bool) -> None:
        seconds = math.inf if self.compiles_orders else 2e-8 * orders.size + 3e-6 * orders.shape[2]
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
