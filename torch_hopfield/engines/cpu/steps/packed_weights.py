"""The couplings as the step kernel sees them: each fills in the fields of some rows of a tile.

`Matrix` and `LaneLinks` have a sample in each lane, and the others a neuron. An
operator's `scratch` is for the thread that uses it.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ..lanes.packed_weights import LaneLinks, read
from ..support.jit import INLINE, inline
from ..support.products import multiply
from ..support.simd import add_row, dot_rows, trailing_zeros
from ..support.vectors import EVERYONE, WIDTH, dot_pairs, like, load, store, to_bits
from ..visits.packed_weights import Pair
from .bands import Bands, banded_field


class Scaling(NamedTuple):
    """A sum is divided, rounded to the type of `scale`, and scaled. A `divisor` of 1 is free."""

    divisor: np.floating
    scale: np.floating


class Matrix(NamedTuple):
    """`post @ state`, or with `pre` `post @ (pre @ state) − diagonal · state`."""

    post: np.ndarray
    pre: np.ndarray
    diagonal: np.ndarray
    scaling: Scaling
    scratch: tuple[np.ndarray, np.ndarray]


class Columns(NamedTuple):
    """The same for one sample, as a sum of the `columns`, which skips those of silent neurons."""

    columns: np.ndarray
    pre: np.ndarray
    diagonal: np.ndarray
    scaling: Scaling
    scratch: tuple[np.ndarray, np.ndarray]


class StackedColumns(NamedTuple):
    """The `Columns` of many networks along a first dimension, and the network of each sample."""

    columns: np.ndarray
    pre: np.ndarray
    diagonal: np.ndarray
    scaling: Scaling
    scratch: tuple[np.ndarray, np.ndarray]
    networks: np.ndarray


class Integers(NamedTuple):
    """Low-rank couplings of small integers, for one sample.

    `pre` is int16, `(p, places)`, and `by_neuron` is its padded transpose. `post` holds two
    patterns as int16 in each int32, `(rows, pairs, WIDTH)`. `scratch` has the state and the
    overlaps as int16, and those in pairs.
    """

    pre: np.ndarray
    by_neuron: np.ndarray
    post: np.ndarray
    diagonal: np.ndarray
    scaling: Scaling
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray]


class Rows(NamedTuple):
    """Sparse couplings for one sample. The links of a place lie from its start to its stop."""

    starts: np.ndarray
    stops: np.ndarray
    sources: np.ndarray
    values: np.ndarray
    scale: np.floating


class Given(NamedTuple):
    """Fields that several threads have computed before the step."""

    fields: np.ndarray


def fill(*arguments: Any) -> None:
    """Put the fields of rows `first` to `stop` at the top of `fields`, or add them if it `adds`.

    In a `fresh` call, the operator's scratch buffer holds nothing about this tile yet.
    """
    raise NotImplementedError("only compiled code can call this")


def for_tile(operator: Any, tile: int) -> Any:
    """The operator of that tile's network."""
    raise NotImplementedError("only compiled code can call this")


@overload(for_tile, jit_options=INLINE, strict=False)
def _for_tile(op: Any, tile: Any) -> Any:
    def pair(op: Any, tile: Any) -> Any:
        return Pair(for_tile(op.first, tile), for_tile(op.rest, tile))

    def own_network(op: Any, tile: Any) -> Any:
        own = op.networks[tile]
        return Columns(op.columns[own], op.pre[own], op.diagonal[own], op.scaling, op.scratch)

    return {Pair: pair, StackedColumns: own_network}.get(op.instance_class, lambda op, tile: op)


@inline
def _put(fields: np.ndarray, row: int, field: Any, adds: bool) -> None:
    store(fields, row, load(fields, row) + field if adds else field)


@inline
def _finished(total: Any, scaling: Any) -> Any:
    divided = total if scaling.divisor == 1 else total / scaling.divisor
    return like(scaling.scale, divided) * scaling.scale


def _pair(op: Any, state: Any, first: Any, stop: Any, fields: Any, fresh: Any, adds: Any) -> None:
    fill(op.first, state, first, stop, fields, fresh, adds)
    fill(op.rest, state, first, stop, fields, fresh, first >= 0)


