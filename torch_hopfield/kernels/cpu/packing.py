"""Turns terms into CPU operators, in the narrowest types that keep the sums exact.

Nothing is kept between runs, so nothing can go stale.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._support.tensors import as_array
from ...plan.hidden import LOG_SUM_EXP, HiddenTerm
from ...plan.terms import SINGLE_PRECISION_INTEGERS, DenseTerm, LowRankTerm, SparseTerm, Term
from .arrays import (
    PAGE,
    aligned_zeros,
    integer_reach,
    is_symmetric,
    private_zeros,
    transposed,
)
from .hidden import STALE, Units
from .jit import kernel
from .lane_operators import UNROLL, WORDS_PER_ROW, LaneFactors, LaneLinks, LanePairs, LaneSubsets
from .lanes import WIDTH
from .operators import Columns, Factors, Links
from .simd import LANES, dot_rows, trailing_zeros

# Beside the largest term of a sum, one that is this many e-folds smaller is lost in rounding.
NEGLIGIBLE = 45.0


class Needs(NamedTuple):
    """What a run asks of its operators.

    `reach` bounds the activities if all are integers, and is infinite otherwise. `exact` is set
    where a field can decide a tie, which single-precision sums would leave to their order. With
    `sign_only` nothing but the field's sign matters, which saves the division.
    """

    batch: int
    size: int
    dtype: np.dtype
    reach: float
    exact: bool
    sign_only: bool
    cue: np.ndarray

    @property
    def tiles(self) -> int:
        return -(-self.batch // WIDTH)

    def float_for(self, bound: float) -> Any:
        """The float type for sums that are integers up to `bound`, or infinite if they are not."""
        return np.float64 if self.exact and bound > SINGLE_PRECISION_INTEGERS else self.dtype


def visit_cost(term: Term, size: int) -> int:
    """The most multiply-adds that one visit costs."""
    if isinstance(term, SparseTerm):
        return 8 * len(term.values) // size
    if isinstance(term, HiddenTerm):
        return 8 * len(term.weight)
    return 2 * term.pre.shape[0] if isinstance(term, LowRankTerm) else size


def pack(term: Term, needs: Needs, in_lanes: bool) -> Any:
    """An operator with an empty cache, for the lane kernel or the general one."""
    ending = 1.0 if needs.sign_only else float(term.divisor), needs.dtype.type(float(term.scale))
    if isinstance(term, DenseTerm):
        return Columns(*_dense(as_array(term.weight), needs), *ending)
    if isinstance(term, SparseTerm):
        if in_lanes:
            return LaneLinks(*sparse_rows(term, needs), *ending)
        return Links(*_sparse_columns(term, needs), *ending)
    if isinstance(term, HiddenTerm):
        return Units._make((*_units(term, needs), *ending))
    if not isinstance(term, LowRankTerm):
        raise TypeError(f"the CPU kernels cannot run a {type(term).__name__}")
    if in_lanes and (subsets := _subsets(term, needs)):
        return LaneSubsets(*subsets, *ending)
    post, pre, diagonal, summed, bound = _factors(term, needs)
    if not in_lanes:
        # Threads that write to the same page slow each other down, so small batches spread out.
        apart = PAGE // np.dtype(summed).itemsize // (1 if needs.batch < WIDTH else 8)
        cache = aligned_zeros((needs.batch, max(pre.shape[1], apart + LANES)), summed)
        return Factors(post, pre, diagonal, cache, *ending)
    if summed is np.int16:
        pairs = (len(term.pre) + 1) // 2
        cache = private_zeros(needs.tiles, pairs, np.int32)
        return LanePairs(post.view(np.int32), pre.view(np.int32), diagonal, cache, pairs, *ending)
    cache = private_zeros(needs.tiles, len(term.pre), needs.float_for(bound))
    return LaneFactors(post, pre, diagonal, cache, len(term.pre), *ending)


def _dense(weight: np.ndarray, needs: Needs) -> tuple[np.ndarray, np.ndarray]:
    reach = integer_reach(weight) if needs.reach < math.inf else math.inf
    stored, summed = weight.dtype, needs.float_for(math.inf)
    if reach < 1 << 15 and reach * needs.reach * needs.size < 1 << 30:
        stored, summed = np.dtype(np.int16), np.int32
    if is_symmetric(weight):
        return weight.astype(stored, copy=False), _field_cache(needs, summed)
    return transposed(weight, stored, needs.size), _field_cache(needs, summed)


def _units(term: HiddenTerm, needs: Needs) -> tuple[Any, ...]:
    weight, (kind, number, threshold) = as_array(term.weight), term.form or (0, 0, None)
    count, (low, high) = len(weight), term.levels or (0.0, 0.0)
    width = max(1, -(-count // WIDTH)) * WIDTH
    cache, thresholds = aligned_zeros((needs.batch, width), np.float64), np.zeros(width)
    if threshold is not None:
        thresholds[:count] = as_array(threshold.to(term.weight.dtype))
    gains = np.ones(needs.size) if term.gain is None else as_array(term.gain).astype(np.float64)
    margin, leaders = NEGLIGIBLE, np.empty((needs.batch, width * (kind == LOG_SUM_EXP)), np.uint32)
    if kind == LOG_SUM_EXP:
        cache[:, count:] = -np.inf
        if count:
            # A move to either level can lift one unit and lower another by this much each.
            move = max(high, needs.cue.max()) - min(low, needs.cue.min())
            margin += 2 * float(move) * float(max(weight.max(), -weight.min()))
    # A cache line for each sample keeps the threads apart.
    counts, peaks = np.full((needs.batch, 8), STALE), np.zeros((needs.batch, 8))
    limit = float(np.finfo(np.float32).max) ** 0.5 if needs.dtype == np.float32 else math.inf
    columns, levels = transposed(weight, weight.dtype, width), (float(low), float(high))
    return (
        columns,
        cache,
        kind,
        float(number),
        thresholds,
        *levels,
        gains,
        margin,
        leaders,
        counts,
        peaks,
        limit,
    )


def _field_cache(needs: Needs, dtype: Any) -> np.ndarray:
    # An odd number of cache lines per row keeps the samples of a tile in different cache sets.
    return aligned_zeros((needs.batch, (-(-needs.size // 16) | 1) * 16), dtype)


def row_starts(neurons: np.ndarray, size: int) -> np.ndarray:
    starts = np.zeros(size + 1, np.uint64)
    starts[1:] = np.bincount(neurons, minlength=size).cumsum()
    return starts


def _sparse_columns(term: SparseTerm, needs: Needs) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    columns = as_array(term.columns)
    order = np.argsort(columns, kind="stable")
    targets = as_array(term.rows)[order].astype(np.uint32)
    values = as_array(term.values)[order].astype(np.float64)
    return row_starts(columns, needs.size), targets, values, _field_cache(needs, np.float64)


def sparse_rows(term: SparseTerm, needs: Needs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts, values = row_starts(as_array(term.rows), needs.size), as_array(term.values)
    bound = integer_reach(values) * needs.reach * max(1, int(np.diff(starts).max()))
    return starts, as_array(term.columns).astype(np.uint32), values.astype(needs.float_for(bound))


def _subsets(term: LowRankTerm, needs: Needs) -> tuple[Any, Any, int, int, Any, int, Any] | None:
    """The fields of `LaneSubsets`, or None if these are not ±1 patterns of a size that suits it."""
    count = term.pre.shape[0]
    span = int(((1 << 15) - 1) / (needs.reach * needs.size)) // UNROLL * UNROLL
    fits = (
        0 < count < 1 << 13 and count * (needs.size + 1) * needs.reach < SINGLE_PRECISION_INTEGERS
    )
    if term.post is not term.pre or span == 0 or not fits:
        return None
    length = -(-max(1, count // 2) // UNROLL) * UNROLL
    members = np.full((needs.size, length), count * WORDS_PER_ROW, np.uint16)
    sums, signs = np.zeros(needs.size, np.int32), np.zeros((-(-count // 32), needs.size), np.uint32)
    if not _list_members(as_array(term.pre), members, sums, signs):
        return None
    cache = private_zeros(needs.tiles, count + 1, np.int16)
    totals = private_zeros(needs.tiles, 1, np.int32)
    return members, sums, count * term.zero_diagonal, span, cache, count + 1, totals


@kernel
def _list_members(
    patterns: np.ndarray, members: np.ndarray, sums: np.ndarray, signs: np.ndarray
) -> bool:
    count, size = patterns.shape
    for pattern in range(count):
        row, words, bit = patterns[pattern], signs[pattern // 32], np.uint32(1 << pattern % 32)
        foreign = np.int32(0)
        for neuron in range(size):
            foreign = np.int32(foreign | (abs(row[neuron]) != 1))
            sums[neuron] += np.int32(row[neuron])
            words[neuron] |= bit if row[neuron] > 0 else np.uint32(0)
        if foreign:
            return False
    for neuron in range(size):
        found, inverted = 0, 0 if sums[neuron] < 0 else -1
        for word in range(len(signs)):
            rare = (signs[word, neuron] ^ inverted) & ((1 << min(32, count - 32 * word)) - 1)
            while rare:
                member = 32 * word + trailing_zeros(rare)
                members[neuron, np.uintp(found)] = member * WORDS_PER_ROW
                found, rare = found + 1, rare & (rare - 1)
    return True


def _factors(term: LowRankTerm, needs: Needs) -> tuple[Any, Any, Any, Any, float]:
    """Both factors by neuron, the diagonal, the overlaps' type and a bound on integer fields."""
    shared = term.post is term.pre
    pre = as_array(term.pre)
    post = pre if shared else as_array(term.post)
    pre_reach = integer_reach(pre)
    post_reach = pre_reach if shared else integer_reach(post)
    overlap_reach = pre_reach * needs.reach * needs.size
    bound = overlap_reach * post_reach * max(1, len(pre))
    stored: Any = np.int8 if max(pre_reach, post_reach) < 1 << 7 else needs.dtype
    summed: Any = np.float64
    if stored is np.int8 and bound < 1 << 30:
        stored, summed = (np.int16, np.int16) if overlap_reach < 1 << 15 else (np.int8, np.int32)
    width = -(-len(pre) // LANES) * LANES
    pre_rows = transposed(pre, stored, width)
    post_rows = pre_rows if shared else transposed(post, stored, width)
    diagonal = np.zeros((1, needs.size))
    if term.zero_diagonal:
        _row_products(post_rows, pre_rows, diagonal[0])
    return post_rows, pre_rows, diagonal, summed, bound


@kernel
def _row_products(left: np.ndarray, right: np.ndarray, products: np.ndarray) -> None:
    for row in range(len(left)):
        products[row] = dot_rows(left, row, right, row)
