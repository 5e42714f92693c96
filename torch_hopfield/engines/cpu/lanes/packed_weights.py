"""The couplings as the lane kernel sees them. States are `(N, WIDTH)` for each tile of samples.

Every coupling is loaded once for the whole tile, and no sum needs a reduction across lanes.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ..support.jit import INLINE, inline
from ..support.vectors import WIDTH, add_at, add_to_pairs, dot_pairs, like, load, load_at, store

# Seven overlaps of a 4096-neuron network are the most that fit in int16.
UNROLL = 7
WORDS_PER_ROW = WIDTH * 2 // 8


class LaneFactors(NamedTuple):
    """Low-rank couplings. `cache[tile, :rows]` holds the p overlaps as floats."""

    post: np.ndarray
    pre: np.ndarray
    diagonal: np.ndarray
    cache: np.ndarray
    rows: int
    divisor: float
    scale: np.floating


class LanePairs(NamedTuple):
    """As `LaneFactors`, with two patterns as int16 in every int32."""

    post: np.ndarray
    pre: np.ndarray
    diagonal: np.ndarray
    cache: np.ndarray
    rows: int
    divisor: float
    scale: np.floating


class LaneSubsets(NamedTuple):
    """Hebbian couplings of ±1 patterns, with no multiplications and half the additions.

    `Σ_μ ξ_i^μ m_μ = sign_i (2 Σ_{μ∈S_i} m_μ − Σ_μ m_μ)`, where `S_i` lists the patterns that hold
    the rarer sign at neuron i. `cache[tile, :rows]` holds the overlaps as int16, plus a
    common offset, so that a flip too touches only `S_i`. Its last row is the offset itself: an
    overlap of zero, which pads the lists of rows in `members`, counted in words. `totals` holds
    `Σ_μ m_μ`, and `sums` holds `Σ_μ ξ_i^μ`. The int16 sums may wrap, since any `span` overlaps add
    up to less than 2¹⁵.
    """

    members: np.ndarray
    sums: np.ndarray
    self_coupling: int
    span: int
    cache: np.ndarray
    rows: int
    totals: np.ndarray
    divisor: float
    scale: np.floating


class LaneLinks(NamedTuple):
    """Sparse couplings by row. They read the state directly.

    Summed in the precision of `values`, a field is off by at most `max_error`.
    """

    starts: np.ndarray
    sources: np.ndarray
    values: np.ndarray
    max_error: float
    divisor: float
    scale: np.floating


def read(operator: Any, tile: int, state: np.ndarray, neuron: Any, approximate: bool) -> Any:
    """The field on `neuron` in every lane, to within `error_bound(operator)` if `approximate`."""
    raise NotImplementedError("only compiled code can call this")


def error_bound(operator: Any) -> float:
    raise NotImplementedError("only compiled code can call this")


@overload(error_bound, jit_options=INLINE, strict=False)
def _error_bound(operator: Any) -> Any:
    if operator.instance_class is LaneLinks:
        return lambda operator: operator.max_error * abs(operator.scale)
    return lambda operator: 0.0


def push(operator: Any, tile: int, neuron: Any, old: Any, new: Any) -> None:
    raise NotImplementedError("only compiled code can call this")


@inline
def _finish(operator: Any, total: Any) -> Any:
    if operator.divisor == 1:
        return like(operator.scale, total) * operator.scale
    return like(operator.scale, like(operator.divisor, total) / operator.divisor) * operator.scale


@inline
def _linked(operator: Any, state: np.ndarray, first: int, stop: int, total: Any) -> Any:
    for link in range(first, stop):
        total = total + like(total, load(state, operator.sources[link])) * operator.values[link]
    return total


@inline
def _rarer_sign(operator: Any, neuron: int) -> int:
    return 1 if operator.sums[neuron] < 0 else -1


@overload(read, jit_options=INLINE, strict=False)
def _read(operator: Any, tile: Any, state: Any, neuron: Any, approximate: Any) -> Any:
    def factors(operator: Any, tile: Any, state: Any, neuron: Any, approximate: Any) -> Any:
        cache, row = operator.cache[tile, : operator.rows], operator.post[neuron]
        total = like(cache, load(state, neuron)) * -operator.diagonal[0, neuron]
        for pattern in range(len(cache)):
            total = total + load(cache, pattern) * row[pattern]
        return _finish(operator, total)

    def pairs(operator: Any, tile: Any, state: Any, neuron: Any, approximate: Any) -> Any:
        cache, row = operator.cache[tile, : operator.rows], operator.post[neuron]
        total = like(cache, load(state, neuron)) * -operator.diagonal[0, neuron]
        for pair in range(len(cache)):
            total = total + dot_pairs(load(cache, pair), row[pair])
        return _finish(operator, total)

    def subsets(operator: Any, tile: Any, state: Any, neuron: Any, approximate: Any) -> Any:
        cache, row = operator.cache[tile], operator.members[neuron]
        offset, chosen, start = load(cache, operator.rows - 1), like(operator.totals, 0), 0
        while start < len(row):
            stop = min(start + operator.span, len(row))
            part = offset * (start - stop)
            while start < stop:
                for step in range(UNROLL):
                    part = part + load_at(cache, row[np.uintp(start + step)])
                start += UNROLL
            chosen = chosen + like(chosen, part)
        # These integers stay below 2²⁴, and floats multiply faster.
        old, total = load(state, neuron), chosen + chosen - load(operator.totals[tile], 0)
        signed = like(old, total) * _rarer_sign(operator, neuron)
        return _finish(operator, signed - old * operator.self_coupling)

    def links(operator: Any, tile: Any, state: Any, neuron: Any, approximate: Any) -> Any:
        first, stop = operator.starts[neuron], operator.starts[neuron + 1]
        if approximate or operator.max_error == 0:
            return _finish(operator, _linked(operator, state, first, stop, like(state, 0)))
        return _finish(operator, _linked(operator, state, first, stop, like(0.0, 0)))

    kinds = {LaneFactors: factors, LanePairs: pairs, LaneSubsets: subsets, LaneLinks: links}
    return kinds[operator.instance_class]


@overload(push, jit_options=INLINE, strict=False)
def _push(operator: Any, tile: Any, neuron: Any, old: Any, new: Any) -> Any:
    def factors(operator: Any, tile: Any, neuron: Any, old: Any, new: Any) -> None:
        cache, row = operator.cache[tile, : operator.rows], operator.pre[neuron]
        change = like(cache, new) - like(cache, old)
        for pattern in range(len(cache)):
            store(cache, pattern, load(cache, pattern) + change * row[pattern])

    def pairs(operator: Any, tile: Any, neuron: Any, old: Any, new: Any) -> None:
        cache, row = operator.cache[tile, : operator.rows], operator.pre[neuron]
        change = like(cache, new - old)
        twice = (change & 0xFFFF) | (change << 16)
        for pair in range(len(cache)):
            store(cache, pair, add_to_pairs(load(cache, pair), twice, row[pair]))

    def subsets(operator: Any, tile: Any, neuron: Any, old: Any, new: Any) -> None:
        cache, row = operator.cache[tile], operator.members[neuron]
        totals, last = operator.totals[tile], operator.rows - 1
        change = like(totals, new - old)
        store(totals, 0, load(totals, 0) + change * operator.sums[neuron])
        signed = like(cache, change) * _rarer_sign(operator, neuron)
        offset, twice, start = load(cache, last) + signed, signed + signed, 0
        while start < len(row):
            for step in range(UNROLL):
                add_at(cache, row[np.uintp(start + step)], twice)
            start += UNROLL
        store(cache, last, offset)

    def links(operator: Any, tile: Any, neuron: Any, old: Any, new: Any) -> None:
        pass

    kinds = {LaneFactors: factors, LanePairs: pairs, LaneSubsets: subsets, LaneLinks: links}
    return kinds[operator.instance_class]
