"""One batch on the CPU kernels."""

import math
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import noise
from ..errors import diverged
from ..job import Job, Rules, Sweeps
from ..responses import tabulate
from . import sweeps as loops
from .decisions import Groups, TwoLevels
from .operators import Pair
from .packing import Needs, as_array, integer_reach, pack
from .pool import spread

TILE = 8
VISIT_COST = 64

_NO_SWEEPS = Sweeps(np.zeros((0, 0), np.uint32), np.zeros(0), np.zeros(0, np.int64), 0)


class NumbaEngine:
    def __init__(self, job: Job, state: Tensor, seed: int) -> None:
        values = np.array(state.numpy(force=True), order="C")
        samples, size = values.shape
        self._threads = min(torch.get_num_threads(), samples)
        self._rule = _compiled_rule(job.rules, values.dtype, size)
        keys = np.arange(samples)
        noisy = job.rules.random or any(job.temperatures)
        self._batch = loops.Batch(
            values,
            np.zeros((0, size), values.dtype) if job.drive is None else as_array(job.drive),
            np.zeros((0, size), np.bool_) if job.clamp is None else as_array(job.clamp),
            noise.sample_keys(seed, keys) if noisy else keys,
            np.zeros(samples, np.int8),
            np.zeros(samples, np.int64),
            min(TILE, -(-samples // self._threads)),
            float(job.tol),
            job.quiet_sweep_proves,
        )
        needs = Needs(samples, size, values.dtype, _reach(job.rules, values), 0 in job.temperatures)
        operators, costs = zip(*(pack(term, needs) for term in job.terms), strict=True)
        self._operator = reduce(Pair, operators)
        self._sweep_work = samples * size * (VISIT_COST + sum(costs))
        spread(
            lambda *share: loops.fill_cache(self._operator, values, self._batch.tile, *share),
            self._threads,
            self._sweep_work,
        )
        self.state, self.steps = torch.from_numpy(values), torch.from_numpy(self._batch.steps)

    @property
    def converged(self) -> Tensor:
        return torch.from_numpy(self._batch.status == loops.CONVERGED)

    def advance(self, sweeps: Sweeps) -> None:
        def task(*share: Any) -> None:
            running = np.empty(TILE, np.uint32)
            loops.advance(self._operator, self._rule, self._batch, sweeps, running, *share)

        spread(task, self._threads, self._sweep_work * max(1, len(sweeps.orders)))
        if self._batch.status.max() == loops.OVERFLOWED:
            raise diverged()

    def verify(self) -> None:
        self.advance(_NO_SWEEPS)

    def finished(self) -> bool:
        return bool(self._batch.status.all())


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
