"""The CPU engine for synchronous and Euler steps. It prepares a batch for `steps.advance`."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import as_array
from ...plan.responses import Response
from ...plan.run import Plan, Population
from ...plan.schedules import Integrator
from ...plan.stopping import RESTING
from ...plan.terms import SINGLE_PRECISION_INTEGERS, DenseTerm, LowRankTerm, SparseTerm, Term
from .. import noise
from ..orders import MOST_SWEEPS
from . import steps as loop
from .arrays import aligned_zeros, integer_reach, transposed
from .decisions import bars_of
from .engine import HostEngine, rows_of, tiled
from .lane_sweeps import Tiles
from .lanes import WIDTH
from .packing import row_starts
from .pool import LONG, spread
from .products import ROWS


class SteppingEngine(HostEngine):
    """An engine whose kernel takes a `Span` of whole-state steps."""

    plan: Plan
    seed: int
    work: int

    def stride(self, first: int) -> int:
        # Below `LONG` the calling thread can help with the work, and still notice Ctrl-C soon.
        return max(1, min(MOST_SWEEPS, (LONG - 1) // self.work))

    def advance(self, first: int, count: int) -> None:
        heat, keys = self.plan.heat, np.arange(first, first + count)
        keys = noise.step_keys(self.seed, keys) if self.plan.noisy else keys
        first_stop = min(count, max(0, self.plan.first_stop - first))
        first_cold = min(count, max(-1, heat.first_cold - first))
        self.run(loop.Span(heat.span(first, count), keys, first_stop, first_cold))

    def verify(self) -> None:
        if not self.plan.integrates:  # an integrator checks every state that may stop
            self.run(loop.Span(np.zeros(0), np.zeros(0, np.int64), 0, 0))

    def run(self, span: loop.Span) -> None:
        """Take the steps; with none, look for fixed points instead."""
        raise NotImplementedError


class NumbaStepEngine(SteppingEngine):
    def __init__(self, plan: Plan, cue: Tensor, seed: int) -> None:
        self.plan, self.seed, (samples, size) = plan, seed, cue.shape
        self._motion, values = _motion(plan), as_array(cue).copy()
        self._start(values)
        if self._motion.form == loop.POTENTIAL:
            earlier = as_array(cast(Population, plan.neurons).inverse(cue)).copy()
        else:
            earlier = values.copy()
        drive, clamp = rows_of(plan.drive, size, np.float32), rows_of(plan.clamp, size, np.bool_)
        self._batch = loop.Batch(values, earlier, drive, self._status, self._steps)
        keys = noise.sample_keys(seed, np.arange(samples))
        self._tiles = Tiles(values[:0], *tiled(drive, clamp, keys))
        terms = [term.lowered() for term in plan.terms]
        self._terms = _pack(terms, size, _sum_type(plan, terms, values), plan.rules.discrete)
        arrays = self._terms.dense, self._terms.pre, self._terms.post, self._terms.values
        self.work = samples * (sum(array.size for array in arrays) + 64 * size)

    @property
    def cause(self) -> Tensor:
        if self.plan.integrates or not self.plan.rules.discrete:
            return self.state
        batch, rests = self._batch, self._status == RESTING
        batch.earlier[rests] = batch.state[rests]
        return torch.from_numpy(batch.earlier)

    def run(self, span: loop.Span) -> None:
        size, terms = self._batch.state.shape[1], self._terms
        potentials = size if self._motion.form == loop.POTENTIAL else 0
        heights = size, size, potentials, len(terms.pre) + ROWS, loop.STRIP + ROWS

        def task(*control: Any) -> None:
            sums = [aligned_zeros((height, WIDTH), terms.values.dtype) for height in heights]
            room = loop.Room(*sums, aligned_zeros((loop.STRIP, WIDTH), np.float32))  # type: ignore[call-arg]
            loop.advance(terms, self._motion, self._batch, self._tiles, room, span, *control)

        threads = min(torch.get_num_threads(), len(self._tiles.keys))
        spread(task, threads, self.work * max(1, len(span.temperatures)))


def _motion(plan: Plan) -> loop.Motion:
    (response,), schedule = cast(tuple[Response], plan.rules.responses), plan.schedule
    levels = np.array(response.levels or (0, 0), np.float32)
    thresholds = np.array(response.thresholds or (0,), np.float32)
    bars = bars_of(response, np.float32)
    form, rate = loop.SIMULTANEOUS, 1.0
    if isinstance(schedule, Integrator):
        form, rate = (
            loop.POTENTIAL if schedule.form == "potential" else loop.RATE,
            schedule.dt / plan.tau,
        )
    neurons = (
        response.kind,
        float(response.gain),
        levels,
        np.stack(bars, 1),
        levels[0],
        levels[1],
        thresholds[0],
    )
    return loop.Motion(*neurons, form, float(plan.tau), rate, float(plan.tol))


def _sum_type(plan: Plan, terms: Sequence[Term], cue: np.ndarray) -> Any:
    """Double precision, where a tie may arise and single precision could miss it."""
    if not plan.rules.discrete or 0 not in plan.heat.temperatures:
        return np.float32
    reach = max(plan.rules.reach, integer_reach(cue))
    exact = all(term.integer_bound() * reach <= SINGLE_PRECISION_INTEGERS for term in terms)
    return np.float32 if exact else np.float64


def as_divisor(term: Term, exact: bool) -> float:
    """The term's divisor, or minus its inverse where multiplying by that is as good."""
    divides = exact and not math.log2(term.divisor).is_integer()
    return float(term.divisor) if divides else -1 / term.divisor


def _pack(terms: Sequence[Term], size: int, dtype: Any, exact: bool) -> loop.Terms:
    dense = pre = post = np.zeros((0, 0), dtype)
    diagonal = values = np.zeros(0, dtype)
    forms, starts, sources = [], np.zeros(0, np.uint64), np.zeros(0, np.uint32)
    for term in terms:
        if isinstance(term, DenseTerm):
            forms.append(loop.DENSE)
            dense = as_array(term.weight).astype(dtype, copy=False)
        elif isinstance(term, LowRankTerm):
            forms.append(loop.LOW_RANK)
            pre, factor = as_array(term.pre).astype(dtype, copy=False), as_array(term.post)
            post = transposed(factor, dtype, len(pre))
            diagonal = (
                np.einsum("pn,pn->n", factor, pre) if term.zero_diagonal else np.zeros(size, dtype)
            )
        elif isinstance(term, SparseTerm):
            forms.append(loop.SPARSE)
            starts, sources = (
                row_starts(as_array(term.rows), size),
                as_array(term.columns).astype(np.uint32),
            )
            values = as_array(term.values).astype(dtype, copy=False)
    divisors = [as_divisor(term, exact) for term in terms]
    scales = np.array([float(term.scale) for term in terms], np.float32)
    arrays = dense, pre, post, diagonal, starts, sources, values
    return loop.Terms(np.array(forms, np.int8), np.array(divisors, dtype), scales, *arrays)
