"""Tiles of one sample, whose rows are *strips* of `WIDTH` neurons.

Each sample then stops on its own, whereas a tile of 32 samples has to wait for its slowest.
"""

import numpy as np

from ..support.arrays import aligned_zeros
from ..support.jit import kernel
from ..support.tiles import Tiles
from ..support.vectors import WIDTH

# The fields of this many rows stay in the processor's nearest cache until they are used.
ROWS_AT_ONCE = 64


class NeuronsInLanes:
    """Lays the neurons out group after group, each group padded to whole strips.

    Attributes:
        neurons: The neuron at each of the `width` places, or −1. `places` is its inverse.
        visits: How many neurons lie before each strip.
        edges: The strips from one edge to the next belong to one group.
    """

    def __init__(self, size: int, colours: np.ndarray | None) -> None:
        self.size, self.in_order = size, colours is None
        sizes = np.array([size]) if colours is None else np.bincount(colours)
        padding = -sizes % WIDTH
        self.width, self.edges = (
            size + int(padding.sum()),
            np.append(0, sizes + padding).cumsum() // WIDTH,
        )
        self.places = places = np.arange(size, dtype=np.int32)
        self.neurons = np.full(self.width, -1, np.int32)
        if colours is None:
            self.neurons[:size] = places
        else:
            order = np.argsort(colours.astype(np.min_scalar_type(len(sizes))), kind="stable")
            places = places + np.repeat(padding.cumsum() - padding, sizes)
            self.places[order], self.neurons[places] = places, order
            self.edges = np.union1d(self.edges, np.arange(0, self.edges[-1], ROWS_AT_ONCE))
        self.visits = np.searchsorted(places, np.arange(0, self.width, WIDTH, dtype=places.dtype))

    def placed(self, values: np.ndarray) -> np.ndarray:
        """`(..., N)` by places, with zeros in the gaps."""
        placed = aligned_zeros((*values.shape[:-1], self.width), values.dtype)
        if self.in_order:
            placed[..., : self.size] = values
        elif values.dtype.kind == "f":
            _take(values.reshape(-1, self.size), self.neurons, placed.reshape(-1, self.width))
        else:
            placed[..., self.places] = values
        return placed

    drives = placed

    def unplaced(self, placed: np.ndarray) -> np.ndarray:
        if self.in_order:
            return placed[:, : self.size].copy()
        values = np.empty((len(placed), self.size), placed.dtype)
        _take(placed, self.places, values)
        return values

    def tiles(self, clamp: np.ndarray, keys: np.ndarray, sample_betas: np.ndarray) -> Tiles:
        free = self.placed(~clamp) if len(clamp) else self.neurons[None] >= 0
        lanes = (values[:, None].repeat(WIDTH, 1) for values in (keys.view(np.int32), sample_betas))
        return Tiles(np.packbits(free, -1, "little").view("<u4"), *lanes)


@kernel
def _take(source: np.ndarray, indices: np.ndarray, target: np.ndarray) -> None:
    """`target = source[:, indices]` wherever the index is not negative, faster than NumPy."""
    for row in range(len(source)):
        for place in range(len(indices)):
            if indices[place] >= 0:
                target[row, place] = source[row, np.uint32(indices[place])]
