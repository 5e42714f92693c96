"""A weight that changes at each reading, and clamped inputs outside the neurons' range."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop

NORMS = [nn.utils.parametrizations.spectral_norm, nn.utils.spectral_norm]
EXACT = {"tol": 1e-13, "max_steps": 3000}


class Linked(hop.Couplings):
    def __init__(self, link):
        super().__init__(9)
        self.link, self.symmetric = link, True

    def field(self, state):
        upward = self.link(state[..., :5])
        return torch.cat([state[..., 5:] @ self.link.weight, upward], -1)


def moved_pair(norm, own, **options):
    """A network in training whose weight has changed, and its twin, one reading on, at rest."""
    link = norm(nn.Linear(5, 4, bias=False, dtype=torch.float64))
    with torch.no_grad():
        next(link.parameters()).normal_()
    twin = copy.deepcopy(link)
    twin(torch.zeros(5, dtype=torch.float64))
    couplings = (Linked(x) if own else hop.Layered([5, 4], [x]) for x in (link, twin.eval()))
    return [hop.HopfieldNetwork(0.5 * each, **options) for each in couplings]


def gradient(network, loss):
    return torch.autograd.grad(loss, list(network.parameters()))


def cost(settled):
    return (settled[..., 5:] - 0.3).square().sum(-1)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("method", ["equilibrium", "implicit"])
def test_spectral_norm_in_training_gives_the_unrolled_gradient_at_rest(norm, own, method):
    network, twin = moved_pair(norm, own, neurons=hop.Graded(), dynamics=hop.Synchronous(**EXACT))
    start, drive = torch.zeros(3, 9).double(), torch.randn(3, 9).double()
    if method == "implicit":
        network.gradient = "implicit"
        loss = cost(network(start, external=drive)).mean()
    else:
        loss = hop.equilibrium_propagation(network, start, cost, external=drive, beta=1e-3)
    expected = gradient(twin, cost(twin(start, external=drive)).mean())
    assert_close(gradient(network, loss), expected, atol=1e-5, rtol=1e-3)
    assert all(part.training for part in network.modules())


@pytest.mark.parametrize("norm", NORMS)
def test_contrastive_divergence_sees_one_weight(norm):
    pair = moved_pair(norm, False, dynamics=hop.Blocks(temperature=1.0, max_steps=2))
    data, hidden, found = torch.randn(50, 9).sign().double(), torch.arange(9) >= 5, []
    for network in pair:
        torch.manual_seed(1)
        found.append(gradient(network, hop.contrastive_divergence(network, data, hidden=hidden)))
    assert_close(*found)


@pytest.mark.parametrize(
    ("activation", "value"), [("tanh", 3.0), ("tanh", 1.0), ("sigmoid", -2.0), ("relu", -1.0)]
)
def test_equilibrium_propagation_takes_any_clamped_input(activation, value):
    layers = 0.5 * hop.Layered([5, 4], dtype=torch.float64)
    network = hop.HopfieldNetwork(layers, hop.Graded(activation), hop.Blocks(**EXACT), bias=0.5)
    clamp = torch.arange(9) < 5
    start = (value * clamp.double()).expand(2, 9).clone().requires_grad_()
    sources = [start, *network.parameters()]
    loss = hop.equilibrium_propagation(network, start, cost, clamp=clamp, beta=1e-4)
    expected = cost(network(start, clamp=clamp)).mean()
    assert_close(loss, expected)
    found, exact = (torch.autograd.grad(x, sources) for x in (loss, expected))
    assert_close(found, exact, atol=1e-5, rtol=1e-3)
