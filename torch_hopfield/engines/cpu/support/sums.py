"""The narrowest types that keep a term's sums exact, and its arrays in those types.

What is kept between runs is looked up by the very bytes of the weights, so it cannot go stale.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...._support.tensors import as_array
from ....run.plan import Plan, per_structure
from ....run.terms import SINGLE_PRECISION_INTEGERS, LowRankTerm, SparseTerm, Term
from .arrays import integer_bound_of, transposed
from .jit import kernel
from .simd import LANES, dot_rows

MAX_CACHED_BYTES = 1 << 14


@per_structure
def _needs_of(plan: Plan, cue: Any) -> tuple[float, bool, bool]:
    rules, single = plan.rules, len(plan.terms) == 1
    alone = single and plan.drive is None and not plan.driven
    signs = rules.levels == 2 and rules.responses and rules.responses[0].thresholds == (0,)
    sign_only = bool(alone and signs and plan.temperatures.first_zero == 0)
    # Tempering needs exact fields for its energies too.
    return rules.max_activity, single and not plan.swaps, sign_only


class SumRequirements:
    """What a run asks of its sums.

    Attributes:
        integer_bound: A bound on the activities if all are integers, and infinite otherwise.
        exact: Whether the sums must be exact, as discrete neurons need for their ties.
        may_approximate: Whether an approximate field will do, with the close decisions taken again.
        sign_only: Whether nothing but the sign of a single term matters, which saves a division.
    """

    def __init__(self, plan: Plan, cue: np.ndarray) -> None:
        self.cue, self.dtype, (self.batch, self.size) = cue, cue.dtype, cue.shape
        self.rules, self.exact = plan.rules, plan.rules.discrete
        bound, self.may_approximate, self.sign_only = _needs_of(plan, cue)
        self.integer_bound = bound if bound == math.inf else max(bound, integer_bound_of(cue))

    @property
    def top_level(self) -> float:
        """The largest magnitude among the neurons' levels."""
        return max(abs(level) for each in self.rules.responses or () for level in each.levels)

    def float_for(self, bound: float) -> Any:
        """The float type for sums that are integers up to `bound`, or infinite if they are not."""
        return np.float64 if bound > SINGLE_PRECISION_INTEGERS else self.dtype

    def scaling(self, term: Term) -> tuple[float, np.floating]:
        """The term's divisor and its scale."""
        return 1.0 if self.sign_only else float(term.divisor), self.dtype.type(float(term.scale))


class Factored(NamedTuple):
    """Both factors by neuron, the diagonal, the overlaps' type and a bound on integer fields."""

    post: np.ndarray
    pre: np.ndarray
    diagonal: np.ndarray
    summed: Any
    bound: float


def factored(term: LowRankTerm, needs: SumRequirements) -> Factored:
    pre, form = as_array(term.pre), (needs.integer_bound, term.zero_diagonal)
    if term.post is not term.pre:
        return _factored(as_array(term.post), pre, *form)
    if pre.nbytes > MAX_CACHED_BYTES:
        return _factored(pre, pre, *form)
    return _cached_factors(pre.tobytes(), pre.dtype, pre.shape, *form)


@lru_cache(16)
def _cached_factors(
    content: bytes, dtype: np.dtype, shape: tuple[int, ...], *form: Any
) -> Factored:
    pre = np.frombuffer(bytearray(content), dtype).reshape(shape)
    return _factored(pre, pre, *form)


def _factored(
    post: np.ndarray, pre: np.ndarray, integer_bound: float, zero_diagonal: bool
) -> Factored:
    shared, pre_bound, size = post is pre, integer_bound_of(pre), pre.shape[-1]
    post_bound = pre_bound if shared else integer_bound_of(post)
    overlap_bound = pre_bound * integer_bound * size
    bound = overlap_bound * post_bound * max(1, pre.shape[-2])
    stored: Any = np.int8 if max(pre_bound, post_bound) < 1 << 7 else pre.dtype
    summed: Any = np.float64
    if stored is np.int8 and bound < 1 << 30:
        stored, summed = (np.int16, np.int16) if overlap_bound < 1 << 15 else (np.int8, np.int32)
    # The neurons of a batch of networks follow each other.
    rows = math.prod(pre.shape[:-2]) * size, -(-pre.shape[-2] // LANES) * LANES
    pre_rows = transposed(pre, stored, rows[1]).reshape(rows)
    post_rows = pre_rows if shared else transposed(post, stored, rows[1]).reshape(rows)
    diagonal = np.zeros((1, rows[0]))
    if zero_diagonal:
        site_products(post_rows, pre_rows, diagonal.reshape(-1, 1))
    return Factored(post_rows, pre_rows, diagonal, summed, bound)


@kernel
def site_products(post: np.ndarray, pre: np.ndarray, blocks: np.ndarray) -> None:
    """Fill `blocks[j, k]` with the weight from neuron j onto the k-th neuron of its site."""
    size = blocks.shape[1]
    for row in range(len(pre)):
        for k in range(size):
            blocks[row, k] = dot_rows(post, row - row % size + k, pre, row)


def row_starts(rows: np.ndarray, size: int) -> np.ndarray:
    """Where each of `size` rows starts in the sorted `rows`, and where the last one ends."""
    starts = np.zeros(size + 1, np.uint64)
    _mark_ends(rows, starts)
    return starts


@kernel
def _mark_ends(rows: np.ndarray, starts: np.ndarray) -> None:
    for link in range(len(rows)):
        starts[np.uintp(rows[link] + 1)] = link + 1
    for row in range(1, len(starts)):
        starts[row] = max(starts[row], starts[row - 1])


def sparse_rows(term: SparseTerm, needs: SumRequirements) -> tuple[Any, Any, Any, bool]:
    """The rows' starts, the columns, the values, and whether their type sums the run exactly."""
    starts, values = row_starts(as_array(term.rows), needs.size), as_array(term.values)
    bound = integer_bound_of(values) * needs.integer_bound * max(1, int(np.diff(starts).max()))
    narrow = needs.float_for(bound) == values.dtype
    return starts, as_array(term.columns).astype(np.uint32), values, narrow
