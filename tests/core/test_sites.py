"""Sites of several neurons, against plain loops, enumeration and closed forms."""

import itertools

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
import torch.nn.functional as F
from torch import nn

import torch_hopfield as hop
from tests.reference import array

BACKENDS = ["torch", "numba"]


def between_sites(sizes, integers=False):
    site = torch.tensor([m for m, size in enumerate(sizes) for _ in range(size)])
    weight = torch.randn(len(site), len(site))
    weight = (weight + weight.T).round() if integers else (weight + weight.T) / 2
    return weight * (site[:, None] != site)


def potts_states(sites, q):
    return torch.eye(q)[torch.tensor(list(itertools.product(range(q), repeat=sites)))].flatten(1)


def potts_loop(weight, cue, q, order):
    state = cue.copy()
    for _ in range(100):
        before = state.copy()
        for site in order:
            own = slice(q * site, q * site + q)
            field = weight[own] @ state
            state[own] = np.eye(q)[np.where(field == field.max(), state[own], -9).argmax()]
        if (state == before).all():
            break
    return state


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", ["dense", "hebbian"])
def test_potts_sweeps_equal_a_plain_loop_with_its_ties(backend, kind):
    neurons, order = hop.Potts(3), [4, 0, 2, 2, 1, 3, *range(5, 30)]
    rows = 3 * neurons.random(5, 30).flatten(1) - 1
    weight = array(rows.T @ rows) * (1 - np.kron(np.eye(30), np.ones((3, 3))))
    couplings = hop.Hebbian(rows, site_size=3)
    assert np.allclose(array(couplings.dense()), weight / 30, atol=1e-6)
    couplings = hop.Dense(torch.tensor(weight).float()) if kind == "dense" else couplings
    cues = (neurons.random(20, 30) * (torch.rand(20, 30, 1) < 0.7)).flatten(1)
    network = hop.HopfieldNetwork(couplings, neurons, hop.Asynchronous(order, backend=backend))
    result = network.run(cues)
    assert result.converged.all() and network.is_fixed_point(result.state).all()
    assert (array(result.state) == [potts_loop(weight, c, 3, order) for c in array(cues)]).all()


def mixture():
    groups = [([0], hop.Binary()), (range(1, 7), hop.Potts(3)), ([7, 8, 10, 11], hop.Spherical(2))]
    return hop.Mixed([*groups, ([9], hop.Quantized([-1, 0, 1]))]), [1, 3, 3, 2, 1, 2]


NEURONS = {
    "potts": lambda: (hop.Potts(3), [3] * 4),
    "phases": lambda: (hop.Spherical(2), [2] * 6),
    "vectors": lambda: (hop.Spherical(4), [4] * 3),
    "mixed": mixture,
}
SOFT = {
    "softmax": lambda: (hop.Softmax(3, gain=2), [3] * 4),
    "linear": lambda: (
        hop.Mixed([(range(8), hop.Softmax(4)), ([8], hop.Graded("identity"))]),
        [4, 4, 1],
    ),
}


@pytest.mark.cpu
@pytest.mark.parametrize("name", NEURONS)
@pytest.mark.parametrize("schedule", ["random", "poisson", "own orders", "blocks"])
def test_the_engines_draw_alike(name, schedule):
    neurons, sizes = NEURONS[name]()
    couplings, cues, ends = hop.Dense(between_sites(sizes) / 2), torch.randn(7, sum(sizes)), []
    clamp = torch.arange(sum(sizes)) < sizes[0]
    for backend in BACKENDS:
        order, shared = "poisson" if schedule == "poisson" else "random", schedule != "own orders"
        dynamics = hop.Asynchronous(order, shared_order=shared, max_steps=3, backend=backend)
        dynamics = hop.Blocks(max_steps=3, backend=backend) if schedule == "blocks" else dynamics
        ends.append(
            hop.HopfieldNetwork(couplings, neurons, dynamics, bias=0.1)
            .run(
                cues,
                clamp=clamp,
                temperature=torch.arange(7) / 4,
                generator=torch.Generator().manual_seed(1),
            )
            .state
        )
    assert torch.allclose(*ends, atol=1e-4) and torch.equal(ends[0][:, clamp], cues[:, clamp])


@pytest.mark.parametrize("name", NEURONS | SOFT)
@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Blocks])
@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_the_energy_never_rises(name, dynamics, backend, kernels_at_once):
    neurons, sizes = (NEURONS | SOFT)[name]()
    moves = dynamics(backend=backend, max_steps=500)
    network = hop.HopfieldNetwork(hop.Dense(between_sites(sizes)), neurons, moves, bias=0.3)
    result = network.run(neurons(torch.randn(5, sum(sizes))), record=True)
    energies = network.energy(result.trajectory)
    assert result.converged.all() and (energies.diff(dim=0) < 1e-4).all()
    assert (energies[-1] < energies[0]).any()