def _matrix(op: Any, state: Any, first: Any, stop: Any, fields: Any, fresh: Any, adds: Any) -> None:
    overlaps, sums = op.scratch
    if len(op.diagonal):
        multiply(op.pre, first, len(op.pre), state, overlaps)
    for top in range(first, stop, len(sums) - 8):
        count = min(len(sums) - 8, stop - top)
        if len(op.diagonal):
            multiply(op.post, top, count, overlaps, sums)
        else:
            multiply(op.post, top, count, state, sums)
        for row in range(top, top + count):
            total = load(sums, row - top)
            if len(op.diagonal):
                total = total - like(sums, load(state, row)) * op.diagonal[np.uintp(row)]
            _put(fields, row, _finished(total, op.scaling), adds)


def _links(op: Any, state: Any, first: Any, stop: Any, fields: Any, fresh: Any, adds: Any) -> None:
    for row in range(first, stop):
        _put(fields, row, read(op, row, state, row, first < 0), adds)


def _columns(
    op: Any, state: Any, first: Any, stop: Any, fields: Any, fresh: Any, adds: Any
) -> None:
    (factors, chosen), count = op.scratch, 0
    for column in range(len(op.columns)):
        factor = dot_rows(op.pre, column, state, 0) if len(op.pre) else state[column]
        factors[np.uintp(count)], chosen[np.uintp(count)] = factor, column * stop
        count += factor != 0
    for row in range(stop):
        total = like(factors, 0)
        for place in range(count):
            total = total + like(factors, load(op.columns, chosen[place] + row)) * factors[place]
        total = total - like(factors, load(state, row)) * load(op.diagonal, row)
        _put(fields, row, _finished(total, op.scaling), adds)


def _integers(
    op: Any, state: Any, first: Any, stop: Any, fields: Any, fresh: Any, adds: Any
) -> None:
    whole, overlaps, paired = op.scratch
    # A few changes update the overlaps faster than a new product does.
    changes_left = len(state) // 4 if len(op.pre) > WIDTH and not fresh else -1
    for row in range(stop):
        new = like(whole, load(state, row))
        changed = EVERYONE & ~to_bits(new == load(whole, row)) if changes_left >= 0 else 0
        while changed and changes_left >= 0:
            place = row * WIDTH + trailing_zeros(changed)
            add_row(overlaps, 0, op.by_neuron, place, state[place] - whole[0, place])
            changed, changes_left = changed & (changed - 1), changes_left - 1
        store(whole, row, new)
    for pattern in range(len(op.pre) if changes_left < 0 else 0):
        overlaps[0, pattern] = dot_rows(op.pre, pattern, whole, 0)
    for pair in range(len(paired)):
        paired[pair] = overlaps[0, 2 * pair] & 0xFFFF | overlaps[0, 2 * pair + 1] << 16
    for row in range(stop):
        pairs, total = op.post[row], like(paired, 0)
        for pair in range(len(pairs)):
            total = total + dot_pairs(load(pairs, pair), paired[pair])
        field = like(state, total) - load(state, row) * load(op.diagonal, row)
        _put(fields, row, _finished(field, op.scaling), adds)


def _bands(op: Any, state: Any, first: Any, stop: Any, fields: Any, fresh: Any, adds: Any) -> None:
    for row in range(first, stop):
        _put(fields, row - first, banded_field(op, state, row), adds)


def _rows(op: Any, state: Any, first: Any, stop: Any, fields: Any, fresh: Any, adds: Any) -> None:
    starts, stops = op.starts[first * WIDTH : stop * WIDTH], op.stops[first * WIDTH : stop * WIDTH]
    for place in range(len(starts)):
        total = 0.0
        for link in range(starts[place], stops[place]):
            total += np.float64(op.values[link]) * state[op.sources[link]]
        field = fields.dtype.type(total) * op.scale
        fields[place] = fields[place] + field if adds else field


def _given(op: Any, state: Any, first: Any, stop: Any, fields: Any, fresh: Any, adds: Any) -> None:
    for row in range(first, stop):
        _put(fields, row, load(op.fields, row), adds)


@overload(fill, jit_options=INLINE, strict=False)
def _fill(op: Any, state: Any, first: Any, stop: Any, fields: Any, fresh: Any, adds: Any) -> Any:
    by_lane = {Matrix: _matrix, LaneLinks: _links}
    by_strip = {Columns: _columns, Integers: _integers, Bands: _bands, Rows: _rows, Given: _given}
    return {Pair: _pair, **by_lane, **by_strip}[op.instance_class]
