"""Turns terms into operators of the step kernel."""

import math
from typing import Any

import numpy as np

from ...._support.tensors import as_array
from ....run.terms import SINGLE_PRECISION_INTEGERS, DenseTerm, LowRankTerm, SparseTerm
from ...compiling import Declined
from ..lanes.packing import links
from ..support.arrays import aligned_copy, aligned_zeros, integer_bound_of, transposed
from ..support.products import ROWS
from ..support.sums import SumRequirements, row_starts
from ..support.vectors import WIDTH
from .bands import REGULAR, bands_of
from .operators import Columns, Integers, Matrix, Rows, Scaling
from .strips import NeuronsInLanes

# Larger matrices are not worth transposing for a few samples: torch's products need no copy.
MOST_FOR_COLUMNS = 1 << 18


def for_tiles(term: Any, needs: SumRequirements, exact: bool) -> Any:
    if isinstance(term, SparseTerm):
        return links(term, needs, exact)
    post, pre, diagonal, summed = _factors(term, needs, exact)
    if isinstance(term, LowRankTerm):
        post = transposed(post, summed, len(pre))
    scratch = [aligned_zeros((height, WIDTH), summed) for height in (len(pre) + ROWS, 8 * ROWS + 8)]
    post, pre = post.astype(summed, copy=False), pre.astype(summed, copy=False)
    return Matrix(
        post, pre, diagonal, _scaling(term, needs, exact, summed), (scratch[0], scratch[1])
    )


def for_strips(
    term: Any, needs: SumRequirements, exact: bool, layout: NeuronsInLanes, few: bool
) -> Any:
    """Unless the samples are `few`, it declines what another engine does faster for a batch."""
    if isinstance(term, DenseTerm | LowRankTerm):
        if exact and isinstance(term, LowRankTerm) and (integers := _integers(term, needs, layout)):
            return integers
        if not few or term.entries_for(needs.size) > MOST_FOR_COLUMNS:
            raise Declined("matrix products are faster for these weights and this batch")
        post, pre, diagonal, summed = _factors(term, needs, exact)
        if isinstance(term, DenseTerm):
            post, diagonal = (
                transposed(post, post.dtype, layout.width),
                np.zeros(needs.size, summed),
            )
        else:
            post = layout.placed(post)
        scaling = _scaling(term, needs, exact, summed)
        scratch = np.empty(len(post) + 1, summed), np.empty(len(post) + 1, np.int64)
        return Columns(post, layout.placed(pre), layout.placed(diagonal), scaling, scratch)
    term = term.lowered()
    bands = bands_of(term, layout, needs, exact)
    if bands and (few or 2 * (bands.source_rows == REGULAR).sum() > len(bands.firsts)):
        return bands
    if not few:
        raise Declined("the links do not lie as on a lattice, and the batch fills the lanes")
    starts, sources = row_starts(as_array(term.rows), needs.size), as_array(term.columns)
    sources = (sources if layout.in_order else layout.places[sources]).astype(np.uint32)
    ends = layout.placed(starts[:-1]), layout.placed(starts[1:])
    return Rows(*ends, sources, as_array(term.values), needs.scaling(term)[1])


def _factors(
    term: DenseTerm | LowRankTerm, needs: SumRequirements, exact: bool
) -> tuple[Any, Any, Any, Any]:
    """The matrix or `post`, `pre`, the diagonal to remove, and the type of the sums."""
    if isinstance(term, DenseTerm):
        post, pre = as_array(term.weight), np.zeros((0, needs.size), needs.dtype)
        bound = integer_bound_of(post) * needs.size if exact else 0
    else:
        post, pre = as_array(term.post), as_array(term.pre)
        bound = (
            integer_bound_of(pre) * integer_bound_of(post) * (pre.size + len(pre) + 1)
            if exact
            else 0
        )
    summed = np.dtype(needs.float_for(bound * needs.integer_bound) if exact else needs.dtype)
    if isinstance(term, DenseTerm):
        return post, pre, np.zeros(0, summed), summed
    diagonal = np.einsum("pn,pn->n", post, pre, dtype=summed) * summed.type(term.zero_diagonal)
    return post, pre, diagonal, summed


def _scaling(term: Any, needs: SumRequirements, exact: bool, summed: Any) -> Scaling:
    divisor, scale = needs.scaling(term)
    if exact and not math.log2(divisor).is_integer():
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
        _scaling(term, needs, True, needs.dtype),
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