@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Blocks])
@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_potts_sites_sample_the_boltzmann_distribution(dynamics, backend, kernels_at_once):
    weight, bias, states = between_sites([3] * 3), torch.randn(9) / 2, potts_states(3, 3)
    exact = ((((states @ weight) / 2 + bias) * states).sum(1) / 1.2).softmax(0)
    sampler = dynamics(temperature=1.2, max_steps=25, backend=backend)
    network = hop.HopfieldNetwork(hop.Dense(weight), hop.Potts(3), sampler, bias=bias)
    counts = (network(torch.zeros(20_000, 9)) @ states.T == 3).sum(0)
    expected = array(exact) / array(exact).sum() * 20_000
    assert scipy.stats.chisquare(array(counts), expected).pvalue > 1e-4


@pytest.mark.parametrize("d", [2, 3, 16])
@pytest.mark.parametrize("kappa", [0.0, 1.5, 300.0])
def test_a_spherical_site_draws_from_the_von_mises_fisher_density(d, kappa):
    axis = F.normalize(torch.randn(d), dim=0)
    field = (0.5 * kappa * axis).expand(10_000, d)
    drawn = hop.Spherical(d).update(field, field, 0.5, torch.rand(10_000, d))
    assert torch.allclose(drawn.norm(dim=1), torch.ones(1), atol=1e-5)
    other = scipy.stats.vonmises_fisher(array(axis) / np.linalg.norm(array(axis)), kappa or 1e-9, 0)
    others = other.rvs(10_000)
    for along in (array(axis), np.eye(d)[0], np.eye(d)[-1]):
        assert scipy.stats.ks_2samp(array(drawn) @ along, others @ along).pvalue > 1e-4


@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Blocks])
def test_two_coupled_phases_agree_as_bessel_functions_say(dynamics):
    weight = torch.kron(torch.tensor([[0.0, 1], [1, 0]]), torch.eye(2))
    sampler = dynamics(temperature=0.8, max_steps=5)
    ends = hop.HopfieldNetwork(hop.Dense(weight), hop.Spherical(2), sampler)(torch.zeros(20_000, 4))
    expected = scipy.special.i1(1.25) / scipy.special.i0(1.25)
    assert float((ends[:, :2] * ends[:, 2:]).sum(1).mean()) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("d", [2, 3, 40])
def test_the_gradient_of_a_hot_direction_is_that_of_its_mean(d):
    lengths = torch.tensor([1e-3, 0.5, 8.0, 60.0, 2000.0], requires_grad=True)
    field = lengths[:, None] * torch.eye(d)[0]
    hop.Spherical(d).update(field, field, 1.0, torch.rand(5, d))[:, 0].sum().backward()
    kappa = array(lengths)
    mean = scipy.special.ive(d / 2, kappa) / scipy.special.ive(d / 2 - 1, kappa)
    assert np.allclose(array(lengths.grad), 1 - mean**2 - (d - 1) * mean / kappa, 1e-3, 1e-6)


@pytest.mark.hardware
@pytest.mark.parametrize("neurons", [hop.Spherical(2), hop.Softmax(2), hop.Graded("identity")])
@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Blocks, hop.Synchronous])
@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_graded_sites_have_true_gradients(neurons, dynamics, gradient):
    weight, cue = between_sites([2] * 3).double() / 8, torch.randn(2, 6).double()
    moves = dynamics(tol=1e-12, max_steps=60)
    network = hop.HopfieldNetwork(hop.Dense(weight), neurons, moves, gradient=gradient)
    inputs = (2 + torch.rand(2, 6)).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: network(cue, external=x), inputs, fast_mode=True)


@pytest.mark.parametrize("gradient", ["stepwise", "straight-through"])
@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Blocks, hop.Synchronous])
def test_a_free_potts_site_has_the_gradient_of_its_probabilities(gradient, dynamics):
    sampler, field = dynamics(temperature=0.5, max_steps=1), torch.randn(6, requires_grad=True)
    network = hop.HopfieldNetwork(
        hop.Dense(torch.zeros(6, 6)), hop.Potts(3), sampler, gradient=gradient
    )
    (found,) = torch.autograd.grad(network(torch.zeros(6), external=field)[4], field)
    (exact,) = torch.autograd.grad((field[3:] / 0.5).softmax(0)[1], field)
    assert torch.allclose(found, exact, atol=1e-6)


def test_trained_weights_stay_zero_within_each_site():
    couplings = hop.Dense(torch.zeros(6, 6), trainable=True, site_size=2)
    sampler = hop.Asynchronous(temperature=1.0, max_steps=1)
    network = hop.HopfieldNetwork(couplings, hop.Spherical(2), sampler)
    optimizer, data = torch.optim.Adam(network.parameters(), 0.1), torch.eye(2)[0].repeat(50, 3)
    for _ in range(3):
        hop.contrastive_divergence(network, data).backward()
        optimizer.step()
    weight = couplings.dense()
    assert weight[0, 2] > 0.2 and not weight[:2, :2].any()


