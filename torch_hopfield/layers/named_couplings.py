"""The three kinds of trained weights that the layers know by name.

Each part draws its own start in `reset_parameters`, so that resetting a model module by module
gives what the constructor gave.
"""

import itertools
import math
from typing import Any, get_args

import torch
from torch import nn

from .._support import checks as check
from .._support.tensors import fill
from .._support.tracing import has_values
from ..couplings import Couplings, Dense, Hebbian, LowRank, Transformation
from ..hints import CouplingsName

RING_LENGTH, RING_SPREAD = 96, 0.3
# Symmetric weights keep an order only in attractors, which need a leak and strong input to reach.
HEBBIAN_LEAK, HEBBIAN_INPUT_GAIN = 0.2, 5.0
NAMES = get_args(CouplingsName)


class Orthogonal(Dense):
    """It starts as `√N` times a random rotation, so that its entries have unit variance."""

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if self._hop_is_trained("weight") and has_values(self.weight):
            rotation = nn.init.orthogonal_(torch.empty(self.size, self.size, device="cpu"))
            fill(self.weight, rotation * self.size**0.5)


class OrthogonalPatterns(Hebbian):
    """It starts with orthogonal patterns, which are long enough to be attractors."""

    def reset_parameters(self) -> None:
        if self._hop_is_trained("patterns") and has_values(self.patterns):
            rows = nn.init.orthogonal_(torch.empty(self.patterns.shape, device="cpu"))
            fill(self.patterns, rows * 1.2 * self.size**0.5)


def ring_starts(size: int) -> list[int]:
    """The first neuron of each ring, and then `size`.

    The rings differ in length, so that inputs which meet in one of them stay apart in the others.
    """
    count = math.ceil(size / RING_LENGTH)
    places = [ring / count for ring in range(count + 1)]
    return [round(size * (x - RING_SPREAD * x * (1 - x))) for x in places]


def first_input_weight(name: str | None, size: int, width: int) -> torch.Tensor:
    """V for `recurrent_couplings`, on the host: `(size, width)`."""
    weight = torch.zeros(size, width, device="cpu")
    # Input that enters a ring in one place leaves the rest of it to the past.
    rows = ring_starts(size)[:-1] if name == "transformation" else list(range(size))
    bound = (HEBBIAN_INPUT_GAIN if name == "hebbian" else 1) / math.sqrt(width)
    weight[rows] = weight[rows].uniform_(-bound, bound)
    return weight


def recurrent_couplings(name: str, size: int, num_patterns: int, **where: Any) -> Couplings:
    """Couplings that keep a signal for many steps."""
    couplings: Couplings
    if name == "transformation":
        couplings = _rings(size, where["device"]) + _low_rank(size, num_patterns, None, where)
    elif name == "hebbian":
        patterns = torch.zeros(num_patterns, size, **where)
        couplings = 2 * OrthogonalPatterns(patterns, trainable=True, self_coupling=True)
    else:
        options: Any = {"trainable": True, "symmetric": False, "self_coupling": True}
        # Without the factor, Adam's steps would add up to a chaotic matrix at ordinary rates.
        couplings = size**-0.5 * Orthogonal(_blank(size, where), **options)
    couplings.reset_parameters()
    return couplings


def contracting_couplings(
    name: str, size: int, num_patterns: int, limit: float, site_size: int, **where: Any
) -> Couplings:
    """Couplings whose spectral norm is at most `limit`, whatever training does."""
    couplings: Couplings
    if name == "transformation":
        patterns = _low_rank(size, num_patterns, limit / 2, where)
        couplings = limit / 2 * _rings(size, where["device"]) + patterns
    elif name == "hebbian":
        blank = torch.zeros(num_patterns, size, **where)
        couplings = Hebbian(blank, trainable=True, site_size=site_size, max_norm=limit)
    else:
        options: Any = {"symmetric": False, "self_coupling": False, "site_size": site_size}
        couplings = Dense(_blank(size, where), trainable=True, max_norm=limit, **options)
    couplings.reset_parameters()
    return couplings


def _rings(size: int, device: Any) -> Transformation:
    pairs = itertools.pairwise(ring_starts(size))
    index = torch.cat([torch.arange(*pair, device="cpu").roll(1) for pair in pairs])
    return Transformation(index, device=check.device_for(None, device))


def _low_rank(size: int, count: int, limit: float | None, where: dict[str, Any]) -> LowRank:
    blank = torch.zeros(count, size, **where)
    return LowRank(blank, blank, trainable=True, max_norm=limit)


def _blank(size: int, where: dict[str, Any]) -> torch.Tensor:
    check.dense_size(size, "Use couplings='transformation' or 'hebbian', which form no matrix.")
    return torch.zeros(size, size, **where)
