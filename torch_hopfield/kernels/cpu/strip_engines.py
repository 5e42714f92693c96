"""The CPU engines for the loops in `strips`. They draw the same noise as the other engines."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import as_array
from ...plan.run import Plan
from ...plan.schedules import Grouped
from ...plan.terms import SINGLE_PRECISION_INTEGERS, LowRankTerm, SparseTerm
from .. import noise
from ..orders import SweepingEngine, Sweeps
from . import strips
from .arrays import aligned_copy, aligned_zeros, integer_reach, transposed
from .bands import REGULAR, Bands, Layout, bands_of
from .engine import HostEngine, compiled_rule, needs_of, rows_of
from .lanes import WIDTH
from .pool import spread
from .step_engine import SteppingEngine, as_divisor
from .steps import Span


class _StripEngine(HostEngine):
    """Construction leaves `suitable` False if the loop cannot run this plan."""

    suitable = False

    def _fill(self, plan: Plan, cue: np.ndarray, seed: int, layout: Layout, bands: Bands) -> None:
        self.suitable, self._layout, self._bands, size = True, layout, bands, cue.shape[1]
        self._start(cue)
        self._rule = compiled_rule(plan.rules, cue.dtype, size)
        samples, self.work = np.arange(len(cue)), len(cue) * (64 * size + bands.values.size)
        self._batch = strips.Batch(
            layout.placed(cue),
            layout.placed(rows_of(plan.drive, size, cue.dtype)),
            layout.free_bits(rows_of(plan.clamp, size, np.bool_)),
            noise.sample_keys(seed, samples) if plan.noisy else samples,
            self._status,
            self._steps,
        )

    def _spread(self, task: Any, steps: int) -> None:
        state = self._batch.state
        spread(task, min(torch.get_num_threads(), len(state)), self.work * max(1, steps))
        self.state = torch.from_numpy(self._layout.unplaced(state))


class GroupEngine(_StripEngine, SweepingEngine):
    """Uncoupled groups on one sparse term."""

    def __init__(self, plan: Plan, state: Tensor, seed: int) -> None:
        super().__init__(plan, state.shape, seed)
        cue, sizes = as_array(state), np.bincount(cast(Grouped, plan.schedule).colours)
        layout = Layout(cast(np.ndarray, self.fixed_order), sizes)
        bands = bands_of(cast(SparseTerm, plan.terms[0]), layout, needs_of(plan, cue, False))
        if bands is not None:
            self._fill(plan, cue, seed, layout, bands)

    @property
    def mostly_regular(self) -> bool:
        return 2 * int((self._bands.source_rows == REGULAR).sum()) > len(self._bands.firsts)

    def sweep(self, sweeps: Sweeps) -> None:
        def task(*control: Any) -> None:
            strips.advance_groups(self._bands, self._rule, self._batch, sweeps, *control)

        self._spread(task, len(sweeps.temperatures))


class IntegerStepEngine(_StripEngine, SteppingEngine):
    """Simultaneous steps on a low-rank term of small integers, and perhaps a sparse one."""

    def __init__(self, plan: Plan, state: Tensor, seed: int, term: LowRankTerm) -> None:
        self.plan, self.seed, cue, size = plan, seed, as_array(state), state.shape[1]
        needs, pre, post = needs_of(plan, cue, False), as_array(term.pre), as_array(term.post)
        overlap = integer_reach(pre) * needs.reach * (size + 1)
        post_reach = integer_reach(post)
        if (
            max(overlap, post_reach) >= 1 << 15
            or overlap * post_reach * len(pre) > SINGLE_PRECISION_INTEGERS
        ):
            return
        layout = Layout(np.arange(size), np.array([size]))
        sparse = [cast(SparseTerm, other.lowered()) for other in plan.terms if other is not term]
        if (bands := bands_of(sparse[0] if sparse else None, layout, needs)) is None:
            return
        self._fill(plan, cue, seed, layout, bands)
        self.work += len(cue) * pre.size
        self._earlier = aligned_zeros(self._batch.state.shape, cue.dtype)
        diagonal = np.einsum("pn,pn->n", post, pre) * np.float32(term.zero_diagonal)
        padded = np.zeros((len(post) + len(post) % 2, len(layout.neurons)), np.uint16)
        padded[: len(post), :size] = post.astype(np.int16).view(np.uint16)
        pairs = (padded[::2] | padded[1::2].astype(np.uint32) << 16).view(np.int32)
        self._factors = strips.Factors(
            layout.placed(pre.astype(np.int16)),
            transposed(pre, np.int16, -(-(len(pre) + 1) // WIDTH) * WIDTH),
            aligned_copy(pairs.reshape(len(pairs), len(bands.visits), WIDTH).swapaxes(0, 1)),
            layout.placed(diagonal[None]),
            as_divisor(term, exact=True),
            float(term.scale),
        )

    @property
    def cause(self) -> Tensor:
        return torch.from_numpy(self._layout.unplaced(self._earlier))

    def run(self, span: Span) -> None:
        factors = self._factors

        def task(*control: Any) -> None:
            overlaps = aligned_zeros((1, factors.by_neuron.shape[1]), np.int16)
            whole = aligned_zeros((1, factors.pre.shape[1]), np.int16)
            room = whole, overlaps, aligned_zeros((factors.post.shape[1],), np.int32)
            common = factors, self._bands, self._rule, self._batch, self._earlier
            strips.advance_all(*common, room, span, *control)

        self._spread(task, len(span.temperatures))
