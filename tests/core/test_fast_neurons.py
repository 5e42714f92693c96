"""Fast neurons keep the promise of their energy for every kind of neuron."""

import pytest
import torch

import torch_hopfield as hop
from tests.reference import all_states, array, boltzmann, chi_squared_p_value, histogram

BITS, LEVELS = hop.Binary((0, 1)), hop.Quantized([0, 1, 3], [0.1, 0.2])
NEURONS = {
    "mixed bits": hop.Mixed([(range(3), BITS)]),
    "bits and spins": hop.Mixed([([0, 2], BITS), ([1], hop.Binary())]),
    "levels": LEVELS,
    "graded": hop.Graded("sigmoid", 8),
    "all three": hop.Mixed([([0], BITS), ([1], LEVELS), ([2], hop.Graded("relu", 2))]),
}


def inhibited(neurons, dynamics):
    couplings = hop.FastNeurons(torch.ones(1, 3), hop.potentials.Inhibition(5, 1))
    return hop.HopfieldNetwork(couplings, neurons, dynamics, bias=[1, 1.1, 0.9]).double()


@pytest.mark.parametrize("name", NEURONS)
@pytest.mark.parametrize(
    "dynamics",
    [
        hop.Asynchronous(max_steps=300),
        hop.Asynchronous(shared_order=False, max_steps=300),
        hop.Blocks([[0], [1], [2]], max_steps=300),
    ],
    ids=str,
)
def test_the_energy_never_rises_and_the_run_ends(name, dynamics):
    network = inhibited(NEURONS[name], dynamics)
    result = network.run(NEURONS[name](torch.randn(8, 3).double()), record=True)
    assert network.couplings.has_energy
    assert (network.energy(result.trajectory).diff(dim=0) <= 1e-12).all()
    assert result.converged.all()
    assert network.is_fixed_point(result.state).all()


def test_multi_level_samples_follow_boltzmann():
    network = inhibited(LEVELS, hop.Asynchronous(temperature=2.0, max_steps=15))
    states = all_states(3, LEVELS.levels).double()
    counts = histogram(network(torch.zeros(10_000, 3).double()), states)
    assert chi_squared_p_value(counts, boltzmann(array(network.energy(states)), 2.0)) > 1e-4
