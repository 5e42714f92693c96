import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.stats import binomtest
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import array, chi_squared_p_value, histogram
from torch_hopfield.analysis import Kind, StateSpace

MOSS = [[-1, 1, -1, 1], [1, 1, -1, 1], [-1, -1, -1, 1]]


def test_final_states_are_classified():
    patterns = hop.patterns.random(6, (30, 30))
    members = torch.tensor(
        [[0, 0, 1, 0, 0, 0], [0, -1, 0, 0, 0, 0], [1, 0, -1, 0, 1, 0], [1] * 5 + [0]]
    )
    states = torch.tensordot(members.float(), patterns, 1).sign()
    states = torch.cat([hop.patterns.corrupt(states, 0.01), hop.patterns.random(1, (30, 30))])
    memory = hop.AssociativeMemory((30, 30), neurons=hop.Binary((0, 1))).store(patterns > 0)
    for found in (
        hop.analysis.classify(states, patterns),
        hop.analysis.classify(states > 0, memory),
    ):
        assert found.kind.tolist() == [Kind.PATTERN, Kind.REVERSED, *[Kind.MIXTURE] * 2, Kind.OTHER]
        assert torch.equal(found.members[:4], members)
        assert found.shares()["mixture"] == pytest.approx(0.4)


@pytest.mark.filterwarnings("ignore:.*not stable")
def test_crosstalk_has_the_predicted_variance_and_decides_the_margins():
    patterns = hop.patterns.random(200, 1000)
    crosstalk = hop.analysis.crosstalk(patterns)
    margins = hop.analysis.stability_margins(hop.AssociativeMemory(1000).store(patterns))
    assert crosstalk.var().item() == pytest.approx(0.199, rel=0.05)
    assert_close(margins, crosstalk + 0.999)
    assert (margins < 0).float().mean().item() == pytest.approx(
        hop.theory.bit_error(1000, 200), rel=0.15
    )


def test_margins_of_multi_level_neurons():
    couplings = hop.Dense(torch.zeros(3, 3))
    network = hop.HopfieldNetwork(couplings, hop.Quantized([-2, 0, 2]), bias=0.25)
    assert hop.analysis.stability_margins(network, [-2, 0, 2]).tolist() == [-1.25, 0.75, -0.75]


@pytest.mark.hardware
@pytest.mark.slow
def test_the_hebbian_capacity_at_4000_neurons():
    curve = hop.analysis.capacity_curve(4000, [0.12, 0.135, 0.15, 0.165, 0.18], trials=2)
    capacity = curve.crossing()
    assert 0.13 < capacity.value < 0.16
    assert capacity.low < capacity.value < capacity.high


@pytest.mark.hardware
def test_a_basin_curve_has_wilsons_interval():
    memory = hop.AssociativeMemory(400).store(hop.patterns.random(20, 400))
    curve = hop.analysis.basin_curve(memory, [0.1, 0.38, 0.5], cues=100)
    for rate, low, high in zip(*curve[1:4], strict=True):
        interval = binomtest(round(100 * float(rate)), 100).proportion_ci(method="wilson")
        assert (float(low), float(high)) == pytest.approx(interval, abs=1e-6)
    assert 0.25 < curve.crossing().value < 0.45
    with pytest.raises(ValueError, match="wider range"):
        hop.analysis.basin_curve(memory, [0, 0.1]).crossing()


def test_moss_state_space():
    space = StateSpace(hop.HopfieldNetwork(4 * hop.Hebbian(MOSS)))
    assert space.energies.tolist() == [2, -4, -4, 2, 4, -6, 2, 4, 4, 2, -6, 4, 2, -4, -4, 2]
    assert space.local_minima.tolist() == space.fixed_points.tolist() == [5, 10]
    assert ((space.states[space.neighbours] != space.states[:, None]).sum(-1) == 1).all()
    assert space.index(space.states).tolist() == list(range(16))
    assert_close(space.basins().sum(0), torch.tensor([8.0, 8.0]).double())


def lopsided(neurons, dynamics):
    torch.manual_seed(3)
    return hop.HopfieldNetwork(hop.Dense(torch.randn(3, 3)), neurons, dynamics, bias=torch.randn(3))


@pytest.mark.parametrize("neurons", [hop.Binary(), hop.Quantized([-1, 0, 2])], ids=["2", "3"])
@pytest.mark.parametrize("order", ["poisson", "random", "sequential", [2, 0, 2], None], ids=str)
@pytest.mark.hardware
def test_exact_evolution_agrees_with_sampled_runs(neurons, order):
    settings = {"temperature": [3.0, 2.0]}
    dynamics = hop.Asynchronous(order, **settings) if order else hop.Synchronous(**settings)
    space, start = StateSpace(lopsided(neurons, dynamics)), -torch.ones(3)
    # A batch shares its visiting order, so random orders need separate runs.
    runs, batch = (1500, 1) if order in ("poisson", "random") else (1, 20_000)
    samples = torch.cat([space.network(start.expand(batch, 3)) for _ in range(runs)])
    exact = array(space.evolve(start)[-1])
    counts = histogram(samples, space.states)
    assert counts[exact == 0].sum() == 0
    assert chi_squared_p_value(counts[exact > 0], exact[exact > 0]) > 1e-4


def test_the_master_equation_equals_the_exponential_of_glaubers_rates():
    space = StateSpace(lopsided(None, hop.Asynchronous(temperature=0.8)))
    states, fields = array(space.states), array(space.network.field(space.states))
    rates = np.zeros((8, 8))
    for source, neuron in np.ndindex(8, 3):
        flips = (1 - np.tanh(states[source, neuron] * fields[source, neuron] / 0.8)) / 2
        rates[source, source ^ (4 >> neuron)] = flips
    exact = [expm(time * (rates - np.diag(rates.sum(1))))[0] for time in (0, 0.5, 7)]
    np.testing.assert_allclose(
        array(space.master_equation([1, 1, 1], [0, 0.5, 7])), exact, atol=1e-9
    )


@pytest.mark.parametrize("cubic", [False, True])
def test_the_master_equation_relaxes_to_boltzmann(cubic):
    couplings = hop.FastNeurons(MOSS, lambda u: u**3 / 64) if cubic else hop.Hebbian(MOSS)
    space = StateSpace(hop.HopfieldNetwork(couplings, bias=[0.3, 0, 0.1, 0]))
    assert_close(space.master_equation([1] * 4, [200], temperature=1)[0], space.boltzmann(1))


@pytest.mark.parametrize("dynamics", [hop.Asynchronous("sequential"), hop.Synchronous()], ids=str)
def test_basins_equal_the_runs_from_every_state(dynamics):
    space = StateSpace(hop.HopfieldNetwork(hop.Hebbian(hop.patterns.random(3, 9)), None, dynamics))
    ends = space.index(space.network(space.states))
    assert torch.equal(space.basins(), (ends[:, None] == space.fixed_points).double())


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(ValueError, match="limit"):
        StateSpace(hop.HopfieldNetwork(hop.Hebbian(torch.ones(1, 21))))
    with pytest.raises(ValueError, match="limit"):
        StateSpace(hop.HopfieldNetwork(hop.Hebbian(torch.ones(1, 14)))).evolve(torch.ones(14))
    with pytest.raises(ValueError, match="limit"):
        hop.analysis.capacity_curve(10**6, [0.1])
