"""Tells a cache whether the tensors that it was built from have changed."""

from collections.abc import Sequence

import torch
from torch import Tensor

# A write through `.data` or NumPy leaves the version counter as it is. Evenly spaced rows of about
# so many entries are kept to notice one; comparing all would cost as much as a search.
SAMPLE_ENTRIES = 1 << 18


class Stamp:
    """It holds the tensors, so that their `id`s cannot pass to others."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors, self._places = tuple(tensors), _places(tensors)
        self._versions = _versions(tensors)
        self._samples = [rows.clone() for rows in _samples(tensors)]

    def is_of(self, tensors: Sequence[Tensor]) -> bool:
        """Whether these are the same tensors, whatever they now hold."""
        return _places(tensors) == self._places

    def matches(self, tensors: Sequence[Tensor], condition: Tensor | None = None) -> bool:
        """A further `condition` is read in the same wait for the device, and must hold too."""
        if not (self.is_of(tensors) and _versions(tensors) == self._versions):
            return False
        if condition is None:
            return all(map(torch.equal, _samples(tensors), self._samples))
        same = map(torch.eq, _samples(tensors), self._samples)
        return bool(torch.stack([condition, *map(torch.all, same)]).all())


def _places(tensors: Sequence[Tensor]) -> list[tuple[int, int, int]]:
    return [(id(x), x.data_ptr(), len(x)) for x in tensors]


def _versions(tensors: Sequence[Tensor]) -> list[int]:
    return [x.is_inference() or x._version for x in tensors]


def _samples(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [x.detach()[:: -(-x.numel() // SAMPLE_ENTRIES)] for x in tensors if x.numel()]
