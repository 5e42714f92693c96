"""Thermal updates against the enumerated Boltzmann distribution."""

import numpy as np
import pytest
import torch

import torch_hopfield as hop
from tests.reference import all_states, array, boltzmann, chi_squared_p_value, histogram

pytestmark = pytest.mark.usefixtures("kernels_at_once")
PATTERNS = [[1.0, -1, 1, 1], [1, 1, -1, 1], [-1, 1, 1, 1]]
BIAS = [0.3, -0.2, 0.1, -0.4]
TEMPERATURE = 1.3


def sample(kind, neurons, dynamics, chains=20_000):
    hebbian = hop.Hebbian(PATTERNS)
    couplings = hebbian if kind is hop.Hebbian else kind(hebbian.dense())
    network = hop.HopfieldNetwork(couplings, neurons, dynamics, bias=BIAS)
    return network(torch.zeros(chains, 4))


def pair_energies(states):
    weight = np.array(PATTERNS).T @ np.array(PATTERNS) / 4
    np.fill_diagonal(weight, 0)
    return -0.5 * np.einsum("si,ij,sj->s", states, weight, states) - states @ BIAS


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("kind", [hop.Dense, hop.Sparse, hop.Hebbian])
@pytest.mark.parametrize(
    ("values", "order"), [((-1, 1), "random"), ((0, 1), "sequential"), ((-1, 1), "poisson")]
)
def test_glauber_samples_follow_boltzmann(backend, kind, values, order):
    dynamics = hop.Asynchronous(order, temperature=TEMPERATURE, max_steps=30, backend=backend)
    states = all_states(4, values)
    counts = histogram(sample(kind, hop.Binary(values), dynamics), states)
    energies = pair_energies(array(states))
    assert chi_squared_p_value(counts, boltzmann(energies, TEMPERATURE)) > 1e-4
    assert chi_squared_p_value(counts, boltzmann(energies, 1.3 * TEMPERATURE)) < 1e-4


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_multi_level_samples_follow_boltzmann(backend):
    levels, own = (-1, 0, 2), {-1: 0.5, 0: 0.0, 2: 1.4}
    dynamics = hop.Asynchronous(temperature=TEMPERATURE, max_steps=30, backend=backend)
    states = all_states(4, levels)
    counts = histogram(sample(hop.Dense, hop.Quantized(levels, [-0.5, 0.7]), dynamics), states)
    energies = pair_energies(array(states)) + [sum(map(own.get, s)) for s in states.tolist()]
    assert chi_squared_p_value(counts, boltzmann(energies, TEMPERATURE)) > 1e-4


def test_synchronous_samples_follow_the_stationary_law_of_parallel_updates():
    states = all_states(4)
    dynamics = hop.Synchronous(temperature=TEMPERATURE, max_steps=30)
    counts = histogram(sample(hop.Dense, None, dynamics), states)
    field = array(states @ hop.rules.hebb(PATTERNS)) + BIAS
    weights = np.exp(array(states) @ BIAS / TEMPERATURE) * np.cosh(field / TEMPERATURE).prod(1)
    assert chi_squared_p_value(counts, weights / weights.sum()) > 1e-4


@pytest.mark.parametrize(("temperature", "overlap"), [(0.5, 0.9575), (0.8, 0.7104), (1.5, 0.0)])
@pytest.mark.hardware
def test_the_overlap_at_low_load_solves_the_mean_field_equation(temperature, overlap):
    pattern = hop.patterns.random(1, 4000)
    dynamics = hop.Asynchronous(temperature=temperature, max_steps=60)
    states = hop.HopfieldNetwork(hop.Hebbian(pattern), None, dynamics)(pattern.expand(64, -1))
    assert (states * pattern).mean().item() == pytest.approx(overlap, abs=0.012)


@pytest.mark.hardware
def test_mixtures_melt_between_temperatures_of_0_4_and_0_55():
    # Exactly orthogonal patterns, as in the theory: chance overlaps would tilt the shallow basin.
    patterns = all_states(3).T.repeat(1, 12_500)
    spreads = []
    for temperature in (0.4, 0.55):
        dynamics = hop.Asynchronous(temperature=temperature, max_steps=100)
        state = hop.HopfieldNetwork(hop.Hebbian(patterns), None, dynamics)(patterns.sum(0).sign())
        overlaps = (patterns * state).mean(1)
        spreads.append(overlaps.max() - overlaps.min())
    assert spreads[0] < 0.2
    assert spreads[1] > 0.8


@pytest.mark.hardware
def test_annealing_finds_lower_energies_than_a_quench():
    upper = torch.randn(100, 100).triu(1) / 10
    cues, energies = hop.patterns.random(50, 100), []
    for schedule in (0.0, [*torch.linspace(1.5, 0.1, 200).tolist(), *[0] * 20]):
        dynamics = hop.Asynchronous(temperature=schedule)
        network = hop.HopfieldNetwork(hop.Dense(upper + upper.T), None, dynamics)
        result = network.run(cues)
        assert result.converged.all()
        energies.append(network.energy(result.state).mean())
    assert result.steps.min() > 200
    assert energies[1] < energies[0] - 3


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("order", ["poisson", "random"])
def test_chains_with_orders_of_their_own_follow_the_exact_evolution(order, backend):
    couplings, start, p_values = hop.Hebbian(PATTERNS), -torch.ones(4), []
    for shared in (False, True):
        dynamics = hop.Asynchronous(
            order, temperature=0.5, max_steps=1, backend=backend, shared_order=shared
        )
        network = hop.HopfieldNetwork(couplings, None, dynamics, bias=BIAS)
        space = hop.analysis.StateSpace(network)
        counts = histogram(network(start.expand(50_000, 4)), space.states)
        p_values.append(chi_squared_p_value(counts, array(space.evolve(start)[-1])))
    assert p_values[0] > 1e-4 > p_values[1]


def test_intervals_come_from_independent_orders():
    seen, memory = [], hop.AssociativeMemory(50).store(hop.patterns.random(1, 50))
    memory.register_forward_pre_hook(lambda own, _: seen.append(own.network.dynamics.shared_order))
    hop.analysis.basin_curve(memory, [0.1])
    assert (seen, memory.network.dynamics.shared_order) == ([False], True)


@pytest.mark.parametrize("dynamics", [hop.Synchronous, hop.Asynchronous, hop.Blocks])
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("temperature", [1e-20, 1e-40, 1e-300])
def test_the_coldest_temperatures_choose_the_best_level(dynamics, backend, temperature):
    bias, levels = [5, -5, 0.7, -1.3, 1e10], hop.Quantized([-3, -1, 1, 3])
    for neurons, best in ((levels, [3, -3, 1, -1, 3]), (hop.Binary(), [1, -1, 1, -1, 1])):
        cold = dynamics(temperature=temperature, max_steps=2, backend=backend)
        network = hop.HopfieldNetwork(hop.Dense(torch.zeros(5, 5)), neurons, cold, bias=bias)
        assert network(torch.zeros(40, 5)).tolist() == [best] * 40
