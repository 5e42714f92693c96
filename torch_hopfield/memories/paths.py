"""Following a state along the path that generators take in turns."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.tensors import as_array
from .._support.tracing import has_values
from ..couplings import Couplings, Transformation
from ..couplings.locking import standardised
from ..groups.cycles import cycles_by_length, orbit_overlaps
from ..run.terms import total_field


@torch.no_grad()
def overlaps_along_path(
    generators: Sequence[Couplings],
    lengths: Sequence[int],
    states: Tensor,
    targets: Tensor,
    count: int,
) -> Tensor:
    """`state · target` after each of `count` steps, from none on: `(B, N)` to `(B, count)`.

    The last generator acts once whenever those before it have been through all their products.
    """
    *faster, slowest = generators
    if not faster and type(slowest) is Transformation and has_values(states) and len(states):
        cycles = cycles_by_length(as_array(slowest.index))
        if cycles is not None:
            return orbit_overlaps(states, targets, cycles, count).round()
    period, found = math.prod(lengths[:-1]), []
    for done in range(0, count, period):
        if faster:
            found.append(
                overlaps_along_path(
                    faster, lengths[:-1], states, targets, min(period, count - done)
                )
            )
        else:
            found.append((states * targets).sum(-1, keepdim=True))
        states = slowest.field(states).sign()
    return torch.cat(found, -1)


def along_path(
    generators: Sequence[Any], lengths: Sequence[int], states: Tensor, steps: Tensor
) -> Tensor:
    """Each of `states` `(B, N)` after its number of `steps` under these index maps."""
    for place, generator in reversed(list(enumerate(generators))):
        turns, index = (
            steps // math.prod(lengths[:place]) % lengths[place],
            generator._hop_read("index"),
        )
        for bit in range((lengths[place] - 1).bit_length()):
            states = torch.where((turns >> bit & 1).bool()[:, None], states[:, index], states)
            index = index[index]
    return states


def correlations_along_path(
    transformation: Couplings, states: Tensor, targets: Tensor, count: int
) -> Tensor:
    """The same as `overlaps_along_path` for grey states, and `standardised` targets."""
    terms, found = transformation.terms(states.dtype), []
    for _ in range(count):
        found.append((standardised(states) * targets).sum(-1))
        states = total_field(terms, states, None, exact=False).to(states.dtype)
    return torch.stack(found, -1)
