"""The cycles of an index map."""

import math

import numpy as np


def cycle_labels(index: np.ndarray) -> np.ndarray | None:
    """For each entry, the lowest entry on its cycle; None unless `index` is a permutation."""
    if np.bincount(index, minlength=len(index)).max() > 1:
        return None
    lowest, jump = np.arange(len(index)), index
    for _ in range(len(index).bit_length()):
        lowest, jump = np.minimum(lowest, lowest[jump]), jump[jump]
    return lowest


def orbit_length(index: np.ndarray) -> int:
    """After how many steps the map has shown every arrangement, but at most N."""
    labels = cycle_labels(index)
    if labels is None:
        return len(index)
    lengths = np.unique(np.bincount(labels))
    return min(len(index), math.lcm(*lengths[lengths > 0].tolist()))
