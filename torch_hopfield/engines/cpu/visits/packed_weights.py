"""The couplings as the CPU kernel sees them: read one neuron's field, push one neuron's change.

`cache` has a row per sample. Dense and sparse operators cache every field, so a visit is free and
a change costs one column. The low-rank one caches the overlaps, so both cost O(p), and hidden
units cache their inputs.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ..support.jit import INLINE, inline
from ..support.simd import LANES, add_row, dot_rows, prefetch
from .hidden import STALE, Units, field_of_units


class Columns(NamedTuple):
    columns: np.ndarray
    cache: np.ndarray
    divisor: float
    scale: np.floating


class FixedPointColumns(NamedTuple):
    """Real weights, whose fields are cached in fixed point: as integers over a scale.

    That takes half the time of double precision, and is never off by more than `max_error`. Where
    that could change a decision, the neuron's row of `weight` is summed exactly.
    """

    columns: np.ndarray
    cache: np.ndarray
    weight: np.ndarray
    fixed_point_scale: float
    max_error: float
    scale: np.floating


class Links(NamedTuple):
    starts: np.ndarray
    targets: np.ndarray
    values: np.ndarray
    cache: np.ndarray
    divisor: float
    scale: np.floating


class Factors(NamedTuple):
    post: np.ndarray
    pre: np.ndarray
    diagonal: np.ndarray
    cache: np.ndarray
    divisor: float
    scale: np.floating


class SiteFactors(NamedTuple):
    """`Factors` without the weights within a site, whose field is cached in `own`.

    `blocks[j, k]` is the weight from neuron j onto the k-th neuron of its site.
    """

    post: np.ndarray
    pre: np.ndarray
    blocks: np.ndarray
    cache: np.ndarray
    own: np.ndarray
    divisor: float
    scale: np.floating


class PerNetwork(NamedTuple):
    """`Columns` or `Factors` of many networks. A sample's neurons start at its `first_rows`."""

    stacked: Any
    first_rows: np.ndarray


class Pair(NamedTuple):
    first: Any
    rest: Any


def read(operator: Any, sample: Any, neuron: Any, activity: float) -> Any:
    """The field on `neuron`, whose own activity is given, in the precision of `scale`."""
    raise NotImplementedError("only compiled code can call this")


def push(operator: Any, sample: Any, neuron: Any, change: float) -> None:
    raise NotImplementedError("only compiled code can call this")


def error_bound(operator: Any) -> Any:
    """How far the exact field can be from one that `read` gave."""
    raise NotImplementedError("only compiled code can call this")


def reread(operator: Any, states: np.ndarray, sample: Any, neuron: Any) -> Any:
    """The exact field, for an operator that has an error bound."""
    raise NotImplementedError("only compiled code can call this")


def expect(operator: Any, neuron: int) -> None:
    """Start loading what a visit to `neuron` will read."""
    raise NotImplementedError("only compiled code can call this")


@inline
def _finish(operator: Any, total: Any) -> Any:
    if operator.divisor == 1:
        return type(operator.scale)(total) * operator.scale
    return type(operator.scale)(total / operator.divisor) * operator.scale


@overload(read, jit_options=INLINE, strict=False)
def _read(operator: Any, sample: Any, neuron: Any, activity: Any) -> Any:
    def pair(operator: Any, sample: Any, neuron: Any, activity: Any) -> Any:
        first = read(operator.first, sample, neuron, activity)
        return first + read(operator.rest, sample, neuron, activity)

    def factors(operator: Any, sample: Any, neuron: Any, activity: Any) -> Any:
        total = dot_rows(operator.post, neuron, operator.cache, sample)
        total -= operator.diagonal[0, neuron] * np.float64(activity)
        return _finish(operator, total)

    def site_factors(operator: Any, sample: Any, neuron: Any, activity: Any) -> Any:
        total = dot_rows(operator.post, neuron, operator.cache, sample)
        return _finish(operator, total - operator.own[sample, neuron])

    def cached(operator: Any, sample: Any, neuron: Any, activity: Any) -> Any:
        return _finish(operator, operator.cache[sample, neuron])

    def units(operator: Any, sample: Any, neuron: Any, activity: Any) -> Any:
        return _finish(operator, field_of_units(operator, sample, neuron, np.float64(activity)))

    def approximate(operator: Any, sample: Any, neuron: Any, activity: Any) -> Any:
        single = type(operator.scale)
        return single(operator.cache[sample, neuron]) * single(
            operator.scale / operator.fixed_point_scale
        )

    def own_network(operator: Any, sample: Any, neuron: Any, activity: Any) -> Any:
        return read(
            operator.stacked, sample, np.uint32(operator.first_rows[sample] + neuron), activity
        )

    def own_cache(operator: Any, sample: Any, neuron: Any, activity: Any) -> Any:
        return read(operator.stacked, sample, neuron, activity)

    if operator.instance_class is PerNetwork:
        return own_network if operator[0].instance_class is Factors else own_cache
    kinds = {Pair: pair, Factors: factors, Units: units, FixedPointColumns: approximate}
    return (kinds | {SiteFactors: site_factors}).get(operator.instance_class, cached)


