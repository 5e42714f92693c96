"""Sites: the groups of consecutive neurons that update as one. A plain neuron is a site of one."""

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.tensors import as_array, to_device


class Sites:
    """How the N neurons of a network fall into M sites.

    Args:
        sizes: The neurons in a site, for each kind of neurons.
        groups: The kind of each neuron, or None if there is only one.
        size: N.
    """

    def __init__(self, sizes: tuple[int, ...], groups: Tensor | None, size: int) -> None:
        self.sizes, self.groups, self.size, self.largest = sizes, groups, size, max(sizes)
        # Site m holds the neurons from `starts[m]` up to `starts[m + 1]`.
        self.starts = np.arange(0, size + 1, self.largest)
        if groups is not None and min(sizes) < self.largest:
            kinds, is_first = as_array(groups), np.ones(size + 1, bool)
            for kind, length in enumerate(sizes):
                members = np.flatnonzero(kinds == kind)
                is_first[members] = np.arange(len(members)) % length == 0
            self.starts = np.flatnonzero(is_first)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def of_neurons(self) -> np.ndarray:
        """The site of each neuron, `(N,)`."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @property
    def first_neurons(self) -> np.ndarray:
        """The first neuron of each neuron's site, `(N,)`."""
        return self.starts[self.of_neurons]

    def neurons_of(self, sites: np.ndarray) -> np.ndarray:
        """The neurons of these sites, one site after the other."""
        lengths = np.diff(self.starts)[sites]
        shifts = self.starts[sites] - (np.cumsum(lengths) - lengths)
        return np.repeat(shifts, lengths) + np.arange(lengths.sum())

    def pairs(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The row and the column of each weight within a site, sorted by row."""
        check.site_blocks(self.size, self.largest)
        sites = self.of_neurons
        rows = np.repeat(np.arange(self.size), np.diff(self.starts)[sites])
        both = to_device(torch.from_numpy(np.stack([rows, self.neurons_of(sites)])), device)
        return both[0], both[1]

    def first_split(self, values: np.ndarray) -> int | None:
        """A neuron whose entry in `values`, `(..., N)`, is not that of the rest of its site."""
        differing = np.nonzero(values != values[..., self.first_neurons])[-1]
        return int(differing[0]) if len(differing) else None
