"""Turns terms into operators of the general sweep kernel."""

import math
from typing import Any

import numpy as np

from ...._support.tensors import as_array
from ....run.batched import BatchedTerm
from ....run.hidden import LOG_SUM_EXP, HiddenTerm
from ....run.terms import DenseTerm, LowRankTerm, SparseTerm
from ..support.arrays import PAGE, aligned_zeros, integer_bound_of, is_symmetric, transposed
from ..support.products import DEPTH
from ..support.simd import LANES
from ..support.sums import SumRequirements, factored, row_starts, site_products
from ..support.vectors import WIDTH
from .hidden import STALE, Units
from .packed_weights import Columns, Factors, FixedPointColumns, Links, PerNetwork, SiteFactors

# Beside the largest term of a sum, one that is this many e-folds smaller is lost in rounding.
NEGLIGIBLE = 45.0


def low_rank(term: LowRankTerm, needs: SumRequirements) -> Factors:
    (post, pre, diagonal, summed, _), scaling = factored(term, needs), needs.scaling(term)
    if needs.batch == 1:
        return Factors(post, pre, diagonal, np.zeros((1, pre.shape[1]), summed), *scaling)
    # Threads that write to the same page slow each other down, so small batches spread out.
    apart = PAGE // np.dtype(summed).itemsize // (1 if needs.batch < WIDTH else 8)
    cache = aligned_zeros((needs.batch, max(pre.shape[1], apart + LANES)), summed)
    return Factors(post, pre, diagonal, cache, *scaling)


def site_low_rank(term: LowRankTerm, needs: SumRequirements) -> SiteFactors:
    post, pre, _, cache, *scaling = low_rank(term._with(zero_diagonal=False), needs)
    blocks, own = np.empty((needs.size, term.site)), _field_cache(needs, np.float64)
    site_products(post, pre, blocks)
    return SiteFactors._make((post, pre, blocks, cache, own, *scaling))


def dense(term: DenseTerm, needs: SumRequirements) -> Columns | FixedPointColumns:
    weight, scaling = as_array(term.weight), needs.scaling(term)
    may_round = needs.may_approximate and term.divisor == 1
    integer_bound, size = (
        integer_bound_of(weight) if needs.integer_bound < math.inf else math.inf,
        needs.size,
    )
    small = integer_bound < 1 << 15 and integer_bound * needs.integer_bound * size < 1 << 30
    stored = np.dtype(np.int16) if small else weight.dtype
    columns = (
        weight.astype(stored, copy=False)
        if is_symmetric(weight)
        else transposed(weight, stored, size)
    )
    if not small and may_round and needs.rules.levels == 2 and weight.dtype == np.float32:
        activity = max(needs.top_level, float(needs.cue.max()), -float(needs.cue.min()))
        # No sum exceeds this, by the inequality of Cauchy and Schwarz.
        most = activity * math.sqrt(size * float(np.einsum("ij,ij->i", weight, weight).max()))
        if 1e-10 < most < 1e10 and 1e-4 < activity < 1e4:
            fixed_point_scale = 2.0 ** (29 - math.ceil(math.log2(most)))
            # A neuron's share is cut off thrice at most: at the start, in its first move, and in
            # one flip. A flip back undoes that exactly. The rest is the rounding of the products.
            max_error = 3 * size / fixed_point_scale + (DEPTH + size / DEPTH + 16) * most * 2.0**-24
            cutoff = abs((needs.rules.responses or ())[0].thresholds[0])
            max_error, cache = (
                max_error * abs(float(scaling[1])) + cutoff * 2.0**-21,
                _field_cache(needs, np.int32),
            )
            return FixedPointColumns(
                columns, cache, weight, fixed_point_scale, max_error, scaling[1]
            )
    return Columns(columns, _field_cache(needs, np.int32 if small else np.float64), *scaling)


def batched_low_rank(term: BatchedTerm, needs: SumRequirements) -> PerNetwork:
    divisor, scale = needs.scaling(term)
    factors = low_rank(term.stack, needs)._replace(divisor=divisor, scale=scale)
    return PerNetwork(factors, _first_rows(term, needs))


def batched_dense(term: BatchedTerm, needs: SumRequirements) -> PerNetwork:
    weight = as_array(term.stack.weight)
    columns = transposed(weight, weight.dtype, needs.size).reshape(-1, needs.size)
    stacked = Columns(columns, _field_cache(needs, np.float64), *needs.scaling(term))
    return PerNetwork(stacked, _first_rows(term, needs))


def _first_rows(term: BatchedTerm, needs: SumRequirements) -> np.ndarray:
    return (term.networks(needs.batch) * needs.size).astype(np.uint32)


def hidden(term: HiddenTerm, needs: SumRequirements) -> Units:
    weight, (kind, number, threshold) = as_array(term.weight), term.form or (0, 0, None)
    count, (low, high) = len(weight), map(float, term.levels or (0, 0))
    width = max(1, -(-count // WIDTH)) * WIDTH
    cache, thresholds = aligned_zeros((needs.batch, width), np.float64), np.zeros(width)
    if threshold is not None:
        thresholds[:count] = as_array(threshold.to(term.weight.dtype))
    gains = np.ones(needs.size) if term.gain is None else as_array(term.gain).astype(np.float64)
    margin, dominant = NEGLIGIBLE, np.empty((needs.batch, width * (kind == LOG_SUM_EXP)), np.uint32)
    if kind == LOG_SUM_EXP:
        cache[:, count:] = -np.inf
        if count:
            # A move to either level can lift one unit and lower another by this much each.
            move = max(high, needs.cue.max()) - min(low, needs.cue.min())
            margin += 2 * float(move) * float(max(weight.max(), -weight.min()))
    # A cache line for each sample keeps the threads apart.
    counts, peaks = np.full((needs.batch, 8), STALE), np.zeros((needs.batch, 8))
    limit = float(np.finfo(np.float32).max) ** 0.5 if needs.dtype == np.float32 else math.inf
    form = transposed(weight, weight.dtype, width), cache, kind, float(number), thresholds
    rest = low, high, gains, margin, dominant, counts, peaks, limit
    return Units._make((*form, *rest, *needs.scaling(term)))


def _field_cache(needs: SumRequirements, dtype: Any) -> np.ndarray:
    # An odd number of cache lines per row keeps the samples of a tile in different cache sets.
    return aligned_zeros((needs.batch, (-(-needs.size // 16) | 1) * 16), dtype)


def sparse(term: SparseTerm, needs: SumRequirements) -> Links:
    columns = as_array(term.columns)
    order = np.argsort(columns, kind="stable")
    targets = as_array(term.rows)[order].astype(np.uint32)
    values = as_array(term.values)[order].astype(np.float64)
    starts, cache = row_starts(columns[order], needs.size), _field_cache(needs, np.float64)
    return Links(starts, targets, values, cache, *needs.scaling(term))
