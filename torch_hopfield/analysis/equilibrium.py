"""What `temper` and `log_partition` share."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.subclassing import hook
from ..dynamics import Dynamics
from ..network import HopfieldNetwork
from ..neurons import Mixed, Neurons, Potts

# At this temperature all levels are equally likely.
UNBOUNDED = 1e30


def with_dynamics(network: HopfieldNetwork, dynamics: Dynamics) -> HopfieldNetwork:
    """The same couplings, neurons and bias under other dynamics."""
    bias = None if network.bias is None else network.bias.detach()
    other = HopfieldNetwork(network.couplings, network.neurons, dynamics, bias=bias, lenient=False)
    other.temperature_unit = network.temperature_unit
    return other


def kinds_of(network: HopfieldNetwork) -> list[tuple[Neurons, int]]:
    """Each kind of neurons, and how many there are of it."""
    if isinstance(neurons := network.neurons, Mixed):
        return list(zip(hook(neurons, "members"), neurons.counts, strict=True))
    return [(neurons, network.size)]


def require_thermal(network: HopfieldNetwork, *sites: type) -> None:
    """Raise unless all neurons have a thermal update, and levels or one of these types."""
    if not all(k.thermal and (k.levels or isinstance(k, sites)) for k, _ in kinds_of(network)):
        raise ValueError(
            f"this needs discrete neurons with known levels and a thermal update, got "
            f"{network.neurons}; use hop.Binary(), hop.Quantized(levels) or hop.Potts(q)"
        )


def log_states(network: HopfieldNetwork) -> float:
    """The logarithm of the number of states."""
    require_thermal(network, Potts)
    return sum(
        count * (math.log(k.q) / k.q if isinstance(k, Potts) else math.log(len(k.levels)))
        for k, count in kinds_of(network)
    )


def uniform_states(network: HopfieldNetwork, count: int, generator: Any) -> Tensor:
    """`(count, N)`, with every state as likely as any other."""
    device, dtype = check.placement(network)
    zeros = torch.zeros(count, network.size, device=device, dtype=check.working_dtype(dtype))
    source = zeros.device if generator is None else generator.device
    noise = torch.rand(zeros.shape, generator=generator, device=source).to(zeros)
    return network.neurons.update(zeros, zeros, UNBOUNDED, noise)


def path_lengths(betas: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """`∫ σ_E dβ` up to each β. Two distributions a length of 1 apart still overlap well."""
    return np.append(0, np.cumsum(np.diff(betas) * (spreads[1:] + spreads[:-1]) / 2))


def evenly_along(betas: np.ndarray, lengths: np.ndarray, count: int) -> np.ndarray:
    """`count` values of β at equal thermodynamic lengths, mixed with a tenth of `betas`."""
    even = np.linspace(0, 1, len(betas))
    shares = even if lengths[-1] == 0 else 0.9 * lengths / lengths[-1] + 0.1 * even
    return np.interp(np.linspace(0, 1, count), shares, betas)