@overload(error_bound, jit_options=INLINE, strict=False)
def _error_bound(operator: Any) -> Any:
    if operator.instance_class is FixedPointColumns:
        return lambda operator: operator.max_error
    return lambda operator: 0.0


@overload(reread, jit_options=INLINE, strict=False)
def _reread(operator: Any, states: Any, sample: Any, neuron: Any) -> Any:
    def approximate(operator: Any, states: Any, sample: Any, neuron: Any) -> Any:
        total, size = dot_rows(operator.weight, neuron, states, sample), states.shape[1]
        for source in range(size - size % LANES, size):
            total += np.float64(operator.weight[neuron, source]) * states[sample, source]
        return np.float32(total) * operator.scale

    def never(operator: Any, states: Any, sample: Any, neuron: Any) -> Any:
        return states[sample, neuron]

    return approximate if operator.instance_class is FixedPointColumns else never


@overload(push, jit_options=INLINE, strict=False)
def _push(operator: Any, sample: Any, neuron: Any, change: Any) -> Any:
    def pair(operator: Any, sample: Any, neuron: Any, change: Any) -> None:
        push(operator.first, sample, neuron, change)
        push(operator.rest, sample, neuron, change)

    def factors(operator: Any, sample: Any, neuron: Any, change: Any) -> None:
        add_row(operator.cache, sample, operator.pre, neuron, change)

    def site_factors(operator: Any, sample: Any, neuron: Any, change: Any) -> None:
        add_row(operator.cache, sample, operator.pre, neuron, change)
        size = operator.blocks.shape[1]
        for k in range(size):
            operator.own[sample, neuron - neuron % size + k] += change * operator.blocks[neuron, k]

    def columns(operator: Any, sample: Any, neuron: Any, change: Any) -> None:
        add_row(operator.cache, sample, operator.columns, neuron, change)

    def approximate(operator: Any, sample: Any, neuron: Any, change: Any) -> None:
        add_row(
            operator.cache, sample, operator.columns, neuron, change * operator.fixed_point_scale
        )

    def links(operator: Any, sample: Any, neuron: Any, change: Any) -> None:
        factor = operator.cache.dtype.type(change)
        for link in range(operator.starts[neuron], operator.starts[neuron + 1]):
            operator.cache[sample, operator.targets[link]] += factor * operator.values[link]

    def units(operator: Any, sample: Any, neuron: Any, change: Any) -> None:
        add_row(operator.cache, sample, operator.columns, neuron, change)
        operator.counts[sample, 0] = STALE

    def own_network(operator: Any, sample: Any, neuron: Any, change: Any) -> None:
        push(operator.stacked, sample, np.uint32(operator.first_rows[sample] + neuron), change)

    kinds = {Pair: pair, Factors: factors, Columns: columns, Links: links, Units: units}
    kinds |= {PerNetwork: own_network, SiteFactors: site_factors}
    return kinds.get(operator.instance_class, approximate)


@overload(expect, jit_options=INLINE, strict=False)
def _expect(operator: Any, neuron: Any) -> Any:
    per_line = 512 // operator[0].dtype.bitwidth if operator.instance_class is Factors else 0

    def pair(operator: Any, neuron: Any) -> None:
        expect(operator.first, neuron)
        expect(operator.rest, neuron)

    def factors(operator: Any, neuron: Any) -> None:
        prefetch(operator.diagonal, 0, neuron)
        for column in range(0, operator.post.shape[1], per_line):
            prefetch(operator.post, neuron, column)

    def cached(operator: Any, neuron: Any) -> None:
        pass

    return {Pair: pair, Factors: factors}.get(operator.instance_class, cached)
