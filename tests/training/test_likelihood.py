"""Path probabilities and the pseudo-likelihood, against enumeration and plain loops."""

import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop
from tests import reference
from tests.contract.common import needs_torch


def states_of(neurons, size):
    if isinstance(neurons, hop.Potts):
        choices = torch.tensor(list(itertools.product(range(neurons.q), repeat=size // neurons.q)))
        return F.one_hot(choices, neurons.q).flatten(1).float()
    if isinstance(neurons, hop.Mixed):
        parts = [states_of(k, n) for k, n in zip(neurons.members(), neurons.counts, strict=True)]
        return torch.stack([torch.cat(pair) for pair in itertools.product(*parts)])
    return reference.all_states(size, neurons.levels)


def all_paths(start, states, steps):
    index = torch.tensor(list(itertools.product(range(len(states)), repeat=steps))).T
    return torch.cat([start.expand(1, index.shape[1], -1), states[index]])


def between_halves(size=4):
    half = torch.arange(size) < size // 2
    return torch.randn(size, size) * (half[:, None] != half)


NEURONS = {
    "spins": hop.Binary,
    "bits": lambda: hop.Binary((0, 1)),
    "levels": lambda: hop.Quantized([-1, 0.5, 2], [-0.3, 0.4]),
    "potts": lambda: hop.Potts(2),
    "mixed": lambda: hop.Mixed([(range(2), hop.Potts(2)), (range(2, 4), hop.Binary())]),
}
DYNAMICS = {
    "synchronous": hop.Synchronous,
    "blocks": lambda **options: hop.Blocks([[2, 3], [0, 1]], **options),
    "sequential": lambda **options: hop.Asynchronous("sequential", **options),
    "listed": lambda **options: hop.Asynchronous([1, 0], **options),
}


@pytest.mark.parametrize("neurons", NEURONS)
@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_the_probabilities_of_all_paths_sum_to_one_and_are_those_of_the_sampler(neurons, dynamics):
    couplings = hop.Dense(between_halves()) + hop.Dense(torch.randn(4, 4) / 2).delayed(1)
    couplings = couplings + hop.Dense(torch.randn(4, 4)).filtered(2)
    sampler = DYNAMICS[dynamics](temperature=[1.5, 2.5])
    network = hop.HopfieldNetwork(couplings, NEURONS[neurons](), sampler, bias=torch.randn(4))
    states = states_of(network.neurons, 4)
    given = {"inputs": torch.randn(2, 1, 4), "external": torch.randn(4) / 2}
    chances = network.log_prob(all_paths(states[1], states, 2), **given).exp()
    assert_close(chances.sum(), torch.tensor(1.0))
    drawn = network.run(states[1].expand(6000, 4), record=True, **given).trajectory
    first, second = ((x[:, None] == states).all(-1).float().argmax(1) for x in drawn[1:])
    counts = reference.array((first * len(states) + second).bincount(minlength=len(chances)))
    expected = reference.array(chances)
    assert counts[expected == 0].sum() == 0
    possible = expected > 0
    assert (
        reference.chi_squared_p_value(counts[possible], expected[possible] / expected.sum()) > 1e-4
    )


def by_hand(field_of, path, order, temperature):
    """±1 neurons, one at a time."""
    total = 0
    for old, new in itertools.pairwise(path):
        state = old.clone()
        for i in order:
            total = total + F.logsigmoid(2 * new[..., i] * field_of(state)[..., i] / temperature)
            state = torch.where(torch.arange(state.shape[-1]) == i, new, state)
    return total


class Cubic(hop.Couplings):
    def field(self, state):
        return state.roll(1, -1) * state.roll(2, -1) * state.roll(-1, -1)


class Ring(hop.Couplings):
    def __init__(self):
        super().__init__(12)
        self.strength = nn.Parameter(torch.tensor([0.7]))

    def field(self, state):
        return self.strength * state.roll(1, -1) - state.roll(-2, -1)


COUPLINGS = {
    "dense": lambda: hop.Dense(torch.randn(12, 12) / 3, trainable=True),
    "hebbian": lambda: 0.7 * hop.Hebbian(torch.randn(3, 12), trainable=True),
    "lattice": lambda: hop.Local(torch.randn(3, 3), (3, 4), trainable=True),
    "layers": lambda: hop.Layered([5, 4, 3]),
    "batch": lambda: hop.Hebbian(torch.randn(2, 3, 12), trainable=True),
    "own": Ring,
    "not linear": lambda: nn.Parameter(torch.tensor(0.4)) * Cubic(12),
}


@pytest.mark.parametrize("name", COUPLINGS)
def test_a_long_order_has_the_value_and_the_gradient_of_a_plain_loop(name):
    order, temperature = torch.randperm(12).tolist(), nn.Parameter(torch.tensor(0.8))
    network = hop.HopfieldNetwork(
        COUPLINGS[name](), None, hop.Asynchronous(order, temperature=temperature)
    )
    path = torch.randn(4, 3, 2, 12).sign()
    found = network.log_prob(path), by_hand(network.couplings.field, path, order, temperature)
    assert_close(*found)
    leaves = list(network.parameters())
    assert_close(*(torch.autograd.grad(x.sum(), leaves) for x in found), atol=1e-3, rtol=1e-4)


def test_a_held_neuron_keeps_any_cue_and_may_not_move():
    network = hop.HopfieldNetwork(
        hop.Dense(torch.randn(3, 3)), None, hop.Synchronous(temperature=1)
    )
    held, start = torch.tensor([True, False, False]), torch.tensor([0.3, 0, 1])
    paths = all_paths(start, reference.all_states(3), 2)
    assert (network.log_prob(paths, clamp=held) == -torch.inf).all()
    paths[..., 0] = 0.3
    assert_close(network.log_prob(paths, clamp=held).exp().sum(), torch.tensor(4.0))


def test_padding_and_a_temperature_for_each_sample():
    couplings = hop.Dense(torch.randn(4, 4), trainable=True)
    network = hop.HopfieldNetwork(couplings, None, hop.Synchronous())
    path, inputs = torch.randn(4, 2, 4).sign(), torch.randn(3, 2, 4)
    path[2:, 1] = inputs[1:, 1] = torch.nan
    found = network.log_prob(path, inputs=inputs, lengths=[3, 1], temperature=[0.5, 2.0])
    first = network.log_prob(path[:, 0], inputs=inputs[:, 0], temperature=0.5)
    second = network.log_prob(path[:2, 1], inputs=inputs[:1, 1], temperature=2.0)
    assert_close(found, torch.stack([first, second]))
    assert torch.autograd.grad(found.sum(), couplings.weight)[0].isfinite().all()
    assert network.log_prob(path, lengths=[3, 0], temperature=1.0)[1] == 0


def test_the_score_function_gradient_has_no_bias():
    couplings = hop.Dense(torch.randn(3, 3), trainable=True)
    network = hop.HopfieldNetwork(couplings, None, hop.Synchronous(temperature=0.8, max_steps=3))
    states, weight = reference.all_states(3), couplings.weight
    step = (2 * states * (states @ weight.T)[:, None] / 0.8).sigmoid().prod(-1)
    exact = torch.autograd.grad((step @ step @ step)[0] @ states[:, 0], weight)[0]
    path = network.run(states[0].expand(100_000, 3), record=True).trajectory
    reward = path[-1, :, 0].detach()
    estimate = ((reward - reward.mean()) * network.log_prob(path)).mean()
    assert_close(torch.autograd.grad(estimate, weight)[0], exact, atol=0.03, rtol=0)


class OwnStep(hop.Synchronous):
    def step(self, system, state, temperature):
        return super().step(system, state, temperature)


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("neurons", "dynamics", "path", "message"),
    [
        (None, hop.Asynchronous(temperature=1), (3, 4), "order of the updates"),
        (None, hop.Asynchronous([0, 1, 0], temperature=1), (3, 4), "twice"),
        (None, hop.Synchronous(), (3, 4), "positive temperature"),
        (None, hop.Synchronous(temperature=[1, 2, 3]), (3, 4), "3 temperatures"),
        (None, OwnStep(temperature=1), (3, 4), "OwnStep"),
        (None, hop.Synchronous(temperature=1), (4,), "steps \\+ 1"),
        (hop.Graded(), hop.Continuous(temperature=1), (3, 4), "Binary, Quantized or Potts"),
        (hop.Spherical(2), hop.Synchronous(temperature=1), (3, 4), "Binary, Quantized or Potts"),
        (hop.Binary((0, 2)), hop.Synchronous(temperature=1), (3, 4), "cannot take"),
        (hop.Potts(2), hop.Synchronous(temperature=1), (3, 4), "cannot take"),
    ],
)
def test_log_prob_refuses_what_it_cannot_know(neurons, dynamics, path, message):
    with pytest.raises(ValueError, match=message):
        hop.HopfieldNetwork(hop.Dense(torch.zeros(4, 4)), neurons, dynamics).log_prob(
            torch.ones(path)
        )


@pytest.mark.parametrize("name", NEURONS)
def test_the_pseudo_likelihood_is_that_of_the_enumerated_boltzmann_distribution(name):
    weight, neurons = between_halves(), NEURONS[name]()
    sampler = hop.Asynchronous(temperature=[3.0, 0.7])
    network = hop.HopfieldNetwork(
        hop.Dense(weight + weight.T), neurons, sampler, bias=torch.randn(4)
    )
    states, external = states_of(neurons, 4), torch.randn(4)
    energies, total = network.energy(states, external), 0
    sites = {"potts": [[0, 1], [2, 3]], "mixed": [[0, 1], [2], [3]]}.get(name, [[0], [1], [2], [3]])
    for site in sites:
        others = [i for i in range(4) if i not in site]
        alike = (states[:, None, others] == states[:, others]).all(-1)
        total += energies / 0.7 + (-energies / 0.7).where(alike, -torch.inf).logsumexp(1)
    assert_close(hop.pseudo_likelihood(network, states, external=external), total.mean())


@pytest.mark.cpu
def test_the_pseudo_likelihood_recovers_couplings_from_exact_samples():
    upper, states = torch.randn(10, 10).triu(1) / 4, reference.all_states(10)
    truth = upper + upper.T
    data = states[((states @ truth * states).sum(1) / 2).softmax(0).multinomial(20_000, True)]
    couplings = hop.Dense(torch.zeros(10, 10), trainable=True)
    network = hop.HopfieldNetwork(couplings, None, hop.Asynchronous(temperature=1.0))
    optimizer = torch.optim.SGD(network.parameters(), 0.5)
    for _ in range(60):
        optimizer.zero_grad()
        hop.pseudo_likelihood(network, data).backward()
        optimizer.step()
    assert (couplings.dense() - truth).norm() / truth.norm() < 0.07


def test_a_batch_of_couplings_gives_its_encoder_the_mean_of_the_losses():
    weights, data = (
        torch.randn(3, 6, 6, requires_grad=True),
        hop.Potts(2).random(15, 3).view(5, 3, 6),
    )

    def loss(weight, rows):
        couplings = hop.Dense(weight, self_coupling=False, site_size=2)
        network = hop.HopfieldNetwork(couplings, hop.Potts(2), hop.Synchronous(temperature=1))
        return hop.pseudo_likelihood(network, rows)

    found = loss(weights * 1, data), sum(loss(weights[k], data[:, k]) for k in range(3)) / 3
    assert_close(*((x, torch.autograd.grad(x, weights)) for x in found))


def test_drop_silences_whole_sites_at_its_rate():
    weight = torch.kron(1 - torch.eye(2), torch.tensor([[2.0, 0], [0, 2]]))
    network = hop.HopfieldNetwork(hop.Dense(weight), hop.Potts(2), hop.Blocks(temperature=1))
    data = torch.tensor([1.0, 0, 1, 0]).expand(20_000, 4)
    expected = 2 * (0.75 * np.log1p(np.exp(-2)) + 0.25 * np.log(2))
    assert float(hop.pseudo_likelihood(network, data, drop=0.25)) == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("couplings", "temperature", "options", "message"),
    [
        (hop.Dense(torch.eye(2)), 1, {}, "coupled to itself"),
        (hop.Dense(torch.zeros(2, 2)).delayed(1), 1, {}, "log_prob"),
        (hop.Dense(torch.zeros(2, 2)), 0, {}, "zero temperature"),
        (hop.Dense(torch.zeros(2, 2)), 1, {"drop": 1}, "every site"),
        (hop.Dense(torch.zeros(2, 2)), 1, {"data": torch.zeros(2)}, "cannot take"),
    ],
)
def test_pseudo_likelihood_refuses_bad_input(couplings, temperature, options, message):
    network = hop.HopfieldNetwork(couplings, None, hop.Asynchronous(temperature=temperature))
    with pytest.raises(ValueError, match=message):
        hop.pseudo_likelihood(network, **{"data": torch.ones(2)} | options)


def test_a_persistent_chain_advances_in_place_and_a_start_does_not():
    couplings = hop.Dense(torch.zeros(8, 8), trainable=True)
    network = hop.HopfieldNetwork(couplings, None, hop.Asynchronous(temperature=1, max_steps=1))
    data, chain, start = torch.ones(5, 8), torch.ones(40, 8), torch.ones(40, 8)
    for seed in range(2):
        torch.manual_seed(seed)
        expected, before = network(chain).detach(), chain.clone()
        torch.manual_seed(seed)
        loss = hop.contrastive_divergence(network, data, chain=chain)
        assert torch.equal(chain, expected) and not torch.equal(chain, before)
    by_chain = (chain.T @ chain / 40 - 1).fill_diagonal_(0) / 2
    assert_close(torch.autograd.grad(loss, couplings.weight)[0], by_chain)
    hop.contrastive_divergence(network, data, start=start)
    assert (start == 1).all()
    with pytest.raises(ValueError, match="one of them"):
        hop.contrastive_divergence(network, data, start=start, chain=chain)
    with pytest.raises(ValueError, match="memory of its own"):
        hop.contrastive_divergence(network, data, chain=torch.ones(8).expand(3, 8))
    with pytest.raises(TypeError, match="in place"):
        hop.contrastive_divergence(network, data, chain=[1] * 8)


@pytest.mark.cpu
@pytest.mark.slow
@needs_torch("2.7", "a run in one graph")
def test_both_likelihoods_compile_whole():
    couplings = hop.Dense(torch.randn(4, 4), trainable=True, self_coupling=False)
    network = hop.HopfieldNetwork(couplings, None, hop.Synchronous(temperature=0.7))
    path = torch.randn(3, 5, 4).sign()

    def loss(path):
        return hop.pseudo_likelihood(network, path) - network.log_prob(path).mean()

    found = torch.compile(loss, backend="aot_eager", fullgraph=True)(path), loss(path)
    assert_close(*((x, torch.autograd.grad(x, couplings.weight)) for x in found))
