"""The partition function, by annealed importance sampling (arXiv:physics/9803008)."""

import math
import warnings
from copy import copy
from statistics import NormalDist
from typing import Any

import numpy as np
import torch

from .._support import checks as check
from .._support.chunks import chunks
from .._support.tensors import as_array
from ..couplings import Layered
from ..dynamics import Asynchronous, Blocks, Dynamics
from ..dynamics.sampling import require_boltzmann
from ..errors import HopfieldWarning
from ..memories.attractor import AttractorMemory
from ..network import HopfieldNetwork
from .balance import require_balanced_parts
from .curves import Estimate
from .equilibrium import evenly_along, log_states, path_lengths, uniform_states, with_dynamics
from .states import network_of

MAX_ENTRIES = 1 << 28
FIRST_STEPS, LEAST_CHAINS = 32, 32
# Variances of the logarithms of the weights: the aim, and where their mean stops being normal.
AIM, UNRELIABLE = 0.25, 1.0


@torch.no_grad()
def log_partition(
    network: HopfieldNetwork | AttractorMemory,
    temperature: float,
    *,
    chains: int = 256,
    max_steps: int = 30_000,
    confidence: float = 0.95,
    generator: torch.Generator | None = None,
) -> Estimate:
    """`ln Z = ln Σ_s exp(−E(s)/T)`, so that `ln P(s) = −E(s)/T − ln Z`.

    Chains cool from infinite temperature, and each is weighted by the energies that it met (Neal
    2001). Trials find how slowly they must cool for the weights to be alike, and a fresh run then
    gives the estimate. T counts in the network's `temperature_unit`, as it does in a run.

    Args:
        network: A network or a memory with discrete neurons and an energy, with no neuron coupled
            to itself.
        temperature: T.
        chains: At least 32. The interval narrows as their square root.
        max_steps: The most steps in which to cool. If they are too few, it warns and leaves the
            upper end open, since the estimate then tends to be too low.
        confidence: The level of the interval.
        generator: As in `HopfieldNetwork.run`.

    Examples:
        >>> pair = hop.HopfieldNetwork(hop.Dense([[0, 1], [1, 0]]))
        >>> round(hop.analysis.log_partition(pair, 1.0).value, 1)  # ln(4 cosh 1)
        1.8
    """
    network, temperature = network_of(network), check.positive("temperature", temperature)
    chains, max_steps = (
        check.integer("chains", chains, LEAST_CHAINS),
        check.integer("max_steps", max_steps, 1),
    )
    if not 0 < check.number("confidence", confidence) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence}")
    if max(chains * network.size, max_steps) > MAX_ENTRIES:
        raise ValueError(
            f"{chains} chains of {network.size} neurons, or {max_steps} steps, exceed the limit of "
            f"{MAX_ENTRIES}; use fewer"
        )
    start, sampler = log_states(network), _sampler(network)
    require_boltzmann(network.couplings, network.neurons, sampler)
    network.energy(uniform_states(network, 1, torch.Generator()))
    require_balanced_parts(network)
    betas = np.linspace(0, 1 / temperature, min(FIRST_STEPS, max_steps) + 1)
    while (steps := len(betas) - 1) < max_steps:
        weights, spreads = _anneal(
            network, sampler, betas, max(LEAST_CHAINS, chains // 4), generator
        )
        wanted = math.ceil(steps * min(8, max(1, weights.var() / AIM)))
        betas = evenly_along(betas, path_lengths(betas, spreads), min(wanted, max_steps) + 1)
        if weights.var() < 2 * AIM:
            break
    return _estimate(start + _anneal(network, sampler, betas, chains, generator)[0], confidence)


def _sampler(network: HopfieldNetwork) -> Dynamics:
    if type(network.dynamics) is Blocks:
        return copy(network.dynamics)
    if isinstance(network.couplings, Layered):
        return Blocks()
    own = type(network.dynamics) is Asynchronous
    return Asynchronous(backend=network.dynamics.backend if own else "auto")


def _anneal(
    network: HopfieldNetwork, sampler: Dynamics, betas: np.ndarray, chains: int, generator: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each chain's weight, and the spread of the energy at each β."""
    state, unit = uniform_states(network, chains, generator), network.temperature_unit
    energies = as_array(network.energy(state)).astype(np.float64)[None] / unit
    gaps = np.append(np.diff(betas), 0)
    weights, spreads = -gaps[0] * energies[0], [energies.std(1)]
    for part in chunks(len(betas) - 1, state.numel()):
        sampler.temperature, sampler.max_steps = (
            (1 / betas[1:][part]).tolist(),
            len(betas[1:][part]),
        )
        path: Any = (
            with_dynamics(network, sampler).run(state, record=True, generator=generator).trajectory
        )
        state, energies = path[-1], as_array(network.energy(path[1:])).astype(np.float64) / unit
        weights = weights - gaps[1:][part] @ energies
        spreads.append(energies.std(1))
    return weights, np.concatenate(spreads)


def _estimate(logarithms: np.ndarray, confidence: float) -> Estimate:
    weights, tail = np.exp(logarithms - logarithms.max()), (1 - confidence) / 2
    value = float(logarithms.max() + math.log(weights.mean()))
    if logarithms.var() > UNRELIABLE:
        warnings.warn(
            f"the chains disagree (the logarithms of their weights have a variance of "
            f"{logarithms.var():.1f}), so ln Z has only a lower bound; raise max_steps",
            HopfieldWarning,
            stacklevel=4,
        )
        # By Markov's inequality, an unbiased estimate of Z is seldom far too high.
        return Estimate(value, value + math.log(2 * tail), math.inf)
    error = float(weights.std(ddof=1) / weights.mean()) / math.sqrt(len(weights))
    # The second factor turns the normal quantile into Student's. The last term is rounding.
    quantile = NormalDist().inv_cdf(1 - tail)
    half = quantile * (1 + (quantile**2 + 1) / (4 * len(weights))) * error + 1e-6 * abs(value)
    return Estimate(value, value - half, value + half)
