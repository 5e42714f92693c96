"""Sampling at many temperatures at once."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.subclassing import hook
from .._support.tensors import as_array
from ..dynamics import Asynchronous
from ..dynamics.sampling import Tempered, require_boltzmann
from ..hints import ArrayLike
from ..memories.attractor import AttractorMemory
from ..network import HopfieldNetwork
from ..neurons import Potts, Spherical
from ..run.swaps import Ladder, Swaps
from .balance import (
    has_own_step,
    require_balanced_parts,
    require_balanced_steps,
    require_whole_order,
)
from .equilibrium import (
    evenly_along,
    kinds_of,
    path_lengths,
    require_thermal,
    uniform_states,
    with_dynamics,
)
from .states import network_of

MAX_ENTRIES = 1 << 28
LEAST_RUNGS, MOST_RUNGS = 4, 256
PILOT_RUNGS, PILOT_STEPS, PILOT_CHAINS = 16, 200, 4
# In units of the strongest and of the typical field in a local minimum. Every part of an ordered
# state melts below the first.
HOT, COLD = 1.5, 0.1


class Tempering(NamedTuple):
    """What `temper` gives for R temperatures, in their order.

    Attributes:
        states: The last state at each temperature, `(R, ..., N)`.
        energies: The energy at each after each step, `(steps, R, ...)`.
        swap_rate: The share of swaps between neighbours that succeeded, `(R − 1,)`. One near zero
            cuts the ladder in two: add temperatures there.
        temperatures: `(R,)`.
    """

    states: Tensor
    energies: Tensor
    swap_rate: Tensor
    temperatures: Tensor


@torch.no_grad()
def temper(
    network: HopfieldNetwork | AttractorMemory,
    state: ArrayLike | Tempering,
    temperatures: ArrayLike | None = None,
    *,
    steps: int,
    generator: torch.Generator | None = None,
) -> Tempering:
    """Parallel tempering: sample `exp(−E/T)` at many temperatures, with swaps between neighbours.

    After each step of the network's dynamics, neighbours swap their states with the chance
    `min(1, exp((1/T_a − 1/T_b)(E_a − E_b)))`. So a cold state can leave a valley that would hold it
    for ever. T counts in the network's `temperature_unit`, as it does in a run.

    Args:
        network: A network or a memory with discrete neurons and an energy, with no neuron coupled
            to itself, under `Asynchronous` or `Blocks`. `Spherical` neurons work too. A field, an
            update or a step of your own is first tried out, and refused if it fails to sample.
        state: Where all temperatures start, `(..., N)`. Each sample is a chain of its own. An
            earlier result goes on from its states, by default at its temperatures.
        temperatures: Positive, and best in order. None chooses them in a short trial, so that about
            half of all swaps succeed. They then rise from that of the dynamics, or from a frozen
            one if that is zero, to where ordered states melt.
        steps: The number of steps. Discard the first, in which the chains still forget `state`.
        generator: As in `HopfieldNetwork.run`.

    Examples:
        >>> pair = hop.HopfieldNetwork(hop.Dense([[0, 1], [1, 0]]))
        >>> found = hop.analysis.temper(pair, torch.ones(100, 2), [0.5, 2.0], steps=500)
        >>> found.energies.mean((0, 2)).round(decimals=1)  # −tanh(1/T)
        tensor([-1.0000, -0.5000])
    """
    model, network, steps = network, network_of(network), check.integer("steps", steps, 1)
    require_thermal(network, Potts, Spherical)
    resumed = isinstance(state, Tempering)
    if isinstance(state, Tempering):
        temperatures = state.temperatures if temperatures is None else temperatures
        state = state.states
    device, dtype = check.placement(network)
    given = state if isinstance(state, Tensor) else check.real("state", state, device)
    ladder = None if temperatures is None else _checked(temperatures)
    chains = given.numel() // network.size // (len(given) if resumed else 1)
    rungs = _expected_rungs(network.size) if ladder is None else len(ladder)
    _require_within_limit(chains, rungs, network.size, steps)
    require_boltzmann(network.couplings, network.neurons, network.dynamics)
    if isinstance(model, AttractorMemory):
        state = hook(model, "as_states", state)
    state = check.floats("state", state, device)
    check.ends_with("state", state, (network.size,))
    network.energy(state.reshape(-1, network.size)[:1])
    require_balanced_parts(network)
    require_whole_order(network)
    if has_own_step(network.dynamics):
        plain, seeded = with_dynamics(network, Asynchronous()), torch.Generator().manual_seed(0)
        _, strongest = _field_scales(plain, uniform_states(plain, PILOT_CHAINS, seeded), seeded)
        require_balanced_steps(network, HOT * strongest)
    ladder = _chosen_ladder(network, state, generator) if ladder is None else ladder
    if resumed and len(ladder) != len(state):
        raise ValueError(f"the earlier result has {len(state)} temperatures, but got {len(ladder)}")
    replicas = state if resumed else state.expand(len(ladder), *state.shape)
    states, energies, rate = _run_ladder(network, replicas, ladder, steps, generator)
    if isinstance(model, AttractorMemory):
        states = states.unflatten(-1, model.shape)
    working = check.working_dtype(state.dtype, dtype)
    numbers = (torch.from_numpy(x).to(working).to(state.device) for x in (energies, rate, ladder))
    return Tempering(states, *numbers)


def _expected_rungs(size: int) -> int:
    """A low estimate of the chosen ladder's length, which grows as the energy's spread: as √N."""
    return min(MOST_RUNGS, max(LEAST_RUNGS, math.isqrt(size) // 4))


def _require_within_limit(chains: int, rungs: int, size: int, steps: int) -> None:
    if chains * rungs * max(steps, size) > MAX_ENTRIES:
        raise ValueError(
            f"{chains} chains at {rungs} temperatures, of {size} neurons and {steps} steps, exceed "
            f"the limit of {MAX_ENTRIES} entries or energies; use fewer, and go on from the "
            "result in a second call"
        )


def _checked(temperatures: Any) -> np.ndarray:
    ladder = as_array(check.doubles("temperatures", temperatures).detach()).copy()
    if ladder.ndim != 1 or len(ladder) == 0 or ladder.min() <= 0:
        raise ValueError(
            f"temperatures must be a flat sequence of positive numbers, got {ladder}; use e.g. "
            "torch.linspace(0.3, 2, 8), or None to have them chosen"
        )
    return ladder


def _run_ladder(
    network: HopfieldNetwork, replicas: Tensor, temperatures: np.ndarray, steps: int, generator: Any
) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """The states, the energies and the swap rates, from states `(R, ..., N)`."""
    (rungs, *batch, size), unit = replicas.shape, network.temperature_unit
    chains = math.prod(batch)
    _require_within_limit(chains, rungs, size, steps)
    placement = np.arange(chains * rungs).reshape(chains, rungs)
    betas = 1 / temperatures.clip(min=1e-30)
    ladder = Ladder(betas, placement, np.empty((steps, chains, rungs)), np.zeros_like(placement))
    energy = None if network.couplings.linear else lambda state: network.energy(state) / unit
    sampler = with_dynamics(network, Tempered(network.dynamics, Swaps(ladder, energy)))
    ends = sampler.run(replicas.movedim(0, -2).reshape(-1, size), generator=generator).state
    states = ends[torch.from_numpy(placement.T).to(ends.device)].reshape(replicas.shape)
    energies = (ladder.energies * unit).swapaxes(1, 2).reshape(steps, rungs, *batch)
    return states, energies, ladder.swaps.sum(0)[:-1] / max(1, steps * chains)


def _field_scales(network: HopfieldNetwork, starts: Tensor, generator: Any) -> tuple[float, float]:
    """As temperatures: the typical field in local minima, and the strongest of the couplings."""
    minima = _run_ladder(network, starts[None], np.array([1e-30]), 20, generator)[0][0]
    levels = [level for kind, _ in kinds_of(network) for level in kind.levels or (-1, 1)]
    width = (max(levels) - min(levels)) / 2 / network.temperature_unit
    field = hook(network, "deciding_field", minima)
    typical = float(field.square().mean().sqrt()) * width or 1.0
    # A bias may be strong, but it raises no barrier.
    coupled = field if network.bias is None else field - network.bias
    return typical, max(typical, float(coupled.abs().max()) * width)


def _chosen_ladder(network: HopfieldNetwork, state: Tensor, generator: Any) -> np.ndarray:
    starts = state.reshape(-1, network.size)[:PILOT_CHAINS]
    starts = starts if len(starts) else state.new_zeros(1, network.size)
    # A cluster shows its strength only where it is ordered, which the given states may not be.
    both = torch.cat([starts, uniform_states(network, PILOT_CHAINS, generator).to(starts)])
    typical, strongest = _field_scales(network, both, generator)
    cold = hook(network.dynamics, "final_temperature") or COLD * typical
    betas = 1 / np.geomspace(max(HOT * strongest, 2 * cold), cold, PILOT_RUNGS)
    replicas = starts.expand(PILOT_RUNGS, *starts.shape)
    energies = _run_ladder(network, replicas, 1 / betas, PILOT_STEPS, generator)[1]
    spreads = energies[PILOT_STEPS // 2 :].std(0).mean(-1) / network.temperature_unit
    lengths = path_lengths(betas, spreads)
    rungs = min(MOST_RUNGS, max(LEAST_RUNGS, math.ceil(lengths[-1]) + 2))
    return 1 / evenly_along(betas, lengths, rungs)[::-1]