def test_identity_and_softmax_layers_are_a_modern_hopfield_network():
    layers = hop.Layered([32, 20])
    patterns, cue = nn.init.normal_(layers.links[0].weight).detach(), torch.randn(5, 32)
    groups = [(range(32), hop.Graded("identity")), (range(32, 52), hop.Softmax(20, gain=0.3))]
    network = hop.HopfieldNetwork(layers, hop.Mixed(groups), hop.Blocks(max_steps=3, tol=0))
    found = layers.split(network(layers.join(cue, None)))[0]
    assert torch.allclose(found, hop.retrieve(cue, patterns, beta=0.3, steps=3), atol=1e-4)


@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Synchronous, hop.Continuous])
@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_identity_neurons_solve_a_linear_system(dynamics, backend, kernels_at_once):
    weight, inputs = between_sites([1] * 6) / 8, 5 * torch.randn(3, 6)
    moves = dynamics(backend=backend, tol=1e-6)
    network = hop.HopfieldNetwork(hop.Dense(weight), hop.Graded("identity"), moves)
    exact = np.linalg.solve(np.eye(6) - array(weight), array(inputs).T).T
    assert np.allclose(array(network(torch.zeros(3, 6), external=inputs)), exact, atol=1e-3)


def test_potts_sites_have_the_partition_function_and_the_energies_of_enumeration():
    weight, states = between_sites([3] * 5), potts_states(5, 3)
    network = hop.HopfieldNetwork(hop.Dense(weight), hop.Potts(3))
    energies = -((states @ weight) * states).sum(1) / 2
    estimate = hop.analysis.log_partition(network, 0.7, confidence=0.999)
    assert estimate.low < (-energies / 0.7).logsumexp(0) < estimate.high < estimate.low + 0.4
    found = hop.analysis.temper(network, states[:40], steps=300)
    exact = (-energies / found.temperatures[:, None]).softmax(1) @ energies
    assert torch.allclose(found.energies[50:].mean((0, 2)), exact, atol=0.15)


def test_a_batch_of_networks_may_have_sites():
    patterns = hop.Potts(3).random(8, 40).view(4, 2, 120)
    for dynamics in (hop.Asynchronous(), hop.Synchronous()):
        couplings = hop.Hebbian(3 * patterns - 1, site_size=3)
        network = hop.HopfieldNetwork(couplings, hop.Potts(3), dynamics)
        assert torch.equal(network(patterns[:, 1] * (torch.arange(120) < 75)), patterns[:, 1])


def hot(couplings, dynamics=hop.Asynchronous):
    return hop.HopfieldNetwork(couplings, hop.Potts(3), dynamics(temperature=1.0))(torch.zeros(6))


def cold(dynamics=None, couplings=None, **options):
    couplings = hop.Dense(torch.zeros(6, 6)) if couplings is None else couplings
    return hop.HopfieldNetwork(couplings, hop.Potts(3), dynamics)(torch.zeros(6), **options)


class Mean(hop.Couplings):
    def field(self, state):
        return state.mean(-1, keepdim=True).expand_as(state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hop.HopfieldNetwork(hop.Dense(torch.eye(7)), hop.Potts(3)), "multiple of 3"),
        (lambda: hop.Softmax(3)(torch.ones(4)), "multiple of 3"),
        (lambda: hop.AssociativeMemory(7, neurons=hop.Spherical(2)), "multiple of 2"),
        (lambda: hop.Hebbian(torch.ones(1, 7), site_size=2), "no whole sites"),
        (lambda: hop.Potts(1), "at least 2"),
        (lambda: hop.Mixed([([0, 2], hop.Potts(2)), ([1], hop.Binary())]), "splits a site"),
        (lambda: cold(clamp=torch.arange(6) < 4), "part of the site"),
        (lambda: cold(hop.Blocks([range(2), range(2, 6)])), "split the site"),
        (lambda: cold(hop.Blocks(), hop.Layered([4, 2])), "split the site"),
        (lambda: cold(hop.Blocks([range(6)]), hop.Hebbian(torch.ones(1, 6))), "coupled"),
        (lambda: cold(hop.Asynchronous([0, 2])), "use 0 to 1"),
        (lambda: cold(None, hop.FastNeurons(torch.ones(1, 6), torch.exp)), "Synchronous"),
        (lambda: hot(hop.Hebbian(torch.ones(1, 6))), "site_size=3"),
        (lambda: hot(hop.Dense(torch.eye(6)), hop.Blocks), "within itself"),
        (lambda: hot(hop.Transformation.shift(6, 1)), "within itself"),
        (lambda: hot(hop.Layered([4, 2])), "within itself"),
        (lambda: hot(Mean(6)), "within itself"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
