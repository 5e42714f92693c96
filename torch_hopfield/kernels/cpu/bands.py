"""Sparse couplings for the loops in `strips`.

The neurons are laid out group after group, in *strips* of `WIDTH`. The k-th links of all neurons in
a strip form a *band*. On a lattice, a band's sources mostly lie side by side and share one weight,
so one vector load reads them.
"""

from typing import Any, NamedTuple

import numpy as np

from ...plan.terms import SparseTerm
from .arrays import aligned_copy, aligned_zeros
from .jit import inline, kernel
from .lanes import WIDTH, gather, like, load
from .packing import Needs, sparse_rows

# A strip has as many bands as its busiest neuron has links, so a few hubs can waste most lanes.
MOST_PADDING = 4
REGULAR = -1


class Layout:
    """`neurons` holds the neuron at each place, or −1, and `places` is its inverse."""

    def __init__(self, order: np.ndarray, group_sizes: np.ndarray) -> None:
        padding = -group_sizes % WIDTH
        places = np.arange(len(order)) + np.repeat(padding.cumsum() - padding, group_sizes)
        self.places, self.neurons = np.empty_like(places), np.full(len(order) + padding.sum(), -1)
        self.places[order], self.neurons[places] = places, order
        self._in_order = len(group_sizes) == 1 and padding[0] == 0

    def placed(self, rows: np.ndarray) -> np.ndarray:
        """`(rows, N)` by places, with zeros in the gaps."""
        if self._in_order:
            return aligned_copy(rows)
        placed = aligned_zeros((len(rows), len(self.neurons)), rows.dtype)
        rows.take(self.neurons, 1, placed, mode="clip")
        placed[:, np.flatnonzero(self.neurons < 0)] = 0
        return placed

    def unplaced(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._in_order else rows.take(self.places, 1)

    def free_bits(self, clamp: np.ndarray) -> np.ndarray:
        """`(rows, strips)`, with a bit for each place whose neuron may move."""
        free = ~clamp if len(clamp) else np.ones((1, len(self.places)), np.bool_)
        return np.packbits(self.placed(free), -1, "little").view("<u4")


class Bands(NamedTuple):
    """Strip k has the bands `starts[k]` to `starts[k + 1]`, and begins with visit `visits[k]`.

    A band's sources start at `firsts[band]` and its weight is `weights[band]`, unless
    `source_rows` or `value_rows` names a row of `sources` or `values` in place of `REGULAR`.
    """

    starts: np.ndarray
    visits: np.ndarray
    firsts: np.ndarray
    weights: np.ndarray
    source_rows: np.ndarray
    value_rows: np.ndarray
    sources: np.ndarray
    values: np.ndarray
    scale: np.floating


def bands_of(term: SparseTerm | None, layout: Layout, needs: Needs) -> Bands | None:
    """None if the graph does not suit this form. No term gives no bands."""
    starts, columns = np.zeros(needs.size + 1, np.uint64), np.zeros(0, np.uint32)
    values, scale = np.zeros(0, needs.dtype), 0.0 if term is None else float(term.scale)
    if term is not None:
        starts, columns, values = sparse_rows(term, needs)
    degrees = layout.placed(np.diff(starts).astype(np.int64)[None]).reshape(-1, WIDTH)
    edges = np.append(0, degrees.max(1).cumsum())
    count = int(edges[-1])
    if count * WIDTH > MOST_PADDING * (len(values) + needs.size):
        return None
    visits = np.append(0, (layout.neurons >= 0).reshape(-1, WIDTH).sum(1).cumsum()[:-1])
    firsts, source_rows, value_rows = np.empty((3, count), np.int64)
    bands = Bands(
        edges, visits, firsts, np.empty(count, values.dtype), source_rows, value_rows,
        np.empty((count, WIDTH), np.int32), np.empty((count, WIDTH), values.dtype),
        needs.dtype.type(scale),
    )  # fmt: skip
    _fill_bands(starts, columns, values, layout.neurons, layout.places, bands)
    return bands


@kernel
def _fill_bands(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    neurons: np.ndarray,
    places: np.ndarray,
    bands: Any,
) -> None:
    """Sort links, listed by rows, into `bands`."""
    scattered = varied = 0
    for strip in range(len(bands.visits)):
        for band in range(bands.starts[strip], bands.starts[strip + 1]):
            sources, weights = bands.sources[scattered], bands.values[varied]
            first, seen, in_line, alike = 0, False, True, True
            for lane in range(WIDTH):
                neuron, source, weight = neurons[strip * WIDTH + lane], 0, 0.0
                if neuron >= 0:
                    link = np.int64(starts[neuron]) + band - bands.starts[strip]
                    if link < np.int64(starts[neuron + 1]):
                        source, weight = places[columns[link]], values[link]
                sources[lane], weights[lane] = source, weight
                if weight != 0:
                    first, seen = first if seen else source - lane, True
                    in_line &= source - lane == first
                alike &= weights[lane] == weights[0]
            in_line &= 0 <= first <= len(neurons) - WIDTH
            bands.firsts[band], bands.weights[band] = first, weights[0]
            bands.source_rows[band] = REGULAR if in_line else scattered
            bands.value_rows[band] = REGULAR if alike else varied
            scattered, varied = scattered + (not in_line), varied + (not alike)


@inline
def banded_field(bands: Any, state: np.ndarray, strip: int) -> Any:
    total = like(bands.values, 0)
    for band in range(np.uintp(bands.starts[strip]), np.uintp(bands.starts[strip + 1])):
        if bands.source_rows[band] == REGULAR:
            sent = like(total, load(state[bands.firsts[band] :], 0))
        else:
            sent = like(total, gather(state, load(bands.sources, bands.source_rows[band])))
        if bands.value_rows[band] == REGULAR:
            total = total + sent * bands.weights[band]
        else:
            total = total + sent * load(bands.values, bands.value_rows[band])
    return like(bands.scale, total) * bands.scale
