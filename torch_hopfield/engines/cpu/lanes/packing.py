"""Turns a term into an operator of the lane kernel."""

from typing import Any

import numpy as np

from ...._support.tensors import as_array
from ....run.terms import SINGLE_PRECISION_INTEGERS, LowRankTerm, SparseTerm
from ..support.arrays import PAGE, aligned_zeros
from ..support.jit import kernel
from ..support.simd import trailing_zeros
from ..support.sums import SumRequirements, factored, sparse_rows
from ..support.vectors import WIDTH
from .packed_weights import UNROLL, WORDS_PER_ROW, LaneFactors, LaneLinks, LanePairs, LaneSubsets


def low_rank(term: LowRankTerm, needs: SumRequirements) -> Any:
    if subsets := _subsets(term, needs):
        return LaneSubsets(*subsets, *needs.scaling(term))
    post, pre, diagonal, summed, bound = factored(term, needs)
    if summed is np.int16:
        rows, post, pre = (len(term.pre) + 1) // 2, post.view(np.int32), pre.view(np.int32)
        return LanePairs(
            post, pre, diagonal, _cache(needs, rows, np.int32), rows, *needs.scaling(term)
        )
    cache = _cache(needs, len(term.pre), needs.float_for(bound))
    return LaneFactors(post, pre, diagonal, cache, len(term.pre), *needs.scaling(term))


def sparse(term: SparseTerm, needs: SumRequirements) -> LaneLinks:
    starts, sources, values, narrow = sparse_rows(term, needs)
    max_error = 0.0
    if needs.exact and not narrow:
        activity = max(needs.top_level, float(np.abs(needs.cue).max()))
        totals = np.bincount(as_array(term.rows), np.abs(values), needs.size)
        max_error = float(((np.diff(starts) + 2) * totals).max()) * activity * 2.0**-23
    return LaneLinks(starts, sources, values, max_error, *needs.scaling(term))


def _cache(needs: SumRequirements, rows: int, dtype: Any) -> np.ndarray:
    """`(tiles, rows or more, WIDTH)`, with every tile on pages of its own.

    The processor prefetches within a page, so threads that write to one page slow each other down.
    """
    per_page = PAGE // (WIDTH * np.dtype(dtype).itemsize)
    return aligned_zeros((-(-needs.batch // WIDTH), -(-rows // per_page) * per_page, WIDTH), dtype)


def _subsets(
    term: LowRankTerm, needs: SumRequirements
) -> tuple[Any, Any, int, int, Any, int, Any] | None:
    """The fields of `LaneSubsets`, or None if these are not ±1 patterns of a size that suits it."""
    count = term.pre.shape[0]
    span = int(((1 << 15) - 1) / (needs.integer_bound * needs.size)) // UNROLL * UNROLL
    fits = (
        0 < count < 1 << 13
        and count * (needs.size + 1) * needs.integer_bound < SINGLE_PRECISION_INTEGERS
    )
    if (
        term.post is not term.pre
        or span == 0
        or not fits
        or abs(float(term.pre[0, 0].detach())) != 1
    ):
        return None
    length = -(-max(1, count // 2) // UNROLL) * UNROLL
    members = np.full((needs.size, length), count * WORDS_PER_ROW, np.uint16)
    sums, signs = np.zeros(needs.size, np.int32), np.zeros((-(-count // 32), needs.size), np.uint32)
    if not _list_members(as_array(term.pre), members, sums, signs):
        return None
    cache = _cache(needs, count + 1, np.int16)
    totals = _cache(needs, 1, np.int32)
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
