"""Sparse couplings that lie as on a lattice, for tiles of one sample.

The k-th links of all neurons in a strip form a *band*. On a lattice, a band's sources mostly lie
side by side and share one weight, so one vector load reads them.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._support.tensors import as_array
from ....run.terms import SparseTerm
from ..support.jit import inline, kernel
from ..support.sums import SumRequirements, sparse_rows
from ..support.vectors import WIDTH, gather, like, load
from .strips import NeuronsInLanes

# A strip has as many bands as its busiest neuron has links, so a few hubs can waste most lanes.
MOST_PADDING = 4
REGULAR = -1


class Bands(NamedTuple):
    """Strip k has the bands `starts[k]` to `starts[k + 1]`.

    A band's sources start at `firsts[band]` and its weight is `weights[band]`, unless
    `source_rows` or `value_rows` names a row of `sources` or `values` in place of `REGULAR`.
    """

    starts: np.ndarray
    firsts: np.ndarray
    weights: np.ndarray
    source_rows: np.ndarray
    value_rows: np.ndarray
    sources: np.ndarray
    values: np.ndarray
    scale: np.floating


def bands_of(
    term: SparseTerm, layout: NeuronsInLanes, needs: SumRequirements, exact: bool
) -> Bands | None:
    """None if the graph does not suit this form."""
    # On a lattice, the offsets from a neuron to its sources repeat. A sample of them shows it.
    some = slice(None, None, len(term.values) // 509 + 1)
    offsets = as_array(term.columns)[some] - as_array(term.rows)[some]
    if 2 * len(np.unique(offsets)) > len(offsets):
        return None
    starts, columns, values, narrow = sparse_rows(term, needs)
    values = values.astype(np.float64) if exact and not narrow else values
    degrees = layout.placed(np.diff(starts).astype(np.int64)).reshape(-1, WIDTH)
    edges = np.append(0, degrees.max(1).cumsum())
    count = int(edges[-1])
    if count * WIDTH > MOST_PADDING * (len(values) + needs.size):
        return None
    firsts, source_rows, value_rows = np.empty((3, count), np.int64)
    bands = Bands(
        edges, firsts, np.empty(count, values.dtype), source_rows, value_rows,
        np.empty((count, WIDTH), np.int32), np.empty((count, WIDTH), values.dtype),
        needs.scaling(term)[1],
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
    for strip in range(len(bands.starts) - 1):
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
