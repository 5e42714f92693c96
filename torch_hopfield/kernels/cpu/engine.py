"""The CPU engine for asynchronous sweeps. It prepares a batch and calls one of two kernels.

`sweeps` is the general kernel. `lane_sweeps` updates 32 samples with each vector instruction. The
glossary in docs/architecture.md defines words such as visit, lane and tile.
"""

import math
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import as_array
from ...plan.hidden import HiddenTerm
from ...plan.responses import Response, tabulate
from ...plan.run import Plan, Rules
from ...plan.stopping import FAILED, RUNNING
from ...plan.terms import DenseTerm, LowRankTerm, SparseTerm
from .. import noise
from ..loop import Engine
from ..orders import SweepingEngine, Sweeps
from . import lane_sweeps
from . import sweeps as general
from .arrays import aligned_zeros, integer_reach
from .decisions import Groups, TwoLevels, bars_of
from .lanes import WIDTH
from .operators import Columns, Pair
from .packing import Needs, pack, visit_cost
from .pool import spread
from .products import ROWS, fill_products

TILE = 8
LARGE_CACHE = 6 << 10
VISIT_COST = 256

# The lane kernel takes as long for one sample as for 32, and about as long as the general kernel
# takes for four. The choice between them must not depend on the number of threads, because they
# round differently.
LEAST_FOR_LANES = 6
LEAST_FOR_PRODUCTS = 16


class HostEngine(Engine):
    """An engine that keeps its batch in NumPy arrays."""

    def _start(self, values: np.ndarray) -> None:
        self._status, self._steps = np.zeros(len(values), np.int8), np.zeros(len(values), np.int64)
        self.state, self.steps = torch.from_numpy(values), torch.from_numpy(self._steps)

    @property
    def status(self) -> Tensor:  # type: ignore[override]
        return torch.from_numpy(self._status.astype(np.int64))

    def survey(self) -> tuple[bool, bool]:
        statuses = self._status.tobytes()
        return RUNNING in statuses, FAILED in statuses


