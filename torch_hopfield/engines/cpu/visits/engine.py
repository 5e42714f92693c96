"""Prepares a batch for the general sweep kernel."""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._support.tensors import as_array
from ....run.loop import Span
from ....run.plan import Plan, per_structure
from ....run.temperatures import inverse_temperatures
from ....run.update_orders import Sweep
from ...table import packer
from ..support.arrays import aligned_zeros
from ..support.decisions import compiled_rule
from ..support.host import Steps
from ..support.pool import run_in_threads
from ..support.products import ROWS, fill_products
from ..support.sums import SumRequirements
from ..support.sweeping import HostSweepingEngine
from ..support.vectors import WIDTH
from . import kernel, tempering
from .packed_weights import Columns, FixedPointColumns, Pair
from .sites import SiteRule

TILE = 8
CACHED_BYTES = 20 << 10
LEAST_FOR_PRODUCTS = 16


@per_structure
def _blank_batch(plan: Plan, cue: np.ndarray) -> tuple[Any, kernel.Batch]:
    """The compiled rule, and a batch with the defaults for what a run may lack."""
    (samples, size), rules, order = cue.shape, plan.rules, plan.update_order
    # The caches of a tile's samples should stay in the processor's nearest one.
    cached = 4 * size * sum(term.kind == "dense" for term in plan.terms)
    shared = not isinstance(order, Sweep) or order.shared
    tile = min(TILE, max(2, CACHED_BYTES // max(1, cached))) if shared else 1
    tile, empty = min(tile, -(-samples // torch.get_num_threads())), np.empty((0, 0, 0), cue.dtype)
    batch = kernel.Batch(
        empty, empty, np.zeros((0, size), np.bool_), np.zeros(samples, np.uint32),
        plan.temperatures.sample_betas(samples), empty, empty, empty, tile, float(plan.tol),
        rules.random, plan.no_change_is_fixed_point,
    )  # fmt: skip
    return None if rules.has_sites else compiled_rule(rules, cue.dtype, size), batch


class VisitEngine(HostSweepingEngine):
    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        needs, rules, samples = SumRequirements(plan, self.cue), plan.rules, cue.shape[0]
        operators = [packer("visits", term)(term, needs) for term in plan.terms]
        self.operator = reduce(Pair, operators)
        self.rule, blank = _blank_batch(plan, self.cue)
        if self.rule is None:
            # A cache line between the samples keeps the threads apart.
            scratch = np.empty((samples, 2, self.sites.largest + 8))
            rule: Any = compiled_rule(rules, needs.dtype, self.size)
            self.rule = SiteRule(rule, self.sites.starts, scratch)
        self.batch = kernel.Batch(
            self.cue,
            self.values,
            blank.clamp if plan.clamp is None else as_array(plan.clamp),
            self.sample_keys() if plan.noisy else blank.keys,
            blank.sample_betas,
            self._status,
            self._steps,
            *blank[7:],
        )
        self.swaps_itself = bool(plan.swaps and not plan.swaps.energy and rules.levels == 2)
        self._fresh = samples < LEAST_FOR_PRODUCTS or not self._fill_caches(operators)

    def set_temperatures(self, temperatures: np.ndarray) -> None:
        self.batch.sample_betas[:] = inverse_temperatures(temperatures)

    def run(self, steps: Steps, span: Span) -> None:
        given: Any = self.operator, self.rule, self.batch, steps, self.orders(span)
        fresh, self._fresh, advance, parts = self._fresh, False, kernel.advance, self.cue.shape[0]
        if self.swaps_itself:
            ladder = self.plan.swaps.ladder
            given = *given, ladder._replace(energies=ladder.energies[span.first :])
            advance, parts = tempering.advance, len(ladder.replicas)

        def task(*control: Any) -> None:
            advance(*given, np.empty(TILE, np.uint32), fresh, *control)

        run_in_threads(task, parts, self.work * (steps.betas.size or 1))

    def _fill_caches(self, operators: list[Any]) -> bool:
        """Fill the caches by matrix products where that is faster, and say whether it was done."""
        terms: Any = self.plan.terms
        weights = [term.weight for term in terms if term.kind in ("dense", "hidden")]
        integers = any(type(o) is Columns and o.cache.dtype.kind == "i" for o in operators)
        if len(weights) < len(terms) or integers:
            return False
        for weight, operator in zip(map(as_array, weights), operators, strict=True):
            if type(operator) is FixedPointColumns:
                products = np.empty(self.cue.shape, self.cue.dtype)
                _multiply(weight, self.cue, products)
                np.multiply(
                    products,
                    operator.fixed_point_scale,
                    operator.cache[:, : self.size],
                    casting="unsafe",
                )
            else:
                _multiply(weight, self.cue, operator.cache)
        self.values[:] = self.cue
        return True


def _multiply(weight: np.ndarray, states: np.ndarray, products: np.ndarray) -> None:
    def task(*control: Any) -> None:
        heights = weight.shape[1], len(weight) + ROWS
        scratch = [aligned_zeros((height, WIDTH), products.dtype) for height in heights]
        fill_products(weight, states, products, *scratch, *control)

    run_in_threads(task, -(-len(states) // WIDTH), weight.size * len(states))
