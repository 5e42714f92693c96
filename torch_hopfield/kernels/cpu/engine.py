"""One batch on the CPU kernels, and the choice between them."""

import math
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import as_array
from ...errors import diverged
from ...plan.job import Job, Rules, Sweeps
from ...plan.responses import tabulate
from ...plan.terms import DenseTerm
from .. import noise
from . import lane_sweeps
from . import sweeps as general
from .arrays import aligned_zeros, integer_reach
from .decisions import Groups, TwoLevels
from .lanes import WIDTH
from .operators import Pair
from .packing import Needs, pack, visit_cost
from .pool import spread

TILE = 8
VISIT_COST = 256

# A visit costs the lane kernel about as much for a full tile as it costs the general one for four
# samples. The choice must not depend on the threads, or they would change the rounding.
LEAST_FOR_LANES = 6

_NO_SWEEPS = Sweeps(np.zeros((0, 0), np.uint32), np.zeros(0), np.zeros(0, np.int64), 0)


class NumbaEngine:
    def __init__(self, job: Job, state: Tensor, seed: int) -> None:
        cue = as_array(state)
        values = np.empty_like(cue)
        (samples, size), dtype, rules = values.shape, values.dtype, job.rules
        self._rule = _compiled_rule(rules, dtype, size)
        one_switch = isinstance(self._rule, TwoLevels) and len(job.terms) == 1
        # Dense couplings gain more from cached fields, which only a flip has to update.
        in_lanes = one_switch and samples >= LEAST_FOR_LANES and type(job.terms[0]) is not DenseTerm
        self._threads = min(torch.get_num_threads(), -(-samples // (WIDTH if in_lanes else 1)))
        keys, heated = np.arange(samples), any(job.temperatures)
        self._batch = general.Batch(
            cue,
            values,
            np.zeros((0, size), dtype) if job.drive is None else as_array(job.drive),
            np.zeros((0, size), np.bool_) if job.clamp is None else as_array(job.clamp),
            noise.sample_keys(seed, keys) if heated or rules.random else keys,
            np.zeros(samples, np.int8),
            np.zeros(samples, np.int64),
            min(TILE, -(-samples // self._threads)),
            float(job.tol),
            rules.random,
            job.quiet_sweep_proves,
        )
        about_zero = isinstance(self._rule, TwoLevels) and self._rule.threshold == 0
        sign_only = one_switch and about_zero and not heated and job.drive is None
        exact = 0 in job.temperatures
        needs = Needs(samples, size, dtype, _reach(rules, cue), exact, bool(sign_only))
        self._operator = reduce(Pair, [pack(term, needs, in_lanes) for term in job.terms])
        self._tiles = _tiled(self._batch, needs.tiles) if in_lanes else None
        self._sweep_work = samples * size * sum(VISIT_COST + visit_cost(t, size) for t in job.terms)
        self._fresh = True
        self.state, self.steps = torch.from_numpy(values), torch.from_numpy(self._batch.steps)

    @property
    def converged(self) -> Tensor:
        return torch.from_numpy(self._batch.status == general.CONVERGED)

    def advance(self, sweeps: Sweeps) -> None:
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

        spread(task, self._threads, self._sweep_work * max(1, len(sweeps.orders)))
        if general.OVERFLOWED in self._batch.status.tobytes():
            raise diverged()

    def verify(self) -> None:
        self.advance(_NO_SWEEPS)

    def finished(self) -> bool:
        return general.RUNNING not in self._batch.status.tobytes()


def _reach(rules: Rules, state: np.ndarray) -> float:
    levels = [level for response in rules.responses or () for level in response.levels]
    if not rules.discrete or not all(level.is_integer() for level in levels):
        return math.inf
    return max(integer_reach(state), *map(abs, levels))


def _compiled_rule(rules: Rules, dtype: np.dtype, size: int) -> TwoLevels | Groups:
    responses = rules.responses or ()
    if len(responses) == 1 and len(responses[0].levels) == 2:
        (low, high), (threshold,) = responses[0].levels, responses[0].thresholds
        return TwoLevels(dtype.type(low), dtype.type(high), dtype.type(threshold), responses[0].tie)
    groups = np.zeros(size, np.int64) if rules.groups is None else as_array(rules.groups)
    return Groups(tabulate(responses, dtype), groups)


def _tiled(batch: general.Batch, tiles: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    samples, size = batch.state.shape

    def by_lane(rows: np.ndarray) -> np.ndarray:
        padded = np.zeros((tiles * WIDTH, rows.shape[1]), rows.dtype)
        padded[:samples] = rows
        return np.ascontiguousarray(padded.reshape(tiles, WIDTH, -1).swapaxes(1, 2))

    drive = np.zeros((0, size, WIDTH), batch.state.dtype)
    clamp = np.zeros((0, size), np.uint32)
    if len(batch.drive) > 1:
        drive = by_lane(batch.drive)
    if len(batch.clamp):
        clamp = np.packbits(by_lane(batch.clamp), -1, "little").view("<u4").reshape(tiles, size)
    keys = by_lane(batch.keys[:, None]).astype(np.int32).reshape(tiles, WIDTH)
    return drive, clamp, keys
