"""The cycles of an index map."""

import math

import numpy as np
import torch
from torch import Tensor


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


def cycles_by_length(index: np.ndarray) -> list[np.ndarray] | None:
    """One table `(cycles, length)` for each length, whose rows are `i, index[i], …`.

    None unless `index` is a permutation.
    """
    labels = cycle_labels(index)
    if labels is None:
        return None
    lengths, tables = np.bincount(labels), []
    for length in np.unique(lengths[lengths > 0]):
        table, jump = np.flatnonzero(lengths == length)[:, None], index
        while table.shape[1] < length:
            table, jump = np.concatenate([table, jump[table]], 1), jump[jump]
        tables.append(table[:, :length])
    return tables


def orbit_overlaps(states: Tensor, targets: Tensor, cycles: list[np.ndarray], count: int) -> Tensor:
    """`Tᵏ state · target` for each k below `count`, by FFT along the cycles: `(B, count)`."""
    total, powers = states.new_zeros(len(states), count), torch.arange(count, device=states.device)
    for table in cycles:
        places, length = torch.as_tensor(table).to(states.device), table.shape[1]
        moved, sought = (torch.fft.rfft(rows[:, places]) for rows in (states, targets))
        total += torch.fft.irfft((moved * sought.conj()).sum(1), length)[:, powers % length]
    return total
