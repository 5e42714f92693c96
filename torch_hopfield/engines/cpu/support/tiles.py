"""Batches for the kernels that work on `WIDTH` numbers at once.

A *tile* is what one thread carries through many steps. It has *rows* of `WIDTH` *lanes*: one
position each in the processor's vector instructions. A set of lanes is an integer, with bit k for
lane k. Here a tile is 32 samples and a row one neuron; `steps/strips.py` has the other way round.
"""

from typing import Any, NamedTuple

import numpy as np

from ....run.stopping import RUNNING
from .arrays import aligned_zeros, transpose
from .decisions import next_status
from .jit import inline
from .vectors import EVERYONE, WIDTH, load


class Tiles(NamedTuple):
    """`free` `(tiles or 1, rows)` has the lanes that may move. The others are `(tiles, WIDTH)`."""

    free: np.ndarray
    keys: np.ndarray
    sample_betas: np.ndarray


class SamplesInLanes:
    """Rearranges `(B, N)` as `(tiles, N · WIDTH)`, and back."""

    def __init__(self, samples: int, size: int) -> None:
        self.samples, self.size, self.count = samples, size, -(-samples // WIDTH)

    def placed(self, values: np.ndarray) -> np.ndarray:
        """It takes leading dimensions too."""
        if spare := -self.samples % WIDTH:
            values = np.pad(values, [*[(0, 0)] * (values.ndim - 2), (0, spare), (0, 0)])
        placed = aligned_zeros((*values.shape[:-2], self.count, self.size * WIDTH), values.dtype)
        transpose(values.reshape(-1, WIDTH, self.size), placed.reshape(-1, self.size, WIDTH))
        return placed

    def unplaced(self, placed: np.ndarray) -> np.ndarray:
        values = np.empty((self.count, WIDTH, self.size), placed.dtype)
        transpose(placed.reshape(-1, self.size, WIDTH), values)
        return values.reshape(-1, self.size)[: self.samples]

    def drives(self, drives: np.ndarray) -> np.ndarray:
        return drives if drives.shape[1] == 1 else self.placed(drives)

    def tiles(self, clamp: np.ndarray, keys: np.ndarray, sample_betas: np.ndarray) -> Tiles:
        free = np.full((1, self.size), EVERYONE, np.uint32)
        if len(clamp) == 1:
            free *= ~clamp
        elif len(clamp):
            lanes = np.resize(~clamp, (self.count, WIDTH, self.size)).swapaxes(1, 2)
            free = np.packbits(lanes.copy(), -1, "little").view("<u4")[..., 0].copy()
        shape = self.count, WIDTH
        return Tiles(free, np.resize(keys.view(np.int32), shape), np.resize(sample_betas, shape))


@inline
def driven(field: Any, drive: np.ndarray, row: int, rows: int) -> Any:
    """`drive` has lanes for each row, a number for each row, or nothing."""
    if len(drive) > rows:
        return field + load(drive, row)
    return field + drive[np.uintp(row)] if len(drive) else field


@inline
def running_lanes(status: np.ndarray) -> int:
    running = 0
    for lane in range(len(status)):
        running |= (status[lane] == RUNNING) << lane
    return running


@inline
def settle(
    status: Any, steps: Any, running: int, moved: int, broken: int, resting: int, cycling: int
) -> int:
    """Count a step for those that `moved`, end the samples that stop, and return the rest."""
    for lane in range(len(status)):
        if running >> lane & 1:
            steps[lane] += moved >> lane & 1
            status[lane] = next_status(broken >> lane & 1, resting >> lane & 1, cycling >> lane & 1)
    return running & ~(broken | resting | cycling)
