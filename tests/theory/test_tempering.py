"""Tempering and the partition function, against enumeration."""

import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torch_hopfield as hop
from tests.reference import all_states, array, boltzmann, chi_squared_p_value, histogram
from torch_hopfield.analysis import log_partition, temper

pytestmark = pytest.mark.usefixtures("kernels_at_once")


def glass(**settings):
    upper = np.triu(np.random.RandomState(0).choice([-1, 1], (16, 16)), 1)
    couplings = hop.Dense((upper + upper.T) / 4, dtype=torch.float32)
    return hop.HopfieldNetwork(couplings, None, hop.Asynchronous(**settings))


@pytest.mark.hardware
def test_a_glass_has_its_exact_mean_energies_in_the_order_of_the_temperatures():
    found = temper(glass(), torch.ones(20, 16), [1.5, 1, 0.7, 0.45, 0.3], steps=3000)
    assert (found.states.shape, found.energies.shape) == ((5, 20, 16), (3000, 5, 20))
    means = found.energies[200:].mean((0, 2))
    assert means[[1, 4]].tolist() == pytest.approx([-9.2859, -11.8390], abs=0.03)
    assert torch.equal(found.energies[-1], glass().energy(found.states))
    assert found.swap_rate.shape == (4,) and found.swap_rate.min() > 0.3


def small(name):
    upper = torch.randn(4, 4).triu(1)
    return {
        "dense": lambda: hop.HopfieldNetwork(hop.Dense(upper + upper.T), bias=torch.randn(4) / 3),
        "levels": lambda: hop.HopfieldNetwork(
            hop.Dense((upper + upper.T) / 2), hop.Quantized([-1, 0, 2])
        ),
        "layers": lambda: hop.HopfieldNetwork(
            hop.Layered([3, 1]), hop.Binary((0, 1)), hop.Blocks(), bias=0.3
        ),
        "fast": lambda: hop.HopfieldNetwork(
            hop.FastNeurons(upper[:2] / 2, hop.potentials.Power(3))
        ),
        "bits": lambda: (
            hop.AssociativeMemory(4, neurons=hop.Binary((0, 1))).store([[1, 1, 0, 0]]).network
        ),
    }[name]()


def exact(network, temperature):
    """All states, and −E/T for each."""
    states = all_states(network.size, network.neurons.levels)
    return states, -array(network.energy(states)) / temperature / network.temperature_unit


@pytest.mark.parametrize("name", ["dense", "levels", "layers", "fast", "bits"])
def test_each_temperature_samples_its_boltzmann_distribution(name):
    network, ladder = small(name), [0.6, 1.2, 3.0]
    found = temper(network, torch.zeros(3000, 4), ladder, steps=30)
    torch.testing.assert_close(found.energies[-1], network.energy(found.states).detach())
    for temperature, states in zip(ladder, found.states, strict=True):
        every, logarithms = exact(network, temperature)
        assert chi_squared_p_value(histogram(states, every), boltzmann(-logarithms, 1)) > 1e-4


def test_swaps_succeed_as_often_as_the_exact_distributions_say():
    network = small("bits")
    cold, hot = (exact(network, temperature)[1] for temperature in (0.4, 2))
    chances = np.exp(np.minimum(0, cold - cold[:, None] + hot[:, None] - hot))
    expected = boltzmann(-cold, 1) @ chances @ boltzmann(-hot, 1)
    found = temper(network, torch.zeros(300, 4), [0.4, 2], steps=150)
    assert float(found.swap_rate) == pytest.approx(expected, abs=0.015)


@pytest.mark.cpu
def test_a_seed_gives_one_result_in_the_kernel_and_without_it():
    network, results = small("dense"), []
    for backend in ("numba", "torch"):
        network.dynamics.backend = backend
        generator = torch.Generator().manual_seed(0)
        results.append(
            temper(network, torch.ones(7, 4), [0.5, 1, 2, 3], steps=60, generator=generator)
        )
    torch.testing.assert_close(*results, atol=0, rtol=0)


@pytest.mark.hardware
def test_its_own_ladder_lets_a_cold_memory_cross_between_its_valleys():
    pattern = hop.patterns.random(1, (8, 8))
    memory = hop.AssociativeMemory((8, 8), dynamics=hop.Asynchronous(temperature=0.3)).store(
        pattern
    )
    first = temper(memory, pattern.expand(100, 8, 8), steps=300)
    found = temper(memory, first, steps=700)
    assert found.temperatures[0] == pytest.approx(0.3) and found.temperatures[-1] > 1
    assert found.swap_rate.min() > 0.25
    overlaps = (found.states[0] * pattern).mean((1, 2))
    assert overlaps.abs().min() > 0.85 and abs(overlaps.mean()) < 0.35


@pytest.mark.hardware
@pytest.mark.parametrize(("temperature", "value"), [(0.3, 42.0998), (1, 15.6462)])
@pytest.mark.slow
def test_the_interval_of_ln_z_holds_the_exact_value_as_often_as_it_claims(temperature, value):
    found = np.array(
        [log_partition(glass(), temperature, chains=64, confidence=0.8) for _ in range(60)]
    )
    # With a true rate of 0.8, one count in a thousand falls outside this range.
    assert 37 <= ((found[:, 1] <= value) & (value <= found[:, 2])).sum() <= 57
    assert found[:, 0].mean() == pytest.approx(value, abs=0.03)


@pytest.mark.hardware
def test_ln_z_of_a_restricted_boltzmann_machine():
    layers = hop.Layered([784, 16])
    layers.links[0].weight.data = torch.tensor(np.random.RandomState(0).randn(16, 784) / 10).float()
    value, low, high = log_partition(hop.HopfieldNetwork(layers), 1.0, chains=64, confidence=0.999)
    assert low < 615.1413 < high < value + 0.4


@pytest.mark.parametrize("name", ["dense", "levels", "layers", "fast", "bits"])
def test_ln_z_equals_the_sum_over_all_states(name):
    network = small(name)
    value, low, high = log_partition(network, 0.7, confidence=0.9999)
    assert low < logsumexp(exact(network, 0.7)[1]) < high < value + 0.25


def test_too_few_steps_leave_the_upper_end_open():
    with pytest.warns(hop.HopfieldWarning, match="raise max_steps"):
        _, low, high = log_partition(glass(), 0.1, max_steps=2)
    assert low < logsumexp(exact(glass(), 0.1)[1]) and high == math.inf


def pair(weight=((0, 1), (1, 0)), neurons=None, dynamics=None):
    return hop.HopfieldNetwork(hop.Dense(weight), neurons, dynamics)


REFUSALS = {
    "positive numbers": lambda: temper(pair(), [1, 1], [0, 1], steps=1),
    "flat sequence": lambda: temper(pair(), [1, 1], [], steps=1),
    "do not sample": lambda: temper(pair(dynamics=hop.Synchronous()), [1, 1], [1], steps=1),
    "not symmetric": lambda: temper(pair([[0, 1], [2, 0]]), [1, 1], [1], steps=1),
    "coupled to itself": lambda: log_partition(pair([[1, 1], [1, 0]]), 1),
    "have no energy": lambda: log_partition(hop.HopfieldNetwork(pair().couplings.delayed(1)), 1),
    "discrete neurons": lambda: log_partition(pair(neurons=hop.Graded()), 1),
    "must be positive": lambda: log_partition(pair(), 0),
    "exceed the limit": lambda: temper(pair(), [1, 1], [1, 2], steps=10**12),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
