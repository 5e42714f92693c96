"""Tests whether a user's own parts sample `exp(−E/T)`, which no rule can tell from their types."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support import trials
from .._support.chunks import chunks
from .._support.subclassing import hook
from ..dynamics import Asynchronous, Blocks, Dynamics
from ..network import HopfieldNetwork
from .equilibrium import UNBOUNDED, kinds_of, uniform_states, with_dynamics

NOISES = 1 << 13
# A trial of a user's step has about this many neurons in all its chains.
TRIAL_ENTRIES = 1 << 20
SETTLING_STEPS, TRIAL_STEPS, STANDARD_ERRORS = 50, 4, 6


def require_balanced_parts(network: HopfieldNetwork) -> None:
    """Raise unless the neurons and the field follow the energy."""
    for kind, count in kinds_of(network):
        if kind.levels and kind.rules().responses is None:
            _require_thermal_update(kind, count, check.placement(network)[0])
    terms = network.couplings.terms(check.working_dtype(check.placement(network)[1]))
    own_field = any(term.kind == "function" and not term.kernel_kind for term in terms)
    # Beside fast neurons, more than two levels are decided by the energy itself.
    by_field = len(network.neurons.levels) == 2 or all(term.kind != "hidden" for term in terms)
    if by_field and (own_field or type(network).energy is not HopfieldNetwork.energy):
        _require_energy_differences(network)


def _require_thermal_update(neurons: Any, count: int, device: torch.device | None) -> None:
    """One update must leave the Boltzmann distribution over the levels as it is."""
    levels = torch.tensor(neurons.levels, device=device)
    own = neurons.energy(levels[:, None].expand(-1, count).contiguous())[:, 0]
    gains = 0.7 * levels - own
    temperature = float(gains.max() - gains.min()) / 1.5 or 1.0
    chances = (gains / temperature).softmax(0)
    shape, reached = (NOISES, count), torch.zeros_like(chances)
    noise = ((torch.arange(NOISES, device=device) + 0.5) / NOISES)[:, None].expand(shape)
    for level, chance in zip(levels, chances, strict=True):
        for part in chunks(NOISES, count):
            given = noise[part].contiguous()
            field, state = torch.full_like(given, 0.7), torch.full_like(given, float(level))
            with trials.trial(neurons):
                new = neurons.update(field, state, temperature, given)[:, :1]
            reached += chance * torch.isclose(new, levels).sum(0) / NOISES
    if (reached - chances).abs().max() > 0.03:
        raise ValueError(
            f"the update of {neurons} does not sample exp(−E/T), so the result would be wrong; "
            "draw each level Y in proportion to exp((hY − energy(Y)) / T), or use hop.Quantized"
        )


def _require_energy_differences(network: HopfieldNetwork) -> None:
    """When one site moves by Δs, the couplings' energy must change by `−h·Δs`."""
    state = uniform_states(network, 1, torch.Generator().manual_seed(0))
    zeros, sites = torch.zeros_like(state), network.neurons.rules().sites(network.size)
    first, second = (
        network.neurons.update(zeros, zeros, UNBOUNDED, zeros + u) for u in (0.01, 0.99)
    )
    site_of = torch.from_numpy(sites.of_neurons).to(state.device)

    def energy(states: Tensor) -> Tensor:
        return network.energy(states) - network.neurons.energy(states).sum(-1)

    field, before = hook(network, "deciding_field", state), energy(state)
    scale = before.abs() + (field * state).abs().sum() / math.sqrt(len(sites)) + field.abs().max()
    for part in chunks(len(sites), 2 * network.size):
        moving = torch.arange(len(sites), device=state.device)[part, None] == site_of
        moved = torch.cat([torch.where(moving, other, state) for other in (first, second)])
        if ((energy(moved) - before + (moved - state) @ field[0]).abs() > 1e-4 * scale).any():
            raise ValueError(
                f"the field of {type(network.couplings).__name__} is not the difference in energy "
                "between a neuron's states, as when it is coupled to itself, so it does not sample "
                "exp(−E/T); take each neuron's own state out of its field, or use hop.FastNeurons"
            )


def require_whole_order(network: HopfieldNetwork) -> None:
    dynamics, sites = network.dynamics, network.neurons.rules().sites(network.size)
    order = dynamics.order if isinstance(dynamics, Asynchronous) else "random"
    if not isinstance(order, str) and len(set(order)) < len(sites):
        raise ValueError(
            "the order of these dynamics leaves out some neurons, so they do not sample exp(−E/T); "
            "list all of them"
        )


def has_own_step(dynamics: Dynamics) -> bool:
    built_in = isinstance(dynamics, Asynchronous | Blocks) and type(dynamics).step is Dynamics.step
    return not built_in or "step" in vars(dynamics)


def require_balanced_steps(network: HopfieldNetwork, temperature: float) -> None:
    """Raise unless the dynamics keep the mean energy of chains that are in equilibrium.

    `temperature` must be so high that chains reach it quickly.
    """
    dynamics = network.dynamics
    chains, generator = min(4096, max(256, TRIAL_ENTRIES // network.size)), torch.Generator()
    exact = Asynchronous(temperature=temperature, max_steps=SETTLING_STEPS)
    start = uniform_states(network, chains, generator.manual_seed(0))
    settled = with_dynamics(network, exact).run(start, generator=generator).state
    silence = settled.new_zeros(TRIAL_STEPS, 1, network.size)
    with trials.trial(network, dynamics):
        trial = with_dynamics(network, dynamics)
        moved = trial.run(settled, inputs=silence, temperature=temperature, generator=generator)
    changes = network.energy(moved.state) - network.energy(settled)
    if changes.mean().abs() > STANDARD_ERRORS * changes.std() / math.sqrt(chains) + 1e-12:
        raise ValueError(
            f"the step of {type(dynamics).__name__} does not sample exp(−E/T): in a trial it moved "
            "the mean energy out of equilibrium, as updating coupled neurons at once does. Use "
            "hop.Asynchronous or hop.Blocks"
        )
