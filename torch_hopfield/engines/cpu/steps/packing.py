"""Turns terms into operators of the step kernel."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...._support.tensors import as_array
from ....run.batched import BatchedTerm
from ....run.terms import SINGLE_PRECISION_INTEGERS, DenseTerm, LowRankTerm, SparseTerm, Term
from ...table import LEAST_FOR_TILES
from ..support.arrays import aligned_copy, aligned_zeros, integer_bound_of, transposed
from ..support.products import ROWS
from ..support.sums import SumRequirements, row_starts
from ..support.vectors import WIDTH
from .bands import REGULAR, bands_of
from .packed_weights import Columns, Integers, Matrix, Rows, Scaling, StackedColumns
from .strips import NeuronsInLanes

# Larger matrices are not worth transposing for a few samples: torch's products need no copy.
MOST_FOR_COLUMNS = 1 << 18


_SLOWER = "matrix products are faster for these weights and this batch"


class _Factors(NamedTuple):
    """The matrix or `post`; `pre`; the diagonal to remove; and the type of the sums."""

    post: np.ndarray
    pre: np.ndarray
    diagonal: np.ndarray
    summed: np.dtype


def dense_for_tiles(term: DenseTerm, needs: SumRequirements) -> Matrix:
    return _matrix(term, _dense_factors(term, needs), needs)


def low_rank_for_tiles(term: LowRankTerm, needs: SumRequirements) -> Matrix:
    factors = _low_rank_factors(term, needs)
    by_neuron = transposed(factors.post, factors.summed, len(factors.pre))
    return _matrix(term, factors._replace(post=by_neuron), needs)


# Unless the samples are `few`, these may give a reason to leave the batch to a faster engine.
def dense_for_strips(
    term: DenseTerm, needs: SumRequirements, layout: NeuronsInLanes, few: bool
) -> Columns | str:
    if not few or term.entries_for(needs.size) > MOST_FOR_COLUMNS:
        return _SLOWER
    return _columns(term, _dense_columns(term, needs, layout), needs, layout)


def batched_for_strips(
    term: BatchedTerm, needs: SumRequirements, layout: NeuronsInLanes, few: bool
) -> StackedColumns | str:
    shared = needs.batch >= LEAST_FOR_TILES * term.count
    if shared or term.entries_for(needs.size) > MOST_FOR_COLUMNS:
        return _SLOWER
    if term.stack.kind == "dense":
        factors = _dense_columns(term.stack, needs, layout)
    else:
        factors = _low_rank_factors(term.stack, needs)
        factors = factors._replace(post=layout.placed(factors.post))
    return StackedColumns(*_columns(term, factors, needs, layout), term.networks(needs.batch))


def _dense_columns(term: DenseTerm, needs: SumRequirements, layout: NeuronsInLanes) -> _Factors:
    weight, _, _, summed = _dense_factors(term, needs)
    pre, diagonal = weight[..., :0, :], np.zeros(weight.shape[:-1], summed)
    return _Factors(transposed(weight, weight.dtype, layout.width), pre, diagonal, summed)


def low_rank_for_strips(
    term: LowRankTerm, needs: SumRequirements, layout: NeuronsInLanes, few: bool
) -> Integers | Columns | str:
    if needs.exact and (integers := _integers(term, needs, layout)):
        return integers
    if not few or term.entries_for(needs.size) > MOST_FOR_COLUMNS:
        return _SLOWER
    factors = _low_rank_factors(term, needs)
    return _columns(term, factors._replace(post=layout.placed(factors.post)), needs, layout)


def sparse_for_strips(
    term: SparseTerm, needs: SumRequirements, layout: NeuronsInLanes, few: bool
) -> Any:
    bands = bands_of(term, layout, needs, needs.exact)
    if bands and (few or 2 * (bands.source_rows == REGULAR).sum() > len(bands.firsts)):
        return bands
    if not few:
        return "the links do not lie as on a lattice, and the batch fills the lanes"
    starts, sources = row_starts(as_array(term.rows), needs.size), as_array(term.columns)
    sources = (sources if layout.in_order else layout.places[sources]).astype(np.uint32)
    ends = layout.placed(starts[:-1]), layout.placed(starts[1:])
    return Rows(*ends, sources, as_array(term.values), needs.scaling(term)[1])


def _dense_factors(term: DenseTerm, needs: SumRequirements) -> _Factors:
    weight = as_array(term.weight)
    summed = _sum_type(integer_bound_of(weight) * needs.size if needs.exact else 0, needs)
    return _Factors(weight, np.zeros((0, needs.size), needs.dtype), np.zeros(0, summed), summed)


def _low_rank_factors(term: LowRankTerm, needs: SumRequirements) -> _Factors:
    post, pre = as_array(term.post), as_array(term.pre)
    largest = integer_bound_of(pre) * integer_bound_of(post) if needs.exact else 0
    summed = _sum_type(largest * (pre.shape[-2] * (needs.size + 1) + 1), needs)
    diagonal = np.einsum("...pn,...pn->...n", post, pre, dtype=summed) * summed.type(
        term.zero_diagonal
    )
    return _Factors(post, pre, diagonal, summed)


def _sum_type(bound: float, needs: SumRequirements) -> np.dtype:
    return np.dtype(needs.float_for(bound * needs.integer_bound) if needs.exact else needs.dtype)


def _matrix(term: Term, factors: _Factors, needs: SumRequirements) -> Matrix:
    post, pre, diagonal, summed = factors
    overlaps, sums = (aligned_zeros((n, WIDTH), summed) for n in (len(pre) + ROWS, 8 * ROWS + 8))
    post, pre = post.astype(summed, copy=False), pre.astype(summed, copy=False)
    return Matrix(post, pre, diagonal, _scaling(term, needs, summed), (overlaps, sums))


def _columns(
    term: Term, factors: _Factors, needs: SumRequirements, layout: NeuronsInLanes
) -> Columns:
    post, pre, diagonal, summed = factors
    scratch = np.empty(post.shape[-2] + 1, summed), np.empty(post.shape[-2] + 1, np.int64)
    scaling = _scaling(term, needs, summed)
    return Columns(post, layout.placed(pre), layout.placed(diagonal), scaling, scratch)


def _scaling(term: Term, needs: SumRequirements, summed: Any) -> Scaling:
    divisor, scale = needs.scaling(term)
    if needs.exact and not math.log2(divisor).is_integer():
        return Scaling(np.dtype(summed).type(divisor), scale)
    # Multiplying is faster, and here it rounds no differently or no tie can arise.
    return Scaling(np.dtype(summed).type(1), needs.dtype.type(scale / divisor))


def _integers(term: LowRankTerm, needs: SumRequirements, layout: NeuronsInLanes) -> Integers | None:
    pre, post = as_array(term.pre), as_array(term.post)
    overlap, integer_bound = (
        integer_bound_of(pre) * needs.integer_bound * (needs.size + 1),
        integer_bound_of(post),
    )
    if (
        max(overlap, integer_bound) >= 1 << 15
        or overlap * integer_bound * len(pre) > SINGLE_PRECISION_INTEGERS
    ):
        return None
    diagonal = np.einsum("pn,pn->n", post, pre) * needs.dtype.type(term.zero_diagonal)
    padded = np.zeros((len(post) + len(post) % 2, layout.width), np.uint16)
    padded[: len(post), : needs.size] = post.astype(np.int16).view(np.uint16)
    pairs = (padded[::2] | padded[1::2].astype(np.uint32) << 16).view(np.int32)
    by_neuron = transposed(pre, np.int16, -(-(len(pre) + 1) // WIDTH) * WIDTH)
    whole, overlaps = (aligned_zeros((1, n), np.int16) for n in (layout.width, by_neuron.shape[1]))
    return Integers(
        layout.placed(pre.astype(np.int16)),
        by_neuron,
        aligned_copy(pairs.reshape(len(pairs), len(layout.visits), WIDTH).swapaxes(0, 1)),
        layout.placed(diagonal),
        _scaling(term, needs, needs.dtype),
        (whole, overlaps, aligned_zeros((len(pairs),), np.int32)),
    )


def with_own_scratch(operator: Any) -> Any:
    """A copy for another thread."""
    scratch = getattr(operator, "scratch", None)
    return (
        operator
        if scratch is None
        else operator._replace(scratch=tuple(map(aligned_copy, scratch)))
    )
