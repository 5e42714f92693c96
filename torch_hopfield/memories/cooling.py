"""Above zero temperature a recalled state only hovers around its pattern.

So it is judged by where it settles once the noise is switched off.
"""

import math
import warnings
from copy import copy

import torch
from torch import Tensor

from .._support.subclassing import hook
from ..errors import HopfieldWarning
from ..network import HopfieldNetwork


def ends_hot(network: HopfieldNetwork) -> bool:
    return network.dynamics.heated and hook(network.dynamics, "final_temperature") > 0


@torch.no_grad()
def settled(network: HopfieldNetwork, states: Tensor) -> Tensor:
    """Where flat `states` end at zero temperature. It draws nothing from torch's generator."""
    cold = copy(network.dynamics)
    cold.temperature, cold.max_steps = 0.0, max(cold.max_steps, cold.default_steps)
    settler = HopfieldNetwork(network.couplings, network.neurons, cold, bias=network.bias)
    return settler.run(states, generator=torch.Generator().manual_seed(0)).state


def least_hot_overlap(size: int) -> float:
    """The overlap below which a hot state has melted, and finds a pattern only by chance."""
    return min(0.8, max(1 / 3, 5 / math.sqrt(size)))


def warn_about_temperature(default: float) -> None:
    warnings.warn(
        f"above zero temperature even a recalled pattern may stay below the default "
        f"min_overlap={default}, and then counts as lost; pass a min_overlap that suits the "
        "temperature",
        HopfieldWarning,
        stacklevel=4,
    )