class NumbaEngine(HostEngine, SweepingEngine):
    def __init__(self, plan: Plan, state: Tensor, seed: int) -> None:
        super().__init__(plan, state.shape, seed)
        cue, terms, rules = as_array(state), plan.terms, plan.rules
        (samples, size), dtype, values = cue.shape, cue.dtype, np.empty_like(cue)
        self._start(values)
        self._rule = compiled_rule(rules, dtype, size)
        one_switch = isinstance(self._rule, TwoLevels) and len(terms) == 1
        # Dense couplings gain more from cached fields, which only a flip has to update.
        in_lanes = one_switch and isinstance(terms[0], LowRankTerm | SparseTerm)
        in_lanes = in_lanes and samples >= LEAST_FOR_LANES and self.order_rows == 1
        self._threads = min(torch.get_num_threads(), -(-samples // (WIDTH if in_lanes else 1)))
        keys = noise.sample_keys(seed, np.arange(samples)) if plan.noisy else np.arange(samples)
        drive, clamp = rows_of(plan.drive, size, dtype), rows_of(plan.clamp, size, np.bool_)
        about_zero = isinstance(self._rule, TwoLevels) and self._rule.threshold == 0
        sign_only = one_switch and about_zero and plan.heat.first_cold == 0 and plan.drive is None
        needs = needs_of(plan, cue, sign_only)
        operators = [pack(term, needs, in_lanes) for term in terms]
        # The caches of a tile's samples should stay in the processor's nearest one.
        cached = 0 if in_lanes else sum(o.cache[0].nbytes for o in operators if type(o) is Columns)
        tile = 1 if self.order_rows > 1 else 2 if cached > LARGE_CACHE else TILE
        self._batch = general.Batch(
            cue, values, drive, clamp, keys, self._status, self._steps,
            min(tile, -(-samples // self._threads)), float(plan.tol), rules.random,
            plan.quiet_step_proves,
        )  # fmt: skip
        self._operator = reduce(Pair, operators)
        self._tiles = tiled(drive, clamp, keys) if in_lanes else None
        self._sweep_work = samples * size * sum(VISIT_COST + visit_cost(t, size) for t in terms)
        self._fresh = not self._fill_caches(operators)

    def sweep(self, sweeps: Sweeps) -> None:
        common = self._operator, self._rule, self._batch
        fresh, self._fresh = self._fresh, False

        def task(*control: Any) -> None:
            if self._tiles is None:
                general.advance(*common, np.empty(TILE, np.uint32), sweeps, fresh, *control)
            else:
                state = self._batch.state
                room = aligned_zeros((state.shape[1], WIDTH), state.dtype)
                tiles = lane_sweeps.Tiles(room, *self._tiles)
                lane_sweeps.advance(*common, tiles, sweeps, fresh, *control)

        spread(task, self._threads, self._sweep_work * max(1, len(sweeps.temperatures)))

    def _fill_caches(self, operators: list[Any]) -> bool:
        """Fill the caches by matrix products where that is faster, and say whether it was done."""
        cue, terms = self._batch.cue, self.plan.terms
        weights = [term.weight for term in terms if isinstance(term, DenseTerm | HiddenTerm)]
        if len(cue) < LEAST_FOR_PRODUCTS or len(weights) < len(terms):
            return False
        if any(operator.cache.dtype.kind != "f" for operator in operators):
            return False
        for weight, operator in zip(weights, operators, strict=True):
            _multiply(as_array(weight), cue, operator.cache)
        self._batch.state[:] = cue
        return True


def _multiply(weight: np.ndarray, states: np.ndarray, products: np.ndarray) -> None:
    def task(*control: Any) -> None:
        heights = weight.shape[1], len(weight) + ROWS
        room = [aligned_zeros((height, WIDTH), products.dtype) for height in heights]
        fill_products(weight, states, products, *room, *control)

    spread(task, min(torch.get_num_threads(), -(-len(states) // WIDTH)), weight.size * len(states))


def rows_of(given: Tensor | None, size: int, dtype: Any) -> np.ndarray:
    """A drive or a clamp, with no rows if there is none."""
    return np.zeros((0, size), dtype) if given is None else as_array(given)


def needs_of(plan: Plan, cue: np.ndarray, sign_only: bool) -> Needs:
    reach = plan.rules.reach
    reach = max(reach, integer_reach(cue)) if reach < math.inf else reach
    return Needs(
        len(cue), cue.shape[1], cue.dtype, reach, 0 in plan.heat.temperatures, sign_only, cue
    )


def compiled_rule(rules: Rules, dtype: np.dtype, size: int) -> TwoLevels | Groups:
    responses = rules.responses or ()
    if len(responses) == 1 and len(responses[0].levels) == 2:
        return _two_levels(responses[0], dtype)
    groups = np.zeros(size, np.int64) if rules.groups is None else as_array(rules.groups)
    return Groups(tabulate(responses, dtype), groups)


@lru_cache(64)
def _two_levels(response: Response, dtype: np.dtype) -> TwoLevels:
    low, high, threshold = np.array([*response.levels, *response.thresholds], dtype)
    (rising,), (falling,) = bars_of(response, dtype)
    return TwoLevels(low, high, threshold, response.tie, (rising, falling))


def tiled(
    drive: np.ndarray, clamp: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The drive, the clamp and the noise keys, rearranged as `lane_sweeps.Tiles` holds them."""
    samples, size, tiles = len(keys), drive.shape[1], -(-len(keys) // WIDTH)

    def by_lane(rows: np.ndarray) -> np.ndarray:
        padded = np.zeros((tiles * WIDTH, rows.shape[1]), rows.dtype)
        padded[:samples] = rows
        return np.ascontiguousarray(padded.reshape(tiles, WIDTH, -1).swapaxes(1, 2))

    drives = by_lane(drive) if len(drive) > 1 else np.zeros((0, size, WIDTH), drive.dtype)
    clamps = np.zeros((0, size), np.uint32)
    if len(clamp):
        clamps = np.packbits(by_lane(clamp), -1, "little").view("<u4").reshape(tiles, size)
    return drives, clamps, by_lane(keys[:, None]).astype(np.int32).reshape(tiles, WIDTH)
