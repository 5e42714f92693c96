import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import all_states, array, boltzmann, chi_squared_p_value, histogram
from torch_hopfield.engines.colouring import colour_graph

pytestmark = pytest.mark.usefixtures("kernels_at_once")
NEIGHBOURS = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def graph(size, share):
    upper = (torch.randint(-2, 3, (size, size)) * (torch.rand(size, size) < share)).triu(1)
    return (upper + upper.T).float()


def star(size):
    weight = torch.zeros(size, size)
    weight[0, 1:] = weight[1:, 0] = 1
    return weight


COUPLINGS = {
    "periodic": lambda: hop.Local(NEIGHBOURS, (6, 64)),
    "odd sides": lambda: hop.Local(NEIGHBOURS, (5, 7)),
    "open, with patterns": lambda: hop.Local(
        torch.ones(3, 3), (4, 70), hop.patterns.random(2, 280), boundary="open", self_coupling=False
    ),
    "graph": lambda: hop.Sparse(graph(90, 0.1) / 3),
    "star": lambda: hop.Sparse(star(150)),
    "dense": lambda: hop.Dense(graph(30, 0.2)),
    "sum": lambda: hop.Sparse(graph(40, 0.05)) + 0.5 * hop.Local([1, 0, 1], 40),
}


def groups_of(couplings):
    rows, columns = np.ascontiguousarray(array(couplings.dense()).nonzero())
    colours = colour_graph(rows, columns, couplings.size)
    assert (colours[rows] != colours[columns]).all()
    return [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]


@pytest.mark.parametrize("name", COUPLINGS)
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("batch", [1, 7])
def test_a_step_is_a_sweep_in_the_order_of_the_groups(name, backend, batch):
    couplings = COUPLINGS[name]()
    groups, size = groups_of(couplings), couplings.size
    call = {"external": torch.randint(-1, 2, (batch, size)), "clamp": torch.rand(batch, size) < 0.1}
    cues, order = torch.randint(-1, 2, (batch, size)), np.concatenate(groups)
    blocks, sweeps = (
        hop.HopfieldNetwork(couplings, None, dynamics).run(cues, **call)
        for dynamics in (hop.Blocks(groups, backend=backend), hop.Asynchronous(order))
    )
    assert (blocks.engine.name != "portable") == (backend == "auto" and cues.is_cpu)
    assert_close(blocks[:4], sweeps[:4], atol=0, rtol=0)


@pytest.mark.cpu
@pytest.mark.parametrize("name", COUPLINGS)
def test_on_the_cpu_it_even_draws_the_noise_of_that_sweep(name):
    couplings, states = COUPLINGS[name](), []
    groups, heat = groups_of(couplings), {"temperature": 2.0, "max_steps": 3}
    for dynamics in (hop.Blocks(groups, **heat), hop.Asynchronous(np.concatenate(groups), **heat)):
        torch.manual_seed(1)
        states.append(hop.HopfieldNetwork(couplings, None, dynamics)(torch.ones(2, couplings.size)))
    assert torch.equal(*states)


@pytest.mark.parametrize("name", COUPLINGS)
@pytest.mark.parametrize(
    "neurons", [hop.Binary(), hop.Quantized([-1, 0, 2]), hop.Graded()], ids=str
)
@pytest.mark.slow
def test_the_energy_never_rises_under_the_groups_that_it_finds(name, neurons):
    network = hop.HopfieldNetwork(COUPLINGS[name](), neurons, hop.Blocks(max_steps=20)).double()
    result = network.run(neurons(torch.randn(3, network.size).double()), record=True)
    assert (network.energy(result.trajectory).diff(dim=0) <= 1e-9).all()
    assert torch.equal(result.converged, network.is_fixed_point(result.state))


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_samples_follow_boltzmann(backend):
    weight, bias = torch.eye(5).roll(1, 0) * torch.randn(5) / 2, torch.randn(5) / 3
    dynamics = hop.Blocks(temperature=1.2, max_steps=20, backend=backend)
    network, states = (
        hop.HopfieldNetwork(hop.Sparse(weight + weight.T), None, dynamics, bias=bias),
        all_states(5),
    )
    counts = histogram(network(torch.ones(20_000, 5)), states)
    energies = -array((states @ weight * states).sum(-1) + states @ bias)
    assert chi_squared_p_value(counts, boltzmann(energies, 1.2)) > 1e-4
    assert chi_squared_p_value(counts, boltzmann(energies, 1.5)) < 1e-4


def test_the_square_lattice_has_onsagers_energy_and_magnetisation():
    dynamics = hop.Blocks(temperature=2.0, max_steps=100)
    network = hop.HopfieldNetwork(hop.Local(NEIGHBOURS, (64, 64)), None, dynamics)
    spins = network(torch.ones(32, 64 * 64))
    assert network.energy(spins).mean().item() / 64**2 == pytest.approx(-1.7456, abs=0.015)
    assert spins.mean().item() == pytest.approx(0.9113, abs=0.01)


def test_a_bipartite_graph_gets_two_colours_however_it_is_numbered():
    weight, shuffle = hop.Local(NEIGHBOURS, (8, 8)).dense(), torch.randperm(64)
    assert len(groups_of(hop.Sparse(weight[shuffle][:, shuffle]))) == 2


class Chain(hop.Couplings):
    def field(self, state):
        return state.roll(1, -1) + state.roll(-1, -1) + state / 2


@pytest.mark.parametrize(
    "couplings",
    [
        lambda: hop.Local([1, 0, 1], 6),
        lambda: hop.Dense(Chain(6).dense()),
        lambda: hop.Transformation.shift(6, 1),
        lambda: Chain(6),
        lambda: hop.Hebbian(torch.eye(6) + torch.eye(6).roll(1, 0)),
        lambda: hop.FastNeurons(torch.eye(6) + torch.eye(6).roll(1, 0), hop.potentials.Power(2)),
    ],
)
def test_groups_that_are_coupled_within_are_refused(couplings):
    def run(groups):
        return hop.HopfieldNetwork(couplings(), None, hop.Blocks(groups))(torch.ones(6))

    assert run([range(0, 6, 2), slice(1, 6, 2)]).tolist() == [1] * 6
    with pytest.raises(ValueError, match="coupled to another in group 1"):
        run([[0, 2], [1, 3, 4], [5]])


def test_a_weight_that_changes_is_coloured_anew():
    network = hop.HopfieldNetwork(hop.Dense(torch.zeros(2, 2)), None, hop.Blocks())
    network(torch.ones(2))
    network.couplings.weight.data += torch.eye(2) - 1
    assert network(torch.ones(2)).tolist() == [-1, 1]


def test_gradcheck():
    network = hop.HopfieldNetwork(
        hop.Local([0.3, 0, 0.2], 6), hop.Graded(), hop.Blocks(max_steps=3)
    )
    assert torch.autograd.gradcheck(network.double(), torch.rand(2, 6).double().requires_grad_())
